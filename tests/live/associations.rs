//! Maps and Unmaps on real multicast.

use mbsrelay::__internal::wire::floor::Indicator;
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    a_map_starts_forwarding_to_the_media_and_floor_addresses,
    an_unmap_falls_between_the_right_two_packets,
    an_unmap_falls_between_the_right_two_packets_of_a_backlog,
    a_takeover_falls_between_the_right_two_packets,
    a_takeover_falls_between_the_right_two_packets_of_a_backlog,
    an_unwanted_group_is_listed_and_joined_once_subscribed,
    the_membership_is_left_after_an_unmap,
    groups_on_one_5g_port_are_told_apart_by_their_talkers,
    two_legs_give_each_packet_once,
    floor_control_raises_talker_events,
);

const BURST: u16 = 300;

fn a_map_starts_forwarding_to_the_media_and_floor_addresses(path: &'static str) {
    let lab = Lab::new(path);
    let (media, floor) = (lab.sink(), lab.sink());
    let relay = lab.relay(&format!(
        "[[group]]\nid = '{ENGINE}'\nsinks = [{{ media = '{media}', floor = '{floor}' }}]"
    ));
    let map = Map::new(ENGINE, MEDIA).with_floor(address(FLOOR).port()).bytes();
    lab.air.send(GENERAL_PURPOSE, &map);
    relay.await_leg(ENGINE, MEDIA);
    let writes = relay.metric("table_writes_total");

    lab.air.send(FLOOR, &taken(SERVER, 7));
    lab.air.burst(MEDIA, &speech(7, 0..50));
    lab.air.send(GENERAL_PURPOSE, &map);
    floor.expect(&[taken(SERVER, 7)]);
    media.expect(&speech(7, 0..50));
    relay.await_metric("consumed_packets_total", 2);
    relay.await_metric(&format!("forwarded_packets_total{{kind=\"rtp\",path=\"{path}\""), 50);
    relay.await_metric("received_packets_total", 53);
    assert_eq!(relay.metric("table_writes_total"), writes);
    let status = relay.conversation(ENGINE).unwrap();
    assert_eq!([&status["state"], &status["path"]], ["active", path]);
    assert_eq!([&status["packets"]["rtp"], &status["packets"]["floor"]], [50, 1]);
}

/// Runs `burst` against a gateway that is reading, or one that finds it all waiting.
fn send(relay: &Relay, as_backlog: bool, burst: impl FnOnce()) {
    if as_backlog { relay.while_stopped(burst) } else { burst() }
}

fn unmap_in_a_burst(path: &'static str, as_backlog: bool) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    let map = Map::new(ENGINE, MEDIA).with_floor(address(FLOOR).port());
    let (before, after) = (speech(7, 0..BURST), speech(7, BURST..2 * BURST));
    for (round, channel) in (1..).zip([MEDIA, FLOOR, GENERAL_PURPOSE]) {
        lab.air.send(GENERAL_PURPOSE, &map.bytes());
        relay.await_leg(ENGINE, MEDIA);
        send(&relay, as_backlog, || {
            lab.air.burst(MEDIA, &before);
            lab.air.send(channel, &map.unmap());
            lab.air.burst(MEDIA, &after);
        });
        sink.expect(&before);
        relay.await_dropped("unassociated", round * u64::from(BURST));
        sink.assert_quiet();
    }
}

fn an_unmap_falls_between_the_right_two_packets(path: &'static str) {
    unmap_in_a_burst(path, false);
}

fn an_unmap_falls_between_the_right_two_packets_of_a_backlog(path: &'static str) {
    unmap_in_a_burst(path, true);
}

/// Two wanted groups and an unwanted one take a subchannel from each other in turn.
fn takeovers_in_a_burst(path: &'static str, as_backlog: bool) {
    let lab = Lab::new(path);
    let (engine, ladder) = (lab.sink(), lab.sink());
    let relay = lab.relay(&format!(
        "workers = 2\n{}{}",
        group(ENGINE, &[&engine]),
        group(LADDER, &[&ladder])
    ));
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    relay.await_leg(ENGINE, MEDIA);
    let turns = [1, 2, 3, 4].map(|ssrc| speech(ssrc, 0..BURST));
    send(&relay, as_backlog, || {
        for (group, turn) in [ENGINE, LADDER, "sip:other@example.org", ENGINE].iter().zip(&turns) {
            lab.air.send(GENERAL_PURPOSE, &Map::new(group, MEDIA).bytes());
            lab.air.burst(MEDIA, turn);
        }
    });
    engine.expect(&turns[0]);
    ladder.expect(&turns[1]);
    engine.expect(&turns[3]);
    relay.await_dropped("unwanted", BURST.into());
    engine.assert_quiet();
    ladder.assert_quiet();
}

fn a_takeover_falls_between_the_right_two_packets(path: &'static str) {
    takeovers_in_a_burst(path, false);
}

fn a_takeover_falls_between_the_right_two_packets_of_a_backlog(path: &'static str) {
    takeovers_in_a_burst(path, true);
}

fn an_unwanted_group_is_listed_and_joined_once_subscribed(path: &'static str) {
    let lab = Lab::new(path);
    let (relay, sink) = (lab.relay(""), lab.sink());
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    assert_eq!(eventually("the listing", || relay.conversation(ENGINE))["state"], "unwanted");
    assert_eq!(joined_groups("air0"), [address(GENERAL_PURPOSE).ip()]);

    relay.post("/v1/groups", &json!({"id": ENGINE, "sinks": [{"media": sink.to_string()}]})).ok();
    lab.air.burst(MEDIA, &speech(7, 0..10));
    sink.expect(&speech(7, 0..10));
}

fn the_membership_is_left_after_an_unmap(path: &'static str) {
    let lab = Lab::new(path);
    let relay = lab.relay(&group(ENGINE, &[]));
    let (map, general_purpose) = (Map::new(ENGINE, MEDIA), address(GENERAL_PURPOSE).ip());
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    relay.await_leg(ENGINE, MEDIA);
    assert_eq!(joined_groups("air0"), [general_purpose, address(MEDIA).ip()]);
    lab.air.send(MEDIA, &map.unmap());
    wait_until("the group to be left", || joined_groups("air0") == [general_purpose]);
    assert_eq!(relay.metric("memberships"), 1);
}

fn groups_on_one_5g_port_are_told_apart_by_their_talkers(path: &'static str) {
    let lab = Lab::new(path);
    let (engine, ladder) = (lab.sink(), lab.sink());
    let relay = lab.relay(&(group(ENGINE, &[&engine]) + &group(LADDER, &[&ladder])));
    for (group, control_ssrc) in [(ENGINE, 100), (LADDER, 200)] {
        lab.air.send(GENERAL_PURPOSE, &Map::new(group, MEDIA).five_g(control_ssrc).bytes());
        relay.await_leg(group, MEDIA);
    }
    lab.air.burst(MEDIA, &[taken(100, 1), taken(200, 2)]);
    for sequence in 0..20 {
        lab.air.burst(MEDIA, &[rtp(1, sequence), rtp(2, sequence), rtp(3, sequence)]);
    }
    engine.expect(&[vec![taken(100, 1)], speech(1, 0..20)].concat());
    ladder.expect(&[vec![taken(200, 2)], speech(2, 0..20)].concat());
    relay.await_dropped("unknown_talker", 20);
}

fn two_legs_give_each_packet_once(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    relay.await_leg(ENGINE, MEDIA);
    lab.air.burst(MEDIA, &speech(7, 0..20));
    sink.expect(&speech(7, 0..20));

    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER).bytes());
    relay.await_leg(ENGINE, OTHER_MEDIA);
    lab.air.burst(OTHER_MEDIA, &speech(7, 10..40));
    lab.air.burst(MEDIA, &speech(7, 20..50));
    sink.expect(&speech(7, 20..50));
    relay.await_dropped("duplicate", 30);
    assert_eq!(relay.conversation(ENGINE).unwrap()["packets"]["lost"], 0);
}

fn floor_control_raises_talker_events(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    let (mut events, map) = (relay.events(), Map::new(ENGINE, MEDIA));
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    assert_eq!(events.next("leg_started")["media"], MEDIA);

    let call = [taken_with(SERVER, 7, Indicator::EMERGENCY), rtp(7, 0), idle(SERVER)];
    lab.air.burst(MEDIA, &call);
    let talking = events.next("talker");
    assert_eq!(talking["talkers"], json!([{"user": TALKER, "ssrc": 7}]));
    assert_eq!(talking["emergency"], true);
    assert_eq!(events.next("talker")["talkers"], json!([]));
    lab.air.send(MEDIA, &map.unmap());
    assert_eq!(events.next("conversation_ended")["reason"], "unmapped");
    sink.expect(&call);
}
