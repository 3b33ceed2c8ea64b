//! What is stored of senders and legs that behave in awkward ways, in virtual time.

use std::fs;
use std::net::SocketAddr;
use std::ops::Range;

use serde_json::Value;

use super::*;
use crate::forward::MeterSlot;
use crate::wire::floor::{Change, Message};
use crate::wire::rtp::Header;
use crate::wire::{Service, Ssrc};

/// Milliseconds, leg and datagram.
type Event = (u64, u8, Vec<u8>);

fn rtp(payload_type: u8, sequence: u32, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let (mut packet, sequence) = (Vec::new(), sequence as u16);
    Header { marker: false, payload_type, sequence, timestamp, ssrc: Ssrc(7) }.write(&mut packet);
    [&packet, payload].concat()
}

/// AMR-WB 12.65 that holds its own number.
fn frame(number: u32) -> Vec<u8> {
    [&[0x14][..], &number.to_be_bytes(), &[0; 28]].concat()
}

fn talk(at: u64, sequence: u32, timestamp: u32, numbers: Range<u32>) -> Vec<Event> {
    let event = |(i, number): (u32, u32)| {
        let payload = [vec![0xf0], frame(number)].concat();
        (at + 20 * u64::from(i), 0, rtp(97, sequence + i, timestamp + 320 * i, &payload))
    };
    (0..).zip(numbers).map(event).collect()
}

fn floor(at: u64, sequence: u16, user: Option<&str>) -> Vec<Event> {
    let change = if user.is_some() { Change::Taken } else { Change::Idle };
    let message = Message {
        video: false,
        change,
        ack_required: false,
        user,
        may_request: None,
        sequence: Some(sequence),
        indicator: None,
        audio_ssrc: None,
        video_ssrc: None,
        granted_users: Default::default(),
        granted_ssrcs: Default::default(),
    };
    let mut packet = Vec::new();
    message.write(Ssrc(1), &mut packet);
    vec![(at, 0, packet)]
}

/// The leading leg loses some, and another brings them.
fn repaired(mut events: Vec<Event>, lost: Range<usize>, lag: u64) -> Vec<Event> {
    events[lost].iter_mut().for_each(|(at, leg, _)| (*at, *leg) = (*at + lag, 1));
    events
}

/// The first packet begins a talkspurt.
fn marked(mut events: Vec<Event>) -> Vec<Event> {
    events[0].2[1] |= 0x80;
    events
}

/// Floor Taken with that number, speech, and Floor Idle.
fn granted(sequence: u16, user: &str, speech: Vec<Event>) -> Vec<Event> {
    let (start, end) = (speech[0].0 - 10, speech[speech.len() - 1].0 + 10);
    [floor(start, sequence, Some(user)), marked(speech), floor(end, sequence + 1, None)].concat()
}

fn by_other_leg(events: Vec<Event>) -> Vec<Event> {
    events.into_iter().map(|(at, _, packet)| (at, 1, packet)).collect()
}

struct Outcome {
    lines: Vec<Value>,
    /// Each line's user, and the numbers of its frames.
    heard: Vec<(String, Vec<u32>)>,
    unstored: u64,
}

fn record(parts: &[Vec<Event>]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let mut recorder = Recorder::for_replay(&Recording::new(folder.path(), 64)).unwrap();
    let statistics = recorder.store.statistics.clone();
    let group = "sip:crew@example.org".parse().unwrap();
    let call = SharedConversation::new(&group, Service::Mcptt, MeterSlot::default());
    let mut events = parts.concat();
    events.sort_by_key(|&(at, ..)| at);
    for (at, leg, packet) in events {
        let (at, to) = (Time::START + Duration::from_millis(at), ([239, 0, 0, leg], 5000));
        let arrival = Arrival::captured(at, SocketAddr::from(([192, 0, 2, 1], 5000)), to.into());
        let flow = if packet[1] == 204 { Flow::Floor } else { Flow::Media };
        recorder.record(&call, flow, &arrival, &packet);
    }
    let files = recorder.finish().unwrap().files;
    let read = |name: &str| fs::read(folder.path().join(name)).unwrap();
    let index = read(files.iter().find(|name| name.ends_with("jsonl")).unwrap());
    let lines = serde_json::Deserializer::from_slice(&index).into_iter::<Value>();
    let mut lines: Vec<_> = lines.map(Result::unwrap).filter(|l| l["type"] == "burst").collect();
    lines.sort_by_key(|line| line["start"].to_string());
    let heard = lines.iter().filter(|line| line["codec"] == "amr-wb").map(|line| {
        let (sound, mut at, mut numbers) = (read(line["file"].as_str().unwrap()), 9, Vec::new());
        while let Some(&kind) = sound.get(at) {
            if kind == 0x14 {
                numbers.push(u32::from_be_bytes(*sound[at + 1..].first_chunk().unwrap()));
                at += 32;
            }
            at += 1;
        }
        (line["user"].as_str().unwrap_or_default().to_owned(), numbers)
    });
    Outcome { heard: heard.collect(), lines, unstored: statistics.unstored_packets.load(Relaxed) }
}

fn turn(user: &str, numbers: Range<u32>) -> (String, Vec<u32>) {
    (user.into(), numbers.collect())
}

fn all_frames(outcome: Outcome) -> Vec<u32> {
    assert_eq!(outcome.unstored, 0);
    outcome.heard.into_iter().flat_map(|(_, numbers)| numbers).collect()
}

#[test]
fn speech_is_kept_after_packets_that_hold_none() {
    for (payload_type, payload) in
        [(97, &[][..]), (13, &[0x7f; 11]), (101, &[5, 10, 1, 64]), (97, &[0xf0, 0x7c])]
    {
        let opening =
            (0..300).map(|n| (u64::from(n) * 20, 0, rtp(payload_type, n, n * 320, payload)));
        let outcome = record(&[opening.collect(), talk(6000, 300, 96_000, 0..200)]);
        assert_eq!((outcome.heard, outcome.unstored), (vec![turn("", 0..200)], 0));
    }
}

#[test]
fn a_second_codec_has_a_file_and_a_line_of_its_own() {
    let payload = [&[0xf0, 0x3c][..], &[0; 31]].concat();
    for payload_type in [96, 97] {
        let narrow = (0..50).map(|n| {
            (1000 + u64::from(n) * 20, 0, rtp(payload_type, 50 + n, 16_000 + n * 160, &payload))
        });
        let outcome =
            record(&[talk(0, 0, 0, 0..50), narrow.collect(), talk(2000, 100, 24_000, 50..200)]);
        assert!(outcome.lines[1]["codec"] == "amr" && outcome.lines[1]["frames"] == 50);
        assert_eq!(all_frames(outcome), Vec::from_iter(0..200));
    }
}

#[test]
fn every_restart_and_step_keeps_every_frame_under_its_talker() {
    for length in [10, 200] {
        let (next, end) = (1000 + length, 20 + 20 * u64::from(length));
        let stamps = [0, 320_000, 320 * next - 640, 320 * next - 320, 320 * next, 420_000, 1 << 30];
        for sequence in [0, 1000, next - 3, next - 1, next, next + 3, 2000, 40_000] {
            for (timestamp, pause) in
                stamps.into_iter().flat_map(|t| [0, 700, 200_000].map(|p| (t, p)))
            {
                let case = format!("{length} {sequence} {timestamp} {pause}");
                let first = talk(20, 1000, 320_000, 0..length);
                let second = talk(end + pause + 2, sequence, timestamp, 500..600);
                let expected = Vec::from_iter((0..length).chain(500..600));
                assert_eq!(
                    all_frames(record(&[first.clone(), second.clone()])),
                    expected,
                    "{case}"
                );
                let control = [
                    floor(0, 1, Some("a")),
                    floor(end, 2, None),
                    floor(end + pause + 1, 3, Some("b")),
                ];
                let heard = record(&[first, second, control.concat()]).heard;
                assert_eq!(heard, [turn("a", 0..length), turn("b", 500..600)], "{case}");
            }
        }
    }
}

#[test]
fn late_repairs_go_to_their_own_talker_whatever_the_next_ones_numbers() {
    for (sequence, timestamp) in [(0, 0), (100, 32_000), (100, 32_640), (5000, 1 << 24)] {
        for lag in [110, 510, 1510, 1990, 2000] {
            for (early, late) in
                [(90..100, 0..0), (30..100, 0..0), (80..90, 5..15), (0..5, 90..100)]
            {
                let case = format!("{sequence} {timestamp} {lag} {early:?} {late:?}");
                let outcome = record(&[
                    floor(0, 1, Some("a")),
                    repaired(talk(20, 0, 0, 0..100), early, lag),
                    floor(2005, 2, None),
                    floor(2010, 3, Some("b")),
                    repaired(talk(2020, sequence, timestamp, 500..700), late, lag),
                ]);
                assert_eq!(outcome.heard, [turn("a", 0..100), turn("b", 500..700)], "{case}");
            }
        }
    }
}

#[test]
fn floor_control_that_is_late_or_overtaken_leaves_the_next_talker_named() {
    let first =
        [floor(0, 1, Some("a")), talk(20, 0, 0, 0..100), talk(2100, 0, 0, 500..700)].concat();
    let late_idle = [repaired(floor(2020, 2, None), 0..1, 500), floor(2050, 3, Some("b"))].concat();
    for control in [late_idle, floor(2150, 2, Some("b"))] {
        let heard = record(&[first.clone(), control]).heard;
        assert_eq!(heard, [turn("a", 0..100), turn("b", 500..700)]);
    }
}

#[test]
fn a_gap_does_not_take_speech_whose_timestamp_is_of_another_turn() {
    let mut first = talk(0, 0, 0, 0..150);
    first.remove(40);
    let outcome = record(&[first, by_other_leg(talk(5000, 40, 320 * 42, 500..520))]);
    assert_eq!(all_frames(outcome), Vec::from_iter((0..40).chain(41..150).chain(500..520)));
}

#[test]
fn later_speech_with_lower_numbers_is_not_put_before_a_lone_packet() {
    let parts =
        [talk(0, 200, 64_000, 0..1), talk(100, 10, 65_600, 1..41), talk(3800, 50, 124_800, 41..60)];
    assert_eq!(all_frames(record(&parts)), Vec::from_iter(0..60));
}

#[test]
fn a_duplicate_is_not_stored_in_the_burst_before() {
    let second = marked(talk(460, 20, 7040, 500..520));
    let duplicate = vec![second[2].clone()];
    let heard = record(&[granted(1, "a", talk(20, 0, 0, 0..20)), second, duplicate]).heard;
    assert_eq!(heard, [turn("a", 0..20), turn("", 500..520)]);
}

#[test]
fn a_late_copy_of_a_first_packet_begins_no_burst() {
    let first = granted(1, "a", talk(20, 0, 0, 0..20));
    let second = granted(3, "b", talk(500, 5000, 1 << 24, 500..600));
    let by_same_leg = marked(talk(1500, 0, 0, 0..20));
    let counted_apart = by_other_leg(granted(30, "b", talk(2520, 5000, 1 << 24, 500..600)));
    let heard = record(&[first.clone(), second.clone(), by_same_leg]).heard;
    assert_eq!(heard, [turn("a", 0..20), turn("b", 500..600)]);
    let outcome = record(&[first, second, counted_apart]);
    assert_eq!(all_frames(outcome), Vec::from_iter((0..20).chain(500..600)));
}

#[test]
fn a_message_that_is_played_again_is_stored_again() {
    let plays = [(1, 20), (3, 600), (5, 1200)];
    let plays = plays.map(|(number, at)| granted(number, "a", talk(at, 0, 0, 0..20)));
    assert_eq!(record(&plays).heard, vec![turn("a", 0..20); 3]);
}

#[test]
fn a_new_turn_is_not_the_tail_of_an_older_one() {
    let outcome = record(&[
        granted(1, "a", talk(20, 1000, 100_000, 0..5)),
        granted(3, "b", talk(520, 1005, 100_000, 100..130)),
        granted(5, "c", talk(2220, 1005, 100_000, 200..250)),
    ]);
    assert_eq!(outcome.heard, [turn("a", 0..5), turn("b", 100..130), turn("c", 200..250)]);
}

#[test]
fn a_leg_that_returns_goes_on_with_the_new_talker_and_not_with_the_old() {
    for lag in [10, 50, 450] {
        let second = repaired(granted(3, "b", talk(680, 0, 0, 500..560)), 0..31, lag);
        let heard = record(&[granted(1, "a", talk(20, 0, 0, 0..30)), second]).heard;
        assert_eq!(heard, [turn("a", 0..30), turn("b", 500..560)], "{lag}");
    }
}

#[test]
fn another_leg_goes_on_with_the_burst_that_it_is_in_step_with() {
    // The other leg shows no end of the first turn, whose timestamps the second takes up.
    let second = repaired(granted(3, "b", talk(1020, 20, 6400, 500..530)), 9..31, 0);
    let first = [floor(0, 1, Some("a")), talk(20, 0, 0, 0..20), floor(900, 2, None)].concat();
    assert_eq!(record(&[first, second]).heard, [turn("a", 0..20), turn("b", 500..530)]);
}

#[test]
fn a_first_frame_that_comes_after_floor_idle_is_put_in_its_place() {
    let mut events = granted(1, "a", talk(20, 0, 0, 0..8));
    events[1].0 += 400;
    assert_eq!(record(&[events]).heard, [turn("a", 0..8)]);
}

#[test]
fn floor_control_is_not_late_on_the_leg_that_has_taken_over_the_speech() {
    let outcome = record(&[
        talk(0, 9000, 1 << 24, 0..20),
        floor(400, 8, None),
        floor(700, 9, Some("a")),
        repaired(talk(710, 0, 0, 100..130), 25..30, 280),
        by_other_leg(floor(1590, 3, None)),
        by_other_leg(granted(4, "b", talk(1730, 30, 11_840, 200..220))),
    ]);
    assert_eq!(outcome.heard, [turn("", 0..20), turn("a", 100..130), turn("b", 200..220)]);
}

#[test]
fn a_copy_under_other_numbers_stays_with_its_talker() {
    let outcome = record(&[
        granted(1, "a", talk(20, 100, 0, 0..6)),
        floor(280, 3, Some("b")),
        talk(290, 106, 4320, 500..560),
        by_other_leg(marked(talk(885, 93, 0, 0..6))),
        by_other_leg(talk(1155, 99, 4320, 500..560)),
    ]);
    assert_eq!(outcome.heard[..2], [turn("a", 0..6), turn("b", 500..560)]);
    assert_eq!(outcome.heard[2..], outcome.heard[..2]);
}

#[test]
fn two_bearers_at_one_address_repair_the_end_of_a_turn() {
    let mut events = granted(1, "a", talk(20, 0, 0, 0..30));
    for lost in [20, 30] {
        events[lost].0 += 1800;
    }
    assert_eq!(record(&[events]).heard, [turn("a", 0..30)]);
}

#[test]
fn a_complete_turn_does_not_take_the_next_ones_speech_from_another_leg() {
    let first = [floor(0, 1, Some("a")), talk(30, 0, 0, 0..30), floor(640, 2, None)].concat();
    let second = repaired(granted(3, "b", talk(690, 0, 0, 500..560)), 31..62, 50);
    assert_eq!(record(&[first, second]).heard, [turn("a", 0..30), turn("b", 500..560)]);
}

#[test]
fn redundant_frames_are_stored_once() {
    let packet = |n: u32| {
        let payload = [&[0xf0, 0x94, 0x14], &frame(n)[1..], &frame(n + 1)[1..]].concat();
        (u64::from(n) * 20, 0, rtp(97, n, n * 320, &payload))
    };
    let events = (0..50).filter(|&n| n != 20).map(packet).collect();
    assert_eq!(record(&[events]).heard, [turn("", 0..51)]);
}

#[test]
fn what_is_too_late_or_unreadable_is_counted() {
    let unreadable = vec![(8000, 0, rtp(97, 400, 128_000, &[0x55; 90]))];
    let outcome = record(&[repaired(talk(0, 0, 0, 0..400), 10..12, 4500), unreadable]);
    assert_eq!((outcome.lines.len(), outcome.unstored), (1, 3));
    assert_eq!(outcome.lines[0]["unstored"], 3);
}
