//! Conversations on several bearers at once.

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::EndReason;

use crate::air::*;
use crate::rig::*;

const OTHER_GENERAL_PURPOSE: &str = "239.77.0.2:46100";
const UNICAST: &str = "192.0.2.50:46000";

pub fn two_legs() -> Rig {
    let mut rig = Rig::new(&[ENGINE]);
    rig.control.input().add_bearer(bearer(OTHER_BEARER, OTHER_GENERAL_PURPOSE)).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER));
    rig
}

#[test]
fn a_copy_on_another_leg_is_dropped_and_a_repeat_on_the_same_is_forwarded() {
    let mut rig = two_legs();
    rig.send(MEDIA, &[idle(1), rtp(7, 0), rtp(7, 0), idle(1)]);
    rig.send(OTHER_MEDIA, &[idle(1), rtp(7, 0), rtp(8, 0)]);
    assert_eq!(rig.take(ENGINE), [idle(1), rtp(7, 0), rtp(7, 0), idle(1), rtp(8, 0)]);
    assert_eq!(rig.dropped(DropReason::Duplicate), 2);
    assert_eq!(rig.status(ENGINE).unwrap().packets.duplicates, 1);
}

#[test]
fn only_what_no_leg_delivers_is_lost_however_far_one_lags() {
    for lag in [1, 10, 150] {
        let mut rig = two_legs();
        // The sequence numbers wrap, and the timestamps run on.
        let packet = |index: u16| {
            let mut packet = rtp(7, index);
            packet[2..4].copy_from_slice(&index.wrapping_add(65_400).to_be_bytes());
            packet
        };
        for index in 0..401 + lag {
            if index <= 400 && index % 7 != 3 {
                rig.send(MEDIA, &[packet(index)]);
            }
            if index >= lag && (index - lag) % 5 != 3 {
                rig.send(OTHER_MEDIA, &[packet(index - lag)]);
            }
            rig.pass(20);
        }
        let packets = rig.status(ENGINE).unwrap().packets;
        assert_eq!((packets.rtp, packets.lost), (401 - 12, 12), "lag {lag}");
    }
}

#[test]
fn legs_at_video_rates_are_merged_too() {
    let mut rig = two_legs();
    for index in 0..8000 {
        rig.send(MEDIA, &[rtp(7, index + 2000)]);
        rig.send(OTHER_MEDIA, &[rtp(7, index)]);
    }
    assert_eq!(rig.dropped(DropReason::Duplicate), 6000);
}

#[test]
fn sequence_numbers_that_come_round_again_minutes_later_are_not_copies() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    rig.control.input().start(&standing(ENGINE, Some(OTHER_BEARER), OTHER_MEDIA)).unwrap();
    rig.send(MEDIA, &speech(7, 0..1500));
    rig.take(ENGINE);
    // One turn of the clock that dates what is remembered.
    rig.pass((1 << 39) / 1_000_000);
    rig.send(OTHER_MEDIA, &speech(7, 0..300));
    assert_eq!(rig.take(ENGINE).len(), 300);
}

#[test]
fn a_new_leg_does_not_repeat_what_the_first_delivered_alone() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.send(MEDIA, &[rtp(7, 0), rtp(7, 2)]);
    rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
    rig.send(UNICAST, &speech(7, 0..4));
    assert_eq!(rig.take(ENGINE), [0, 2, 1, 3].map(|sequence| rtp(7, sequence)));
}

#[test]
fn the_leg_that_remains_does_not_repeat_what_the_ended_one_delivered() {
    let mut rig = two_legs();
    rig.send(MEDIA, &[rtp(7, 0), rtp(7, 1), Map::new(ENGINE, MEDIA).unmap()]);
    rig.pass(2000);
    rig.send(OTHER_MEDIA, &speech(7, 0..3));
    assert_eq!(rig.take(ENGINE), speech(7, 0..3));
}

#[test]
fn an_lte_unmap_ends_the_leg_whose_channel_or_bearer_it_arrives_on() {
    for (channel, remaining) in [
        (MEDIA, OTHER_MEDIA),
        (OTHER_MEDIA, MEDIA),
        (GENERAL_PURPOSE, OTHER_MEDIA),
        (OTHER_GENERAL_PURPOSE, MEDIA),
    ] {
        let mut rig = two_legs();
        rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
        rig.send(channel, &[Map::new(ENGINE, MEDIA).unmap()]);
        assert_eq!(rig.legs(ENGINE), [remaining, UNICAST], "on {channel}");
    }
}

#[test]
fn the_repeats_of_an_lte_unmap_end_no_further_leg() {
    for channel in [MEDIA, GENERAL_PURPOSE] {
        let mut rig = two_legs();
        for _ in 0..4 {
            rig.send(channel, &[Map::new(ENGINE, MEDIA).unmap()]);
            rig.pass(200);
        }
        assert_eq!(rig.legs(ENGINE), [OTHER_MEDIA], "on {channel}");
    }
}

#[test]
fn an_lte_unmap_ends_a_leg_on_an_unknown_bearer_where_its_map_arrived() {
    let (mut rig, map) = (Rig::new(&[ENGINE]), Map::new(ENGINE, MEDIA).on(OTHER_BEARER));
    rig.send(GENERAL_PURPOSE, &[map.bytes(), map.unmap()]);
    assert_eq!(rig.take_endings(), [EndReason::Unmapped]);
}

#[test]
fn a_5g_unmap_ends_the_leg_that_it_names_wherever_it_arrives() {
    let mut rig = Rig::new(&[ENGINE]);
    let (first, second) =
        (Map::new(ENGINE, MEDIA).five_g(1), Map::new(ENGINE, OTHER_MEDIA).five_g(1));
    rig.map(&first);
    rig.map(&second.clone().on(OTHER_BEARER));
    rig.send(MEDIA, &[second.unmap()]);
    assert_eq!(rig.legs(ENGINE), [MEDIA, OTHER_MEDIA], "no leg has that session and stream");
    rig.send(MEDIA, &[second.on(OTHER_BEARER).unmap()]);
    assert_eq!(rig.legs(ENGINE), [MEDIA]);
}

#[test]
fn an_unmap_of_one_service_leaves_the_groups_other_service_alone() {
    let (mut rig, data) = (Rig::new(&[ENGINE]), Map::new(ENGINE, OTHER_MEDIA).data());
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.send(GENERAL_PURPOSE, &[data.bytes(), data.unmap()]);
    assert_eq!(rig.legs(ENGINE), [MEDIA]);
}

#[test]
fn a_silent_leg_expires_alone_and_one_that_brings_only_copies_does_not() {
    let mut rig = two_legs();
    for (sequence, channels) in (0..).zip([2, 2, 2, 1, 1]) {
        assert_eq!(rig.legs(ENGINE).len(), if sequence < 4 { 2 } else { 1 });
        [MEDIA, OTHER_MEDIA][..channels].iter().for_each(|to| rig.send(to, &[rtp(7, sequence)]));
        rig.pass(30_000);
    }
    assert_eq!(rig.legs(ENGINE), [MEDIA]);
}

#[test]
fn a_conversation_has_at_most_eight_legs() {
    let mut rig = Rig::new(&[ENGINE]);
    (0..10).for_each(|n| rig.map(&Map::new(ENGINE, numbered(n).1).on(&format!("{n:06}"))));
    assert_eq!((rig.legs(ENGINE).len(), rig.control.view().counts().refused_maps), (8, 2));
}
