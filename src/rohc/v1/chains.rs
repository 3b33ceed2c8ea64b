//! The static and dynamic chains of IR and IR-DYN packets (RFC 3095 5.7.7, 5.11.1).

use crate::rohc::Error;
use crate::rohc::chains::THIRD_IP_HEADER;
use crate::rohc::fields::{Fields, IPV4_IN_IP, IPV6_IN_IP, Ip, Rtp};
use crate::rohc::list::{Draft, Kind};
use crate::rohc::reader::{Reader, write_variable};

const EMPTY_LIST: u8 = 0;
const U_MODE: u8 = 1;
const R_MODE: u8 = 3;

/// Refuses the one mode whose packet formats differ.
pub fn check_mode(mode: u8) -> Result<(), Error> {
    if mode & 3 == R_MODE { Err(Error::Unsupported("R-mode")) } else { Ok(()) }
}

/// What a dynamic chain says besides its fields.
#[derive(Default)]
pub struct Remarks {
    /// It does not state the RTP extension bit, which is therefore cleared.
    pub omits_extension: bool,
    /// It has what no compressor should send. That is let pass, but tells against this version.
    pub is_irregular: bool,
}

/// Whether a static chain can start with this octet.
pub fn may_start(first: u8) -> bool {
    matches!(first >> 4, 4 | 6)
}

/// Reads a static chain into `fields`, whose `rtp` says which profile applies.
pub fn read_static(fields: &mut Fields, reader: &mut Reader) -> Result<(), Error> {
    let mut outer = fields.outer.take().unwrap_or_default();
    let mut ahead = *reader;
    read_static_ip(&mut outer, &mut ahead)?;
    if matches!(outer.protocol, IPV4_IN_IP | IPV6_IN_IP) {
        fields.outer = Some(outer);
        *reader = ahead;
    }
    read_static_ip(&mut fields.inner, reader)?;
    if matches!(fields.inner.protocol, IPV4_IN_IP | IPV6_IN_IP) {
        return Err(THIRD_IP_HEADER);
    }
    fields.read_ports_and_ssrc(reader)
}

fn read_static_ip(ip: &mut Ip, reader: &mut Reader) -> Result<(), Error> {
    let first = reader.u8()?;
    (ip.is_v6, ip.flow_label) = match first >> 4 {
        4 => (false, 0),
        6 => (true, u32::from(first & 0x0f) << 16 | u32::from(reader.u16()?)),
        _ => return Err(Error::Malformed("IP version")),
    };
    ip.read_protocol_and_addresses(reader)
}

pub fn read_dynamic(
    fields: &mut Fields,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<Remarks, Error> {
    let mut is_irregular = false;
    if let Some(outer) = &mut fields.outer {
        is_irregular |= read_dynamic_ip(outer, Kind::OuterExtensions, lists, reader)?;
    }
    is_irregular |= read_dynamic_ip(&mut fields.inner, Kind::InnerExtensions, lists, reader)?;
    fields.read_checksum(reader)?;
    let Some(rtp) = &mut fields.rtp else {
        fields.sequence = reader.u16()?;
        return Ok(Remarks { omits_extension: false, is_irregular });
    };

    let first = reader.u8()?;
    (rtp.version, rtp.padding) = (first >> 6, first & 0x20 != 0);
    fields.sequence = rtp.read_marker_to_timestamp(reader)?;
    // The count of CSRCs in `first` gives way to the list's own (RFC 4815 5.2).
    rtp.csrcs = lists.read_list(Kind::Csrcs, reader)?;
    is_irregular |= rtp.version != 2 || usize::from(first & 0x0f) != rtp.csrcs.indexes().len();
    let has_flags = first & 0x10 != 0;
    let flags = if has_flags { reader.u8()? } else { 0 };
    check_mode(flags >> 2)?;
    rtp.extension = flags & 0x10 != 0;
    if flags & 0x01 != 0 {
        rtp.stride = reader.variable()?.value;
    }
    if flags & 0x02 != 0 {
        rtp.time_stride = reader.variable()?.value;
    }
    Ok(Remarks { omits_extension: !has_flags, is_irregular: is_irregular || flags & 0xe0 != 0 })
}

/// Returns whether it is irregular.
fn read_dynamic_ip(
    ip: &mut Ip,
    kind: Kind,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<bool, Error> {
    [ip.tos, ip.ttl] = reader.array()?;
    let (id, flags) = if ip.is_v6 { (0, 0x20) } else { (reader.u16()?, reader.u8()?) };
    ip.id = id;
    ip.dont_fragment = flags & 0x80 != 0;
    ip.id_is_random = flags & 0x40 != 0;
    ip.id_is_swapped = flags & 0x20 == 0;
    ip.id_is_constant = flags & 0x10 != 0;
    ip.extensions = lists.read_list(kind, reader)?;
    // IPv4 has only the extension headers that are refused.
    Ok(flags & 0x0f != 0 || !ip.is_v6 && !ip.extensions.indexes().is_empty())
}

/// Appends the static chain of a packet with one IP header.
pub fn write_static(fields: &Fields, out: &mut Vec<u8>) {
    let ip = &fields.inner;
    if ip.is_v6 {
        out.extend(&(6 << 20 | ip.flow_label).to_be_bytes()[1..]);
    } else {
        out.push(0x40);
    }
    fields.write_protocol_to_ssrc(out);
}

/// Appends the dynamic chain of a packet with one IP header and no lists.
pub fn write_dynamic(fields: &Fields, out: &mut Vec<u8>) {
    let ip = &fields.inner;
    out.extend([ip.tos, ip.ttl]);
    if !ip.is_v6 {
        out.extend(ip.id.to_be_bytes());
        let order = u8::from(!ip.id_is_swapped) << 5;
        out.push(u8::from(ip.dont_fragment) << 7 | u8::from(ip.id_is_random) << 6 | order);
    }
    out.push(EMPTY_LIST);
    out.extend(fields.checksum.to_be_bytes());
    let Some(rtp @ Rtp { version, padding, extension, stride, .. }) = fields.rtp else {
        return out.extend(fields.sequence.to_be_bytes());
    };
    out.push(version << 6 | u8::from(padding) << 5 | 0x10);
    rtp.write_marker_to_timestamp(fields.sequence, out);
    out.extend([EMPTY_LIST, u8::from(extension) << 4 | U_MODE << 2 | 0x01]);
    write_variable(stride, out);
}
