//! What the program makes of a Map: it keeps the speech behind a new one, and consumes a repeat.

use std::net::SocketAddr;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    the_first_words_behind_a_map_are_heard_once,
    a_repeated_map_is_consumed_and_does_not_hide_an_unmap,
);

fn first_words(ssrc: u32) -> Vec<Vec<u8>> {
    [vec![taken(SERVER, ssrc)], speech(ssrc, 0..20)].concat()
}

fn the_first_words_behind_a_map_are_heard_once(path: &'static str) {
    let (lab, folder) = (Lab::new(path), tempfile::tempdir().unwrap());
    let (far, unix) = (lab.sink(), Listener::unix(&folder.path().join("mixer.sock")));
    let air_v6 = lab.sender(Family::V6, 2);
    for (workers, sinks) in
        [(1, vec![&far]), (2, vec![&far]), (1, vec![&unix]), (2, vec![&far, &unix])]
    {
        let names: Vec<_> = sinks.iter().map(|sink| sink as _).collect();
        let groups: String = (0..8).map(|number| group(&numbered(number).0, &names)).collect();
        let relay = lab.relay(&format!("workers = {workers}\n{groups}"));
        // A new port, a new address on that port, a takeover of that address, and the other family.
        let places = ["239.77.1.10:0", "239.77.1.11:0", "239.77.1.11:0", "[ff15::4d01]:0"];
        let calls = [(46000, false), (46010, true)].map(|round| places.map(|at| (round, at)));
        for (number, ((port, as_backlog), at)) in calls.concat().into_iter().enumerate() {
            let (group, media) = (numbered(number).0, SocketAddr::new(address(at).ip(), port));
            println!("{media} with {workers} workers and {} sinks", sinks.len());
            let (map, words) = (Map::new(&group, media).bytes(), first_words(number as u32));
            let sender = if media.is_ipv4() { &lab.air } else { &air_v6 };
            let burst = || {
                lab.air.send(GENERAL_PURPOSE, &map);
                // A socket hears nothing before its group is joined.
                if path == "socket" {
                    relay.await_leg(&group, media);
                }
                sender.burst(media, &words);
            };
            if as_backlog && path == "kernel" {
                relay.while_stopped(burst)
            } else {
                burst()
            }
            // These race with the hand-over of the first.
            let more = speech(number as u32, 20..40);
            sender.burst(media, &more);
            sinks.iter().for_each(|sink| sink.expect(&[&words[..], &more].concat()));
            relay.await_metric("forwarded_packets_total", 41 * (number as u64 + 1));
        }
        relay.await_metric("received_packets_total", 8 * 42);
        sinks.into_iter().for_each(Listener::assert_quiet);
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_firewall_that_drops_a_stream_drops_its_first_words_too() {
    let lab = Lab::new("auto");
    tool("nft add table inet host");
    tool("nft add chain inet host c { type filter hook input priority 0 ; }");
    tool("nft add rule inet host c ip daddr 239.77.1.10 drop");
    let sink = lab.sink();
    let relay = lab.relay(&(group(ENGINE, &[&sink]) + &group(LADDER, &[&sink])));
    let start = |group, media, ssrc| {
        relay.while_stopped(|| {
            lab.air.send(GENERAL_PURPOSE, &Map::new(group, media).bytes());
            lab.air.burst(media, &first_words(ssrc));
        });
        relay.await_leg(group, media);
        relay.await_rest();
    };
    start(ENGINE, MEDIA, 7);
    sink.assert_quiet();
    // The rule costs another stream nothing.
    start(LADDER, OTHER_MEDIA, 8);
    sink.expect(&first_words(8));
    tool("nft flush ruleset");
    lab.air.burst(MEDIA, &speech(7, 20..30));
    sink.expect(&speech(7, 20..30));
}

fn a_repeated_map_is_consumed_and_does_not_hide_an_unmap(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, map) = (lab.sink(), Map::new(ENGINE, MEDIA));
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    let repeat = |times| {
        for _ in 0..times {
            lab.air.send(GENERAL_PURPOSE, &map.bytes());
            // So a worker that reads them wakes for each.
            relay.await_rest();
        }
    };
    repeat(1);
    relay.await_leg(ENGINE, MEDIA);
    repeat(1);
    let before = relay.worker_sleeps();
    repeat(100);
    let sleeps = relay.worker_sleeps() - before;
    assert_eq!(sleeps < 50, path == "kernel", "the worker woke {sleeps} times");
    relay.await_metric("consumed_packets_total", 102);
    relay.await_metric("received_packets_total", 102);

    let mut events = relay.events();
    for (ssrc, as_backlog) in [(7, true), (8, false)] {
        let restart = || lab.air.burst(GENERAL_PURPOSE, &[map.unmap(), map.bytes()]);
        if as_backlog {
            relay.while_stopped(restart)
        } else {
            restart()
        }
        events.next("leg_ended");
        events.next("leg_started");
        // The socket has stayed open, so the first packet shows that the worker holds no earlier one.
        lab.air.send(MEDIA, &rtp(ssrc, 0));
        sink.expect(&[rtp(ssrc, 0)]);
        unaided(path, &relay, || {
            lab.air.burst(MEDIA, &speech(ssrc, 1..10));
            sink.expect(&speech(ssrc, 1..10));
        });
        repeat(3);
    }
}
