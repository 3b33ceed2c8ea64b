//! What a sink on another host sees.

use std::process::Command;

use etherparse::{NetHeaders, PacketHeaders, TransportHeader};

use crate::air::*;
use crate::harness::*;

on_each_path!(
    ttl_and_dscp_are_as_configured,
    a_multicast_sink_is_sent_to_on_its_interface,
    a_unicast_sink_is_sent_to_on_its_interface,
    every_sink_gets_every_packet_from_one_source_address,
    dead_sinks_cost_only_their_own_packets,
    runs_and_mixed_sizes_keep_their_boundaries,
    fragmented_datagrams_up_to_the_largest_arrive_whole,
    a_packet_too_big_for_the_outgoing_link_still_arrives,
    checksums_are_right_on_the_wire,
    a_run_that_gso_refuses_is_sent_again_without_it,
);

fn media(family: Family) -> &'static str {
    family.pick(MEDIA, "[ff15::4d01]:46000")
}

fn family_pairs() -> impl Iterator<Item = (Family, Family)> {
    Family::BOTH.into_iter().flat_map(|input| Family::BOTH.map(|output| (input, output)))
}

/// A gateway with one standing conversation and one sink, whose keys are given.
fn relay_to(lab: &Lab, input: Family, sink: &str) -> Relay {
    let standing = conversation(ENGINE, media(input));
    lab.relay(&format!("{standing}[[group]]\nid = '{ENGINE}'\nsinks = [{{ {sink} }}]"))
}

fn sized(sizes: impl IntoIterator<Item = usize>) -> Vec<Vec<u8>> {
    (0..).zip(sizes).map(|(sequence, size)| rtp_of_size(7, sequence, size)).collect()
}

fn ttl_and_dscp(packet: &[u8]) -> (u8, u8) {
    match PacketHeaders::from_ip_slice(packet).unwrap().net.unwrap() {
        NetHeaders::Ipv4(header, _) => (header.time_to_live, header.dscp.value()),
        NetHeaders::Ipv6(header, _) => (header.hop_limit, header.traffic_class >> 2),
        NetHeaders::Arp(_) => unreachable!("it was read as IP"),
    }
}

fn ttl_and_dscp_are_as_configured(path: &'static str) {
    let lab = Lab::new(path);
    for (input, output) in family_pairs() {
        let sender = lab.sender(input, 2);
        // It arrives with a TTL of 1 and a class of its own, neither of which is passed on.
        let options = sender.options();
        let classed =
            if input == Family::V4 { options.set_tos_v4(40) } else { options.set_tclass_v6(40) };
        classed.unwrap();
        for (keys, expected) in [("", (64, 0)), (", ttl = 9, dscp = 46", (9, 46))] {
            let (sink, tap) = (lab.sink_at(output, 2), lab.far.run(Tap::open));
            let _relay = relay_to(&lab, input, &format!("media = '{sink}'{keys}"));
            for packet in [rtp(7, 0), idle(SERVER)] {
                sender.send(media(input), &packet);
                assert_eq!(ttl_and_dscp(&tap.next_to(address(&sink).port())), expected);
            }
        }
    }
}

fn a_multicast_sink_is_sent_to_on_its_interface(path: &'static str) {
    let lab = Lab::new(path);
    ip("route add default dev air0");
    for group in ["239.99.0.1:5004", "[ff15::99]:5004"] {
        for (keys, expected) in [("", (1, 0)), (", ttl = 5, dscp = 34", (5, 34))] {
            let (sink, tap) = lab.far.run(|| match address(group).ip() {
                std::net::IpAddr::V4(_) => {
                    (Listener::joining(group, group, "10.0.2.2"), Tap::open())
                }
                std::net::IpAddr::V6(ip) => {
                    let sink = Listener::bind(group);
                    sink.options().join_multicast_v6(&ip, 0).unwrap();
                    (sink, Tap::open())
                }
            });
            let _relay =
                relay_to(&lab, Family::V4, &format!("media = '{group}', interface = 'out0'{keys}"));
            lab.air.burst(MEDIA, &speech(7, 0..20));
            sink.expect(&speech(7, 0..20));
            assert_eq!(ttl_and_dscp(&tap.next_to(5004)), expected);
        }
    }
}

fn a_unicast_sink_is_sent_to_on_its_interface(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    ip("route add 10.0.2.2/32 dev air0");
    let _relay = relay_to(&lab, Family::V4, &format!("media = '{sink}', interface = 'out0'"));
    lab.air.burst(MEDIA, &speech(7, 0..20));
    sink.expect(&speech(7, 0..20));
}

fn every_sink_gets_every_packet_from_one_source_address(path: &'static str) {
    let lab = Lab::new(path);
    let far = [(Family::V4, 2), (Family::V4, 2), (Family::V4, 3), (Family::V6, 2), (Family::V6, 3)];
    let sinks = far.map(|(family, host)| lab.sink_at(family, host));
    let (local, names) = (Listener::loopback(), sinks.each_ref().map(|sink| sink as _));
    for with_local in [false, true] {
        let names = [&names[..], &[&local as _][..with_local.into()]].concat();
        let relay = lab.relay(&(group(ENGINE, &names) + &conversation(ENGINE, MEDIA)));
        let call = [vec![taken(SERVER, 7)], speech(7, 0..100)].concat();
        lab.air.burst(MEDIA, &call);
        for (sink, (family, _)) in sinks.iter().zip(far) {
            let source = sink.next_source();
            assert_eq!(source.ip(), family.host(Lab::OUT, 1));
            for packet in &call {
                assert_eq!((sink.next_source(), &sink.recv()), (source, packet));
            }
        }
        local.expect(if with_local { &call } else { &[] });
        relay.await_metric("forwarded_packets_total", 101);
    }
}

fn dead_sinks_cost_only_their_own_packets(path: &'static str) {
    let lab = Lab::new(path);
    let (first, last) = (lab.sink(), lab.sink());
    let (closed_port, silent_host, no_route) = ("10.0.2.2:5004", "10.0.2.99:5004", "10.9.9.9:5004");
    let sinks = group(ENGINE, &[&first, &closed_port, &silent_host, &no_route, &last]);
    let relay = lab.relay(&(sinks + &conversation(ENGINE, MEDIA)));
    let burst = sized([1200; 500]);
    for _ in 0..6 {
        lab.air.burst(MEDIA, &burst);
        first.expect(&burst);
        last.expect(&burst);
    }
    relay.await_metric("forwarded_packets_total", 3000);
    relay.await_metric("destination_dropped_copies_total{destination=\"10.9.9.9\"", 3000);

    let opened = lab.far.run(|| Listener::bind(closed_port));
    lab.air.burst(MEDIA, &speech(8, 0..5));
    opened.expect(&speech(8, 0..5));
}

fn runs_and_mixed_sizes_keep_their_boundaries(path: &'static str) {
    let lab = Lab::new(path);
    let mixed = (0..300).map(|n| [73, 73, 73, 45, 73, 1200, 1200, 12, 1452][n % 9]);
    let mut call = sized([73; 200].into_iter().chain(mixed).chain([1400; 100]));
    call.insert(100, idle(SERVER));
    for gso in [true, false] {
        let sinks = Family::BOTH.map(|family| lab.sink_at(family, 2));
        let tables = group(ENGINE, &[&sinks[0], &sinks[1]]) + &conversation(ENGINE, MEDIA);
        let relay = lab.relay(&format!("gso = {gso}\n{tables}"));
        relay.while_stopped(|| lab.air.burst(MEDIA, &call));
        sinks.iter().for_each(|sink| sink.expect(&call));
        assert_eq!(relay.metric("gso_fallbacks_total"), 0);
    }
}

fn fragmented_datagrams_up_to_the_largest_arrive_whole(path: &'static str) {
    let lab = Lab::new(path);
    for (input, output) in family_pairs() {
        let (sender, sink) = (lab.sender(input, 2), lab.sink_at(output, 2));
        let relay = relay_to(&lab, input, &format!("media = '{sink}'"));
        let call = sized([73, 1473, 1473, 73, 9000, 9000, 65_507, 65_507, 65_507, 73]);
        relay.while_stopped(|| sender.burst(media(input), &call));
        sink.expect(&call);
    }
}

fn a_packet_too_big_for_the_outgoing_link_still_arrives(path: &'static str) {
    let lab = Lab::new(path);
    for (input, output) in family_pairs() {
        let (sender, sink) = (lab.sender(input, 2), lab.sink_at(output, 2));
        let relay = relay_to(&lab, input, &format!("media = '{sink}'"));
        let call = sized([73, 73, 1400, 1400, 1400, 73, 73, 1400]);
        for mtu in [1500, 1280] {
            ip(&format!("link set out0 mtu {mtu}"));
            lab.far.run(|| ip(&format!("link set out1 mtu {mtu}")));
            // A stopped gateway could not learn of the change.
            wait_until("a big packet to arrive", || {
                let probe = [rtp_of_size(8, 0, 1400), rtp_of_size(8, 1, 73)];
                sender.burst(media(input), &probe);
                sink.recv() == probe[0] && sink.recv() == probe[1]
            });
            relay.while_stopped(|| sender.burst(media(input), &call));
            sink.expect(&call);
        }
    }
}

/// A veth leaves checksums undone unless it is told that it cannot do them.
fn compute_checksums_on(device: &str) {
    run_to_end(Command::new("ethtool").args(["-K", device, "tx", "off"])).exits(0);
}

fn a_run_that_gso_refuses_is_sent_again_without_it(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = relay_to(&lab, Family::V4, &format!("media = '{sink}'"));
    let call = sized([1400; 20]);
    let exchange = || {
        relay.while_stopped(|| lab.air.burst(MEDIA, &call));
        sink.expect(&call);
    };
    exchange();
    compute_checksums_on("out0");
    exchange();
    ip("link set out0 mtu 1280");
    wait_until("GSO to be refused", || {
        exchange();
        relay.metric("gso_fallbacks_total") > 0
    });
    assert_eq!(relay.metric("dropped_packets_total"), 0);
}

fn checksums_are_right_on_the_wire(path: &'static str) {
    let lab = Lab::new(path);
    compute_checksums_on("out0");
    let call = sized([73, 73, 73, 74, 12, 1201]);
    for arrive_computed in [false, true] {
        if arrive_computed {
            lab.server.run(|| compute_checksums_on("air1"));
        }
        for (input, output) in family_pairs() {
            let (sender, sink) = (lab.sender(input, 2), lab.sink_at(output, 2));
            let relay = relay_to(&lab, input, &format!("media = '{sink}', dscp = 46"));
            let tap = lab.far.run(Tap::open);
            relay.while_stopped(|| sender.burst(media(input), &call));
            sink.expect(&call);
            for sent in &call {
                let packet = tap.next_to(address(&sink).port());
                let headers = PacketHeaders::from_ip_slice(&packet).unwrap();
                let Some(TransportHeader::Udp(udp)) = headers.transport else { unreachable!() };
                let right = match headers.net.unwrap() {
                    NetHeaders::Ipv4(ip, _) => {
                        assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                        udp.calc_checksum_ipv4(&ip, sent)
                    }
                    NetHeaders::Ipv6(ip, _) => udp.calc_checksum_ipv6(&ip, sent),
                    NetHeaders::Arp(_) => unreachable!("it was read as IP"),
                };
                assert_eq!(udp.checksum, right.unwrap(), "{input:?} to {output:?}");
            }
        }
    }
}
