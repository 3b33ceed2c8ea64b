//! Senders that begin their numbering anew, and floor control that is numbered apart on each leg.

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::wire::Ssrc;
use mbsrelay::__internal::wire::floor::{self, Change, Indicator};
use mbsrelay::{Event, Flow, Packets};

use crate::air::*;
use crate::continuity::{play, voice};
use crate::legs::two_legs;
use crate::rig::*;

/// Speech of one SSRC. `tag` tells the burst from any other.
pub fn burst(sequence: u16, timestamp: u32, count: u16, tag: u8) -> Vec<Vec<u8>> {
    let packet = |index: u16| {
        let mut packet = rtp(7, index);
        packet[1] |= u8::from(index == 0) << 7;
        packet[2..4].copy_from_slice(&sequence.wrapping_add(index).to_be_bytes());
        packet[4..8].copy_from_slice(&timestamp.wrapping_add(320 * u32::from(index)).to_be_bytes());
        packet[14] = tag;
        packet
    };
    (0..count).map(packet).collect()
}

fn without<'a>(
    timeline: Vec<(u64, &'a str, Vec<u8>)>,
    lost: &[usize],
) -> Vec<(u64, &'a str, Vec<u8>)> {
    timeline
        .into_iter()
        .enumerate()
        .filter(|(index, _)| !lost.contains(index))
        .map(|(_, sent)| sent)
        .collect()
}

fn sorted(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    packets.sort();
    packets
}

#[test]
fn a_restart_is_neither_a_copy_nor_a_repair_nor_loss() {
    let numberings = [
        (1000, 0),
        (1000, 900_000),
        (990, 16_000),
        (500, 0),
        (1040, 0),
        (1500, 16_000),
        (1500, 160_000),
        (30_000, 7),
    ];
    for (sequence, timestamp) in numberings {
        for (pause, lag) in [0, 700, 3000, 30_000]
            .into_iter()
            .flat_map(|pause| [None, Some(30), Some(1500)].map(|lag| (pause, lag)))
        {
            let (first, second) = (burst(1000, 0, 50, 1), burst(sequence, timestamp, 60, 2));
            let on = |to, lag| {
                [voice(to, lag, first.clone()), voice(to, lag + 1000 + pause, second.clone())]
                    .concat()
            };
            // No leg has packet 70. The leading one also lacks one near the end of the first burst.
            let (mut rig, timeline) = match lag {
                Some(lag) => (
                    two_legs(),
                    [without(on(MEDIA, 0), &[47, 70]), without(on(OTHER_MEDIA, lag), &[70])]
                        .concat(),
                ),
                None => (Rig::new(&[ENGINE]), without(on(MEDIA, 0), &[70])),
            };
            rig.map(&Map::new(ENGINE, MEDIA));
            play(&mut rig, timeline);
            let case = format!("to {sequence} at {timestamp} after {pause} ms, lag {lag:?}");
            let mut sent = [first, second].concat();
            sent.remove(70);
            assert!(sorted(rig.take(ENGINE)) == sorted(sent), "{case}");
            let Packets { lost, duplicates, restarts, .. } = rig.status(ENGINE).unwrap().packets;
            assert_eq!([lost, duplicates, restarts], [1, 0, 1], "{case}");
            assert!(
                !rig.take_events().iter().any(|event| matches!(event, Event::LegsDiverged { .. })),
                "{case}"
            );
        }
    }
}

#[test]
fn a_fade_is_loss_however_long() {
    for length in [1, 40, 600] {
        let mut rig = Rig::new(&[ENGINE]);
        rig.map(&Map::new(ENGINE, MEDIA));
        play(
            &mut rig,
            without(voice(MEDIA, 0, burst(65_500, 0, 700, 1)), &Vec::from_iter(10..10 + length)),
        );
        let Packets { lost, restarts, .. } = rig.status(ENGINE).unwrap().packets;
        assert_eq!([lost, restarts], [length as u64, 0]);
    }
}

#[test]
fn a_new_leg_whose_talker_restarts_under_the_same_numbers_loses_nothing() {
    for count in [20, 100, 200] {
        let mut rig = Rig::new(&[ENGINE]);
        rig.map(&Map::new(ENGINE, MEDIA));
        play(&mut rig, voice(MEDIA, 0, burst(0, 0, count, 1)));
        rig.take(ENGINE);
        rig.map(&Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER));
        play(&mut rig, voice(OTHER_MEDIA, 20, burst(0, 0, count, 2)));
        assert!(rig.take(ENGINE) == burst(0, 0, count, 2), "{count}");
    }
}

#[test]
fn merging_resumes_when_legs_agree_again_whichever_leads() {
    for (lag, other_lag) in [(0, 700), (700, 0)] {
        let mut rig = two_legs();
        play(
            &mut rig,
            [voice(MEDIA, 0, burst(0, 0, 50, 1)), voice(OTHER_MEDIA, 5, burst(0, 0, 50, 2))]
                .concat(),
        );
        rig.pass(500);
        assert!(rig.dropped(DropReason::Divergent) > 40);
        rig.take(ENGINE);
        let agreed = burst(50, 16_000, 150, 3);
        let lossy = without(voice(MEDIA, lag, agreed.clone()), &[100, 120]);
        play(
            &mut rig,
            [lossy, without(voice(OTHER_MEDIA, other_lag, agreed.clone()), &[110])].concat(),
        );
        rig.pass(500);
        assert!(sorted(rig.take(ENGINE)) == sorted(agreed), "lag {lag}");
        assert!(rig.status(ENGINE).unwrap().legs.iter().all(|leg| !leg.set_aside));
    }
}

fn message(user: Option<&str>, sequence: u16, indicator: Indicator) -> Vec<u8> {
    let change = if user.is_some() { Change::Taken } else { Change::Idle };
    let mut datagram = Vec::new();
    floor::Message {
        change,
        user,
        sequence: Some(sequence),
        indicator: Some(indicator),
        ..Default::default()
    }
    .write(Ssrc(SERVER), &mut datagram);
    datagram
}

fn floor_heard(rig: &mut Rig) -> Vec<Vec<u8>> {
    rig.take_deliveries()
        .into_iter()
        .filter(|delivery| delivery.flow == Flow::Floor)
        .map(|delivery| delivery.packet)
        .collect()
}

#[test]
fn every_new_floor_message_arrives_though_the_legs_counters_are_close() {
    let taken = |user, sequence| message(Some(user), sequence, Indicator::NORMAL);
    let idle = |sequence| message(None, sequence, Indicator::NORMAL);
    let stories = [
        vec![(OTHER_MEDIA, taken("a", 9)), (MEDIA, idle(1)), (MEDIA, taken("b", 2))],
        vec![
            (OTHER_MEDIA, taken("a", 4)),
            (MEDIA, idle(1)),
            (MEDIA, taken("b", 2)),
            (OTHER_MEDIA, idle(5)),
        ],
        vec![(MEDIA, taken("a", 3)), (OTHER_MEDIA, message(Some("a"), 3, Indicator::EMERGENCY))],
        vec![
            (MEDIA, taken("a", 1)),
            (MEDIA, idle(3)),
            (OTHER_MEDIA, message(Some("b"), 2, Indicator::EMERGENCY)),
        ],
    ];
    for story in stories {
        let mut rig = two_legs();
        play(
            &mut rig,
            (0..)
                .step_by(300)
                .zip(&story)
                .map(|(at, (to, sent))| (at, *to, sent.clone()))
                .collect(),
        );
        assert_eq!(floor_heard(&mut rig), Vec::from_iter(story.into_iter().map(|(_, sent)| sent)));
    }
}

#[test]
fn floor_control_that_both_legs_carry_under_other_numbers_arrives_once() {
    let mut rig = two_legs();
    let said = |first: u16| {
        [Some("a"), None, Some("b"), None]
            .into_iter()
            .zip(first..)
            .map(|(user, number)| message(user, number, Indicator::NORMAL))
    };
    let on = |to, lag: u64, first| {
        let floor = [0, 1100, 1200, 1500]
            .into_iter()
            .zip(said(first))
            .map(move |(at, sent)| (lag + at, to, sent));
        floor.chain(voice(to, lag + 20, speech(7, 0..50)))
    };
    play(&mut rig, on(MEDIA, 0, 1).chain(on(OTHER_MEDIA, 800, 2)).collect());
    assert_eq!(floor_heard(&mut rig), Vec::from_iter(said(1)));
}

#[test]
fn a_burst_that_sets_the_timestamp_back_does_not_make_the_next_restart_loss() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    let turns = [(0, 1000, 100_000), (1400, 1050, 100_000), (2800, 1600, 1_121_119)];
    let turns =
        turns.map(|(at, sequence, timestamp)| voice(MEDIA, at, burst(sequence, timestamp, 50, 1)));
    play(&mut rig, turns.concat());
    let Packets { lost, restarts, .. } = rig.status(ENGINE).unwrap().packets;
    assert_eq!((lost, restarts), (0, 1));
}

#[test]
fn a_leg_that_lags_from_the_start_repeats_no_floor_control_whoever_talks_next() {
    ["a", "b"].into_iter().for_each(lag_from_the_start);
}

fn lag_from_the_start(next_talker: &str) {
    let mut rig = two_legs();
    let said = |first: u16| {
        let users = [Some("a"), None, Some(next_talker), None].into_iter().zip(first..);
        users.map(|(user, number)| message(user, number, Indicator::NORMAL))
    };
    let on = |to, lag: u64, first| {
        let floor = [0, 640, 900, 2940].into_iter().zip(said(first));
        let speech =
            [voice(to, lag + 20, speech(1, 0..30)), voice(to, lag + 920, speech(2, 0..100))];
        floor.map(move |(at, sent)| (lag + at, to, sent)).chain(speech.concat())
    };
    play(&mut rig, on(MEDIA, 0, 1).chain(on(OTHER_MEDIA, 1200, 3)).collect());
    assert_eq!(floor_heard(&mut rig), Vec::from_iter(said(1)));
}
