//! Session IDs, announcements on the air, source filters and own speech, through the gateway.

use std::fs;

use mbsrelay::__internal::wire::hex::Hex;
use mbsrelay::Flow;

use crate::rig::{FIRST, Rig, SECOND, hears, one_burst};
use crate::support::{BEARER, BINARY, Folder, entries, group, step, user};

#[test]
fn a_5g_map_for_mcdata_has_its_own_name_a_typed_session_id_and_no_control_ssrc() {
    let group = group("g").replace("example.org", "x");
    let mut rig = Rig::new(&format!("{BEARER}system = '5g'\n{group}service = 'mcdata'"));
    rig.run(0);
    let expected =
        "4d434453 02077369 703a6740 78000000 01080106 a1b2c300 f1100000 000a1000 0000b3b0 ef4d010a";
    assert_eq!(Hex(&rig.sent[0].payload[8..]).to_string(), expected.replace(' ', ""));
}

#[test]
fn a_bearer_is_announced_on_another_without_an_ssrc_word() {
    for (system, name, id) in [("lte", b"MCMC", FIRST), ("5g", b"MCSC", "0106a1b2c300f110")] {
        let bearer = format!("{BEARER}system = '{system}'\n");
        let other = bearer.replace(FIRST, SECOND).replace(".77.", ".78.");
        let step = step(0.1, "announce_on_air");
        let text = format!(
            "seconds = 1\n{bearer}{other}{}{step}via = '{SECOND}'\nmonitoring = false",
            group("a")
        );
        let mut rig = Rig::new(&text);
        rig.server.poll(std::time::Duration::ZERO);
        let sent = rig.server.poll(std::time::Duration::MAX).unwrap();
        assert_eq!(
            (&sent.payload[4..8], sent.destination.to_string()),
            (&name[..], "239.78.0.1:46100".into())
        );
        let folder = Folder::with_scenario(text);
        folder.simulate();
        let report = folder.replay(
            &format!("[[bearer]]\nid = '{SECOND}'\ngeneral_purpose = '239.78.0.1:46100'"),
            "",
        );
        let [event] = entries(&report, "bearer_announced")[..] else { panic!("{report}") };
        assert!(event["bearer"] == id && event["monitoring"] == false, "{event}");
    }
}

#[test]
fn the_gateway_takes_a_source_that_is_not_the_first_in_the_filter() {
    let sources = "source = '192.0.2.10'\nother_sources = ['192.0.2.8', '192.0.2.9']";
    let folder = Folder::with_scenario(format!("seconds = 1\n{}", one_burst(sources)));
    folder.simulate();
    let capture = fs::read(folder.path("a.pcap")).unwrap();
    assert!(
        String::from_utf8_lossy(&capture).contains("239.77.0.1 192.0.2.8 192.0.2.9 192.0.2.10\r")
    );
    assert_eq!(folder.replay("", "")["conversations"][0]["rtp"], 35);
}

#[test]
fn a_talker_gets_its_own_speech_on_the_bearer_and_only_floor_control_by_unicast() {
    let mut rig =
        Rig::new(&one_burst("").replace("talk = 60", "talkers = ['sip:ann@EXAMPLE.org']"));
    rig.report("ann", hears(FIRST, true));
    assert_eq!(rig.run(400), ["bob", "map 0", "voice 0"]);
    assert!(rig.sent.iter().any(|it| it.destination.port() == 47_002));
    assert!(rig.sent.iter().all(|it| (it.speaker == Some(0)) == (it.flow == Some(Flow::Media))));
}

#[test]
fn the_gateway_withholds_the_turn_of_its_own_user() {
    let talkers = "talkers = ['sip:ann@example.org', 'sip:bob@example.org']\ntalk = 1";
    let (group, user) = (group("a"), user("ann", &["a"], 47_000));
    let folder = Folder::with_scenario(format!("seconds = 3\n{BEARER}{group}{talkers}\n{user}"));
    folder.simulate();
    let config = "[signalling]\npeers = ['127.0.0.1']\nuser = 'sip:ann@example.org'\n\
        [[group]]\nid = '*'\nsinks = [{ media = '127.0.0.1:5004' }]";
    fs::write(folder.path("gateway.toml"), config).unwrap();
    let report = folder.run(BINARY, "replay a.pcap --json --config gateway.toml");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert!(
        report["dropped"]["own_speech"] == 50 && report["conversations"][0]["rtp"] == 50,
        "{report}"
    );
}
