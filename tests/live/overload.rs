//! More than the gateway or a sink can take: who is served first, and that every loss is counted.

use mbsrelay::__internal::wire::floor::Indicator;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    an_overflowing_input_sheds_only_ordinary_media_and_counts_it,
    a_backlog_that_has_stopped_growing_is_forwarded_whole,
    a_flood_on_one_port_costs_a_thousand_streams_on_another_nothing,
    a_shaped_sink_costs_only_its_own_ordinary_media,
);

const SINK_FULL: &str = r#"sink_dropped_copies_total{reason="sink_full""#;
const SHED: &str = r#"dropped_packets_total{reason="overload""#;

fn waiting(sink: &Listener) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| sink.try_recv()).collect()
}

/// Puts [`LADDER`] in an emergency, and returns the message that did.
fn declare_emergency(relay: &Relay, air: &Sender, media: impl ToString) -> Vec<u8> {
    let (mut events, message) = (relay.events(), taken_with(SERVER, 9, Indicator::EMERGENCY));
    air.send(media, &message);
    events.next("talker");
    // This waits for the change that raised the event to be complete.
    relay.conversation(LADDER);
    message
}

#[track_caller]
fn await_accounted(relay: &Relay, sent: u64) {
    let fates = ["forwarded", "dropped", "kernel_dropped"].map(|at| format!("{at}_packets_total"));
    let accounted = || fates.iter().map(|disposition| relay.metric(disposition)).sum::<u64>();
    wait_until("every packet to have a fate", || accounted() >= sent);
    assert_eq!(accounted(), sent);
}

fn a_backlog_that_has_stopped_growing_is_forwarded_whole(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&format!(
        "buffer = 262144\n{}{}",
        group(ENGINE, &[&sink]),
        conversation(ENGINE, MEDIA)
    ));
    // Speech behind floor control waits for the worker on either path.
    let burst = [vec![taken(SERVER, 7)], speech(7, 0..2999)].concat();
    relay.while_stopped(|| lab.air.burst(MEDIA, &burst));
    await_accounted(&relay, 3000);
    let room = 3000 - relay.metric("kernel_dropped_packets_total") as usize;
    assert!(room < 3000 && relay.metric(SHED) == 0);
    sink.expect(&burst[..room]);
}

fn an_overflowing_input_sheds_only_ordinary_media_and_counts_it(path: &'static str) {
    let lab = Lab::new(path);
    let (ordinary, urgent) = (lab.sink(), lab.sink());
    // So many sinks that one sender outruns the worker.
    let sinks: Vec<String> =
        (1..64).map(|port| format!("10.0.2.3:{port}")).chain([ordinary.to_string()]).collect();
    let sinks: Vec<&dyn std::fmt::Display> = sinks.iter().map(|sink| sink as _).collect();
    let groups = group(ENGINE, &sinks) + &group(LADDER, &[&urgent]);
    let calls = conversation(ENGINE, MEDIA) + &conversation(LADDER, OTHER_MEDIA);
    let relay = lab.relay(&format!("buffer = 1048576\ngso = false\n{groups}{calls}"));
    urgent.expect(&[declare_emergency(&relay, &lab.air, OTHER_MEDIA)]);

    const ROUNDS: u16 = 80;
    relay.while_stopped(|| {
        for round in 0..ROUNDS {
            lab.air.send(MEDIA, &taken(SERVER, 8));
            lab.air.send(OTHER_MEDIA, &rtp(9, round));
            lab.air.burst(MEDIA, &speech(8, round * 22..(round + 1) * 22));
        }
    });
    let mut sent = 1 + 24 * u64::from(ROUNDS);
    wait_until("shedding", || {
        lab.air.burst(MEDIA, &speech(7, 0..2000));
        sent += 2000;
        relay.metric(SHED) > 0
    });
    await_accounted(&relay, sent);
    urgent.expect(&speech(9, 0..ROUNDS));
    let floor = waiting(&ordinary).into_iter().filter(|packet| *packet == taken(SERVER, 8));
    assert_eq!(floor.count(), usize::from(ROUNDS));
}

fn a_flood_on_one_port_costs_a_thousand_streams_on_another_nothing(path: &'static str) {
    let lab = Lab::new(path);
    let (flooded, sink, busy) = (lab.sink(), lab.sink(), "239.77.1.10:47000");
    let calls: String = (0..1000).map(numbered).map(|(id, at)| conversation(&id, at)).collect();
    let groups = group(ENGINE, &[&flooded]) + &group("*", &[&sink]);
    let relay =
        lab.relay(&format!("buffer = 1048576\n{groups}{calls}{}", conversation(ENGINE, busy)));
    let (flood, voices) = (speech(7, 0..5000), (0..1000).map(|n| rtp(n, 0)).collect::<Vec<_>>());
    relay.while_stopped(|| {
        lab.air.burst(busy, &flood);
        voices.iter().enumerate().for_each(|(n, voice)| lab.air.send(numbered(n).1, voice));
    });
    // Conversations have no order among themselves.
    let mut heard: Vec<_> = voices.iter().map(|_| sink.recv()).collect();
    heard.sort();
    assert_eq!(heard, voices);
    await_accounted(&relay, 6000);
}

/// Ordinary speech in sizes that GSO cannot join, with a healthy sink taking all of it.
fn overfill(air: &Sender, media: impl ToString, healthy: &Listener) -> u64 {
    let call: Vec<_> = (0..1500).map(|n| rtp_of_size(7, n, 1200 + usize::from(n % 2))).collect();
    for burst in call.chunks(25) {
        air.burst(media.to_string(), burst);
        healthy.expect(burst);
    }
    call.len() as u64
}

/// Takes what a slow sink gets until every copy has a fate, and returns all but the ordinary.
fn urgent_among(relay: &Relay, slow: &Listener, sent: u64) -> Vec<Vec<u8>> {
    let mut taken = Vec::new();
    wait_until("every copy to be taken or counted", || {
        taken.extend(waiting(slow));
        taken.len() as u64 + relay.metric(SINK_FULL) == sent
    });
    assert!(relay.metric(SINK_FULL) > 0);
    taken.retain(|packet| packet.len() < 1200);
    taken
}

/// More than fits in the room that one ordinary packet leaves.
fn urgent_speech() -> Vec<Vec<u8>> {
    (0..20).map(|sequence| rtp_of_size(9, sequence, 1000)).collect()
}

fn a_shaped_sink_costs_only_its_own_ordinary_media(path: &'static str) {
    let lab = Lab::new(path);
    let (healthy, slow) = (lab.sink(), lab.sink_at(Family::V4, 3));
    let calls = conversation(ENGINE, MEDIA) + &conversation(LADDER, OTHER_MEDIA);
    let relay = lab.relay(&(group("*", &[&slow, &healthy]) + &calls));
    let declared = [declare_emergency(&relay, &lab.air, OTHER_MEDIA)];
    [&slow, &healthy].iter().for_each(|sink| sink.expect(&declared));
    tool("tc qdisc add dev out0 root handle 1: htb");
    tool("tc class add dev out0 parent 1: classid 1:1 htb rate 80kbit");
    tool("tc qdisc add dev out0 parent 1:1 pfifo limit 10000");
    tool("tc filter add dev out0 parent 1: protocol ip u32 match ip dst 10.0.2.3 flowid 1:1");
    relay.await_path(ENGINE, "socket");

    let sent = overfill(&lab.air, MEDIA, &healthy);
    lab.air.send(MEDIA, &idle(SERVER));
    lab.air.burst(OTHER_MEDIA, &urgent_speech());
    let urgent = [vec![idle(SERVER)], urgent_speech()].concat();
    healthy.expect(&urgent);
    tool("tc class change dev out0 parent 1: classid 1:1 htb rate 1gbit quantum 60000");
    assert_eq!(urgent_among(&relay, &slow, sent + 21), urgent);
    assert!(relay.metric("destination_dropped_copies_total{destination=\"10.0.2.3\"") > 0);

    tool("tc qdisc delete dev out0 root");
    relay.await_path(ENGINE, path);
}

#[test]
fn a_full_unix_sink_still_gets_floor_control_and_emergencies() {
    let (folder, air) = (tempfile::tempdir().unwrap(), Sender::loopback());
    let (slow, healthy) = (Listener::unix(&folder.path().join("slow.sock")), Listener::loopback());
    let (ordinary, emergency) = (unused_address(), unused_address());
    let calls = conversation(ENGINE, ordinary) + &conversation(LADDER, emergency);
    let relay = Relay::start(&(group("*", &[&slow, &healthy]) + &calls));
    let declared = [declare_emergency(&relay, &air, emergency)];
    [&slow, &healthy].iter().for_each(|sink| sink.expect(&declared));

    let sent = overfill(&air, ordinary, &healthy);
    air.send(ordinary, &idle(SERVER));
    healthy.expect(&[idle(SERVER)]);
    air.burst(emergency, &urgent_speech());
    healthy.expect(&urgent_speech());
    let urgent = [vec![idle(SERVER)], urgent_speech()].concat();
    assert_eq!(urgent_among(&relay, &slow, sent + 21), urgent);
}
