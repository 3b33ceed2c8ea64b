//! Merged and unicast legs, which the program serves by the same rules as a worker.

use std::net::SocketAddr;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::air::*;
use crate::harness::*;

on_each_path!(
    legs_of_every_kind_are_merged_through_loss_lag_and_restarts,
    legs_on_different_processors_give_each_packet_once,
    a_lagging_leg_repairs_video,
    a_damaged_packet_does_not_displace_the_other_legs_copy,
    a_leg_that_joins_in_mid_burst_is_merged_with_what_was_sent_before,
    changing_path_in_mid_stream_loses_repeats_and_reorders_nothing,
    unicast_that_is_only_routed_through_the_host_is_left_alone,
);

const UNICAST: &str = "10.0.1.1:47000";

fn on_bearer(bearer: &str, media: &str) -> String {
    format!("{}bearer = '{bearer}'\n", conversation(ENGINE, media))
}

/// The tables of a call with a leg at [`MEDIA`], and then `second`.
fn two_legs(sink: &Listener, second: &str) -> String {
    group(ENGINE, &[sink]) + &on_bearer(BEARER, MEDIA) + second
}

/// The leg and the packet of each arrival. The second leg lags, each loses some, and both lose one.
fn lossy_arrivals() -> Vec<(usize, Vec<u8>)> {
    let other_words = (10..50).map(|sequence| rtp_of_size(7, sequence, 60)).collect();
    // A new talker, and then the first again with lower numbers, and once more with the same.
    let bursts = [speech(7, 1000..1040), speech(8, 500..540), speech(7, 10..50), other_words];
    let mut arrivals = Vec::new();
    for (index, packet) in bursts.concat().into_iter().enumerate().filter(|&(index, _)| index != 25)
    {
        // The bursts with the same numbers lose different ones.
        let place = (index + index / 120 * 2) % 20;
        for (leg, lag, lost) in [(0, 0, 13), (1, 2, 17)] {
            arrivals.extend((place != lost).then(|| (index + lag, leg, packet.clone())));
        }
    }
    arrivals.sort();
    arrivals.into_iter().map(|(_, leg, packet)| (leg, packet)).collect()
}

fn legs_of_every_kind_are_merged_through_loss_lag_and_restarts(path: &'static str) {
    let lab = Lab::new(path);
    lab.server.connect("alt", 3);
    let (air, air_v6, local) = (&lab.air, &lab.sender(Family::V6, 2), &Sender::loopback());
    let alt = &lab.server.run(|| Sender::from_address(Family::V4.host(3, 2)));
    let (bearer, unicast) = (|at| on_bearer(OTHER_BEARER, at), |at| conversation(ENGINE, at));
    let (arrivals, mut firsts) = (lossy_arrivals(), Vec::new());
    for (_, packet) in &arrivals {
        firsts.extend((!firsts.contains(packet)).then(|| packet.clone()));
    }
    // Each leg's `rtp`, `first`, `repaired` and `lost`.
    let apart = json!([[151, 151, 8, 9], [151, 8, 8, 9]]);
    let together = json!([[159, 159, 8, 1], [159, 0, 0, 1]]);
    for (second, sender, to, legs) in [
        (bearer(OTHER_MEDIA), air, OTHER_MEDIA, &apart),
        (bearer("[ff15::4d01]:46010"), air_v6, "[ff15::4d01]:46010", &apart),
        (bearer(MEDIA) + "interface = 'alt0'\n", alt, MEDIA, &apart),
        (unicast(UNICAST), air, UNICAST, &apart),
        (unicast("10.0.3.1:47001"), alt, "10.0.3.1:47001", &apart),
        (unicast("127.0.0.1:47002"), local, "127.0.0.1:47002", &apart),
        (unicast("0.0.0.0:47003"), alt, "10.0.3.1:47003", &apart),
        (unicast("[::]:47004"), air_v6, "[fd00:0:0:1::1]:47004", &apart),
        (bearer(MEDIA), air, MEDIA, &together),
    ] {
        println!("the second leg is\n{second}");
        let sink = lab.sink();
        let relay = lab.relay(&two_legs(&sink, &second));
        unaided(path, &relay, || {
            for (leg, packet) in &arrivals {
                let (sender, to) = [(air, MEDIA), (sender, to)][*leg];
                sender.send(to, packet);
            }
            sink.expect(&firsts);
        });
        relay.await_dropped("duplicate", (arrivals.len() - firsts.len()) as u64);
        relay.await_metric("received_packets_total", arrivals.len() as u64);
        let series = if path == "kernel" { BY_KERNEL } else { BY_SOCKET };
        relay.await_metric(series, firsts.len() as u64);
        sink.assert_quiet();

        let status = relay.conversation(ENGINE).unwrap();
        let of_call = ["rtp", "lost", "late", "duplicates", "restarts"];
        assert_eq!(json!(of_call.map(|key| &status["packets"][key])), json!([159, 1, 8, 0, 2]));
        let of_leg =
            |leg: &Value| json!(["rtp", "first", "repaired", "lost"].map(|k| &leg["packets"][k]));
        assert_eq!(&status["legs"].as_array().unwrap().iter().map(of_leg).collect::<Value>(), legs);
        assert_eq!(status["path"], path);
    }
}

/// A worker may have some packets, as while the call's memory grows to suit its rate.
#[track_caller]
fn assert_mostly_by(path: &str, relay: &Relay) {
    let [by_kernel, by_socket] = [BY_KERNEL, BY_SOCKET].map(|series| relay.metric(series));
    assert_eq!(by_kernel > by_socket, path == "kernel", "{by_kernel} against {by_socket}");
}

fn legs_on_different_processors_give_each_packet_once(path: &'static str) {
    let (lab, second) = (Lab::new(path), "239.77.1.11:46010");
    let sink = lab.sink();
    let tables = two_legs(&sink, &on_bearer(OTHER_BEARER, second));
    let relay = lab.relay(&format!("workers = 2\n{tables}"));
    relay.await_path(ENGINE, path);
    let (call, start) = (speech(7, 0..5000), Barrier::new(2));
    let legs = [(0, MEDIA), (1, second)].map(|(at, to)| (at, to, lab.sender(Family::V4, 2)));
    // The leg that leads has more to do, so in each round the other catches up with it.
    for round in call.chunks(100) {
        thread::scope(|scope| {
            for (processor, to, sender) in &legs {
                scope.spawn(|| {
                    pin_to_processor(*processor);
                    start.wait();
                    sender.burst(*to, round);
                });
            }
        });
        let mut heard: Vec<_> = round.iter().map(|_| sink.recv()).collect();
        heard.sort();
        assert!(heard == round, "other packets came in the round from {:?}", &round[0][2..4]);
    }
    relay.await_dropped("duplicate", 5000);
    relay.await_metric("forwarded_packets_total", 5000);
    sink.assert_quiet();
    assert_mostly_by(path, &relay);
}

fn a_damaged_packet_does_not_displace_the_other_legs_copy(path: &'static str) {
    let (lab, modem) = (Lab::new(path), Tun::up("modem0"));
    let sink = lab.sink();
    let relay = lab.relay_on("modem0", &two_legs(&sink, &on_bearer(OTHER_BEARER, OTHER_MEDIA)));
    // Of odd and even lengths. The damage is to the checksum, the marker bit and the last octet in turn.
    let packets =
        Vec::from_iter((0..30).map(|number| rtp_of_size(7, number, 40 + usize::from(number))));
    unaided(path, &relay, || {
        for (number, rtp) in packets.iter().enumerate() {
            let (from, mut packet) = (address("192.0.2.44:40000"), Vec::new());
            mbsrelay::__internal::wire::ip::write_udp(from, address(MEDIA), rtp, &mut packet)
                .unwrap();
            if let Some(&place) = [26, 29, packet.len() - 1].get(number % 6) {
                packet[place] ^= 0x80;
            }
            modem.write(&packet);
            modem.burst(OTHER_MEDIA, std::slice::from_ref(rtp));
        }
        sink.expect(&packets);
    });
    relay.await_dropped("duplicate", 15);
    sink.assert_quiet();
}

fn a_lagging_leg_repairs_video(path: &'static str) {
    const LAG: u16 = 30;
    let lab = Lab::new(path);
    let (sink, video) = (lab.sink(), "service = 'mcvideo'\n");
    let second = format!("{video}{}{video}", on_bearer(OTHER_BEARER, OTHER_MEDIA));
    let relay = lab.relay(&two_legs(&sink, &second));
    relay.await_path(ENGINE, path);
    let frame = |number: u16| -> Vec<_> {
        (number * 50..(number + 1) * 50).map(|sequence| rtp_of_size(7, sequence, 1200)).collect()
    };
    for number in 0..120 + LAG {
        if number < 120 {
            let mut leading = frame(number);
            leading.remove(20);
            lab.air.burst(MEDIA, &leading);
            sink.expect(&leading);
        }
        if let Some(lagging) = number.checked_sub(LAG).map(frame) {
            lab.air.burst(OTHER_MEDIA, &lagging);
            sink.expect(&lagging[20..21]);
        }
    }
    relay.await_dropped("duplicate", 120 * 49);
    sink.assert_quiet();
    assert_eq!(relay.conversation(ENGINE).unwrap()["packets"]["lost"], 0);
    assert_mostly_by(path, &relay);
}

fn a_leg_that_joins_in_mid_burst_is_merged_with_what_was_sent_before(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&standing(&[&sink], MEDIA));
    unaided(path, &relay, || {
        lab.air.burst(MEDIA, &speech(7, 0..20));
        sink.expect(&speech(7, 0..20));
    });
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, OTHER_MEDIA).bytes());
    relay.await_leg(ENGINE, OTHER_MEDIA);
    lab.air.burst(OTHER_MEDIA, &speech(7, 0..30));
    sink.expect(&speech(7, 20..30));
    relay.await_dropped("duplicate", 20);

    let (mut next, before) = (30, relay.metric(BY_KERNEL));
    let mut talk = || {
        let packets = speech(7, next..next + 5);
        [MEDIA, OTHER_MEDIA].iter().for_each(|to| lab.air.burst(to, &packets));
        sink.expect(&packets);
        next += 5;
    };
    wait_until("the program to take over", || {
        talk();
        path == "socket" || relay.metric(BY_KERNEL) > before
    });
    unaided(path, &relay, talk);
    relay.await_dropped("duplicate", u64::from(next) - 10);
    sink.assert_quiet();
}

fn changing_path_in_mid_stream_loses_repeats_and_reorders_nothing(path: &'static str) {
    let lab = Lab::new(path);
    for legs in [&[MEDIA][..], &[MEDIA, OTHER_MEDIA]] {
        let sink = lab.sink();
        let second = legs.get(1).map_or(String::new(), |at| on_bearer(OTHER_BEARER, at));
        let relay = lab.relay(&two_legs(&sink, &second));
        let one = json!({"media": sink.to_string()});
        let more = (1..=16).map(|port| json!({"media": format!("10.0.2.3:{port}")}));
        let plain = json!({"id": ENGINE, "sinks": [one]});
        let waiting = json!({"id": ENGINE, "sinks": [one], "reorder_ms": 100});
        let crowded = json!({"id": ENGINE, "sinks": more.chain([one]).collect::<Value>()});
        let change = || {
            let home = if path == "kernel" { BY_KERNEL } else { BY_SOCKET };
            let round =
                [(&crowded, BY_SOCKET), (&plain, home), (&waiting, BY_SOCKET), (&plain, home)];
            for (table, series) in round.repeat(3) {
                relay.post("/v1/groups", table).ok();
                let before = relay.metric(series);
                wait_until(series, || relay.metric(series) > before + 20);
            }
        };
        let mut sent = 0_u32;
        thread::scope(|scope| {
            let changes = scope.spawn(change);
            while !changes.is_finished() {
                // Now and then one is in fragments, which only a socket can take.
                let size = |number| if number % 50 == 49 { 2000 } else { 73 };
                let packet =
                    |number: u32| rtp_of_size(7 + (number >> 16), number as u16, size(number));
                let packets: Vec<_> = (sent..sent + 8).map(packet).collect();
                for packet in &packets {
                    // The legs take turns to lead.
                    let in_turn = legs.iter().cycle().skip(sent as usize % 3).take(legs.len());
                    in_turn.for_each(|to| lab.air.send(to, packet));
                    sent += 1;
                }
                sink.expect(&packets);
                thread::sleep(Duration::from_millis(1));
            }
        });
        relay.await_dropped("duplicate", u64::from(sent) * (legs.len() as u64 - 1));
        relay.await_metric("forwarded_packets_total", sent.into());
        sink.assert_quiet();
        let figures = &relay.conversation(ENGINE).unwrap()["packets"];
        assert_eq!(json!([figures["rtp"], figures["lost"]]), json!([sent, 0]));
    }
}

fn unicast_that_is_only_routed_through_the_host_is_left_alone(path: &'static str) {
    let lab = Lab::new(path);
    sysctl("ipv4/ip_forward", "1");
    sysctl("ipv6/conf/all/forwarding", "1");
    for (family, leg) in [(Family::V4, "0.0.0.0:47000"), (Family::V6, "[::]:47001")] {
        let at = |network, host| SocketAddr::new(family.host(network, host), address(leg).port());
        let (here, there) = (at(Lab::AIR, 1), at(Lab::OUT, 2));
        lab.server.run(|| ip(&format!("route add {} via {}", there.ip(), here.ip())));
        let (sink, beyond) = (lab.sink(), lab.far.run(|| Listener::bind(there)));
        let relay = lab.relay(&two_legs(&sink, &conversation(ENGINE, leg)));
        let sender = lab.sender(family, 2);
        unaided(path, &relay, || {
            sender.burst(there, &speech(6, 0..10));
            beyond.expect(&speech(6, 0..10));
            sender.burst(here, &speech(7, 0..10));
            sink.expect(&speech(7, 0..10));
        });
        relay.await_metric("received_packets_total", 10);
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_firewall_that_drops_a_unicast_leg_is_obeyed() {
    let lab = Lab::new("auto");
    tool("nft add table inet host");
    tool("nft add chain inet host c { type filter hook input priority 0 ; }");
    tool("nft add rule inet host c udp dport 47000 drop");
    for leg in [UNICAST, "0.0.0.0:47000"] {
        let sink = lab.sink();
        let relay = lab.relay(&two_legs(&sink, &conversation(ENGINE, leg)));
        // Twice, because the program may learn of a sender from its first packets.
        for first in [0, 20] {
            relay.await_rest();
            lab.air.burst(UNICAST, &speech(7, first..first + 10));
            lab.air.burst(MEDIA, &speech(7, first + 10..first + 20));
            sink.expect(&speech(7, first + 10..first + 20));
        }
        relay.await_metric("received_packets_total", 20);
    }
}
