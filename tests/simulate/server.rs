//! The participating function in virtual time.

use std::time::Duration;

use mbsrelay::__internal::simulate::{Datagram, Scenario, Server};
use mbsrelay::__internal::wire::app::App;
use mbsrelay::__internal::wire::floor::{self, Change, Indicator};
use mbsrelay::__internal::wire::rtp::{self, Kind};
use mbsrelay::__internal::wire::subchannel_control::{Body, Message};
use mbsrelay::Flow;

use crate::support::{BEARER, every_kind, group};

fn server(text: &str, seconds: u64) -> Server {
    let mut server = Server::new(&Scenario::parse(text).unwrap()).unwrap();
    server.release(Duration::from_secs(seconds));
    server
}

fn finish(server: &mut Server) -> Vec<Datagram> {
    std::iter::from_fn(|| server.poll(Duration::MAX)).collect()
}

/// In milliseconds: the Maps, and the Unmaps.
fn control_times(sent: &[Datagram]) -> (Vec<u128>, Vec<u128>) {
    let (mut maps, mut unmaps) = (Vec::new(), Vec::new());
    for datagram in sent.iter().filter(|datagram| datagram.flow.is_none()) {
        let message = Message::parse(&App::parse(&datagram.payload).unwrap()).unwrap().unwrap();
        let (times, destination) = match message.body {
            Body::Map { .. } => (&mut maps, "239.77.0.1:46100"),
            Body::Unmap { .. } => (&mut unmaps, "239.77.1.10:46002"),
            other => panic!("{other:?}"),
        };
        assert_eq!(datagram.destination.to_string(), destination);
        times.push(datagram.at.as_millis());
    }
    (maps, unmaps)
}

#[test]
fn maps_repeat_by_t16_until_t15_expires_and_then_c17_unmaps_come_by_t17() {
    let timers = "[timers]\nt15 = 2\nt16 = 0.7\nt17 = 0.15\nc17 = 4\nsetup = 0.25\n";
    let text = format!("{timers}{BEARER}{}talk = 1\nturns = 1\nrest = 60", group("engine-7"));
    let sent = finish(&mut server(&text, 20));
    assert_eq!(
        control_times(&sent),
        (vec![0, 700, 1400, 2100, 2800], vec![3250, 3400, 3550, 3700])
    );
    assert_eq!((sent[1].flow, sent[1].at.as_millis()), (Some(Flow::Floor), 250));
}

#[test]
fn a_floor_request_during_the_unmaps_maps_the_same_subchannel_again() {
    let text = format!("[timers]\nt15 = 1\nt16 = 9\n{BEARER}{}talk = 1\npause = 1.3", group("a"));
    let sent = finish(&mut server(&text, 3));
    assert_eq!(control_times(&sent), (vec![0, 2600], vec![2300, 2500, 3000, 3200, 3400]));
}

#[test]
fn talkers_take_turns_at_fifty_packets_a_second_and_the_release_cuts_the_last_off() {
    let talkers = "talkers = ['sip:driver@example.org', 'sip:dispatcher@example.org']";
    let text = format!("{BEARER}{}{talkers}\ntalk = 1\nemergency = true", group("engine-7"));
    let (mut turns, mut talker) = (Vec::new(), None);
    for Datagram { flow, payload, .. } in finish(&mut server(&text, 4)) {
        if flow == Some(Flow::Floor) {
            let message = floor::Message::parse(&App::parse(&payload).unwrap()).unwrap();
            assert_eq!(message.indicator, Some(Indicator::EMERGENCY));
            assert_eq!(message.change == Change::Taken, talker.is_none());
            talker = message.audio_ssrc;
            turns.extend(message.user.map(|user| (user.replace("@example.org", ""), 0)));
        } else if let Kind::Rtp(header) = rtp::classify(&payload) {
            let (_, packets) = turns.last_mut().unwrap();
            assert_eq!((Some(header.ssrc), header.marker), (talker, *packets == 0));
            *packets += 1;
        }
    }
    let expected = [("sip:driver", 50), ("sip:dispatcher", 50), ("sip:driver", 35)];
    assert_eq!(turns, expected.map(|(user, packets)| (user.to_string(), packets)));
    assert_eq!(talker, None);
}

#[test]
fn a_full_pool_blocks_a_turn_and_a_freed_subchannel_is_used_again() {
    let (first, second) = (group("first"), group("second"));
    let text = format!(
        "[timers]\nt15 = 0.2\n{BEARER}subchannels = 1\n{first}talk = 1\npause = 60\n{second}start = 1"
    );
    let mut server = server(&text, 6);
    let sent = finish(&mut server);
    let tallies = server.groups().map(|(_, tally)| (tally.calls, tally.blocked, tally.rtp));
    assert_eq!(tallies.collect::<Vec<_>>(), [(1, 0, 50), (1, 1, 100)]);
    let mut media = sent.iter().filter(|datagram| datagram.flow == Some(Flow::Media));
    assert!(media.all(|datagram| datagram.destination.to_string() == "239.77.1.10:46000"));
}

#[test]
fn voice_groups_share_one_port_on_5g_and_video_has_three() {
    let sent = finish(&mut server(&every_kind(), 1));
    let destinations = |group: usize| {
        let its = sent.iter().filter(|it| it.group == group && it.flow.is_some());
        its.map(|it| it.destination).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!([0, 1, 2, 3, 4, 5, 6, 7].map(|n| destinations(n).len()), [2, 2, 3, 1, 1, 1, 3, 1]);
    assert!(destinations(0).is_disjoint(&destinations(1)));
    assert_eq!(destinations(4), destinations(5));
}

#[test]
fn the_seed_decides_the_datagrams_and_the_times_of_polling_do_not() {
    let text =
        |seed: u32| format!("seed = {seed}\n{BEARER}loss = 0.1\n{}{}", group("a"), group("b"));
    let (mut stepped, mut sent, mut now) = (server(&text(1), 9), Vec::new(), Duration::ZERO);
    while stepped.deadline().is_some() {
        now += Duration::from_millis(7);
        sent.extend(std::iter::from_fn(|| stepped.poll(now)).inspect(|it| assert!(it.at <= now)));
    }
    assert!(sent.is_sorted_by_key(|datagram| datagram.at));
    assert_eq!(sent, finish(&mut server(&text(1), 9)));
    assert_ne!(sent, finish(&mut server(&text(2), 9)));
}
