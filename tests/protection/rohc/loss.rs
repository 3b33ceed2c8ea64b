//! Fades. Run with `--nocapture` to see how often a wrong header gets through.

use std::time::Duration;

use mbsrelay::__internal::rohc::{Compressor, Decompressor, Error, Version};

use super::packets::{Checksum, Ip, Packet};
use super::round_trip::{compress, steady};
use super::{TICK, VERSIONS, decompress};

/// A linear congruential generator, so that the counts never vary.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: u32) -> u32 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as u32 % limit
    }
}

struct Sent {
    arrival: Duration,
    packet: Vec<u8>,
    frame: Vec<u8>,
}

/// Speech with a pause about once a second, some jitter, and an IR every two seconds.
fn speech(version: Version, checksum: Checksum, dice: &mut Dice) -> Vec<Sent> {
    let mut packet = Packet { checksum, ..Packet::rtp(Ip::v4(dice.below(0x10000) as u16)) };
    (packet.sequence, packet.timestamp) = (dice.below(0x10000) as u16, dice.below(u32::MAX));
    let mut compressor = Compressor::with_version(version, 0, 100 * TICK);
    let mut now = Duration::ZERO;
    let mut next = || {
        packet.advance(1);
        let pause = if dice.below(50) == 0 { 1 + dice.below(40) } else { 0 };
        (packet.marker, packet.timestamp) = (pause > 0, packet.timestamp + 160 * pause);
        now += TICK * (1 + pause);
        let (packet, mut frame) = (packet.bytes(), Vec::new());
        compressor.compress(&packet, now, &mut frame);
        Sent { arrival: now + Duration::from_micros(dice.below(4000).into()), packet, frame }
    };
    (0..400).map(|_| next()).collect()
}

/// What became of the packets between the end of a fade and the next IR.
#[derive(Debug, Default)]
struct Outcome {
    right: u32,
    refused: u32,
    wrong: u32,
    fades_with_wrong: u32,
}

/// So many fades of each length from 1 to 100.
fn fades(version: Version, checksum: Checksum, rounds: u32) -> Outcome {
    let (mut dice, mut outcome) = (Dice(6), Outcome::default());
    for _ in 0..rounds {
        let sent = speech(version, checksum, &mut dice);
        for length in 1..=100 {
            let start = 20 + dice.below(150) as usize;
            let mut channel = Decompressor::new(0);
            let (mut is_damaged, wrong_before) = (false, outcome.wrong);
            for (n, Sent { arrival, packet, frame }) in sent.iter().enumerate() {
                if (start..start + length).contains(&n) {
                    is_damaged = true;
                    continue;
                }
                is_damaged &= frame[0] != 0xfd;
                match decompress(&mut channel, frame, *arrival) {
                    Ok(out) if out == *packet => outcome.right += u32::from(is_damaged),
                    other if !is_damaged || length < 4 => panic!("{length} lost, {n}: {other:?}"),
                    Ok(_) => outcome.wrong += 1,
                    Err(_) => outcome.refused += 1,
                }
                if !is_damaged && n > start + length + 4 && sent[n - 4].frame[0] == 0xfd {
                    break;
                }
            }
            assert!(!is_damaged, "no refresh came");
            outcome.fades_with_wrong += u32::from(outcome.wrong > wrong_before);
        }
    }
    println!("{rounds}00 fades, version {version:?}, checksum {checksum:?}: {outcome:?}");
    outcome
}

fn check_with_checksums(rounds: u32) {
    let [one, two] = VERSIONS.map(|version| fades(version, Checksum::Right, rounds));
    assert_eq!([one.wrong, two.wrong], [0, 0]);
    // About half of these fades hide a pause.
    assert!(one.refused * 8 < one.right && two.right >= one.right);
}

fn check_without_checksums(rounds: u32) {
    let [one, two] = VERSIONS.map(|version| fades(version, Checksum::Absent, rounds));
    for Outcome { right, refused, wrong, .. } in [&one, &two] {
        // The CRC alone would pass one in eight.
        assert!(wrong * 32 < right + refused + wrong);
    }
    // The versions' CRCs pass different wrong headers by chance.
    assert!(two.right * 100 >= one.right * 98);
}

#[test]
fn with_udp_checksums_no_wrong_header_gets_through_a_fade() {
    check_with_checksums(2);
}

#[test]
fn without_udp_checksums_fades_end_by_the_next_refresh_with_few_wrong_headers() {
    check_without_checksums(4);
}

#[test]
#[ignore = "takes ten seconds"]
fn the_figures_of_the_manual() {
    check_with_checksums(20);
    check_without_checksums(20);
}

#[test]
fn the_checksum_of_a_single_ir_is_enough_to_guard_version_2() {
    let packets = steady(Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v4(0)) }, 50);
    let frames = compress(Version::Two, 0, &packets);
    for n in 5..50 {
        let mut channel = Decompressor::new(0);
        for n in [3, n] {
            let packet = decompress(&mut channel, &frames[n], TICK * n as u32);
            assert_eq!(packet.as_ref(), Ok(&packets[n]));
        }
    }
}

/// What comes of the four packets after a fade of `lost` in a steady flow.
fn after_fade(
    version: Version,
    checksum: Checksum,
    lost: usize,
    tick: Duration,
) -> Vec<Result<bool, Error>> {
    let packets = steady(Packet { checksum, ..Packet::rtp(Ip::v4(0)) }, 14 + lost);
    let frames = compress(version, 0, &packets);
    let mut channel = Decompressor::new(0);
    let heard = (0..10).chain(10 + lost..14 + lost);
    let is_right =
        |n: usize| decompress(&mut channel, &frames[n], tick * n as u32).map(|p| p == packets[n]);
    heard.map(is_right).collect::<Vec<_>>().split_off(10)
}

#[test]
fn the_time_of_arrival_repairs_a_wrap_of_the_sequence_bits() {
    let held = Err(Error::Unconfirmed);
    for lost in (14..40).filter(|lost| lost % 16 != 0) {
        for version in VERSIONS {
            let results = after_fade(version, Checksum::Absent, lost, TICK);
            assert_eq!(results, [held, held, Ok(true), Ok(true)], "{version:?}, {lost}");
        }
    }
}

#[test]
fn the_udp_checksum_repairs_a_wrap_at_once_even_without_a_clock() {
    for lost in 14..40 {
        for version in VERSIONS {
            let results = after_fade(version, Checksum::Right, lost, Duration::ZERO);
            assert_eq!(results, [Ok(true); 4], "{version:?}, {lost}");
        }
    }
}

#[test]
fn a_stall_without_loss_costs_nothing() {
    let packets = steady(Packet::rtp(Ip::v4(0)), 50);
    let frames = VERSIONS.map(|version| compress(version, 0, &packets));
    for (frames, stall) in
        frames.iter().flat_map(|frames| (1..100).map(move |stall| (frames, stall)))
    {
        let mut channel = Decompressor::new(0);
        for ((frame, packet), n) in frames.iter().zip(&packets).zip(0..) {
            let now = TICK * (n + if n > 10 + stall % 30 { stall } else { 0 });
            assert_eq!(decompress(&mut channel, frame, now).as_ref(), Ok(packet));
        }
    }
}
