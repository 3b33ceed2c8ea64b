use std::net::SocketAddr;

use proptest::prelude::*;

use super::*;
use crate::wire::testing::seeded;

fn endpoints(ipv6: bool) -> (SocketAddr, SocketAddr) {
    let [source, destination] = if ipv6 {
        ["[2001:db8::1]:40000", "[ff3e::4d01]:46000"]
    } else {
        ["192.0.2.1:40000", "239.77.1.10:46000"]
    };
    (source.parse().unwrap(), destination.parse().unwrap())
}

fn udp_packet(ipv6: bool, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = endpoints(ipv6);
    let mut packet = Vec::new();
    ip::write_udp(source, destination, payload, &mut packet).unwrap();
    packet
}

fn fragment(ipv6: bool, id: u16, offset: usize, more: bool, data: &[u8]) -> Vec<u8> {
    let mut packet = udp_packet(ipv6, b"");
    let offset = offset as u16;
    if ipv6 {
        packet[4..6].copy_from_slice(&(8 + data.len() as u16).to_be_bytes());
        packet[6] = 44;
        packet.splice(
            40..,
            [0x1100, offset | u16::from(more), 0, id].into_iter().flat_map(u16::to_be_bytes),
        );
    } else {
        let words = [20 + data.len() as u16, id, (offset / 8) | (u16::from(more) << 13)];
        packet.splice(2..8, words.into_iter().flat_map(u16::to_be_bytes));
        packet.truncate(20);
    }
    [&packet, data].concat()
}

fn split(ipv6: bool, id: u16, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let datagram = udp_packet(ipv6, payload).split_off(if ipv6 { 40 } else { 20 });
    let pieces = datagram.chunks(size).zip((0..).step_by(size));
    pieces
        .map(|(data, offset)| fragment(ipv6, id, offset, offset + size < datagram.len(), data))
        .collect()
}

fn push(reassembler: &mut Reassembler, packet: &[u8], now: Duration) -> Result<Vec<u8>, Skipped> {
    reassembler.push(packet, now).map(|transport| match transport {
        UpperLayer::Udp(udp) => {
            assert_eq!((udp.source, udp.destination), endpoints(udp.source.is_ipv6()));
            udp.payload.to_vec()
        }
        UpperLayer::Tcp(_) => panic!("only UDP was sent"),
    })
}

#[test]
fn a_contradiction_abandons_the_packet() {
    for ipv6 in [false, true] {
        for (offset, more, data) in [
            (16, true, &[2; 16][..]),
            (8, true, &[1; 16]),
            (8, false, &[1; 8]),
            (32, true, &[1; 7]),
            (32, true, &[]),
            (65_528, false, &[1; 8]),
        ] {
            let mut reassembler = Reassembler::default();
            assert_eq!(
                reassembler.push(&fragment(ipv6, 1, 16, true, &[1; 16]), Duration::ZERO),
                Err(Skipped::Held)
            );
            let bad = fragment(ipv6, 1, offset, more, data);
            assert_eq!(reassembler.push(&bad, Duration::ZERO), Err(Skipped::BadFragment));
            reassembler.abandon_all();
            assert_eq!(reassembler.abandoned(), 1);
        }
    }
}

#[test]
fn a_cut_fragment_is_not_held() {
    let first = &split(false, 1, &[7; 24], 16)[0];
    assert_eq!(Reassembler::default().push(&first[..28], Duration::ZERO), Err(Skipped::Truncated));
}

#[test]
fn fragments_expire_whichever_way_time_moves() {
    let (pieces, start, beyond) =
        (split(false, 1, &[7; 24], 16), 10 * MAX_AGE, MAX_AGE + Duration::from_nanos(1));
    for (then, joined) in [
        (start + MAX_AGE, true),
        (start - MAX_AGE, true),
        (start + beyond, false),
        (start - beyond, false),
    ] {
        let mut reassembler = Reassembler::default();
        assert_eq!(push(&mut reassembler, &pieces[0], start), Err(Skipped::Held));
        assert_eq!(push(&mut reassembler, &pieces[1], then).is_ok(), joined);
        assert_eq!(reassembler.abandoned(), u64::from(!joined));
    }
}

#[test]
fn a_flood_is_bounded_in_count_and_bytes_and_spares_newer_packets() {
    for (offset, room) in [(8, MAX_PACKETS), (64_000, MAX_BYTES / 64_008)] {
        let mut reassembler = Reassembler::default();
        for id in 0..1000 {
            assert_eq!(
                reassembler.push(&fragment(true, id, offset, true, &[0; 8]), Duration::ZERO),
                Err(Skipped::Held)
            );
        }
        assert_eq!(reassembler.abandoned(), 1000 - room as u64);
        let pieces = split(true, 1000, &[7; 65_000], 1232);
        let results: Vec<_> =
            pieces.iter().flat_map(|piece| push(&mut reassembler, piece, Duration::ZERO)).collect();
        assert_eq!(results, [vec![7; 65_000]]);
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn interleaved_and_repeated_fragments_join_in_any_order(
        (payloads, pieces) in (any::<bool>(), 1..5usize, prop::array::uniform3(prop::collection::vec(any::<u8>(), 33..99)))
            .prop_flat_map(|(ipv6, units, payloads)| {
                let repeat_first = |pieces: Vec<Vec<u8>>| [&pieces[..1], &pieces].concat();
                let pieces = payloads.iter().zip(0..).flat_map(|(payload, id)| repeat_first(split(ipv6, id, payload, 8 * units)));
                (Just(payloads.to_vec()), Just(pieces.collect::<Vec<_>>()).prop_shuffle())
            }),
    ) {
        let mut reassembler = Reassembler::default();
        let joined: Vec<_> = pieces.iter().flat_map(|piece| push(&mut reassembler, piece, Duration::ZERO)).collect();
        prop_assert!(joined.len() == 3 && payloads.iter().all(|payload| joined.contains(payload)));
        prop_assert_eq!(reassembler.abandoned(), 0);
    }

    #[test]
    fn a_joined_packet_never_has_a_hole(
        ipv6: bool,
        pieces in prop::collection::vec((0..4usize, any::<bool>(), prop_oneof![Just(8usize), Just(16), 0..20usize]), 0..200),
    ) {
        let datagram = udp_packet(ipv6, &[0xee; 16]).split_off(if ipv6 { 40 } else { 20 });
        let (source, mut reassembler) = ([datagram, vec![0xee; 40]].concat(), Reassembler::default());
        for (unit, more, length) in pieces {
            let piece = fragment(ipv6, 1, 8 * unit, more, &source[8 * unit..][..length]);
            if let Ok(payload) = push(&mut reassembler, &piece, Duration::ZERO) {
                prop_assert_eq!(payload, [0xee; 16]);
            }
        }
    }
}
