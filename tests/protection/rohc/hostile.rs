//! Frames that no compressor would send.

use std::time::Duration;

use mbsrelay::__internal::rohc::{Decompressor, Error, Version};
use proptest::collection::vec;
use proptest::prelude::*;

use super::packets::{Checksum, Ip, Packet, crc};
use super::script::{NBO, Script};
use super::{TICK, decompress, v2};

fn any_flow() -> impl Strategy<Value = u8> {
    0..32u8
}

fn any_time() -> impl Strategy<Value = Duration> {
    prop_oneof![Just(Duration::MAX), Just(TICK), any::<Duration>()]
}

fn start(flow: u8) -> Script {
    let ip = if flow & 1 == 0 { Ip::v4(5) } else { Ip::v6() };
    let outer = (flow & 2 != 0).then(|| Ip::v4(9));
    let checksum = if flow & 4 == 0 { Checksum::Absent } else { Checksum::Right };
    let packet = Packet { outer, checksum, is_rtp: flow & 8 == 0, ..Packet::rtp(ip) };
    let mut script = match flow & 16 {
        0 => Script::start(packet, NBO),
        // Only under IPv6 does a tunnel need no irregular chain.
        _ => v2::start(
            Packet { outer: packet.outer.as_ref().map(|_| Ip::v6()), ..packet },
            <_>::default(),
        ),
    };
    (0..2).for_each(|_| script.steady());
    script
}

fn ir(script: &Script) -> Vec<u8> {
    match script.version {
        Version::One => script.chains(0xfd),
        Version::Two => v2::ir(&script.packet, <_>::default()),
    }
}

fn refresh_and_go_on(script: &mut Script) {
    assert_eq!(script.feed(&ir(script)), Ok(script.packet.bytes()));
    script.steady();
}

/// Noise, often behind the start of one of the longer formats, and rich in small values.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let starts = vec![
        vec![],
        vec![0xc1, 0x03, 0x80, 0xcb],
        vec![0xc3, 0x80, 0xcb],
        vec![0xf8, 1],
        vec![0xfa],
        vec![0xfa, 0, 0x60, 0x80],
        vec![0xfb, 0, 0],
    ];
    let octets = vec(prop_oneof![any::<u8>(), 0..3u8], 0..90);
    (prop::sample::select(starts), octets).prop_map(|(start, rest)| [start, rest].concat())
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn an_ir_restores_the_flow_after_any_noise(flow in any_flow(), frames in vec(noise(), 1..30)) {
        let mut script = start(flow);
        frames.iter().for_each(|frame| _ = script.feed(frame));
        refresh_and_go_on(&mut script);
    }

    #[test]
    fn a_refused_frame_does_not_disturb_the_next_packet(flow in any_flow(), frame in noise()) {
        let mut script = start(flow);
        match script.feed(&frame) {
            Ok(_) | Err(Error::Unconfirmed | Error::UnsupportedProfile(_)) => {}
            Err(_) => script.steady(),
        }
    }

    #[test]
    fn any_clock_and_cid_limit_will_do(
        flow in any_flow(),
        max_cid in prop_oneof![0..20u16, any::<u16>()],
        frames in vec((noise(), any_time()), 1..20),
    ) {
        let mut channel = Decompressor::new(max_cid);
        let opening = start(flow).frames.into_iter().zip((0..).map(|n| TICK * n));
        for (frame, now) in opening.chain(frames) {
            if let Ok(packet) = decompress(&mut channel, &frame, now) {
                prop_assert!(packet.len() <= 65535);
            }
        }
    }

    /// The CRC is made right for every length of header, so that altered chains are taken.
    #[test]
    fn altered_chains_with_a_good_crc_are_survived(
        flow in any_flow(),
        edits in vec((3..120usize, any::<u8>()), 1..4),
        after in vec(noise(), 4),
    ) {
        let mut script = start(flow);
        let mut frame = ir(&script);
        frame.resize(120, 0);
        edits.into_iter().for_each(|(at, octet)| frame[at] = octet);
        let _ = (20..120).find(|&length| {
            frame[2] = 0;
            frame[2] = crc(8, &frame[..length]);
            script.feed(&frame) != Err(Error::Crc)
        });
        after.iter().for_each(|frame| _ = script.feed(frame));
        script.rtp_tail = "00 07 80a0 00";
        refresh_and_go_on(&mut script);
    }
}

#[test]
fn a_cut_ir_is_refused_at_every_length() {
    let mut script = start(3);
    let frame = script.chains(0xfd);
    for length in 1..frame.len() - script.packet.payload.len() {
        assert_eq!(script.feed(&frame[..length]), Err(Error::Truncated));
    }
    script.steady();
}

#[test]
fn a_packet_too_long_for_ip_is_refused() {
    let frame = [vec![0x18], vec![0; 65535]].concat();
    assert_eq!(start(0).feed(&frame), Err(Error::Malformed("packet length")));
}

#[test]
fn old_list_items_make_way_for_new_ones() {
    let mut script = start(1);
    for index in 0..128u8 {
        // One 1 KiB destination options header under each index.
        let mut frame = vec![0xf8, 2, 0, 0, 64, 0x31, index, 0x80 | index, 60, 127];
        frame.resize(frame.len() + 1022 + 4, 0);
        frame[2] = crc(8, &frame);
        frame.push(1);
        assert_eq!(script.feed(&frame).map(|packet| packet.len()), Ok(40 + 1024 + 8 + 1));
    }
}

#[test]
fn a_channel_forgets_the_longest_silent_of_too_many_flows() {
    use mbsrelay::__internal::rohc::{Compressor, MAX_LARGE_CID};

    let mut compressor = Compressor::new(MAX_LARGE_CID, 100_000 * TICK);
    let (mut channel, mut frame) = (Decompressor::new(MAX_LARGE_CID), Vec::new());
    let mut send = |port: u16, sequence: u16| {
        let (from, to) = (([192, 0, 2, 1], 9).into(), ([239, 0, 0, 1], 1 + port).into());
        let mut packet = Vec::new();
        mbsrelay::__internal::wire::ip::write_udp(
            from,
            to,
            &crate::air::rtp(1, sequence),
            &mut packet,
        )
        .unwrap();
        compressor.compress(&packet, TICK * port.into(), &mut frame);
        decompress(&mut channel, &frame, TICK * port.into()).map(|out| out == packet)
    };
    for port in 0..=2048 {
        (0..8).for_each(|sequence| assert_eq!(send(port, sequence), Ok(true)));
    }
    assert_eq!([send(0, 8), send(1, 8)], [Err(Error::NoContext), Ok(true)]);
}
