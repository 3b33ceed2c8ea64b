//! Protected and compressed bearers, as the gateway reads them.

use std::fs;
use std::time::Duration;

use mbsrelay::__internal::simulate::{Datagram, Scenario, Server};
use mbsrelay::__internal::srtp::srtcp_key_id;
use mbsrelay::Flow;
use serde_json::Value;

use crate::devices::through_the_gateway;
use crate::support::{BEARER, Folder, KEYS_FILE, counts, entries, group, user};

const TUNNEL: &str = "tunnel = '127.0.0.1:49000'";
const INPUT: &str = "[[bearer]]\nid = 'a1b2c300f110'\ninput = '127.0.0.1:49000'";

/// With an MSCCK, a MuSiK and a GMK in `keys.toml`.
fn folder(top: &str, bearer: &str) -> Folder {
    let talkers = "talkers = ['sip:driver@example.org', 'sip:dispatcher@example.org']";
    let (group, user) = (group("engine-7"), user("ann", &["engine-7"], 47_000));
    let folder = Folder::with_scenario(format!(
        "seconds = 4\n{top}\n{BEARER}{bearer}\n{group}{talkers}\n{user}"
    ));
    folder.write_keys([0, 7, 4].map(Some));
    folder
}

fn replay(folder: &Folder, config: &str, arguments: &str) -> Value {
    assert_eq!(counts(&folder.simulate())["sip:engine-7@example.org"][1..3], [160, 4]);
    folder.replay(config, arguments)
}

#[track_caller]
fn assert_whole(report: &Value) {
    let conversation = &report["conversations"][0];
    assert!(conversation["rtp"] == 160 && conversation["floor"] == 4, "{report}");
    // Six SIP requests and their responses belong to no conversation.
    let dropped = report["dropped"].as_object().unwrap().values().filter_map(Value::as_u64);
    assert!(dropped.sum::<u64>() == 12 && report["dropped"]["unassociated"] == 12, "{report}");
    assert!(report["timeline"].to_string().contains("sip:dispatcher@example.org"), "{report}");
}

#[test]
fn without_the_keys_replay_learns_only_the_id_of_the_mscck() {
    let report = replay(&folder(KEYS_FILE, ""), "", "");
    assert_eq!(report["conversations"], Value::Array(Vec::new()));
    assert!(report["timeline"].to_string().contains(r#""key_id":"50000001""#), "{report}");
}

#[test]
fn with_the_keys_replay_decrypts_what_a_clear_run_sends() {
    let conversation = |folder: &Folder, within: &str| {
        let files = fs::read_dir(folder.path(within)).unwrap().map(|entry| entry.unwrap().path());
        let files: Vec<_> = files.filter(|path| path.is_file()).collect();
        assert_eq!(files.len(), 1);
        fs::read(&files[0]).unwrap()
    };
    let (clear, protected) = (folder("", ""), folder(KEYS_FILE, ""));
    assert_whole(&replay(&clear, "", "--out out"));
    assert_whole(&replay(&protected, KEYS_FILE, "--out out --decrypt"));
    assert!(conversation(&protected, "out") != conversation(&clear, "out"));
    assert!(conversation(&protected, "out/decrypted") == conversation(&clear, "out"));
}

#[test]
fn the_announcement_turns_on_rohc_and_the_packets_come_back_byte_for_byte() {
    let packets = |bearer: &str| {
        let folder = folder(KEYS_FILE, bearer);
        assert_whole(&replay(&folder, KEYS_FILE, "--write-ip ip.pcap"));
        let file = fs::File::open(folder.path("ip.pcap")).unwrap();
        let (mut reader, mut all) =
            (mbsrelay::__internal::capture::Reader::new(file).unwrap(), Vec::new());
        while let Some(frame) = reader.next_frame().unwrap() {
            // The announcements differ.
            all.extend((frame.data[16] == 239).then(|| frame.data.to_vec()));
        }
        all
    };
    let clear = packets("");
    assert!(clear.len() > 164);
    assert!(packets("rohc = { max_cid = 15 }") == clear);
    assert!(packets("rohc = { max_cid = 15, version = 1 }") == clear);
    assert!(packets("rohc = { max_cid = 200, refresh = 0.2 }") == clear);
}

#[test]
fn a_tunnel_carries_whole_ip_packets_or_rohc_frames() {
    for rohc in ["", "rohc = { max_cid = 15 }"] {
        assert_whole(&replay(&folder("", &format!("{TUNNEL}\n{rohc}")), INPUT, ""));
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn the_listener_misses_nothing_on_a_protected_and_compressed_bearer_in_a_tunnel() {
    let bearer = format!("{TUNNEL}\nrohc = {{ max_cid = 15 }}");
    through_the_gateway(&folder("", ""), "auto", [KEYS_FILE, &bearer, INPUT]);
}

#[test]
fn rohc_is_of_version_2_unless_the_scenario_says_otherwise() {
    let capture = |version: &str| {
        let folder = folder("", &format!("rohc = {{ max_cid = 15 {version} }}"));
        folder.simulate();
        fs::read(folder.path("a.pcap")).unwrap()
    };
    assert!(capture("") == capture(", version = 2") && capture("") != capture(", version = 1"));
}

#[test]
fn an_unmap_ends_the_call_under_either_key_and_in_clear_only_if_the_gateway_allows_that() {
    for (key, setting, key_id, ended) in [
        ("mscck", "", 0x50, 1),
        ("musik", "", 0x60, 1),
        ("none", "", 0, 0),
        ("none", "[receive]\nclear_unmaps = true", 0, 1),
    ] {
        let folder = folder(&format!("{KEYS_FILE}\nprotection.unmap_key = '{key}'"), "");
        let report = replay(&folder, &format!("{KEYS_FILE}\n{setting}"), "");
        let by_unmap = |it: &&&Value| it["reason"] == "unmapped";
        assert_eq!(
            entries(&report, "leg_ended").iter().filter(by_unmap).count(),
            ended,
            "{report}"
        );
        let unmap = sent(&folder).pop().unwrap().payload;
        assert_eq!(srtcp_key_id(&unmap).map_or(0, |id| id.0 >> 24), key_id);
    }
}

/// What a group without users sends under the folder's scenario.
fn sent(folder: &Folder) -> Vec<Datagram> {
    let scenario =
        Scenario { users: Vec::new(), ..Scenario::load(&folder.path("scenario.toml")).unwrap() };
    let mut server = Server::new(&scenario).unwrap();
    server.release(scenario.seconds);
    std::iter::from_fn(|| server.poll(Duration::MAX)).collect()
}

#[test]
fn an_unmap_cannot_be_put_under_a_musik_that_is_missing() {
    let scenario =
        Scenario::load(&folder("protection.unmap_key = 'musik'", "").path("scenario.toml"));
    assert_eq!(Server::new(&scenario.unwrap()).err().unwrap().field, "protection.unmap_key");
}

#[test]
fn the_roc_may_go_with_only_every_tenth_packet() {
    let folder = folder(&format!("{KEYS_FILE}\nprotection.roc_interval = 10"), "");
    assert_whole(&replay(&folder, KEYS_FILE, "--out out --decrypt"));
    assert_eq!(folder.forwarded("out/decrypted").len(), 164);
    for Datagram { payload, .. } in sent(&folder).iter().filter(|it| it.flow == Some(Flow::Media)) {
        let has_roc = u16::from_be_bytes([payload[2], payload[3]]).is_multiple_of(10);
        assert_eq!(payload.len(), if has_roc { 74 } else { 70 });
    }
}

#[test]
fn keys_without_a_cs_id_get_that_of_the_service_and_every_service_decrypts() {
    let (group, user) = (group("a"), user("ann", &["a"], 47_000));
    for (service, musik, gmk) in [("mcptt", 7, 4), ("mcvideo", 9, 5), ("mcdata", 7, 4)] {
        let text = format!("seconds = 1\n{BEARER}{group}service = '{service}'\n{user}");
        let (clear, protected) =
            (Folder::with_scenario(&text), Folder::with_scenario(format!("{KEYS_FILE}\n{text}")));
        protected.write_keys([None; 3]);
        clear.simulate();
        protected.simulate();
        protected.write_keys([None, Some(musik), Some(gmk)]);
        clear.replay("", "--out out");
        let report = protected.replay(KEYS_FILE, "--out out --decrypt");
        assert!(protected.forwarded("out").iter().all(|it| !clear.forwarded("out").contains(it)));
        assert!(protected.forwarded("out/decrypted") == clear.forwarded("out"), "{report}");
    }
}
