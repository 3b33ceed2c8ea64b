//! Sinks on the gateway's own host.

use std::net::{Shutdown, SocketAddr};

use crate::air::*;
use crate::harness::*;
use crate::stand_in::StandIn;

#[test]
fn each_flow_of_a_video_conversation_goes_to_its_own_address() {
    let inputs @ [media, floor, audio, fec] = [(); 4].map(|()| unused_address());
    let sinks = [(); 4].map(|()| Listener::loopback());
    let _relay = Relay::start(&format!(
        "{}floor = '{floor}'\naudio = '{audio}'\nfec = '{fec}'\n[[group]]\nid = '{ENGINE}'\n\
         sinks = [{{ media = '{}', floor = '{}', audio = '{}', fec = '{}' }}]",
        conversation(ENGINE, media),
        sinks[0],
        sinks[1],
        sinks[2],
        sinks[3],
    ));
    let packets = [rtp_of_size(1, 0, 1200), idle(SERVER), rtp(2, 0), b"repair".to_vec()];
    for ((input, sink), packet) in inputs.iter().zip(&sinks).zip(packets) {
        Sender::loopback().send(input, &packet);
        sink.expect(&[packet]);
    }
}

#[test]
fn conversations_get_the_ports_of_a_range_that_the_api_shows() {
    let (first, inputs) = (unused_address(), [unused_address(), unused_address()]);
    let range = format!("{first}-{}", first.port() + 1);
    let tables = conversation(ENGINE, inputs[0]) + &conversation(LADDER, inputs[1]);
    let relay = Relay::start(&(group("*", &[&range]) + &tables));
    for (index, (group, input)) in (0..).zip([ENGINE, LADDER].into_iter().zip(inputs)) {
        let sink = Listener::bind(SocketAddr::new(first.ip(), first.port() + index));
        assert_eq!(relay.conversation(group).unwrap()["sinks"][0]["media"], sink.to_string());
        Sender::loopback().send(input, &rtp(7, index));
        sink.expect(&[rtp(7, index)]);
    }
}

#[test]
fn a_closed_port_between_two_sinks_costs_them_nothing_and_may_open_later() {
    let (first, last) = (Listener::bind(unused_address()), Listener::bind(unused_address()));
    let (closed, input, air) = (unused_address(), unused_address(), Sender::loopback());
    let relay =
        Relay::start(&(group(ENGINE, &[&first, &closed, &last]) + &conversation(ENGINE, input)));
    for packet in speech(7, 0..20).chunks(1) {
        air.burst(input, packet);
        first.expect(packet);
        last.expect(packet);
    }
    relay.await_metric("forwarded_packets_total", 20);
    let opened = Listener::bind(closed);
    air.send(input, &rtp(7, 20));
    opened.expect(&[rtp(7, 20)]);
}

#[test]
fn a_unix_sink_may_start_late_and_restart() {
    let (folder, input, air) = (tempfile::tempdir().unwrap(), unused_address(), Sender::loopback());
    let path = folder.path().join("mixer.sock");
    let sinks = group(ENGINE, &[&format!("unix:{}", path.display())]);
    let relay = Relay::start(&(sinks + &conversation(ENGINE, input)));
    for round in 1..=2 {
        air.send(input, &rtp(7, 0));
        relay.await_dropped("sink_unreachable", round);
        let sink = Listener::unix(&path);
        // More than the socket's own queue holds by default.
        air.burst(input, &speech(7, 1..60));
        sink.expect(&speech(7, 1..60));
        sink.options().shutdown(Shutdown::Read).unwrap();
        std::fs::remove_file(&path).unwrap();
    }
}

#[test]
fn a_unix_sink_that_never_reads_costs_only_its_own_packets() {
    let (folder, input, air) = (tempfile::tempdir().unwrap(), unused_address(), Sender::loopback());
    let (slow, healthy) = (Listener::unix(&folder.path().join("slow.sock")), Listener::loopback());
    let relay = Relay::start(&(group(ENGINE, &[&slow, &healthy]) + &conversation(ENGINE, input)));
    let call: Vec<_> = (0..2500).map(|sequence| rtp_of_size(7, sequence, 1200)).collect();
    for burst in call.chunks(25) {
        air.burst(input, burst);
        healthy.expect(burst);
    }
    let mut taken = 0;
    wait_until("every copy to be taken or counted", || {
        taken += std::iter::from_fn(|| slow.try_recv()).count() as u64;
        taken + relay.metric(r#"sink_dropped_copies_total{reason="sink_full""#) == 2500
    });
    assert!(taken < 2500);
    assert_eq!(relay.metric("dropped_packets_total"), 0);
}

#[test]
fn every_one_of_many_unix_sinks_has_a_queue_for_a_burst() {
    let (folder, air) = (tempfile::tempdir().unwrap(), Sender::loopback());
    let unix = |number: usize| Listener::unix(&folder.path().join(number.to_string()));
    let calls: Vec<_> = (0..100).map(|n| (numbered(n).0, unused_address(), unix(n))).collect();
    let tables = calls.iter().map(|(id, at, sink)| group(id, &[sink]) + &conversation(id, at));
    let relay = Relay::start(&tables.collect::<String>());
    // Floor control waits longest, which leaves a slow machine time to read it.
    let burst: Vec<_> = (0..16).map(|talker| taken(SERVER, talker)).collect();
    for round in 1..=2 {
        calls.iter().for_each(|(_, input, _)| air.burst(input, &burst));
        relay.await_metric("forwarded_packets_total", round * 1600);
        calls.iter().for_each(|(.., sink)| sink.expect(&burst));
    }
}

#[test]
fn a_kernel_without_gso_gets_each_packet_on_its_own() {
    let (sink, input, stand_in) = (Listener::loopback(), unused_address(), StandIn::build());
    let tables = group(ENGINE, &[&sink]) + &conversation(ENGINE, input);
    let relay = stand_in.start(&tables, &[("WITHOUT_GSO", "1")]);
    relay.while_stopped(|| Sender::loopback().burst(input, &speech(7, 0..20)));
    sink.expect(&speech(7, 0..20));
}

on_each_path!(a_broadcast_sink_gets_every_packet_once);

fn a_broadcast_sink_gets_every_packet_once(path: &'static str) {
    let lab = Lab::new(path);
    // It is the input's port too, and the host hears its own broadcasts.
    let sink = lab.far.run(|| Listener::bind("0.0.0.0:46000"));
    for keys in
        ["media = '10.0.2.255:46000'", "media = '255.255.255.255:46000', interface = 'out0'"]
    {
        let table = format!("[[group]]\nid = '{ENGINE}'\nsinks = [{{ {keys} }}]\n");
        let relay = lab.relay(&(table + &conversation(ENGINE, MEDIA)));
        let call = [vec![taken(SERVER, 7)], speech(7, 0..50)].concat();
        relay.while_stopped(|| lab.air.burst(MEDIA, &call));
        sink.expect(&call);
        relay.await_metric("received_packets_total", 51);
        sink.assert_quiet();
    }
}
