//! Maps, Unmaps, and Conversation Started and Ended.

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::model::Arrival;
use mbsrelay::{EndReason, Event, State};

use crate::air::*;
use crate::rig::*;

fn mapped() -> (Rig, Map) {
    let (mut rig, map) = (Rig::new(&[ENGINE, LADDER]), Map::new(ENGINE, MEDIA));
    rig.map(&map);
    (rig, map)
}

#[test]
fn packets_are_delivered_from_a_map_until_its_unmap() {
    let (mut rig, map) = (Rig::new(&[ENGINE]), Map::new(ENGINE, MEDIA));
    rig.send(MEDIA, &[rtp(7, 0)]);
    rig.map(&map);
    rig.send(MEDIA, &[rtp(7, 1), rtp(7, 2), map.unmap(), rtp(7, 3), map.unmap()]);
    assert_eq!(rig.take(ENGINE), speech(7, 1..3));
    assert_eq!((rig.dropped(DropReason::Unassociated), rig.totals().consumed), (2, 3));
    assert!(matches!(
        rig.take_events()[..],
        [
            Event::ConversationStarted { wanted: true, .. },
            Event::LegStarted { .. },
            Event::LegEnded { .. },
            Event::ConversationEnded { reason: EndReason::Unmapped, .. },
        ]
    ));
}

#[test]
fn a_repeated_map_writes_nothing_and_wakes_nobody() {
    let (mut rig, map) = mapped();
    let unwanted = Map::new("sip:other@example.org", OTHER_MEDIA).five_g(1);
    rig.map(&unwanted);
    let state = |rig: &Rig| (rig.control.view().counts().table_writes, rig.forwarder.events_sent());
    let before = state(&rig);
    for _ in 0..200 {
        rig.pass(500);
        rig.send(GENERAL_PURPOSE, &[map.bytes(), unwanted.bytes()]);
    }
    assert_eq!(state(&rig), before);
}

#[test]
fn a_remap_moves_the_conversation_and_keeps_its_counters() {
    let (mut rig, _) = mapped();
    rig.send(MEDIA, &[rtp(7, 0)]);
    rig.map(&Map::new(ENGINE, OTHER_MEDIA));
    rig.send(MEDIA, &[rtp(7, 1)]);
    rig.send(OTHER_MEDIA, &[rtp(7, 2)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0), rtp(7, 2)]);
    assert_eq!(rig.take_endings(), [EndReason::Remapped]);
    assert_eq!(rig.status(ENGINE).unwrap().packets.rtp, 2);
    rig.pass(1001);
    assert!(!rig.is_joined(MEDIA) && rig.is_joined(OTHER_MEDIA));
}

#[test]
fn a_late_unmap_on_the_old_subchannel_leaves_the_new_one_alone() {
    let (mut rig, map) = mapped();
    rig.map(&Map::new(ENGINE, OTHER_MEDIA));
    rig.send(MEDIA, &[map.unmap()]);
    assert_eq!(rig.legs(ENGINE), [OTHER_MEDIA]);
}

#[test]
fn a_wanted_group_takes_a_subchannel_over_without_leaving_it() {
    let (mut rig, map) = mapped();
    rig.send(MEDIA, &[rtp(7, 0)]);
    rig.map(&Map::new(LADDER, MEDIA));
    rig.send(MEDIA, &[rtp(8, 0), map.unmap(), rtp(8, 1)]);
    assert_eq!((rig.take(ENGINE), rig.take(LADDER)), (speech(7, 0..1), speech(8, 0..2)));
    assert_eq!(rig.take_endings(), [EndReason::TakenOver]);
    rig.pass(1001);
    assert!(rig.is_joined(MEDIA));
}

#[test]
fn an_unwanted_group_that_takes_a_subchannel_over_reaches_no_sink() {
    let (mut rig, _) = mapped();
    rig.map(&Map::new("sip:other@example.org", MEDIA));
    rig.send(MEDIA, &[rtp(8, 0), taken(SERVER, 8)]);
    assert_eq!((rig.take_deliveries(), rig.dropped(DropReason::Unwanted)), (vec![], 2));
    rig.pass(1001);
    assert!(rig.status(ENGINE).is_none() && !rig.is_joined(MEDIA));
}

#[test]
fn a_takeover_of_only_the_floor_port_ends_the_old_leg() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&Map::new(ENGINE, MEDIA).with_floor(46002));
    rig.map(&Map::new(LADDER, FLOOR));
    assert_eq!(rig.take_endings(), [EndReason::TakenOver]);
}

#[test]
fn subchannels_may_have_the_address_or_the_port_in_common() {
    let mut rig = Rig::new(&["*"]);
    let calls = [("a", MEDIA), ("b", OTHER_MEDIA), ("c", FLOOR)];
    calls.iter().for_each(|(group, media)| rig.map(&Map::new(group, media)));
    for (group, media) in calls {
        rig.send(media, &[rtp(0, 0)]);
        assert_eq!(rig.take(group), [rtp(0, 0)]);
    }
}

#[test]
fn the_membership_lingers_for_a_second() {
    let (mut rig, map) = mapped();
    rig.send(MEDIA, &[map.unmap()]);
    rig.pass(999);
    assert!(rig.is_joined(MEDIA));
    rig.pass(1);
    assert!(!rig.is_joined(MEDIA) && !rig.is_in_table(address(MEDIA)));
}

#[test]
fn a_map_between_unmaps_is_undone_by_the_next() {
    let (mut rig, map) = mapped();
    rig.send(MEDIA, &[map.unmap()]);
    rig.pass(200);
    rig.map(&map);
    rig.send(MEDIA, &[rtp(7, 0), map.unmap(), rtp(7, 1)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
    assert_eq!(rig.take_endings(), [EndReason::Unmapped; 2]);
}

#[test]
fn a_mapped_leg_expires_35_seconds_after_its_last_map_or_packet() {
    let map = Map::new(ENGINE, MEDIA);
    for (to, sign_of_life) in [(GENERAL_PURPOSE, map.bytes()), (MEDIA, rtp(7, 0)), (MEDIA, idle(1))]
    {
        let (mut rig, _) = mapped();
        rig.pass(30_000);
        rig.send(to, &[sign_of_life]);
        rig.pass(34_999);
        assert_eq!(rig.status(ENGINE).unwrap().state, State::Idle);
        rig.pass(1);
        assert_eq!(rig.take_endings(), [EndReason::Expired]);
    }
}

#[test]
fn an_expired_leg_forwards_nothing_even_before_the_control_plane_has_ended_it() {
    for has_unicast_leg in [false, true] {
        let (mut rig, _) = mapped();
        if has_unicast_leg {
            rig.control.input().start(&standing(ENGINE, None, "10.0.0.1:5004")).unwrap();
        }
        rig.send(MEDIA, &[rtp(7, 0)]);
        rig.now = rig.now + std::time::Duration::from_secs(36);
        rig.rush("10.0.0.1:5004", &[rtp(7, 1)]);
        rig.rush(MEDIA, &[taken(1, 9), rtp(9, 0)]);
        assert_eq!(rig.take(ENGINE), speech(7, 0..if has_unicast_leg { 2 } else { 1 }));
        rig.pass(0);
        assert!(!rig.legs(ENGINE).contains(&MEDIA.into()));
    }
}

#[test]
fn a_mapped_leg_that_is_then_started_no_longer_expires() {
    let (mut rig, _) = mapped();
    let mut leg = standing(ENGINE, Some(BEARER), MEDIA);
    leg.service = Some(mbsrelay::__internal::wire::Service::Mcptt);
    rig.control.input().start(&leg).unwrap();
    rig.pass(60_000);
    rig.send(MEDIA, &[rtp(7, 0)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
}

#[test]
fn standing_legs_and_bearers_never_expire_even_once_mapped() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.pass(86_400_000);
    rig.send(MEDIA, &[rtp(7, 0)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
    assert!(rig.is_joined(GENERAL_PURPOSE) && rig.take_endings().is_empty());
}

#[test]
fn the_air_and_the_api_end_each_others_conversations() {
    let (mut rig, map) = mapped();
    rig.control.input().end(&ENGINE.parse().unwrap(), None, None).unwrap();
    rig.send(MEDIA, &[rtp(7, 0)]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    rig.send(MEDIA, &[rtp(7, 1), map.unmap(), rtp(7, 2)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 1)]);
    assert_eq!(rig.take_endings(), [EndReason::Ended, EndReason::Unmapped]);
}

#[test]
fn a_map_to_a_unicast_address_is_refused_and_reported_once() {
    let mut rig = Rig::new(&["*"]);
    for media in ["192.0.2.9:5004", "255.255.255.255:5004", "[::1]:5004", "[::ffff:192.0.2.9]:5004"]
    {
        rig.send(GENERAL_PURPOSE, &vec![Map::new(ENGINE, media).bytes(); 3]);
        assert!(matches!(rig.take_events()[..], [Event::MapRefused { .. }]));
    }
    assert_eq!((rig.control.view().counts().refused_maps, rig.control.joins.len()), (12, 1));
}

#[test]
fn control_on_a_stream_that_was_not_joined_is_not_believed() {
    let (mut rig, map) = mapped();
    rig.send(OTHER_MEDIA, &[map.unmap(), Map::new(LADDER, MEDIA).bytes()]);
    assert_eq!((rig.legs(ENGINE), rig.dropped(DropReason::Unassociated)), (vec![MEDIA.into()], 2));
}

#[test]
fn a_map_is_joined_on_its_bearers_interface_or_else_where_it_arrived() {
    let mut rig = Rig::new(&["*"]);
    let [mut first, mut second] = ["000001", "000002"].map(|id| bearer(id, "239.77.0.2:46100"));
    (first.interface, second.interface) = ("wwan0".parse().ok(), "wwan1".parse().ok());
    [first, second].into_iter().for_each(|bearer| rig.control.input().add_bearer(bearer).unwrap());
    let id = |name: &str| {
        let mut interfaces = rig.control.joins.keys().filter_map(|c| c.interface);
        interfaces.find(|interface| interface.name.as_str() == name).map(|interface| interface.id)
    };
    let (wwan0, wwan1) = (id("wwan0"), id("wwan1"));
    // The second names a known bearer with a PLMN that the configuration left out.
    for map in [Map::new(ENGINE, MEDIA).on("0000ff"), Map::new(LADDER, MEDIA).on("00000100f110")] {
        let arrival = Arrival { interface: wwan1, ..rig.arrival("239.77.0.2:46100") };
        rig.receive(arrival, &map.bytes());
    }
    rig.catch_up();
    for (group, interface) in [(ENGINE, wwan1), (LADDER, wwan0)] {
        let arrival = Arrival { interface, ..rig.arrival(MEDIA) };
        rig.receive(arrival, &rtp(7, 0));
        assert_eq!(rig.take(group), [rtp(7, 0)]);
    }
}

#[test]
fn a_source_specific_session_admits_only_its_source() {
    let mut rig = Rig::new(&["*"]);
    // 192.0.2.1 and 232.1.1.1.
    rig.map(&Map::new(ENGINE, "232.1.1.1:46000").five_g(1).on("c0000201e8010101"));
    let stranger = Arrival { source: [192, 0, 2, 2].into(), ..rig.arrival("232.1.1.1:46000") };
    rig.receive(stranger, &rtp(8, 0));
    rig.send("232.1.1.1:46000", &[rtp(7, 0)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
}
