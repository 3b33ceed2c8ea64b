//! Telling the versions apart where their static chains are the same: under one IPv4 header.

use super::*;
use crate::rohc::VERSIONS;
use crate::rohc::loss::Dice;
use crate::rohc::script::{NBO, RND};

/// Half of the values are zero or small, as those make the layouts most alike.
fn any_packet(is_rtp: bool, checksum: Checksum, dice: &mut Dice) -> Packet {
    let mut any = |limit| match dice.below(4) {
        0 => 0,
        1 => dice.below(8),
        _ => dice.below(limit),
    };
    let mut word = || (any(256) << 8 | any(256)) as u16;
    let (id, sequence, port) = (word(), word(), word());
    let (tos, ttl, dont_fragment) = (any(256) as u8, 1 + any(255) as u8, any(2) == 1);
    let ip = Ip { tos, ttl, dont_fragment, ..Ip::v4(id) };
    let (timestamp, payload_type) = (any(u32::MAX), any(128) as u8);
    let payload = (0..12).map(|_| any(256) as u8).collect();
    Packet { is_rtp, checksum, sequence, port, timestamp, payload_type, payload, ..Packet::rtp(ip) }
}

fn any_ir(version: Version, s: &mut Script, dice: &mut Dice) -> Vec<u8> {
    s.id_flags = [NBO, RND, 0][dice.below(3) as usize];
    let behavior = dice.below(if s.packet.ip.id == Some(0) { 4 } else { 3 }) as u8;
    match version {
        Version::One => s.chains(0xfd),
        Version::Two => {
            ir(&s.packet, Control { reorder_ratio: dice.below(4) as u8, ..behaving(behavior) })
        }
    }
}

/// How many of 2,000 random IRs give another packet than their own, each on a new channel or all
/// on one whose first IR is of IPv6.
fn misread(version: Version, is_rtp: bool, checksum: Checksum, has_history: bool) -> usize {
    let mut dice = Dice(6);
    let mut s = match version {
        Version::One => Script::start(Packet::rtp(Ip::v6()), NBO),
        Version::Two => v6(),
    };
    let is_misread = |_: &u32| {
        if !has_history {
            s = Script::new(version, s.packet.clone());
        }
        s.packet = any_packet(is_rtp, checksum, &mut dice);
        let frame = any_ir(version, &mut s, &mut dice);
        s.feed(&frame).unwrap() != s.packet.bytes()
    };
    (0..2000).filter(is_misread).count()
}

#[test]
fn a_checksum_or_the_channels_history_tells_every_random_ir() {
    for version in VERSIONS {
        for is_rtp in [true, false] {
            assert_eq!(misread(version, is_rtp, Checksum::Right, false), 0, "{version:?}");
            assert_eq!(misread(version, is_rtp, Checksum::Absent, true), 0, "{version:?}");
        }
    }
}

#[test]
fn with_neither_only_version_2_udp_is_ever_mistaken() {
    for checksum in [Checksum::Absent, Checksum::Wrong] {
        assert_eq!(misread(Version::One, true, checksum, false), 0);
        assert_eq!(misread(Version::Two, true, checksum, false), 0);
    }
    assert_eq!(misread(Version::One, false, Checksum::Absent, false), 0);
    // These are valid and usual IRs of version 1 as well, octet for octet.
    let count = misread(Version::Two, false, Checksum::Absent, false);
    println!("{count} of 2000 mistaken");
    assert!(count < 160);
}

#[test]
fn the_next_packet_sets_right_an_ir_that_could_be_either() {
    let ip = Ip { tos: 0xb8, ..Ip::v4(0x1020) };
    let mut s = Script::new(Version::Two, Packet { sequence: 5, ..Packet::udp(ip) });
    let packet = s.feed(&ir(&s.packet, Control::default())).unwrap();
    assert_ne!(packet, s.packet.bytes());
    assert!(packet.ends_with(&s.packet.payload) && packet.len() == s.packet.bytes().len());
    (0..20).for_each(|_| s.steady());
}

#[test]
fn a_cid_goes_from_one_version_to_the_other_and_back() {
    for packet in [Packet::rtp(Ip::v4(0x1234)), Packet::udp(Ip::v4(0x1234)), Packet::rtp(Ip::v6())]
    {
        let mut s = Script::start(packet, NBO);
        for version in [Version::Two, Version::One, Version::Two] {
            (0..5).for_each(|_| s.steady());
            s.version = version;
            let frame = if version == Version::Two {
                ir(&s.packet, <_>::default())
            } else {
                s.chains(0xfd)
            };
            assert_eq!(s.feed(&frame), Ok(s.packet.bytes()));
        }
        s.steady();
    }
}

#[test]
fn a_damaged_ir_is_not_taken_for_the_other_version() {
    let mut dice = Dice(6);
    let payload = vec![0; 12];
    let packet = Packet { checksum: Checksum::Right, payload, ..Packet::rtp(Ip::v4(0x1000)) };
    let mut s = start(packet, Control::default());
    for _ in 0..20 {
        s.packet.advance(1);
        s.packet.timestamp = dice.below(1 << 16) << 16;
        let mut frame = ir(&s.packet, Control::default());
        assert_eq!(s.feed(&frame), Ok(s.packet.bytes()));
        // One of these is the CRC of the other layout.
        for _ in 0..255 {
            frame[2] = frame[2].wrapping_add(1);
            assert!(s.feed(&frame).is_err());
        }
    }
}
