//! Packets that arrive out of order. Not checked against another implementation.

use mbsrelay::__internal::rohc::{Decompressor, Error};

use super::*;
use crate::rohc::round_trip::{compress, steady};
use crate::rohc::{TICK, decompress};

/// Sends `header` for the next packet, but to the caller.
fn hold(s: &mut Script, header: &str) -> (Vec<u8>, Result<Vec<u8>, Error>) {
    s.packet.advance(1);
    (s.assemble(header), Ok(s.packet.bytes()))
}

#[test]
fn a_late_packet_is_delivered_and_does_not_bring_back_old_fields() {
    for is_ir in [false, true] {
        let control = Control { reorder_ratio: 2, ..Control::default() };
        let mut s = start(Packet::rtp(Ip::v6()), control);
        s.steady();
        let with_ttl = |sn: u8, ttl: u8| {
            format!("xfa 0 ccccccc 10100 k02000000a000000000 01001010 {ttl:08b} {sn:08b} {sn:08b}")
        };
        let (frame, packet) = hold(&mut s, &with_ttl(2, 64));
        let frame = if is_ir { ir(&s.packet, control) } else { frame };
        s.send(1, &with_ttl(3, 9), |p| p.ip.ttl = 9);
        s.steady();
        assert_eq!(s.feed(&frame), packet);
        // Only the newest reference reaches this far.
        s.send(8, "0 1100 ccc", |_| {});
    }
}

#[test]
fn a_packet_from_before_a_pause_is_read_after_it() {
    let mut s = v4();
    s.steady();
    let (frame, packet) = hold(&mut s, "0 0010 ccc");
    s.send(1, "1101 0000011 01101 1 ccccccc", |p| {
        (p.marker, p.timestamp) = (true, p.timestamp + 1600)
    });
    assert_eq!(s.feed(&frame), packet);
    s.steady();
}

#[test]
fn packets_later_than_the_ratio_allows_for_cost_nothing() {
    for checksum in [Checksum::Absent, Checksum::Right] {
        let packets = steady(Packet { checksum, ..Packet::rtp(Ip::v4(0)) }, 400);
        let frames = compress(Version::Two, 0, &packets);
        for delay in 1..8 {
            let mut order: Vec<usize> = (0..400).collect();
            order[10..].chunks_exact_mut(11).for_each(|run| run[..=delay].rotate_left(1));
            let mut channel = Decompressor::new(0);
            for (&n, time) in order.iter().zip(0..) {
                let packet = decompress(&mut channel, &frames[n], TICK * time);
                assert_eq!(packet.as_ref(), Ok(&packets[n]), "{checksum:?}, {n} late by {delay}");
            }
        }
    }
}

#[test]
fn a_sender_that_goes_back_is_followed() {
    for (back, stray) in [(3, 0), (40, 0), (5000, 0), (30, 30)] {
        let mut packet = Packet::rtp(Ip::v4(0));
        let mut packets = steady(packet.clone(), 10);
        packet.advance(10 + stray);
        packets.push(packet.bytes());
        packet.sequence = packet.sequence.wrapping_sub(back);
        packet.timestamp = packet.timestamp.wrapping_sub(160 * u32::from(back));
        packet.ip.ttl = 9;
        packets.extend(steady(packet, 20));
        let mut channel = Decompressor::new(0);
        for ((frame, packet), n) in compress(Version::Two, 0, &packets).iter().zip(packets).zip(0..)
        {
            assert_eq!(decompress(&mut channel, frame, TICK * n), Ok(packet), "{back}, {n}");
        }
    }
}
