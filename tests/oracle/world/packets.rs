//! RTP, floor control and subchannel control, octet by octet.

use std::net::SocketAddrV4;

use super::{BEARERS, Burst, Call, GROUPS};

/// A field that no specification uses, which tells one floor message from another of the same meaning.
const SERIAL_FIELD: u8 = 99;

/// Octet-aligned AMR-WB (RFC 4867 4.4) or H.264, whose frame begins with `serial`.
pub fn rtp(call: &Call, burst: &Burst, position: u64, offset: u16, serial: usize) -> Vec<u8> {
    let (marker, payload_type, head, size) = match call.is_video {
        true => (position % 2 == 1, 98, [0x41, 0x9a], 40),
        false if position < burst.comfort_noise => (false, 97, [0xf0, 0x4c], 5),
        false => (position == burst.comfort_noise, 97, [0xf0, 0x14], 32),
    };
    let mut packet = vec![0x80, u8::from(marker) << 7 | payload_type];
    packet.extend_from_slice(&((burst.index + position) as u16).wrapping_add(offset).to_be_bytes());
    packet.extend_from_slice(&burst.timestamp.wrapping_add(call.ticks(position)).to_be_bytes());
    packet.extend_from_slice(&burst.ssrc.to_be_bytes());
    packet.extend_from_slice(&head);
    packet.extend_from_slice(&(serial as u32).to_be_bytes());
    packet.resize(14 + size, 0);
    // Real frames differ all along. The last octet holds padding.
    for at in 18..packet.len() - 1 {
        packet[at] = ((serial * 40_503 + at * 977).wrapping_mul(2_654_435_761) >> 13) as u8;
    }
    packet
}

/// Floor Taken or Floor Idle (TS 24.380 8.2), or their like for video (TS 24.581 9.2).
pub fn floor(call: &Call, taken: Option<&Burst>, number: u16, serial: usize) -> Vec<u8> {
    let (name, subtypes, ssrc_field) =
        if call.is_video { (b"MCV1", [15, 6], 24) } else { (b"MCPT", [5, 2], 14) };
    let mut fields = vec![(8, number.to_be_bytes().to_vec())];
    if let Some(burst) = taken {
        fields.push((4, burst.user().into_bytes()));
        fields.push((13, vec![if burst.is_emergency { 0x10 } else { 0x80 }, 0]));
        fields.push((ssrc_field, [&burst.ssrc.to_be_bytes()[..], &[0, 0]].concat()));
    }
    fields.push((SERIAL_FIELD, (serial as u32).to_be_bytes().to_vec()));
    app(name, subtypes[usize::from(taken.is_some())], call.control_ssrc, &fields)
}

/// A Map or an Unmap (TS 24.380 8.4, TS 24.581 9.3).
pub fn map(call: &Call, bearer: usize, to: SocketAddrV4, is_5g: bool, is_unmap: bool) -> Vec<u8> {
    let name =
        [[b"MCMC", b"MCSC"], [b"MCV3", b"MCV5"]][usize::from(call.is_video)][usize::from(is_5g)];
    let mut subchannel = vec![0x10, 0];
    if call.is_video {
        subchannel.extend([0; 4]);
    }
    if is_5g {
        subchannel.extend(call.control_ssrc.to_be_bytes());
    }
    subchannel.extend(u32::from(to.port()).to_be_bytes());
    subchannel.extend(to.ip().octets());
    let tmgi = u64::from_str_radix(BEARERS[bearer], 16).unwrap().to_be_bytes()[2..].to_vec();
    let fields = [(2, GROUPS[call.group].into()), (1, tmgi), (0, subchannel)];
    app(name, is_unmap.into(), 0x7000, &fields[..if is_unmap && !is_5g { 1 } else { 3 }])
}

fn app(name: &[u8; 4], subtype: u8, ssrc: u32, fields: &[(u8, Vec<u8>)]) -> Vec<u8> {
    let mut packet =
        [&[0x80 | subtype, 204, 0, 0], &ssrc.to_be_bytes(), name].map(|part| *part).concat();
    for (id, value) in fields {
        packet.extend_from_slice(&[*id, value.len() as u8]);
        packet.extend_from_slice(value);
        packet.resize(packet.len().next_multiple_of(4), 0);
    }
    packet[3] = (packet.len() / 4 - 1) as u8;
    packet
}
