//! Scenario files and flags, good and bad.

use std::time::Duration;

use mbsrelay::__internal::simulate::{Scenario, Server};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::{BEARER, BINARY, Folder, group};

#[test]
fn an_error_names_the_line_and_the_key() {
    let good = format!("{BEARER}{}", group("engine-7"));
    let in_bearer = |line: &str| format!("{BEARER}{line}\n{}", group("engine-7"));
    let user = "[[user]]\nid = 'sip:a@example.org'\naddress = '127.0.0.1:5062'\ngroups = []\n";
    let member = |entry: &str| format!("{good}{}", user.replace("[]", &format!("[{{ {entry} }}]")));
    let step = format!("{good}[[step]]\nat = 1\nbearer = 'a1b2c300f110'\n");
    let cases = [
        (format!("{good}{user}{user}"), "line 13: user[1].id: this user is given twice"),
        (format!("{good}{}", user.replace("5062", "5060")), "line 10: user[0].address:"),
        (member("id = 'sip:other@example.org'"), "line 11: user[0].groups[0].id:"),
        (
            member("id = 'sip:engine-7@example.org', unicast = '127.0.0.1:65535'"),
            "line 11: user[0].groups[0].unicast:",
        ),
        (format!("{step}action = 'announce'\nareas = []"), "line 12: step[0].areas:"),
        (format!("{step}action = 'cancel'\nuser = 'sip:b@example.org'"), "line 12: step[0].user:"),
        (format!("{step}action = 'cut'\nmonitoring = true"), "line 12: step[0].monitoring:"),
        (format!("{step}action = 'announce_on_air'\nvia = '000001'"), "line 12: step[0].via:"),
        (format!("{good}[location]\ninterval = 0"), "line 9: location.interval:"),
        (format!("{good}[location]\nrequests = [-1]"), "line 9: location.requests:"),
        (format!("{good}[protection]\nroc_interval = 0"), "line 9: protection.roc_interval:"),
        (in_bearer("fec = { symbol_size = 0 }"), "line 5: bearer[0].fec.symbol_size:"),
        (in_bearer("fec = { block = 3 }"), "line 5: bearer[0].fec.block:"),
        (in_bearer("fec = { repair = -1 }"), "line 5: bearer[0].fec.repair:"),
        (in_bearer("other_sources = ['192.0.2.1']"), "line 5: bearer[0].other_sources:"),
        (
            in_bearer("rohc = { max_cid = 1, version = 3 }"),
            "line 5: bearer[0].rohc.version: give 1 or 2",
        ),
        (in_bearer("delay = 6"), "line 5: bearer[0].delay:"),
        (in_bearer("rohc = { max_cid = 0 }"), "line 5: bearer[0].rohc.max_cid:"),
        (in_bearer("tunnel = '239.1.1.1:5'"), "line 5: bearer[0].tunnel:"),
        (format!("seconds = inf\n{good}"), "line 1: seconds: give a finite number"),
        (format!("seconds = '5'\n{good}"), "line 1: seconds: give a number of seconds"),
        (format!("groups = 70000\n{good}"), "line 1: groups: give a value from 1 to 65536"),
        (format!("[timers]\nt16 = 0\n{good}"), "line 2: timers.t16: give a value from 10ms"),
        (format!("[timers]\nc17 = 0\n{good}"), "line 2: timers.c17:"),
        (good.replace("239.77.1.10", "192.0.2.1"), "line 4: bearer[0].pool: give a multicast"),
        (good.replace("239.77.1.10", "[ff15::1]"), "line 4: bearer[0].pool: use the IP version"),
        (good.replace("46000", "65535"), "line 4: bearer[0].pool: give a port"),
        (good.replace("0.1:46100", "1.10:46002"), "line 4: bearer[0].pool: 239.77.1.10 to"),
        (
            in_bearer("subchannels = 2").replace("77.1.10", "255.255.255"),
            "line 4: bearer[0].pool: its 2 addresses must be multicast",
        ),
        (in_bearer("loss = nan"), "line 5: loss: give a finite number"),
        (in_bearer("loss = 1.5"), "line 5: bearer[0].loss:"),
        (in_bearer("groups_per_port = 2"), "line 5: bearer[0].groups_per_port: LTE cannot"),
        (good.replacen("a1b2c3", "000000", 1), "line 7: group[0].bearer:"),
        (format!("{good}tlak = 1"), "line 8: group[0].tlak: unknown key"),
        (format!("{good}talk = 0"), "line 8: group[0].talk:"),
        (format!("{good}talkers = ['']"), "line 8: group[0].talkers:"),
        (format!("{good}{}", group("engine-7")), "line 9: group[1].id: this group is given twice"),
    ];
    for (text, expected) in cases {
        let error = Scenario::parse(&text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn wrong_usage_is_refused_with_status_2_and_writes_nothing() {
    let folder = Folder::with_scenario(format!("{BEARER}loss = 2\n{}", group("engine-7")));
    for (arguments, expected) in [
        ("", "--interface"),
        ("--out a.txt", ".pcap or .pcapng"),
        ("--out a.pcap --ttl 1", "cannot be used with"),
        ("--out a.pcap --seconds 1e9", "0 to 86400"),
        ("--out a.pcap --groups 0", "1 to 65536"),
        ("--out a.pcap --scenario scenario.toml", "scenario.toml:5: bearer[0].loss:"),
    ] {
        let output = folder.command(BINARY, &format!("simulate {arguments}")).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && log.contains(expected), "{arguments}: {log}");
        assert!(!folder.path("a.pcap").exists());
    }
}

#[test]
fn a_file_saved_on_windows_gives_the_same_capture() {
    let text = format!("seconds = 2\n{BEARER}{}", group("engine-7"));
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n").replacen("a1b2", " 0xA1B2", 1));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let [clean, saved] = [text.into_bytes(), utf16].map(|bytes| {
        let folder = Folder::with_scenario(bytes);
        folder.run(BINARY, "simulate --scenario scenario.toml --out a.pcap");
        std::fs::read(folder.path("a.pcap")).unwrap()
    });
    assert!(clean == saved && clean.len() > 5000);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_timing_ends_soon_after_the_release_with_every_datagram_counted(
        [t15, t16, t17, talk] in [1..40u32, 1..40, 1..40, 2..40],
        [setup, pause, rest] in [0..3u32, 0..40, 0..40],
        [c17, subchannels, sharing, groups] in [1..4u32, 1..4, 1..4, 1..8],
    ) {
        let text = format!(
            "groups = {groups}\n[timers]\nt15 = {t15}e-2\nt16 = {t16}e-2\nt17 = {t17}e-2\n\
             c17 = {c17}\nsetup = {setup}e-2\n\
             {BEARER}system = '5g'\nsubchannels = {subchannels}\ngroups_per_port = {sharing}\n\
             {}talk = {talk}e-2\npause = {pause}e-2\nrest = {rest}e-2\n{}service = 'mcvideo'",
            group("voice"),
            group("video"),
        );
        let mut server = Server::new(&Scenario::parse(&text).unwrap()).unwrap();
        server.release(Duration::from_secs(2));
        let end = Duration::from_millis((2000 + 10 * t17 * (c17 - 1)).into());
        let sent: Vec<_> = std::iter::from_fn(|| server.poll(end)).collect();
        prop_assert_eq!(server.deadline(), None);
        prop_assert!(sent.is_sorted_by_key(|datagram| datagram.at));
        let counted = server.groups().map(|(_, it)| it.rtp + it.floor + it.data + it.control);
        prop_assert_eq!(counted.sum::<u64>(), sent.len() as u64);
    }
}
