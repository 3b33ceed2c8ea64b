//! `reorder_ms`: packets wait behind a gap for another leg to fill it.

use std::sync::Arc;
use std::time::Duration;

use mbsrelay::__internal::forward::{DropReason, Forwarder};
use mbsrelay::Group;

use crate::air::*;
use crate::continuity::{play, voice};
use crate::legs::two_legs;
use crate::restarts::burst;
use crate::rig::*;

fn with_reorder_window(milliseconds: u16) -> Rig {
    let mut rig = two_legs();
    let mut group = Group::new(ENGINE.parse().unwrap(), []);
    group.reorder_ms = Some(milliseconds);
    rig.control.input().subscribe(group).unwrap();
    rig
}

#[test]
fn the_reorder_window_puts_repairs_back_in_sequence() {
    let mut rig = with_reorder_window(500);
    let numbers = || (65_500..=65_535).chain(0..64).zip((0..).step_by(20));
    // The timestamp goes on through the wrap of the sequence number.
    let rtp = |ssrc, sequence: u16| {
        let mut packet = rtp(ssrc, sequence.wrapping_add(100));
        packet[2..4].copy_from_slice(&sequence.to_be_bytes());
        packet
    };
    let lead = numbers()
        .filter(|(n, _)| !matches!(n % 16, 3..=5 | 15))
        .map(|(n, at)| (at, MEDIA, rtp(7, n)));
    play(
        &mut rig,
        lead.chain(numbers().map(|(n, at)| (at + 310, OTHER_MEDIA, rtp(7, n)))).collect(),
    );
    assert_eq!(rig.take(ENGINE), numbers().map(|(n, _)| rtp(7, n)).collect::<Vec<_>>());
    assert_eq!(rig.held(), 0);
}

#[test]
fn the_reorder_window_gives_up_on_a_gap_and_drops_what_fills_it_too_late() {
    let mut rig = with_reorder_window(100);
    rig.send(MEDIA, &[rtp(7, 0), rtp(7, 2), rtp(7, 3)]);
    rig.pass(60);
    rig.send(MEDIA, &[rtp(7, 5)]);
    assert_eq!(rig.take(ENGINE), [rtp(7, 0)]);
    rig.pass(41);
    assert_eq!(rig.take(ENGINE), speech(7, 2..4));
    rig.send(OTHER_MEDIA, &speech(7, 0..7));
    assert_eq!(
        (rig.take(ENGINE), rig.dropped(DropReason::TooLate), rig.held()),
        (speech(7, 4..7), 1, 0)
    );
}

#[test]
fn a_talkers_first_packets_and_a_restart_are_never_too_late() {
    let mut rig = with_reorder_window(200);
    let (first, second) = (burst(1000, 0, 20, 1), burst(500, 112_000, 20, 2));
    let timeline = [
        voice(MEDIA, 60, first[3..].to_vec()),
        voice(OTHER_MEDIA, 100, first),
        voice(MEDIA, 5000, second.clone()),
    ];
    play(&mut rig, timeline.concat());
    let heard = rig.take(ENGINE);
    assert_eq!((heard.len(), &heard[20..]), (40, &second[..]));
}

#[test]
fn a_burst_that_begins_with_the_numbers_of_an_old_gap_is_not_too_late() {
    let mut rig = with_reorder_window(40);
    let (mut first, second) = (burst(1000, 0, 10, 1), burst(1000, 0, 10, 2));
    first.remove(1);
    let floor = vec![(200, MEDIA, idle(SERVER)), (300, MEDIA, taken(SERVER, 7))];
    play(
        &mut rig,
        [voice(MEDIA, 0, first), floor, voice(MEDIA, 340, second[1..].to_vec())].concat(),
    );
    rig.pass(100);
    assert!(rig.take(ENGINE).ends_with(&second[1..]));
}

#[test]
fn floor_control_and_the_next_talker_wait_behind_held_speech() {
    let mut rig = with_reorder_window(300);
    let sent = [speech(1, 0..10), vec![idle(SERVER), taken(SERVER, 2)], speech(2, 0..10)].concat();
    let mut leading = voice(MEDIA, 0, sent.clone());
    leading.remove(8);
    play(&mut rig, [leading, voice(OTHER_MEDIA, 200, sent.clone())].concat());
    assert_eq!(rig.take(ENGINE), sent);
}

#[test]
fn legs_on_two_workers_share_one_window() {
    let mut rig = with_reorder_window(200);
    let (mut other, _inbox) = Forwarder::new(rig.control.table().clone(), Arc::default());
    for sequence in 0..53u16 {
        rig.now = rig.now + Duration::from_millis(20);
        if sequence < 50 && sequence % 10 != 5 {
            rig.rush(MEDIA, &[rtp(7, sequence)]);
        }
        std::mem::swap(&mut rig.forwarder, &mut other);
        rig.rush(OTHER_MEDIA, &Vec::from_iter(sequence.checked_sub(3).map(|late| rtp(7, late))));
        std::mem::swap(&mut rig.forwarder, &mut other);
    }
    assert_eq!(rig.take(ENGINE), speech(7, 0..50));
}

#[test]
fn thousands_of_calls_can_wait_at_once() {
    let mut rig = Rig::new(&[]);
    let mut every = Group::new("*".parse().unwrap(), []);
    every.reorder_ms = Some(1000);
    rig.control.input().subscribe(every).unwrap();
    let legs = |number| {
        let (group, media) = numbered(number);
        [(BEARER, media), (OTHER_BEARER, (media.ip(), 47_000).into())]
            .map(|(bearer, media)| standing(&group, Some(bearer), media))
    };
    (0..2000).flat_map(legs).for_each(|leg| rig.control.input().start(&leg).unwrap());
    for (leg, sequence) in [(0, 0), (0, 2), (0, 3), (0, 4), (1, 0), (1, 1)] {
        (0..2000).for_each(|number| rig.rush(legs(number)[leg].media, &[rtp(7, sequence)]));
    }
    assert_eq!((rig.totals().forwarded[0], rig.held()), (10_000, 0));
    assert_eq!(rig.take(&numbered(1999).0), speech(7, 0..5));
}
