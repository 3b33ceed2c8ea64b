//! The same rules in a capture's time.

use std::time::Duration;

use mbsrelay::__internal::capture::Frame;
use mbsrelay::__internal::replay::{Options, Replay, Report};
use mbsrelay::__internal::wire::ip;
use mbsrelay::Config;

use crate::air::*;

const RAW_IP: u32 = 101;

/// Each datagram has its time in seconds, if it has one.
fn replay(config: Option<&str>, datagrams: &[(Option<u64>, &str, Vec<u8>)]) -> Report {
    let config = config.map(|text| Config::parse(text).unwrap());
    let mut replay = Replay::new(Options { config, ..Options::default() }).unwrap();
    for (seconds, to, datagram) in datagrams {
        let mut data = Vec::new();
        ip::write_udp(address("192.0.2.1:40000"), address(to), datagram, &mut data).unwrap();
        let (time, original_length) = (seconds.map(Duration::from_secs), data.len() as u32);
        replay
            .feed(&Frame { time, link_type: RAW_IP, interface: 0, data: &data, original_length })
            .unwrap();
    }
    replay.finish().unwrap()
}

fn calls_and_rtp(report: &Report) -> Vec<(&str, u64, u64)> {
    report.conversations.iter().map(|c| (c.group.as_str(), c.calls, c.rtp)).collect()
}

#[test]
fn the_users_documents_say_which_groups_are_replayed() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/user-documents");
    let config = format!(
        "bearer = [{{ id = '{BEARER}', general_purpose = '{GENERAL_PURPOSE}' }}]\n[user_groups]\n\
         files = ['{folder}/mcptt-affiliation.xml']\nsinks = [{{ media = '127.0.0.1:9' }}]"
    );
    let calls = [(ENGINE, MEDIA), (LADDER, OTHER_MEDIA)].map(|(group, media)| {
        [(None, GENERAL_PURPOSE, Map::new(group, media).bytes()), (None, media, rtp(7, 0))]
    });
    let report = replay(Some(&config), &calls.concat());
    let heard = calls_and_rtp(&report).into_iter().filter(|&(.., rtp)| rtp > 0);
    assert_eq!(heard.collect::<Vec<_>>(), [(LADDER, 1, 1)]);
}

#[test]
fn a_leg_expires_in_capture_time_and_a_groups_calls_are_added_up() {
    let map = Map::new(ENGINE, MEDIA).bytes();
    let report = replay(
        None,
        &[
            (Some(100), GENERAL_PURPOSE, map.clone()),
            (Some(134), MEDIA, rtp(7, 0)),
            (Some(170), MEDIA, rtp(7, 1)),
            (Some(171), GENERAL_PURPOSE, map),
            (Some(171), MEDIA, rtp(7, 2)),
        ],
    );
    assert_eq!((calls_and_rtp(&report), report.dropped["unassociated"]), (vec![(ENGINE, 2, 2)], 1));
}

#[test]
fn file_order_decides_when_timestamps_are_equal_absent_or_backwards() {
    let map = Map::new(ENGINE, MEDIA);
    for times in [[Some(5); 5], [None; 5], [900, 700, 500, 300, 100].map(Some)] {
        let datagrams = [rtp(7, 0), map.bytes(), rtp(7, 1), map.unmap(), rtp(7, 2)];
        let frames: Vec<_> =
            times.into_iter().zip(datagrams).map(|(at, d)| (at, MEDIA, d)).collect();
        assert_eq!(calls_and_rtp(&replay(None, &frames)), [(ENGINE, 1, 1)], "{times:?}");
    }
}

#[test]
fn a_configuration_chooses_channels_and_groups_but_not_interfaces() {
    let config = format!(
        "[receive]\ninterface = 'wwan0'\n[[group]]\nid = '{ENGINE}'\n\
         [[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\ninterface = 'wwan1'"
    );
    let frames = [
        (None, GENERAL_PURPOSE, Map::new(ENGINE, MEDIA).bytes()),
        (None, GENERAL_PURPOSE, Map::new(LADDER, OTHER_MEDIA).bytes()),
        (None, "239.77.0.9:46100", Map::new("c", MEDIA).bytes()),
        (None, MEDIA, rtp(7, 0)),
        (None, OTHER_MEDIA, rtp(8, 0)),
    ];
    assert_eq!(calls_and_rtp(&replay(Some(&config), &frames)), [(ENGINE, 1, 1)]);
    assert_eq!(
        calls_and_rtp(&replay(None, &frames)),
        [("c", 1, 1), (ENGINE, 1, 0), (LADDER, 1, 1)]
    );
}

#[test]
fn packets_still_held_at_the_end_are_counted() {
    let maps = crate::sharing::maps().map(|map| (None, GENERAL_PURPOSE, map.bytes()));
    let report = replay(None, &[&maps[..], &[(None, MEDIA, rtp(7, 0))]].concat());
    assert_eq!(report.dropped["unknown_talker"], 1);
}
