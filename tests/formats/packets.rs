//! Link layers, IP, UDP and TCP.

use etherparse::PacketBuilder;
use mbsrelay::__internal::capture::{Frame, Payload, network_layer};
use mbsrelay::__internal::wire::ip::{self, Checksum, Packet, Tcp, Udp, Unreadable, Unwritable};
use proptest::prelude::*;

use crate::support::{endpoints, mutated, octets, seeded, udp_packet};

fn payload_of(link_type: u32, data: &[u8]) -> Payload<'_> {
    network_layer(&Frame {
        time: None,
        link_type,
        interface: 0,
        data,
        original_length: data.len() as u32,
    })
}

/// Headers of every link type that lead to an IP packet.
fn link_headers(ipv6: bool) -> Vec<(u32, Vec<u8>)> {
    let (ether_type, family) = if ipv6 { ("86dd", "18") } else { ("0800", "02") };
    let addresses = "01005e4d010a 020000000001";
    [
        (0, format!("{family}000000")),
        (0, format!("000000{family}")),
        (108, format!("000000{family}")),
        (1, format!("{addresses} {ether_type}")),
        (1, format!("{addresses} 88a8 0001 9100 0002 8100 0003 {ether_type}")),
        (113, format!("0002 0001 0006 0200000000010000 {ether_type}")),
        (113, format!("0002 0001 0006 0200000000010000 8100 0003 {ether_type}")),
        (276, format!("{ether_type} 0000 00000002 0001 02 06 0200000000010000")),
        (101, String::new()),
        (if ipv6 { 229 } else { 228 }, String::new()),
    ]
    .map(|(link_type, header)| (link_type, octets(&header)))
    .into()
}

fn udp(ipv6: bool, payload: &[u8], truncated: bool) -> Result<Packet<'_>, Unreadable> {
    let (source, destination) = endpoints(ipv6);
    Ok(Packet::Udp(Udp { source, destination, payload, truncated }))
}

fn with_options(payload: &[u8]) -> Vec<u8> {
    let mut packet = udp_packet(false, payload);
    packet.splice(20..20, octets("94040000"));
    (packet[0], packet[3]) = (0x46, packet[3] + 4);
    packet
}

/// Hop-by-hop, routing, an atomic fragment, authentication and destination options.
fn with_extensions(payload: &[u8]) -> Vec<u8> {
    let chain = "2b00010400000000 2c00fd0000000000 3300000000000007 3c0100000000000100000001 1100010400000000";
    let mut packet = udp_packet(true, payload);
    packet.splice(40..40, octets(chain));
    (packet[5], packet[6]) = (packet[5] + 44, 0);
    packet
}

#[test]
fn every_link_type_gives_its_ip_packet_without_padding() {
    for ipv6 in [false, true] {
        let packet = udp_packet(ipv6, b"voice");
        for (link_type, header) in link_headers(ipv6) {
            let frame = [&header[..], &packet, &[0; 9]].concat();
            assert_eq!(payload_of(link_type, &frame), Payload::Ip(&packet), "{link_type}");
            for cut in 0..=header.len() {
                assert_eq!(payload_of(link_type, &frame[..cut]), Payload::Other);
            }
        }
    }
}

#[test]
fn frames_without_ip_are_told_apart() {
    let ethernet = |rest| [vec![2; 12], octets(rest)].concat();
    assert_eq!(payload_of(1, &ethernet("8100 0001 22f1 fd01")), Payload::Rohc(&[0xfd, 1]));
    assert_eq!(payload_of(1, &ethernet("0806 4500")), Payload::Other);
    assert_eq!(payload_of(101, &[0xfd, 1]), Payload::Other);
    assert_eq!(payload_of(105, &[0x45]), Payload::UnsupportedLink(105));
}

#[test]
fn options_and_extension_headers_are_skipped() {
    for (ipv6, packet) in [(false, with_options(b"voice")), (true, with_extensions(b"voice"))] {
        assert_eq!(ip::parse(&packet), udp(ipv6, b"voice", false));
        assert_eq!(ip::udp_checksum(&packet), Some(Checksum::Right));
    }
}

#[test]
fn a_cut_datagram_is_never_taken_as_whole() {
    for (ipv6, packet) in [(false, with_options(b"voice")), (true, with_extensions(b"voice"))] {
        let headers = packet.len() - 5;
        for cut in 0..packet.len() {
            let expected = packet
                .get(headers..cut)
                .map_or(Err(Unreadable::Truncated), |start| udp(ipv6, start, true));
            assert_eq!(ip::parse(&packet[..cut]), expected, "cut at {cut}");
            assert_eq!(ip::udp_checksum(&packet[..cut]), None);
        }
    }
}

#[test]
fn stated_lengths_and_protocol_decide() {
    for (at, value, expected) in [
        (25, 10, udp(false, b"vo", false)),
        (25, 7, Err(Unreadable::Malformed)),
        (25, 14, Err(Unreadable::Malformed)),
        (3, 19, Err(Unreadable::Malformed)),
        (3, 0, udp(false, b"voice", false)),
        (0, 0x44, Err(Unreadable::Malformed)),
        (9, 1, Ok(Packet::Other)),
        (26, 0x55, udp(false, b"voice", false)),
    ] {
        let mut packet = udp_packet(false, b"voice");
        packet[at] = value;
        assert_eq!(ip::parse(&packet), expected, "octet {at} = {value}");
    }
}

#[test]
fn tcp_segments_give_their_flags_and_payload() {
    let (source, destination) = endpoints(false);
    for [syn, fin, rst] in [[true, false, false], [false, true, false], [false, false, true]] {
        let mut header = etherparse::TcpHeader::new(40_000, 46_000, 0x0102_0304, 9);
        (header.syn, header.fin, header.rst) = (syn, fin, rst);
        header.set_options_raw(&[1; 8]).unwrap();
        let mut packet = Vec::new();
        PacketBuilder::ipv4([192, 0, 2, 1], [239, 77, 1, 10], 1)
            .tcp_header(header)
            .write(&mut packet, b"SIP")
            .unwrap();
        let segment =
            Tcp { source, destination, sequence: 0x0102_0304, syn, fin, rst, payload: b"SIP" };
        assert_eq!(ip::parse(&packet), Ok(Packet::Tcp(segment)));
    }
}

#[test]
fn impossible_datagrams_are_refused_and_leave_nothing() {
    let mut out = vec![7];
    assert_eq!(
        ip::write_udp(endpoints(false).0, endpoints(true).1, b"", &mut out),
        Err(Unwritable::MixedVersions)
    );
    for (ipv6, most) in [(false, 65_507), (true, 65_527)] {
        let ((source, destination), payload) = (endpoints(ipv6), vec![1; most + 1]);
        assert_eq!(
            ip::write_udp(source, destination, &payload, &mut out),
            Err(Unwritable::TooLong)
        );
        assert_eq!(ip::parse(&udp_packet(ipv6, &payload[1..])), udp(ipv6, &payload[1..], false));
    }
    assert_eq!(out, [7]);
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn written_datagrams_read_back_and_verify(ipv6: bool, payload in prop::collection::vec(any::<u8>(), 1..40)) {
        let mut packet = udp_packet(ipv6, &payload);
        prop_assert_eq!(ip::parse(&packet), udp(ipv6, &payload, false));
        prop_assert_eq!(ip::udp_checksum(&packet), Some(Checksum::Right));
        let start = packet.len() - payload.len();
        packet[start] ^= 1;
        prop_assert_eq!(ip::udp_checksum(&packet), Some(Checksum::Wrong));
        packet[start - 2..start].fill(0);
        prop_assert_eq!(ip::udp_checksum(&packet), Some(Checksum::Absent));
    }

    #[test]
    fn only_a_whole_datagram_has_a_checksum_however_damaged(
        bytes in mutated(vec![with_options(&[0x50; 20]), with_extensions(&[0x50; 20])]),
    ) {
        let is_whole = matches!(ip::parse(&bytes), Ok(Packet::Udp(Udp { truncated: false, .. })));
        prop_assert_eq!(ip::udp_checksum(&bytes).is_some(), is_whole);
        for link_type in [0, 1, 101, 113, 276] {
            prop_assert!(!matches!(payload_of(link_type, &bytes), Payload::UnsupportedLink(_)));
        }
    }
}
