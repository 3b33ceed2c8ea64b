//! Lists, extension headers and tunnels. Not checked against another implementation.

use mbsrelay::__internal::rohc::Error;

use super::*;

const DEFAULTS: &str = "00000000a000000000";

#[test]
fn csrcs_are_remembered_by_index_even_across_a_dynamic_chain() {
    let packet = Packet { csrcs: vec![0xa, 0xb, 0xc], ..Packet::rtp(Ip::v6()) };
    let tail = "03 89a0 0000000a 0000000b 0000000c";
    let mut s = start(packet, Control { indicators: 4, tail, ..Control::default() });
    s.steady();
    s.packet.csrcs.clear();
    repair(&mut s, Control::default(), DEFAULTS);
    let lists: [(&str, &[u32]); 4] = [
        ("000 0 0010 0010 0000", &[0xc, 0xa]),
        ("000 1 0011 x01 x8f x02 x0000000d", &[0xb, 0xd, 0xc]),
        ("000 1 0010 x0f x81 x0000000e", &[0xd, 0xe]),
        ("000 0 0000", &[]),
    ];
    for (list, csrcs) in lists {
        let next = (s.packet.sequence + 1) & 0x7f;
        let header = format!("xfa 0 ccccccc 01100 k{DEFAULTS} x80 {next:08b} {next:08b} {list}");
        s.send(1, &header, |p| p.csrcs = csrcs.to_vec());
        s.steady();
    }
}

#[test]
fn extension_headers_are_split_between_the_chains() {
    let with = |extensions: &[(u8, u8)]| Ip { extensions: extensions.into(), ..Ip::v6() };
    let inner = Packet::rtp(with(&[(0, 1), (60, 2), (43, 3), (60, 4)]));
    let mut s = start(Packet { outer: Some(with(&[(60, 5)])), ..inner }, Control::default());
    s.steady();
    (s.packet.ip.extensions[3].1, s.packet.outer) = (9, Some(with(&[(60, 8)])));
    repair(&mut s, Control::default(), DEFAULTS);
    s.steady();
}

#[test]
fn the_irregular_chain_has_the_outer_header_first() {
    let inner = Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v4(2)) };
    let mut s = start(Packet { outer: Some(Ip::v4(1)), ..inner }, behaving(RANDOM));
    let set = |p: &mut Packet, tos, ttl| {
        (p.outer, p.ip.id) = (Some(Ip { tos, ttl, ..Ip::v4(0xaaaa) }), Some(0xbbbb));
    };
    s.send(1, "0 0001 ccc xaaaa xbbbb", |p| set(p, 0, 64));
    let header = format!("xfa 0 ccccccc 10100 k{DEFAULTS}0202 1 00 0 10 00 x02 x02");
    s.send(1, &format!("{header} xaaaa xb8 x05 xbbbb"), |p| set(p, 0xb8, 5));
    s.send(1, "0 0011 ccc xaaaa xbbbb", |p| set(p, 0xb8, 5));

    let tunnelled = Packet { outer: Some(Ip::v6()), ..Packet::udp(Ip::v4(0x1000)) };
    let mut s = start(tunnelled, behaving(SEQUENTIAL));
    s.send(1, "xfa 0 ccccccc 100 00 k00100100 1 0 00 0000 x01 x00 x20 x07", |p| {
        p.outer = Some(Ip { tos: 0x20, ttl: 7, ..Ip::v6() });
    });
    s.steady();
}

#[test]
fn co_repair_turns_the_checksum_on_and_off_and_restores_the_default_stride() {
    let control = Control { indicators: 3, tail: "ff00000140 14", ..Control::default() };
    let mut s = start(Packet::rtp(Ip::v6()), control);
    s.send(1, "0 0001 ccc", |p| p.timestamp += 160);
    for checksum in [Checksum::Right, Checksum::Absent] {
        s.packet.advance(300);
        s.packet.checksum = checksum;
        repair(&mut s, Control::default(), DEFAULTS);
        (0..3).for_each(|_| s.steady());
    }
}

#[test]
fn names_the_headers_that_it_leaves_out() {
    let tunnel = Error::Unsupported("AH, ESP, GRE or minimal encapsulation");
    let too_long = Error::Unsupported("such a long chain of extension headers");
    let (v4, v6) = ("c0000201 ef4d010a", "00".repeat(32));
    for (chain, error) in [
        (format!("40 33 {v4}"), tunnel),
        (format!("00 2f {v4}"), tunnel),
        (format!("00 37 {v4}"), tunnel),
        (format!("00 04 {v4} 00 04 {v4} 40 11 {v4}"), Error::Unsupported("a third IP header")),
        (format!("c0 3c {v6} 3cff 11ff"), too_long),
        (format!("c0 3c {v6} {}", "3c00".repeat(16)), too_long),
        (format!("c0 06 {v6}"), Error::Malformed("protocol of the static chain")),
    ] {
        let mut s = super::v4();
        assert_eq!(s.feed(&ir_of(&s.packet, &hex(&chain))), Err(error), "{chain}");
        s.steady();
    }
}

#[test]
fn a_cut_ir_is_refused_at_every_length() {
    let tunnelled = Packet { outer: Some(Ip::v4(1)), ..Packet::rtp(Ip::v6()) };
    for packet in [tunnelled, Packet::rtp(Ip::v4(0x1000))] {
        let (frame, mut s) = (ir(&packet, Control::default()), v4());
        for length in 1..frame.len() - packet.payload.len() {
            assert_eq!(s.feed(&frame[..length]), Err(Error::Truncated));
        }
    }
}
