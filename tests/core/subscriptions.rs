//! Wanted groups, port ranges, loops and limits.

use mbsrelay::{EndReason, Event, RefusalKind, State};

use crate::air::*;
use crate::rig::*;

fn ports(rig: &Rig, group: &str) -> Vec<String> {
    rig.status(group).unwrap().sinks.iter().map(|sink| sink.media.to_string()).collect()
}

#[test]
fn a_listed_group_is_forwarded_from_subscribing_until_unsubscribing() {
    let mut rig = Rig::new(&[]);
    rig.map(&Map::new(ENGINE, MEDIA));
    assert!(!rig.is_joined(MEDIA) && rig.status(ENGINE).unwrap().state == State::Unwanted);
    rig.subscribe(ENGINE, []).unwrap();
    assert!(rig.is_joined(MEDIA));
    rig.send(MEDIA, &[rtp(7, 0)]);
    rig.control.input().unsubscribe(&ENGINE.parse().unwrap()).unwrap();
    rig.send(MEDIA, &[rtp(7, 1)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
    rig.pass(1001);
    assert!(!rig.is_joined(MEDIA) && rig.status(ENGINE).unwrap().state == State::Unwanted);
}

#[test]
fn a_groups_own_sinks_replace_those_of_every_group() {
    let mut rig = Rig::new(&[]);
    rig.subscribe("*", [sink("127.0.0.1:5004")]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.subscribe(ENGINE, [sink("127.0.0.1:6004")]).unwrap();
    assert_eq!(ports(&rig, ENGINE), ["127.0.0.1:6004"]);
    rig.control.input().unsubscribe(&ENGINE.parse().unwrap()).unwrap();
    assert_eq!(ports(&rig, ENGINE), ["127.0.0.1:5004"]);
}

#[test]
fn each_conversation_gets_ports_of_its_own_or_waits_for_some() {
    let (mut rig, mut range) = (Rig::new(&[]), sink("127.0.0.1:20000-20003"));
    (range.floor, range.port_step) = ("127.0.0.1:20001-20003".parse().ok(), Some(2));
    rig.subscribe("*", [range]).unwrap();
    let maps = [0, 1, 2].map(numbered).map(|(group, media)| Map::new(&group, media));
    maps.iter().for_each(|map| rig.map(map));
    rig.send(numbered(1).1, &[rtp(7, 0), idle(SERVER)]);
    let to: Vec<_> = rig.take_deliveries().into_iter().flat_map(|d| d.to).collect();
    assert_eq!(to, ["127.0.0.1:20002", "127.0.0.1:20003"]);
    assert!(ports(&rig, &maps[2].group).is_empty());
    assert!(rig.take_events().iter().any(|event| matches!(event, Event::PortsExhausted { .. })));

    rig.send(GENERAL_PURPOSE, &[maps[0].unmap()]);
    assert_eq!(ports(&rig, &maps[2].group), ["127.0.0.1:20000"]);
}

#[test]
fn a_port_rests_before_it_is_reused_and_stays_through_a_remap_or_a_wider_range() {
    let mut rig = Rig::new(&[]);
    rig.subscribe("*", [sink("127.0.0.1:20000-20002")]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(LADDER, MEDIA));
    rig.map(&Map::new(LADDER, OTHER_MEDIA));
    rig.subscribe("*", [sink("127.0.0.1:20000-20999")]).unwrap();
    assert_eq!(ports(&rig, LADDER), ["127.0.0.1:20001"]);
}

#[test]
fn a_sink_that_is_an_input_is_refused_whichever_comes_first() {
    let mut rig = Rig::new(&[]);
    rig.control.input().start(&standing(ENGINE, None, "0.0.0.0:5004")).unwrap();
    for looping in
        [GENERAL_PURPOSE, "127.0.0.1:5004", "127.0.0.1:5000-5010", "[::ffff:127.0.0.1]:5004"]
    {
        assert_eq!(rig.subscribe("*", [sink(looping)]).unwrap_err().field, "sinks[0].media");
    }
    rig.subscribe("*", [sink(MEDIA), sink("127.0.0.1:6000-6010")]).unwrap();
    for looping in [MEDIA, "127.0.0.1:6005", "0.0.0.0:6010"] {
        assert_eq!(
            rig.control.input().start(&standing(LADDER, None, looping)).unwrap_err().field,
            "media"
        );
    }
    rig.map(&Map::new(LADDER, MEDIA));
    assert_eq!((rig.status(LADDER), rig.control.view().counts().refused_maps), (None, 1));
}

#[test]
fn at_the_limit_a_listed_conversation_gives_way_to_a_wanted_one() {
    let mut rig = Rig::with_limits(&[ENGINE, LADDER], |limits| limits.conversations = 2);
    (0..5).map(numbered).for_each(|(group, media)| rig.map(&Map::new(&group, media)));
    assert_eq!(rig.control.view().counts().unwanted, 2);
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(LADDER, OTHER_MEDIA));
    assert_eq!(rig.take_endings(), [EndReason::Evicted; 2]);
    assert_eq!(rig.control.view().counts().conversations, 2);
}

#[test]
fn passing_a_limit_is_refused_and_changes_nothing() {
    let mut rig = Rig::with_limits(&["*"], |l| (l.conversations, l.bearers, l.sinks) = (1, 1, 1));
    rig.control.input().start(&standing(ENGINE, None, MEDIA)).unwrap();
    let before = rig.control.view().counts();
    let started = rig.control.input().start(&standing(LADDER, None, OTHER_MEDIA));
    let added = rig.control.input().add_bearer(bearer(OTHER_BEARER, "239.77.0.2:46100"));
    let refusals = [
        started,
        added,
        rig.subscribe("*", [sink("127.0.0.1:5004"), sink("127.0.0.1:5006")]),
        rig.subscribe(ENGINE, []),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().kind), [RefusalKind::Limit; 4]);
    assert_eq!(rig.control.view().counts(), before);
}

#[test]
fn a_storm_of_remaps_keeps_memberships_bounded() {
    let mut rig = Rig::with_limits(&["*"], |limits| limits.conversations = 8);
    (0..500).for_each(|number| rig.map(&Map::new(ENGINE, numbered(number).1)));
    assert_eq!(rig.control.joins.len(), 1 + 1 + 8, "general purpose, open and lingering");
}
