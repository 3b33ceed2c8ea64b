//! Packets that a worker takes before the control plane has caught up, or long after.

use mbsrelay::__internal::forward::DropReason;

use crate::air::*;
use crate::rig::*;
use crate::sharing;

#[test]
fn packets_right_behind_a_map_wait_for_it() {
    let mut rig = Rig::new(&["*"]);
    rig.rush(GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).bytes()]);
    rig.rush(MEDIA, &speech(7, 0..5));
    assert!(rig.take(ENGINE).is_empty());
    rig.catch_up();
    assert_eq!(rig.take(ENGINE), speech(7, 0..5));
}

#[test]
fn other_conversations_do_not_wait_for_a_map() {
    let mut rig = Rig::new(&["*"]);
    let others: Vec<_> = (0..20).map(numbered).collect();
    others.iter().for_each(|(group, media)| rig.map(&Map::new(group, media)));
    rig.rush(GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).bytes()]);
    others.iter().for_each(|(_, media)| rig.rush(media, &[rtp(7, 0)]));
    // Fences are hashed at random, so now and then one does.
    assert!(rig.held() < 5);
}

#[test]
fn a_whole_burst_of_changes_is_applied_between_the_right_packets() {
    for notices_at_once in [1, 2, usize::MAX] {
        let (mut rig, engine) = (Rig::new(&["*"]), Map::new(ENGINE, MEDIA));
        rig.map(&engine);
        let changes =
            [engine.unmap(), engine.bytes(), Map::new(LADDER, MEDIA).bytes(), engine.bytes()];
        for (sequence, change) in (0..).zip(changes) {
            rig.rush(MEDIA, &[rtp(7, sequence)]);
            rig.rush(GENERAL_PURPOSE, &[change]);
        }
        rig.rush(MEDIA, &[rtp(7, 4)]);
        while rig.apply(notices_at_once) > 0 {}
        assert_eq!(rig.take(ENGINE), [0, 2, 4].map(|sequence| rtp(7, sequence)));
        assert_eq!((rig.take(LADDER), rig.held()), (vec![rtp(7, 3)], 0));
    }
}

#[test]
fn a_packet_behind_a_map_and_its_unmap_waits_for_both() {
    let (mut rig, map) = (Rig::new(&["*"]), Map::new(ENGINE, MEDIA));
    rig.rush(GENERAL_PURPOSE, &[map.bytes(), map.unmap()]);
    rig.rush(MEDIA, &[rtp(7, 0)]);
    while rig.apply(1) > 0 {}
    assert_eq!((rig.take(ENGINE), rig.dropped(DropReason::Unassociated)), (vec![], 1));
}

#[test]
fn a_held_packet_is_not_overtaken_on_another_leg() {
    let mut rig = crate::legs::two_legs();
    rig.rush(GENERAL_PURPOSE, &[Map::new(LADDER, FLOOR).bytes()]);
    rig.rush(MEDIA, &[rtp(7, 0)]);
    rig.rush(OTHER_MEDIA, &[rtp(7, 1)]);
    rig.catch_up();
    assert_eq!(rig.take(ENGINE), speech(7, 0..2));
}

#[test]
fn a_packet_read_late_has_the_fate_of_its_time_of_arrival() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&Map::new(ENGINE, MEDIA));
    let early = rig.arrival(MEDIA);
    rig.map(&Map::new(LADDER, MEDIA));
    rig.pass(500);
    rig.receive(early, &rtp(7, 0));
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
}

#[test]
fn a_talkers_packets_keep_their_order_when_map_and_floor_taken_are_both_behind() {
    let mut rig = Rig::new(&["*"]);
    rig.rush(GENERAL_PURPOSE, &sharing::maps().map(|map| map.bytes()));
    rig.rush(MEDIA, &[rtp(1, 0), taken(sharing::ENGINE_CONTROL, 1), rtp(1, 1), rtp(1, 2)]);
    rig.catch_up();
    assert_eq!(rig.take(ENGINE)[1..], speech(1, 0..3));
}

#[test]
fn a_stalled_control_plane_delays_speech_only_briefly_and_loses_none() {
    // The second is more than can be held.
    for count in [5, 5000] {
        let mut rig = Rig::new(&["*"]);
        rig.map(&Map::new(ENGINE, MEDIA));
        rig.rush(GENERAL_PURPOSE, &[Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER).bytes()]);
        rig.rush(MEDIA, &speech(7, 0..count));
        rig.pass(101);
        assert_eq!(rig.take(ENGINE), speech(7, 0..count));
    }
}

#[test]
fn a_flood_of_control_is_counted_and_a_flood_of_floor_leaves_room_for_a_map() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.rush(MEDIA, &vec![idle(SERVER); 12_000]);
    rig.rush(GENERAL_PURPOSE, &[Map::new(LADDER, OTHER_MEDIA).bytes()]);
    rig.rush(GENERAL_PURPOSE, &vec![Map::new(ENGINE, MEDIA).paging(); 12_000]);
    rig.catch_up();
    assert!(rig.dropped(DropReason::ControlBusy) > 0);
    assert_eq!((rig.take(ENGINE).len(), rig.legs(LADDER).len(), rig.held()), (12_000, 1, 0));
}
