//! Rules of version 1 that are easily missed, with model-written packets.

use mbsrelay::__internal::rohc::{Error, Version};

use super::packets::{Checksum, Ip, Packet};
use super::round_trip::{compress, steady};
use super::script::{NBO, Script};

/// RFC 3095 5.7.7.
#[test]
fn an_ir_without_a_payload_sets_the_context_and_gives_no_packet() {
    for first in [0xfd, 0xf8] {
        let mut s = Script::start(Packet::rtp(Ip::v4(0)), NBO);
        s.packet.advance(500);
        let payload = std::mem::take(&mut s.packet.payload);
        assert_eq!(s.feed(&s.chains(first)), Err(Error::NoPacket));
        s.packet.payload = payload;
        s.steady();
        // Unless the checksum shows that there was such a packet.
        (s.packet.payload, s.packet.checksum) = (Vec::new(), Checksum::Right);
        s.refresh(first);
    }
    let empty = Packet { payload: Vec::new(), ..Packet::rtp(Ip::v4(0)) };
    assert_eq!(compress(Version::One, 0, &[empty.bytes()])[0][..2], [0xfc, 0]);
}

#[test]
fn a_third_ip_header_is_refused_by_name() {
    let frame = crate::hex(&format!("fd0100 {}", "4004 c0000201 ef4d010a ".repeat(3)));
    let result = Script::start(Packet::rtp(Ip::v6()), NBO).feed(&frame);
    assert_eq!(result, Err(Error::Unsupported("a third IP header")));
}

/// RFC 3095 5.8.2.1 d.
#[test]
fn a_list_without_a_generation_is_for_its_own_packet() {
    let mut s = Script::start(Packet::rtp(Ip::v6()), NBO);
    let with_list = |s: &mut Script, csrc: u32| {
        let next = (s.packet.sequence + 1) & 63;
        let list = format!("00 0 0 0001 x80 x{csrc:08x}");
        let header = format!("110 {next:06b} 0 {next:06b} 1 ccccccc 11 001001 01 000100 {list}");
        s.send(1, &header, |p| p.csrcs = vec![csrc]);
    };
    for csrc in 0..24 {
        (0..=csrc % 3).for_each(|_| with_list(&mut s, csrc));
        s.packet.csrcs.clear();
        s.steady();
    }
    // A sender that means it to last is followed too.
    with_list(&mut s, 7);
    (0..3).for_each(|_| s.steady());
}

/// RFC 3095 4.5.4 and 5.3.2.2.4.
#[test]
fn a_wrap_of_the_sequence_bits_is_repaired_under_a_timer_based_timestamp() {
    let mut s = Script::start(Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v6()) }, NBO);
    s.rtp_tail = "00 07 80a0 14";
    s.refresh(0xf8);
    s.steady();
    s.wait(64);
    s.send(65, "10 000010 0 0010 ccc", |_| {});
}

/// RFC 4815 4.4.3, and RFC 5225 6.6.8.
#[test]
fn the_compressor_sends_unscaled_timestamps_after_a_wrap() {
    let packet = Packet { timestamp: 0u32.wrapping_sub(160 * 10 + 1), ..Packet::rtp(Ip::v6()) };
    for version in [Version::One, Version::Two] {
        let frames = compress(version, 0, &steady(packet.clone(), 16));
        let is_type_0: Vec<_> = frames[9..15].iter().map(|frame| frame[0] < 0x80).collect();
        assert_eq!(is_type_0, [true, false, false, false, false, true]);
    }
}

/// RFC 3095 5.11.1.
#[test]
fn the_compressor_starts_each_udp_flow_at_a_number_of_its_own() {
    let first_number = |port| {
        let packet = Packet { port, ..Packet::udp(Ip::v4(0)) };
        let frame = compress(Version::One, 0, &[packet.bytes()]).remove(0);
        frame[frame.len() - packet.payload.len() - 2..][..2].to_vec()
    };
    assert_ne!(first_number(1), first_number(2));
}
