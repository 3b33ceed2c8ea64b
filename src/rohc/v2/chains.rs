//! The static and dynamic chains of IR and co_repair packets (RFC 5225 6.5, 6.8.2.4).

use super::encodings::{
    df_and_behavior, read_csrcs, read_flags, read_sdvl, set_df_and_behavior, write_stride,
};
use crate::rohc::Error;
use crate::rohc::chains::THIRD_IP_HEADER;
use crate::rohc::fields::{Fields, IPV4_IN_IP, IPV6_IN_IP, Ip, Rtp};
use crate::rohc::list::{Draft, Kind, List, MAX_EXTENSION_OCTETS, TUNNEL_HEADERS};
use crate::rohc::reader::Reader;

const VERSION_FLAG: u8 = 0x80;
const INNERMOST_IP: u8 = 0x40;
const FL_NON_ZERO: u8 = 0x10;

const HOP_OPT: u8 = 0;
const ROUT_OPT: u8 = 43;
const DEST_OPT: u8 = 60;

const TS_STRIDE_DEFAULT: u32 = 160;
const TIME_STRIDE_DEFAULT: u32 = 0;

/// Whether a static chain can start with this octet.
pub fn may_start(first: u8) -> bool {
    matches!(first & !INNERMOST_IP, 0 | VERSION_FLAG | 0x90..=0x9f)
}

/// Reads a static chain into `fields`, which are new but for `rtp`, that says which profile applies.
pub fn read_static(
    fields: &mut Fields,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<(), Error> {
    let is_outer = |reader: &Reader| reader.0.first().is_some_and(|o| o & INNERMOST_IP == 0);
    let mut room = MAX_EXTENSION_OCTETS;
    if is_outer(reader) {
        let outer = read_static_ip(Kind::OuterExtensions, &mut room, lists, reader)?;
        if !matches!(outer.protocol, IPV4_IN_IP | IPV6_IN_IP) {
            return Err(Error::Malformed("protocol of the static chain"));
        } else if is_outer(reader) {
            return Err(THIRD_IP_HEADER);
        }
        fields.outer = Some(outer);
    }
    fields.inner = read_static_ip(Kind::InnerExtensions, &mut room, lists, reader)?;
    fields.read_ports_and_ssrc(reader)
}

/// An IP header with its extension headers, which may take up `room` octets.
fn read_static_ip(
    kind: Kind,
    room: &mut usize,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<Ip, Error> {
    let first = reader.u8()?;
    if !may_start(first) {
        return Err(Error::Malformed("reserved field"));
    }
    let mut ip = Ip { is_v6: first & VERSION_FLAG != 0, ..Ip::default() };
    if first & FL_NON_ZERO != 0 {
        ip.flow_label = u32::from(first & 0x0f) << 16 | u32::from(reader.u16()?);
    }
    ip.read_protocol_and_addresses(reader)?;

    while let own @ (HOP_OPT | ROUT_OPT | DEST_OPT) = ip.protocol {
        let [next_header, length] = reader.array()?;
        let octets = 8 * (usize::from(length) + 1);
        let index = ip.extensions.indexes().len() as u8;
        let too_long = Error::Unsupported("such a long chain of extension headers");
        *room = room.checked_sub(octets).ok_or(too_long)?;
        ip.extensions.push(index).map_err(|_| too_long)?;
        let item = lists.changed().make_item(kind, index, octets);
        item[..2].copy_from_slice(&[own, length]);
        if own == ROUT_OPT {
            item[2..].copy_from_slice(reader.take(octets - 2)?);
        }
        ip.protocol = next_header;
    }
    if Kind::is_tunnel_header(ip.protocol) { Err(TUNNEL_HEADERS) } else { Ok(ip) }
}

pub fn read_dynamic(
    fields: &mut Fields,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<(), Error> {
    if let Some(outer) = &mut fields.outer {
        read_dynamic_ip(outer, Kind::OuterExtensions, lists, reader)?;
    }
    read_dynamic_ip(&mut fields.inner, Kind::InnerExtensions, lists, reader)?;
    fields.read_checksum(reader)?;
    let Some(rtp) = &mut fields.rtp else {
        fields.sequence = reader.u16()?;
        fields.reorder_ratio = read_flags(reader, 0xfc)?;
        return Ok(());
    };

    let flags = read_flags(reader, 0x80)?;
    fields.reorder_ratio = flags >> 5;
    (rtp.padding, rtp.extension) = (flags & 0x02 != 0, flags & 0x01 != 0);
    fields.sequence = rtp.read_marker_to_timestamp(reader)?;
    let mut sdvl_or_default = |indicator: u8, default| match flags & indicator {
        0 => Ok(default),
        _ => read_sdvl(reader, 32).map(|bits| bits.value),
    };
    rtp.stride = sdvl_or_default(0x08, TS_STRIDE_DEFAULT)?;
    rtp.time_stride = sdvl_or_default(0x04, TIME_STRIDE_DEFAULT)?;
    rtp.csrcs = if flags & 0x10 != 0 { read_csrcs(reader, lists)? } else { List::default() };
    Ok(())
}

fn read_dynamic_ip(
    ip: &mut Ip,
    kind: Kind,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<(), Error> {
    if !ip.is_v6 {
        set_df_and_behavior(ip, read_flags(reader, 0xf8)?);
    }
    [ip.tos, ip.ttl] = reader.array()?;
    if has_ip_id(ip) {
        ip.id = reader.u16()?;
    }
    for &index in ip.extensions.indexes() {
        if let [HOP_OPT | DEST_OPT, _, value @ ..] = lists.changed().item_mut(kind, index)? {
            value.copy_from_slice(reader.take(value.len())?);
        }
    }
    Ok(())
}

fn has_ip_id(ip: &Ip) -> bool {
    !ip.is_v6 && !ip.id_is_constant
}

/// Appends the static chain of a packet with one IP header.
pub fn write_static(fields: &Fields, out: &mut Vec<u8>) {
    let ip = &fields.inner;
    let first = INNERMOST_IP | if ip.is_v6 { VERSION_FLAG } else { 0 };
    match ip.flow_label.to_be_bytes() {
        [0, 0, 0, 0] => out.push(first),
        [_, high, middle, low] => out.extend([first | FL_NON_ZERO | high, middle, low]),
    }
    fields.write_protocol_to_ssrc(out);
}

/// Appends the dynamic chain of a packet with one IP header and no lists.
pub fn write_dynamic(fields: &Fields, out: &mut Vec<u8>) {
    let ip = &fields.inner;
    out.extend((!ip.is_v6).then(|| df_and_behavior(ip)));
    out.extend([ip.tos, ip.ttl]);
    if has_ip_id(ip) {
        out.extend(ip.id.to_be_bytes());
    }
    out.extend(fields.checksum.to_be_bytes());
    let Some(rtp @ Rtp { padding, extension, stride, .. }) = fields.rtp else {
        out.extend(fields.sequence.to_be_bytes());
        return out.push(fields.reorder_ratio);
    };
    let has_stride = stride != TS_STRIDE_DEFAULT;
    let flags = u8::from(has_stride) << 3 | u8::from(padding) << 1 | u8::from(extension);
    out.push(fields.reorder_ratio << 5 | flags);
    rtp.write_marker_to_timestamp(fields.sequence, out);
    if has_stride {
        write_stride(stride, out);
    }
}
