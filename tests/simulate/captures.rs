//! `simulate --out`, as replay and tshark read it.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::{
    BEARER, BINARY, EVERY_GROUP, Folder, counts, every_kind, every_kind_with_a_user, group,
};

/// Checks that replay finds each group's calls, RTP, floor control and data as printed.
fn replayed(folder: &Folder, arguments: &str, file: &str) -> (BTreeMap<String, Vec<u64>>, Value) {
    let sent = counts(&folder.run(BINARY, &format!("simulate {arguments} --out {file}")));
    let report: Value =
        serde_json::from_str(&folder.run(BINARY, &format!("replay --json {file}"))).unwrap();
    let conversations = report["conversations"].as_array().unwrap();
    assert_eq!(conversations.len(), sent.len());
    for conversation in conversations {
        let found =
            ["calls", "rtp", "floor", "data"].map(|key| conversation[key].as_u64().unwrap());
        assert_eq!(found, sent[conversation["group"].as_str().unwrap()][..4], "{conversation}");
    }
    assert_eq!(report["consumed"], sent.values().map(|row| row[4]).sum::<u64>());
    assert!(report["dropped"].as_object().unwrap().values().all(|count| count == 0));
    (sent, report)
}

#[test]
fn replay_of_the_built_in_scenario_gives_the_printed_counts_and_no_loss() {
    for file in ["a.pcap", "a.pcapng"] {
        let (sent, report) = replayed(&Folder::with_scenario(""), "", file);
        assert!(sent.len() == 6 && sent.values().all(|row| row[0] > 1));
        assert!(report["conversations"].as_array().unwrap().iter().all(|it| it["lost"] == 0));
    }
}

#[test]
fn replay_gives_the_printed_counts_for_each_service_system_and_ip_version() {
    let folder = Folder::with_scenario(every_kind());
    assert_eq!(replayed(&folder, "--scenario scenario.toml --seconds 12", "a.pcap").0.len(), 16);
}

#[test]
fn any_number_of_groups_can_be_asked_for() {
    for groups in [1, 500] {
        let arguments = format!("--groups {groups} --seconds 5");
        assert_eq!(replayed(&Folder::with_scenario(""), &arguments, "a.pcap").0.len(), groups);
    }
}

#[test]
fn loss_on_the_air_shows_in_replay() {
    // Five Maps come before the first packet, so losing one costs nothing.
    let text = format!("[timers]\nsetup = 2.2\n{BEARER}loss = 0.1\n{}talk = 60", group("engine-7"));
    let (sent, report) =
        replayed(&Folder::with_scenario(text), "--scenario scenario.toml", "a.pcap");
    let (row, lost) = (&sent["sip:engine-7@example.org"], &report["conversations"][0]["lost"]);
    assert!((100..=row[5]).contains(&lost.as_u64().unwrap()) && row[5] < 190, "{row:?} {lost}");
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_the_rtp_and_the_floor_control_well_formed() {
    let folder = Folder::with_scenario(every_kind());
    let sent =
        counts(&folder.run(BINARY, "simulate --scenario scenario.toml --seconds 5 --out a.pcapng"));
    let matching = |filter: &str| {
        let options = "-n -r a.pcapng -o udp.check_checksum:TRUE -o ip.check_checksum:TRUE \
            -d udp.port==46000,rtp -d udp.port==46002,rtcp -d udp.port==46004,rtp \
            -d udp.port==46006,data -d udp.port==46100,rtcp -d rtp.pt==97,amr_wb -d rtp.pt==98,h264";
        folder.run("tshark", &format!("{options} -Y {filter}")).lines().count() as u64
    };
    let total = |prefix: &str, column: usize| -> u64 {
        sent.iter().filter(|(id, _)| id.starts_with(prefix)).map(|(_, row)| row[column]).sum()
    };
    assert_eq!(matching("_ws.malformed||_ws.expert.severity>=warning"), 0);
    assert_eq!(matching("amr.wb.toc.ft==2||h264.nal_unit_hdr==12"), total("sip:", 1));
    assert_eq!(matching("rtcp.app.name==\"MCPT\""), total("sip:mcptt", 2));
    assert_eq!(matching("rtcp.mcptt.granted_partys_id"), total("sip:mcptt", 2) / 2);
}

#[test]
fn replay_learns_the_bearers_from_the_sip_in_the_capture() {
    let folder = Folder::with_scenario(every_kind_with_a_user());
    std::fs::write(folder.path("gateway.toml"), EVERY_GROUP).unwrap();
    let output = folder.run(BINARY, "simulate --scenario scenario.toml --seconds 5 --out a.pcap");
    assert!(output.contains("moves to multicast") && !output.contains("answered"), "{output}");
    let report = folder.run(BINARY, "replay --json --config gateway.toml a.pcap");
    let (sent, report) = (counts(&output), serde_json::from_str::<Value>(&report).unwrap());
    let timeline = report["timeline"].as_array().unwrap();
    let count = |kind: &str| timeline.iter().filter(|it| it["type"] == kind).count();
    assert_eq!(["announced", "cancelled", "message_refused"].map(count), [12, 12, 0]);
    let conversations = report["conversations"].as_array().unwrap();
    assert_eq!(conversations.len(), 16);
    for it in conversations {
        let found = ["rtp", "floor", "data"].map(|key| it[key].as_u64().unwrap());
        assert_eq!(found, sent[it["group"].as_str().unwrap()][1..4], "{it}");
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_each_request_well_formed_and_answered() {
    let folder = Folder::with_scenario(every_kind_with_a_user());
    folder.run(BINARY, "simulate --scenario scenario.toml --seconds 1 --out a.pcap");
    let matching =
        |filter| folder.run("tshark", &format!("-n -r a.pcap -Y {filter}")).lines().count();
    assert_eq!([matching("sip&&_ws.malformed"), matching("sdp")], [0, 12]);
    assert_eq!(matching("sip.Method==\"MESSAGE\""), matching("sip.Status-Code==200"));
}
