//! Version 2, with model-written packets assembled from the notation of RFC 5225 6.8.2.4.
//!
//! NOT CHECKED AGAINST ANOTHER IMPLEMENTATION: the captures have only IRs in the RTP profile, and
//! only IR, co_repair and pt_0_crc3 in the UDP profile.
//!
//! Every flow starts at MSN 0x1000 and scaled timestamp 0x1000. An IPv4 ID that starts at 0x1000
//! therefore has the offset 0.

mod chains;
mod formats;
mod late;
mod versions;

use mbsrelay::__internal::rohc::Version;

use super::packets::{Checksum, Ip, Packet, crc};
use super::script::Script;
use crate::hex;

const SEQUENTIAL: u8 = 0;
const SWAPPED: u8 = 1;
const RANDOM: u8 = 2;
const ZERO: u8 = 3;

/// What the chains hold besides the packet's fields.
#[derive(Clone, Copy, Default)]
pub struct Control {
    /// Of the inner header. An outer one's is random.
    behavior: u8,
    reorder_ratio: u8,
    /// list_present, tss_indicator and tis_indicator, and what they announce.
    indicators: u8,
    tail: &'static str,
}

fn ips(packet: &Packet) -> impl Iterator<Item = (&Ip, bool)> {
    packet.outer.iter().map(|ip| (ip, false)).chain([(&packet.ip, true)])
}

fn static_chain(packet: &Packet) -> Vec<u8> {
    let mut chain = Vec::new();
    for (ip, is_innermost) in ips(packet) {
        let tunnelled = if packet.ip.id.is_some() { 4 } else { 41 };
        let protocol = if is_innermost { 17 } else { tunnelled };
        let type_at = |place: usize| ip.extensions.get(place).map_or(protocol, |e| e.0);
        let mut start = hex(if ip.id.is_some() { "00" } else { "912345" });
        start[0] |= u8::from(is_innermost) << 6;
        chain.extend([start, vec![type_at(0)], ip.addresses()].concat());
        for (place, &(own, fill)) in ip.extensions.iter().enumerate() {
            chain.extend([type_at(place + 1), 0]);
            chain.extend(vec![fill; if own == 43 { 6 } else { 0 }]);
        }
    }
    chain.extend([5004, packet.port].map(u16::to_be_bytes).concat());
    chain.extend(hex(if packet.is_rtp { "3c91d4a7" } else { "" }));
    chain
}

fn dynamic_chain(packet: &Packet, control: Control) -> Vec<u8> {
    let mut chain = Vec::new();
    for (ip, is_innermost) in ips(packet) {
        let behavior = if is_innermost { control.behavior } else { RANDOM };
        chain.extend(ip.id.map(|_| u8::from(ip.dont_fragment) << 2 | behavior));
        chain.extend([ip.tos, ip.ttl]);
        chain.extend(ip.id.filter(|_| behavior != ZERO).into_iter().flat_map(u16::to_be_bytes));
        chain.extend(ip.extensions.iter().filter(|e| e.0 != 43).flat_map(|e| [e.1; 6]));
    }
    chain.extend(packet.udp_checksum());
    if !packet.is_rtp {
        return [chain, packet.sequence.to_be_bytes().into(), vec![control.reorder_ratio]].concat();
    }
    let bits = u8::from(packet.padding) << 1 | u8::from(packet.extension);
    chain.push(control.reorder_ratio << 5 | control.indicators << 2 | bits);
    chain.push(u8::from(packet.marker) << 7 | packet.payload_type);
    chain.extend(packet.sequence.to_be_bytes());
    chain.extend(packet.timestamp.to_be_bytes());
    [chain, hex(control.tail)].concat()
}

fn ir_of(packet: &Packet, chains: &[u8]) -> Vec<u8> {
    let mut frame = [&[0xfd, if packet.is_rtp { 1 } else { 2 }, 0], chains].concat();
    frame[2] = crc(8, &frame);
    [frame, packet.payload.clone()].concat()
}

pub fn ir(packet: &Packet, control: Control) -> Vec<u8> {
    ir_of(packet, &[static_chain(packet), dynamic_chain(packet, control)].concat())
}

pub fn start(packet: Packet, control: Control) -> Script {
    let mut script = Script::new(Version::Two, packet);
    assert_eq!(script.feed(&ir(&script.packet, control)), Ok(script.packet.bytes()));
    script
}

fn behaving(behavior: u8) -> Control {
    Control { behavior, ..Control::default() }
}

fn v4() -> Script {
    start(Packet::rtp(Ip::v4(0x1000)), Control::default())
}

fn v6() -> Script {
    start(Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v6()) }, Control::default())
}

/// Sends a co_repair for the next packet. `fields` are those of the control CRC.
#[track_caller]
fn repair(s: &mut Script, control: Control, fields: &str) {
    s.packet.advance(1);
    let start = vec![0xfb, s.header_crc(7), crc(3, &hex(fields))];
    let frame = [start, dynamic_chain(&s.packet, control), s.packet.payload.clone()].concat();
    assert_eq!(s.feed(&frame), Ok(s.packet.bytes()));
}
