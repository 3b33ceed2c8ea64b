//! Protected and compressed bearers, as the gateway reads them.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::devices::through_the_gateway;
use crate::support::{BEARER, BINARY, EVERY_GROUP, Folder, counts, group, user};

const KEYS_FILE: &str = "keys_file = 'keys.toml'";
const TUNNEL: &str = "tunnel = '127.0.0.1:49000'";
const INPUT: &str = "[[bearer]]\nid = 'a1b2c300f110'\ninput = '127.0.0.1:49000'";

/// With an MSCCK, a MuSiK and a GMK in `keys.toml`.
fn folder(top: &str, bearer: &str) -> Folder {
    let talkers = "talkers = ['sip:driver@example.org', 'sip:dispatcher@example.org']";
    let (group, user) = (group("engine-7"), user("ann", &["engine-7"], 47_000));
    let folder = Folder::with_scenario(format!(
        "seconds = 4\n{top}\n{BEARER}{bearer}\n{group}{talkers}\n{user}"
    ));
    let keys = [(5, 0), (6, 7), (0, 4)].map(|(purpose, cs_id)| {
        let (key, rand) = (format!("{purpose}a").repeat(16), "3c".repeat(16));
        format!(
            "[[key]]\nid = '{purpose}0000001'\nkey = '{key}'\nrand = '{rand}'\ncs_id = {cs_id}\n"
        )
    });
    fs::write(folder.path("keys.toml"), keys.concat()).unwrap();
    fs::set_permissions(folder.path("keys.toml"), fs::Permissions::from_mode(0o600)).unwrap();
    folder
}

fn replay(folder: &Folder, config: &str, arguments: &str) -> Value {
    let sent = counts(&folder.run(BINARY, "simulate --scenario scenario.toml --out a.pcap"));
    assert_eq!(sent["sip:engine-7@example.org"][1..3], [160, 4]);
    fs::write(folder.path("gateway.toml"), format!("{config}\n{EVERY_GROUP}")).unwrap();
    let arguments = format!("replay a.pcap --json --config gateway.toml {arguments}");
    serde_json::from_str(&folder.run(BINARY, &arguments)).unwrap()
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
