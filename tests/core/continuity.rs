//! A conversation on several legs is one stream at the sink.

use std::time::Duration;

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::model::{Arrival, Time};
use mbsrelay::__internal::wire::Ssrc;
use mbsrelay::__internal::wire::floor::{self, Change};
use mbsrelay::{Event, Flow, LegPackets};
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::air::*;
use crate::legs::two_legs;
use crate::rig::*;

const UNICAST: &str = "192.0.2.50:46000";

/// Sends each datagram at its time, in milliseconds from now.
pub fn play(rig: &mut Rig, mut timeline: Vec<(u64, &str, Vec<u8>)>) {
    timeline.sort_by_key(|&(at, ..)| at);
    let mut now = 0;
    for (at, to, datagram) in timeline {
        rig.pass(at - std::mem::replace(&mut now, at));
        rig.send(to, &[datagram]);
    }
}

/// Voice on one leg, from `start` milliseconds on.
pub fn voice(to: &str, start: u64, packets: Vec<Vec<u8>>) -> Vec<(u64, &str, Vec<u8>)> {
    (start..).step_by(20).zip(packets).map(|(at, packet)| (at, to, packet)).collect()
}

fn floor_message(change: Change, sequence: u16) -> Vec<u8> {
    let user = (change == Change::Taken).then_some(TALKER);
    let mut datagram = Vec::new();
    floor::Message { change, user, sequence: Some(sequence), ..Default::default() }
        .write(Ssrc(SERVER), &mut datagram);
    datagram
}

fn has_diverged(rig: &mut Rig) -> bool {
    rig.take_events().iter().any(|event| matches!(event, Event::LegsDiverged { .. }))
}

fn leg_packets(rig: &Rig) -> Vec<(u64, u64, u64)> {
    let figures = |leg: LegPackets| (leg.first, leg.repaired, leg.lost);
    rig.status(ENGINE).unwrap().legs.into_iter().map(|leg| figures(leg.packets)).collect()
}

enum Step {
    Start,
    End,
    Packet(usize),
}

/// Three legs with delays up to 2 s, jitter and burst loss come and go under changing talkers.
fn run_schedule(rig: &mut Rig, seed: u64) {
    // XorShift is quick even unoptimised, but needs a seed with its bits spread.
    let spread = u128::from(seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    let mut rng = TestRng::from_seed(RngAlgorithm::XorShift, &spread.to_le_bytes());
    let (interval_us, length_us): (u64, u64) =
        if seed.is_multiple_of(25) { (1000, 5_000_000) } else { (20_000, 9_000_000) };
    let mut sequences: [u16; 3] = std::array::from_fn(|_| 65_535 - rng.random_range(0..300));
    let mut packets = Vec::new();
    while (packets.len() as u64) < length_us / interval_us {
        let talker = rng.random_range(0..3);
        for _ in 0..rng.random_range(400_000..3_000_000) / interval_us {
            sequences[talker] = sequences[talker].wrapping_add(1);
            // The timestamp goes on through the wrap of the sequence number.
            let mut packet = rtp_of_size(talker as u32, sequences[talker], 20);
            packet[4..8].copy_from_slice(&(packets.len() as u32 * 90).to_be_bytes());
            packets.push(packet);
        }
    }
    let end_us = packets.len() as u64 * interval_us + 2_100_000;
    let mut steps = Vec::new();
    // Stretches overlap or just meet, since a conversation with no leg at all has ended.
    let (mut covered_until, mut leg) = (0u64, rng.random_range(0..3));
    let mut free_from = [0; 3];
    while covered_until < end_us {
        let from = covered_until.saturating_sub(rng.random_range(1..3_000_000)).max(free_from[leg]);
        covered_until += rng.random_range(300_000..4_000_000);
        steps.extend([(from, leg, Step::Start), (covered_until, leg, Step::End)]);
        free_from[leg] = covered_until + 1;
        leg = (leg + rng.random_range(1..3)) % 3;
    }
    for leg in 0..3 {
        let (delay, mut is_fading) = (rng.random_range(0..1_950_000), false);
        for index in 0..packets.len() {
            is_fading = rng.random_bool(if is_fading { 0.85 } else { 0.03 });
            let at = index as u64 * interval_us + delay + rng.random_range(0..50_000);
            steps.extend((!is_fading).then_some((at, leg, Step::Packet(index))));
        }
    }
    steps.sort_by_key(|&(at, ..)| at);

    let legs =
        [(Some(BEARER), MEDIA), (Some(OTHER_BEARER), OTHER_MEDIA), (Some("a1b2c500f110"), UNICAST)];
    let legs = legs.map(|(bearer, media)| standing(ENGINE, bearer, media));
    let (start, mut is_live, mut expected) = (rig.now, [false; 3], vec![0; packets.len()]);
    let source = address("192.0.2.1:40000");
    for (at, leg, step) in steps {
        rig.now = rig.now.max(start + Duration::from_micros(at)) + Duration::from_micros(1);
        rig.control.advance(rig.now);
        match step {
            Step::Start => rig.control.input().start(&legs[leg]).unwrap(),
            Step::End => {
                rig.control.input().end(&legs[leg].group, None, legs[leg].bearer.as_ref()).unwrap()
            }
            Step::Packet(index) => {
                rig.now = rig.now + Duration::from_micros(1);
                rig.receive(Arrival::captured(rig.now, source, legs[leg].media), &packets[index]);
                rig.catch_up();
                expected[index] |= u32::from(is_live[leg]);
                continue;
            }
        }
        is_live[leg] = matches!(step, Step::Start);
    }
    let mut delivered = vec![0; packets.len()];
    for packet in rig.take(ENGINE) {
        let index = u32::from_be_bytes(packet[4..8].try_into().unwrap()) as usize / 90;
        assert_eq!(packet, packets[index], "seed {seed}");
        delivered[index] += 1;
    }
    let wrong: Vec<_> = (0..packets.len()).filter(|&n| delivered[n] != expected[n]).collect();
    assert!(wrong.is_empty() && expected.contains(&1), "seed {seed}: packets {wrong:?}");
    assert!(!has_diverged(rig), "seed {seed}");
    rig.pass(5000);
}

#[test]
fn every_packet_that_a_live_leg_delivers_reaches_the_sink_exactly_once() {
    let mut rig = Rig::new(&[ENGINE]);
    (0..1000).for_each(|seed| run_schedule(&mut rig, seed));
    assert_eq!(rig.control.deadline(), Time::NEVER);
}

#[test]
fn each_leg_is_credited_with_what_it_delivered_first_repaired_and_lost() {
    let mut rig = two_legs();
    let without = |lost: std::ops::Range<u16>| (0..100).filter(move |n| !lost.contains(n));
    let on =
        |to, lag: u64, lost| without(lost).map(move |n| (20 * u64::from(n) + lag, to, rtp(7, n)));
    // One repair comes before the gap shows, and nine after.
    let lead = on(MEDIA, 0, 10..20);
    play(&mut rig, lead.chain(on(OTHER_MEDIA, 190, 50..53)).collect());
    assert_eq!(leg_packets(&rig), [(90, 3, 10), (10, 10, 3)]);
    assert_eq!(rig.status(ENGINE).unwrap().packets.lost, 0);

    rig.control
        .input()
        .end(&ENGINE.parse().unwrap(), None, Some(&OTHER_BEARER.parse().unwrap()))
        .unwrap();
    rig.pass(5000);
    rig.send(MEDIA, &speech(7, 102..110));
    assert_eq!(leg_packets(&rig), [(98, 3, 12)], "the figures go on once the leg is alone");
}

#[test]
fn legs_whose_packets_differ_are_cut_to_one_and_the_other_takes_over_from_silence() {
    let mut rig = two_legs();
    let other: Vec<_> = (0..300).map(|n| rtp_of_size(7, n, 60)).collect();
    play(
        &mut rig,
        [voice(MEDIA, 5, speech(7, 0..100)), voice(OTHER_MEDIA, 0, other.clone())].concat(),
    );
    assert!(has_diverged(&mut rig));
    let heard = rig.take(ENGINE);
    assert_eq!(heard[5..103], speech(7, 2..100));
    assert_eq!(heard[103..], other[100..], "nothing is lost of the only leg that is sending");
    assert_eq!(rig.dropped(DropReason::Divergent), 97);
    let legs = rig.status(ENGINE).unwrap().legs;
    assert_eq!((legs[0].set_aside, legs[1].set_aside), (true, false));
}

#[test]
fn legs_with_nothing_in_common_are_cut_to_one_once_no_lag_can_explain_it() {
    for other in [speech(8, 0..200), speech(7, 9000..9200)] {
        let mut rig = two_legs();
        play(&mut rig, [voice(MEDIA, 0, speech(7, 0..200)), voice(OTHER_MEDIA, 5, other)].concat());
        assert!(has_diverged(&mut rig));
        assert!(rig.take(ENGINE).ends_with(&speech(7, 140..200)));
    }
}

#[test]
fn legs_that_lose_alternate_packets_are_not_taken_to_differ() {
    let mut rig = two_legs();
    let leg = |n: u16| if n.is_multiple_of(2) { MEDIA } else { OTHER_MEDIA };
    play(&mut rig, (0..500).map(|n| (20 * u64::from(n), leg(n), rtp(7, n))).collect());
    assert!(!has_diverged(&mut rig));
    assert_eq!(rig.take(ENGINE), speech(7, 0..500));
}

#[test]
fn two_bearers_that_share_a_stream_give_each_packet_once() {
    let mut rig = Rig::new(&[ENGINE]);
    [BEARER, OTHER_BEARER]
        .into_iter()
        .for_each(|bearer| rig.map(&Map::new(ENGINE, MEDIA).on(bearer)));
    play(
        &mut rig,
        [voice(MEDIA, 0, speech(7, 0..50)), voice(MEDIA, 300, speech(7, 0..50))].concat(),
    );
    assert_eq!(rig.take(ENGINE), speech(7, 0..50));
}

#[test]
fn a_lagging_legs_old_floor_taken_never_follows_a_newer_floor_idle() {
    // The same counter on both legs, across its wrap; then a counter of its own on the second.
    for offset in [0u16, 5000] {
        let mut rig = two_legs();
        let taken = |n: u16| floor_message(Change::Taken, n);
        let idle = |n: u16| floor_message(Change::Idle, n);
        let lagging = [taken(offset.wrapping_sub(1)), idle(offset), taken(offset + 1)];
        let floor = vec![
            (400, MEDIA, idle(0)),
            (1000, OTHER_MEDIA, lagging[0].clone()),
            (1400, OTHER_MEDIA, lagging[1].clone()),
            (1500, OTHER_MEDIA, lagging[2].clone()),
        ];
        let media = [voice(MEDIA, 0, speech(7, 0..15)), voice(OTHER_MEDIA, 900, speech(7, 0..15))];
        play(&mut rig, [&media.concat()[..], &floor].concat());
        let heard =
            rig.take_deliveries().into_iter().filter(|d| d.flow == Flow::Floor).map(|d| d.packet);
        assert_eq!(heard.collect::<Vec<_>>(), [idle(0), lagging[2].clone()], "offset {offset}");
        assert_eq!(rig.status(ENGINE).unwrap().talkers.len(), 1);
    }
}

#[test]
fn a_leg_that_joins_late_does_not_repeat_floor_control_or_data() {
    let mut rig = Rig::new(&[ENGINE, LADDER]);
    let floor = [floor_message(Change::Taken, 1), floor_message(Change::Idle, 2)];
    let data = [b"MSRP one".to_vec(), b"MSRP two".to_vec()];
    let maps = |bearer, port| {
        let media = |host| format!("239.77.2.{host}:{port}");
        [Map::new(ENGINE, media(1)).on(bearer), Map::new(LADDER, media(2)).on(bearer).data()]
    };
    for (bearer, port) in [(BEARER, 46000), (OTHER_BEARER, 47000)] {
        maps(bearer, port).iter().for_each(|map| rig.map(map));
        rig.send(format!("239.77.2.1:{port}"), &floor);
        rig.send(format!("239.77.2.2:{port}"), &data);
        rig.pass(1500);
    }
    assert_eq!((rig.take(ENGINE), rig.take(LADDER)), (floor.to_vec(), data.to_vec()));
}

#[test]
fn protected_floor_control_is_merged_by_its_index() {
    let protected = |subtype: u8, index: u8| {
        let header = [0x80 | subtype, 204, 0, 3, 1, 2, 3, 4];
        [&header[..], &[index ^ 0x5a; 24], &[0x80, 0, 0, index, 0x60, 0, 0, 1]].concat()
    };
    let mut rig = two_legs();
    rig.send(MEDIA, &[protected(5, 7), protected(5, 9)]);
    rig.send(OTHER_MEDIA, &[protected(5, 7), protected(2, 8), protected(5, 9), protected(2, 10)]);
    assert_eq!(rig.take(ENGINE), [protected(5, 7), protected(5, 9), protected(2, 10)]);
}

#[test]
fn the_sink_hears_one_stream_through_a_switch_to_unicast_and_back() {
    let mut rig = Rig::new(&[ENGINE]);
    let map = Map::new(ENGINE, MEDIA);
    rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
    rig.map(&map);
    let control = vec![
        (1500, MEDIA, map.paging()),
        (2000, MEDIA, map.unmap()),
        (4900, GENERAL_PURPOSE, map.bytes()),
    ];
    let multicast = [voice(MEDIA, 300, speech(7, 0..85)), voice(MEDIA, 5000, speech(7, 235..400))];
    play(
        &mut rig,
        [control, multicast.concat(), voice(UNICAST, 1600, speech(7, 80..260))].concat(),
    );
    let mut heard = rig.take(ENGINE);
    heard.sort();
    assert_eq!(heard, speech(7, 0..400));
}
