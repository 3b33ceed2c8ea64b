//! A sender of FEC-protected flows, written from RFC 6681 5 and 6.2 and not with the gateway's own code.

#![allow(dead_code, reason = "each test and benchmark uses only a part")]

use mbsrelay::__internal::wire::Ssrc;
use mbsrelay::__internal::wire::rtp::Header;
use raptor_code::SourceBlockEncoder;

pub const VIDEO_FLOW: u8 = 1;
pub const AUDIO_FLOW: u8 = 2;

/// One source block as it goes on the air.
pub struct Block {
    pub sources: Vec<Vec<u8>>,
    pub repairs: Vec<Vec<u8>>,
}

/// `packets` each have their flow. The repair packets hold about 1,200 octets each, and together
/// `percent` of the block's length.
pub fn protect(
    number: u16,
    packets: &[(u8, Vec<u8>)],
    symbol_size: usize,
    percent: usize,
) -> Block {
    let (mut block, mut sources) = (Vec::new(), Vec::new());
    for (flow, packet) in packets {
        let first_symbol = (block.len() / symbol_size) as u16;
        sources.push([&packet[..], &number.to_be_bytes(), &first_symbol.to_be_bytes()].concat());
        block.extend([&[*flow][..], &(packet.len() as u16).to_be_bytes(), packet].concat());
        block.resize(block.len().next_multiple_of(symbol_size), 0);
    }
    let (length, per_packet) = (block.len() / symbol_size, 1200_usize.div_ceil(symbol_size));
    let mut encoder = SourceBlockEncoder::new(&block, length).unwrap();
    let repair = |first: usize| {
        let id = [number, first as u16, length as u16].map(u16::to_be_bytes).concat();
        let symbols = (first..first + per_packet).flat_map(|id| encoder.fountain(id as u32));
        id.into_iter().chain(symbols).collect()
    };
    let repairs =
        (length..length + length * percent / 100).step_by(per_packet).map(repair).collect();
    Block { sources, repairs }
}

/// The same for video alone.
pub fn protect_video(
    number: u16,
    packets: &[Vec<u8>],
    symbol_size: usize,
    percent: usize,
) -> Block {
    let packets: Vec<_> = packets.iter().map(|packet| (VIDEO_FLOW, packet.clone())).collect();
    protect(number, &packets, symbol_size, percent)
}

/// Packets of about 1,200 octets, eight to a frame. At 200 a second that is 2 Mbit/s.
pub fn video(numbers: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    let packet = |number: u32| {
        let (sequence, timestamp) = (number as u16, number / 8 * 3600);
        let (mut packet, mut random) = (Vec::new(), fastrand::Rng::with_seed(number.into()));
        Header { marker: number % 8 == 7, payload_type: 98, sequence, timestamp, ssrc: Ssrc(9) }
            .write(&mut packet);
        packet.resize(random.usize(1150..1250), 0);
        random.fill(&mut packet[12..]);
        packet
    };
    numbers.map(packet).collect()
}
