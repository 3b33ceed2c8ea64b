//! Groups on one port of a 5G session.

use mbsrelay::__internal::forward::{DropReason, Undeliverable};
use mbsrelay::EndReason;

use crate::air::*;
use crate::rig::*;

pub const ENGINE_CONTROL: u32 = 100;
pub const LADDER_CONTROL: u32 = 200;

pub fn maps() -> [Map; 2] {
    [Map::new(ENGINE, MEDIA).five_g(ENGINE_CONTROL), Map::new(LADDER, MEDIA).five_g(LADDER_CONTROL)]
}

fn shared(wanted: &[&str]) -> Rig {
    let mut rig = Rig::new(wanted);
    maps().iter().for_each(|map| rig.map(map));
    rig
}

#[test]
fn a_lone_group_gets_all_rtp_at_once() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&maps()[0]);
    rig.send(MEDIA, &[rtp(1, 0), rtp(2, 0)]);
    assert_eq!(rig.take(ENGINE), [rtp(1, 0), rtp(2, 0)]);
}

#[test]
fn floor_control_goes_by_its_ssrc_and_rtp_by_the_talker_that_it_names() {
    let mut rig = shared(&["*"]);
    let (engine, ladder) = (taken(ENGINE_CONTROL, 0), taken(LADDER_CONTROL, 2));
    rig.send(MEDIA, &[engine.clone(), ladder.clone(), rtp(2, 0), rtp(0, 0), idle(300)]);
    assert_eq!(rig.take(ENGINE), [engine, rtp(0, 0)]);
    assert_eq!(rig.take(LADDER), [ladder, rtp(2, 0)]);
    assert_eq!(rig.dropped(DropReason::Unassociated), 1);
}

#[test]
fn rtp_ahead_of_its_floor_taken_is_held_and_keeps_its_order() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &speech(1, 0..3));
    rig.pass(150);
    rig.rush(MEDIA, &[taken(ENGINE_CONTROL, 1), rtp(1, 3)]);
    assert_eq!(rig.take(ENGINE)[1..], speech(1, 0..4));
}

#[test]
fn held_rtp_is_due_as_soon_as_its_talker_is_named() {
    let mut rig = shared(&["*"]);
    rig.rush(MEDIA, &[rtp(1, 0), taken(ENGINE_CONTROL, 1)]);
    assert!(rig.forwarder.deadline() <= rig.now);
}

#[test]
fn rtp_of_a_talker_who_is_never_named_is_dropped_after_a_moment() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &speech(1, 0..3));
    assert_eq!(rig.held(), 3);
    rig.pass(201);
    assert_eq!((rig.held(), rig.dropped(DropReason::UnknownTalker)), (0, 3));
}

#[test]
fn a_flood_of_unknown_talkers_is_bounded_and_delays_nobody() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &[taken(ENGINE_CONTROL, 1)]);
    rig.rush(MEDIA, &(2..10_000).map(|ssrc| rtp(ssrc, 0)).collect::<Vec<_>>());
    rig.rush(MEDIA, &[rtp(1, 0)]);
    assert!(rig.held() <= 4096);
    assert_eq!(rig.take(ENGINE)[1..], [rtp(1, 0)]);
}

#[test]
fn a_talker_follows_the_group_that_named_it_last() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &[taken(ENGINE_CONTROL, 1), rtp(1, 0), taken(LADDER_CONTROL, 1), rtp(1, 1)]);
    assert_eq!(
        (&rig.take(ENGINE)[1..], &rig.take(LADDER)[1..]),
        (&[rtp(1, 0)][..], &[rtp(1, 1)][..])
    );
}

#[test]
fn the_talker_of_an_unwanted_or_just_unmapped_group_reaches_no_other() {
    let mut rig = shared(&[ENGINE]);
    rig.send(
        MEDIA,
        &[taken(LADDER_CONTROL, 2), rtp(2, 0), maps()[1].unmap(), rtp(2, 1), rtp(1, 0)],
    );
    assert_eq!(rig.take(ENGINE), [rtp(1, 0)]);
    assert_eq!(rig.dropped(DropReason::Unwanted), 2);
}

#[test]
fn a_datagram_with_floor_control_of_two_groups_is_split() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &[[idle(ENGINE_CONTROL), idle(LADDER_CONTROL)].concat()]);
    assert_eq!(rig.take(ENGINE), [idle(ENGINE_CONTROL)]);
    assert_eq!((rig.take(LADDER), rig.held()), (vec![idle(LADDER_CONTROL)], 0));
}

#[test]
fn groups_with_one_control_ssrc_cannot_share() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&maps()[0]);
    rig.map(&Map::new(LADDER, MEDIA).five_g(ENGINE_CONTROL));
    assert_eq!(rig.take_endings(), [EndReason::TakenOver]);
}

#[test]
fn at_most_256_groups_share_a_port() {
    let mut rig = Rig::new(&["*"]);
    (0..260).for_each(|n| rig.map(&Map::new(&numbered(n).0, MEDIA).five_g(n as u32)));
    let census = rig.control.view().counts();
    assert_eq!((census.conversations, census.refused_maps), (256, 4));
}

fn speech_in(rig: &mut Rig, group: &str) -> Vec<Vec<u8>> {
    rig.take(group).into_iter().filter(|packet| packet[1] == 96).collect()
}

#[test]
fn a_second_groups_map_does_not_cut_the_talker_off() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&maps()[0]);
    rig.send(MEDIA, &speech(1, 0..5));
    rig.map(&maps()[1]);
    rig.send(MEDIA, &[rtp(1, 5), rtp(2, 0), rtp(1, 6)]);
    assert_eq!((rig.take(ENGINE), rig.held()), (speech(1, 0..7), 1));
}

#[test]
fn a_talker_is_still_known_after_a_handover_and_after_subscribing() {
    let mut rig = shared(&[LADDER]);
    rig.send(MEDIA, &[taken(ENGINE_CONTROL, 1)]);
    rig.subscribe(ENGINE, []).unwrap();
    for (group, control) in [(ENGINE, ENGINE_CONTROL), (LADDER, LADDER_CONTROL)] {
        rig.map(&Map::new(group, OTHER_MEDIA).five_g(control).on(OTHER_BEARER));
    }
    rig.send(GENERAL_PURPOSE, &[maps()[0].unmap()]);
    rig.pass(5000);
    rig.send(OTHER_MEDIA, &speech(1, 0..3));
    assert_eq!(rig.take(ENGINE), speech(1, 0..3));
}

#[test]
fn the_talker_of_a_group_that_is_not_mapped_yet_reaches_only_that_group() {
    let mut rig = Rig::new(&["*"]);
    rig.map(&maps()[0]);
    rig.rush(MEDIA, &[taken(ENGINE_CONTROL, 1), taken(LADDER_CONTROL, 2), rtp(2, 0), rtp(1, 0)]);
    rig.catch_up();
    rig.map(&maps()[1]);
    rig.send(MEDIA, &[rtp(2, 1), rtp(1, 1)]);
    assert_eq!((speech_in(&mut rig, ENGINE), rig.take(LADDER)), (speech(1, 0..2), vec![rtp(2, 1)]));
}

#[test]
fn a_talker_who_may_have_gone_to_another_group_is_withheld_and_counted() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &[taken(ENGINE_CONTROL, 1), rtp(1, 0), idle(ENGINE_CONTROL), rtp(1, 1)]);
    rig.pass(500);
    rig.send(MEDIA, &[rtp(1, 2)]);
    rig.pass(201);
    assert_eq!(
        (speech_in(&mut rig, ENGINE), rig.dropped(DropReason::UnknownTalker)),
        (speech(1, 0..2), 1)
    );
    assert_eq!(missed_by_each(&rig), [1, 1]);
}

#[test]
fn the_talker_of_a_group_that_has_left_the_port_reaches_no_other_however_long_it_goes_on() {
    let mut rig = shared(&["*"]);
    rig.send(MEDIA, &[taken(LADDER_CONTROL, 2), rtp(2, 0)]);
    rig.send(GENERAL_PURPOSE, &[maps()[1].unmap()]);
    for sequence in 1..200 {
        rig.pass(20);
        rig.send(MEDIA, &[rtp(2, sequence)]);
    }
    rig.send(MEDIA, &[taken(ENGINE_CONTROL, 1), rtp(1, 0)]);
    assert_eq!(speech_in(&mut rig, ENGINE), [rtp(1, 0)]);
    assert_eq!(rig.dropped(DropReason::Unassociated), 199);
}

fn missed_by_each(rig: &Rig) -> Vec<u32> {
    let lookup = rig.control.table().lookup(address(MEDIA).into());
    let legs = lookup.route().unwrap().bindings.iter().map(|binding| &binding.leg);
    legs.map(|leg| leg.undelivered.get(Undeliverable::UnknownTalker)).collect()
}

#[test]
fn a_burst_that_was_under_way_at_the_first_map_may_be_missed_by_the_second_group() {
    for (quiet_ms, missed) in [(0, 10), (300, 0)] {
        let mut rig = Rig::new(&["*"]);
        rig.map(&maps()[0]);
        rig.pass(quiet_ms);
        for sequence in 0..20 {
            if sequence == 10 {
                rig.map(&maps()[1]);
            }
            rig.pass(20);
            rig.send(MEDIA, &[rtp(1, sequence)]);
        }
        assert_eq!((rig.take(ENGINE), missed_by_each(&rig)), (speech(1, 0..20), vec![0, missed]));
    }
}
