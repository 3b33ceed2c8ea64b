//! Sinks that take more than handing a packet to a link: those on this host, and those of a worker.

use std::net::IpAddr;

use mbsrelay::__internal::srtp::{Protector, Talker, parse_key_json};
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    several_sinks_on_this_host_each_get_every_packet,
    a_looped_multicast_sink_is_heard_once_near_and_far,
    udp_sinks_do_not_wait_for_a_unix_or_decrypting_sink,
);

#[track_caller]
fn expect_from(source: IpAddr, sink: &Listener, packets: &[Vec<u8>]) {
    assert_eq!(sink.next_source().ip(), source, "at {sink}");
    sink.expect(packets);
}

fn several_sinks_on_this_host_each_get_every_packet(path: &'static str) {
    let lab = Lab::new(path);
    for (family, media) in [(Family::V4, MEDIA), (Family::V6, "[ff15::4d01]:46000")] {
        let near = ["127.0.0.1:0", "[::1]:0", "127.0.0.1:0", "10.0.2.1:0", "[fd00:0:0:2::1]:0"];
        let (near, far) = (near.map(Listener::bind), lab.sink());
        let [a, b, c, d, e] = &near;
        let relay = lab.relay(&standing(&[a, b, &far, c, d, e], media));
        let (sender, packets) = (lab.sender(family, 2), speech(7, 0..20));
        unaided(path, &relay, || {
            sender.burst(media, &packets);
            near.iter().for_each(|sink| expect_from(address(sink).ip(), sink, &packets));
            far.expect(&packets);
        });
        relay.await_metric("received_packets_total", 20);
        relay.await_metric("forwarded_packets_total", 20);
        near.iter().chain([&far]).for_each(Listener::assert_quiet);
    }
}

/// Listens to a group at one end of the link `out`.
fn member(group: &str, device: &str, device_v4: &str) -> Listener {
    let IpAddr::V6(group_v6) = address(group).ip() else {
        return Listener::joining(group, group, device_v4);
    };
    let index = ip(&format!("link show {device}")).split(':').next().unwrap().parse().unwrap();
    let listener = Listener::bind(group);
    listener.options().join_multicast_v6(&group_v6, index).unwrap();
    listener
}

fn a_looped_multicast_sink_is_heard_once_near_and_far(path: &'static str) {
    let lab = Lab::new(path);
    for (family, to, accepts_local) in [
        (Family::V6, "[ff15::99]:5004", false),
        (Family::V4, "239.99.0.1:5006", false),
        (Family::V4, "239.99.0.1:5008", true),
    ] {
        sysctl("ipv4/conf/out0/accept_local", if accepts_local { "1" } else { "0" });
        let (source, far) =
            (family.host(Lab::OUT, 1), lab.far.run(|| member(to, "out1", "10.0.2.2")));
        let table =
            format!("[[group]]\nid = '*'\nsinks = [{{ media = '{to}', interface = 'out0' }}]");
        let relay = lab.relay(&(conversation(ENGINE, MEDIA) + &table));
        let mut next = 0;
        let mut talk = |count| {
            let packets = speech(7, next..next + count);
            next += count;
            lab.air.burst(MEDIA, &packets);
            expect_from(source, &far, &packets);
            packets
        };
        unaided(path, &relay, || drop(talk(20)));

        // The kernel does not announce a new listener, so that may miss some.
        let near = member(to, "out0", "10.0.2.1");
        wait_until("the listener on this host to be served", || {
            let packet = talk(1).pop();
            relay.await_rest();
            std::iter::from_fn(|| near.try_recv()).last() == packet
        });
        // IPv4 otherwise refuses a packet that arrives from one of the host's own addresses.
        if family == Family::V6 || accepts_local {
            unaided(path, &relay, || expect_from(source, &near, &talk(20)));
        } else {
            expect_from(source, &near, &talk(20));
        }
        relay.await_metric("forwarded_packets_total", next.into());
        relay.await_metric("received_packets_total", next.into());
        [near, far].iter().for_each(Listener::assert_quiet);
    }
}

fn udp_sinks_do_not_wait_for_a_unix_or_decrypting_sink(path: &'static str) {
    let (lab, folder) = (Lab::new(path), tempfile::tempdir().unwrap());
    let (far, near, player) = (lab.sink(), Listener::loopback(), lab.sink());
    let unix = Listener::unix(&folder.path().join("mixer.sock"));
    let key =
        json!({"id": "0a17c3e1", "key": "11".repeat(16), "rand": "22".repeat(16), "cs_id": 4});
    let talker = Some(Talker { uri: TALKER, sends_guk_id: true });
    let mut protector = Protector::new(&parse_key_json(&key.to_string()).unwrap(), talker).unwrap();
    let (clear, mut sealed) = (speech(7, 0..60), vec![Vec::new(); 60]);
    clear.iter().zip(&mut sealed).for_each(|(from, to)| protector.protect_rtp(from, to).unwrap());
    for (other, decrypts, expected) in [(&unix, false, &sealed), (&player, true, &clear)] {
        let relay = lab.relay(&format!(
            "{}[[group]]\nid = '{ENGINE}'\nsinks = [{{ media = '{far}' }}, \
             {{ media = '{other}', decrypt = {decrypts} }}, {{ media = '{near}' }}]",
            conversation(ENGINE, MEDIA)
        ));
        relay.post("/v1/keys", &key).ok();
        // Twice, because a copy that has gone up must not draw later speech after it.
        for (sent, expected) in sealed.chunks(30).zip(expected.chunks(30)) {
            unaided(path, &relay, || {
                lab.air.burst(MEDIA, sent);
                [&far, &near].iter().for_each(|sink| sink.expect(sent));
            });
            other.expect(expected);
        }
        relay.await_rest();
        relay.await_metric("received_packets_total", 60);
        relay.await_metric("forwarded_packets_total", 60);
        assert_eq!(relay.conversation(ENGINE).unwrap()["packets"]["rtp"], 60);
        [&far, &near, other].into_iter().for_each(Listener::assert_quiet);
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn local_sinks_lose_nothing_while_the_program_moves_on_loopback() {
    let lab = Lab::new("auto");
    tool("tc qdisc add dev lo clsact");
    let sinks = [Listener::loopback(), Listener::loopback()];
    let relay = lab.relay(&standing(&[&sinks[0], &sinks[1]], MEDIA));
    relay.await_path(ENGINE, "kernel");
    std::thread::scope(|scope| {
        let change = scope.spawn(|| {
            tool("tc filter add dev lo ingress protocol arp u32 match u32 0 0");
            await_reason(&relay, "cannot run first on the loopback interface");
        });
        for sequence in (0..u16::MAX).take_while(|_| !change.is_finished()) {
            lab.air.send(MEDIA, &rtp(7, sequence));
            sinks.iter().for_each(|sink| sink.expect(&[rtp(7, sequence)]));
        }
    });
}
