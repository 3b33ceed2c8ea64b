//! The simulator's compressor into the decompressor.

use std::time::Duration;

use mbsrelay::__internal::rohc::{
    Compressor, Decompressor, Error, MAX_LARGE_CID, MAX_SMALL_CID, Version,
};
use proptest::collection::vec;
use proptest::prelude::*;

use super::packets::{Checksum, Ip, Packet};
use super::{TICK, VERSIONS, decompress};

const REFRESH: Duration = Duration::from_secs(1);

/// The frames of packets sent a tick apart.
pub fn compress(version: Version, max_cid: u16, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut compressor = Compressor::with_version(version, max_cid, REFRESH);
    let frame = |(packet, n): (&Vec<u8>, u32)| {
        let mut frame = Vec::new();
        compressor.compress(packet, TICK * n, &mut frame);
        frame
    };
    packets.iter().zip(0..).map(frame).collect()
}

pub fn steady(mut packet: Packet, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| (packet.advance(1), packet.bytes()).1).collect()
}

fn every_profile() -> [Packet; 6] {
    let with_options = Ip { extensions: vec![(60, 0)], ..Ip::v6() };
    let tunnelled = Packet { outer: Some(Ip::v4(1)), ..Packet::rtp(Ip::v4(7)) };
    let (rtp, udp) = (Packet::rtp, Packet::udp);
    [rtp(Ip::v4(7)), rtp(Ip::v6()), udp(Ip::v4(7)), udp(Ip::v6()), udp(with_options), tunnelled]
}

fn in_both_versions(packets: &[Packet]) -> Vec<(Version, Packet)> {
    packets.iter().flat_map(|packet| VERSIONS.map(|version| (version, packet.clone()))).collect()
}

#[test]
fn a_steady_flow_costs_one_octet_and_the_cid() {
    for (version, packet) in in_both_versions(&every_profile()[..4]) {
        for (max_cid, octets) in [(MAX_SMALL_CID, 1), (MAX_LARGE_CID, 2)] {
            let frames = compress(version, max_cid, &steady(packet.clone(), 20));
            assert_eq!(frames[19].len(), octets + packet.payload.len());
        }
    }
}

#[test]
fn every_behaviour_of_the_id_settles_on_pt_0_crc3() {
    let ids: [fn(u16) -> u16; 4] = [|n| n, u16::swap_bytes, |_| 0, |n| n.wrapping_mul(0x9e37)];
    for (id, octets) in ids.into_iter().zip([1, 1, 1, 3]) {
        let mut packet = Packet::rtp(Ip::v4(0));
        let mut next = |n| {
            packet.advance(1);
            packet.ip.id = Some(id(n));
            packet.bytes()
        };
        let packets: Vec<_> = (0..20).map(&mut next).collect();
        let (frames, mut channel) = (compress(Version::Two, 0, &packets), Decompressor::new(0));
        for (frame, packet) in frames.iter().zip(packets) {
            assert_eq!(decompress(&mut channel, frame, TICK), Ok(packet));
        }
        assert_eq!(frames[19].len(), octets + packet.payload.len());
    }
}

#[test]
fn a_late_joiner_decodes_from_the_next_ir() {
    for (version, packet) in in_both_versions(&every_profile()) {
        let packets = steady(packet, 120);
        let frames = compress(version, MAX_SMALL_CID, &packets);
        let mut channel = Decompressor::new(MAX_SMALL_CID);
        for n in 10..120 {
            // The last of the first four IRs is packet 3, and a second is 50 packets.
            let expected = if n < 53 { Err(Error::NoContext) } else { Ok(packets[n].clone()) };
            assert_eq!(decompress(&mut channel, &frames[n], TICK * n as u32), expected, "{n}");
        }
    }
}

#[test]
fn the_checksum_finds_the_length_of_a_padded_frame() {
    for (version, packet) in in_both_versions(&every_profile()[..4]) {
        let packets =
            steady(Packet { checksum: Checksum::Right, payload: vec![1, 0], ..packet }, 20);
        let (mut channel, mut out) = (Decompressor::new(0), Vec::new());
        for (mut frame, packet) in compress(version, 0, &packets).into_iter().zip(&packets) {
            frame.resize(frame.len().max(46), 0);
            assert_eq!(channel.decompress_padded(&frame, TICK, &mut out), Ok(()));
            assert_eq!(&out, packet);
        }
    }
}

#[test]
fn hundreds_of_flows_share_large_cids() {
    let flow = |port| steady(Packet { port, ..Packet::rtp(Ip::v4(0)) }, 8);
    let flows: Vec<_> = (0..300).map(flow).collect();
    let mut compressor = Compressor::new(299, REFRESH);
    let (mut channel, mut frame) = (Decompressor::new(299), Vec::new());
    for packet in (0..8).flat_map(|n| flows.iter().map(move |flow| &flow[n])) {
        compressor.compress(packet, TICK, &mut frame);
        assert_eq!(decompress(&mut channel, &frame, TICK).as_ref(), Ok(packet));
    }
    assert_eq!(frame[1..3], [0x81, 0x2b]);
}

#[test]
fn a_checksum_that_turns_wrong_is_reproduced() {
    let mut packet = Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v4(0)) };
    let mut packets = steady(packet.clone(), 20);
    packet.advance(20);
    packets.extend(steady(Packet { checksum: Checksum::Wrong, ..packet }, 20));
    for version in VERSIONS {
        let mut channel = Decompressor::new(0);
        for ((frame, packet), n) in compress(version, 0, &packets).iter().zip(&packets).zip(0..) {
            assert_eq!(decompress(&mut channel, frame, TICK * n).as_ref(), Ok(packet));
        }
    }
}

#[test]
fn nothing_is_allocated_once_a_context_exists() {
    for (version, packet) in in_both_versions(&every_profile()) {
        let frames = compress(version, MAX_LARGE_CID, &steady(packet, 200));
        let (mut channel, mut out) = (Decompressor::new(MAX_LARGE_CID), Vec::with_capacity(1500));
        let mut run = |numbers: std::ops::Range<usize>| {
            allocation_counter::measure(|| {
                let heard = numbers.filter(|n| !(70..90).contains(n));
                heard.for_each(|n| _ = channel.decompress(&frames[n], TICK * n as u32, &mut out));
            })
        };
        assert!(run(0..1).bytes_total < 4096);
        assert_eq!(run(1..200).count_total, 0);
        assert!(!out.is_empty());
    }
}

fn disturb(packet: &mut Packet, what: u8, value: u32) {
    match what {
        0 => packet.advance(value as u16 % 40),
        1 => packet.sequence = value as u16,
        2 => packet.timestamp = value,
        3 => {
            (packet.marker, _) =
                (true, packet.timestamp = packet.timestamp.wrapping_add(160 * (value % 90)))
        }
        4 => packet.timestamp = packet.timestamp.wrapping_add(value % 9000),
        5 => packet.ip.id = packet.ip.id.map(|id| id.wrapping_add(value as u16 % 50)),
        6 => packet.ip.id = packet.ip.id.map(|_| value as u16),
        7 => (packet.ip.tos, packet.ip.ttl) = (value as u8, (value >> 8) as u8),
        8 => (packet.padding, packet.extension) = (value & 1 != 0, value & 2 != 0),
        9 => packet.payload_type = value as u8 % 64,
        10 => packet.checksum = [Checksum::Absent, Checksum::Right][value as usize % 2],
        11 => packet.csrcs = vec![value; value as usize % 2],
        12 => packet.payload = vec![1; value as usize % 300],
        13 => packet.ip.id = packet.ip.id.map(|_| u16::MAX),
        14 => packet.ip.dont_fragment ^= packet.ip.id.is_some(),
        _ => {}
    }
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn any_mix_of_flows_and_changes_comes_back(
        version in prop::sample::select(&VERSIONS),
        max_cid in prop::sample::select(vec![0, 1, 15, 16, 16383]),
        bursts in vec((0..6usize, vec((0..50u8, any::<u32>()), 1..40)), 1..8),
    ) {
        let mut flows = every_profile();
        let mut packets = Vec::new();
        for (flow, changes) in bursts {
            for (what, value) in changes {
                flows[flow].advance(1);
                disturb(&mut flows[flow], what, value);
                packets.push(flows[flow].bytes());
            }
        }
        let mut channel = Decompressor::new(max_cid);
        for ((frame, packet), n) in compress(version, max_cid, &packets).iter().zip(packets).zip(0..) {
            prop_assert_eq!(decompress(&mut channel, frame, TICK * n), Ok(packet));
        }
    }

    #[test]
    fn anything_else_goes_uncompressed(
        packets in vec(vec(any::<u8>(), 1..60), 1..20),
    ) {
        let mut channel = Decompressor::new(MAX_LARGE_CID);
        for (frame, packet) in compress(Version::One, MAX_LARGE_CID, &packets).iter().zip(packets) {
            prop_assert_eq!(decompress(&mut channel, frame, TICK), Ok(packet));
        }
    }
}
