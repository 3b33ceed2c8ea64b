//! The static and dynamic chains of IR and IR-DYN packets (RFC 3095 5.7.7, 5.11.1).

use super::Error;
use super::fields::{Fields, Ip, Rtp, UDP};
use super::list::{Draft, Kind};
use super::reader::{Reader, write_variable};

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const EMPTY_LIST: u8 = 0;
const U_MODE: u8 = 1;
const R_MODE: u8 = 3;

/// Refuses the one mode whose packet formats differ.
pub fn check_mode(mode: u8) -> Result<(), Error> {
    if mode & 3 == R_MODE { Err(Error::Unsupported("R-mode")) } else { Ok(()) }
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
    if fields.inner.protocol != UDP {
        return Err(Error::Malformed("protocol of the static chain"));
    }
    fields.ports = reader.array()?;
    if let Some(rtp) = &mut fields.rtp {
        rtp.ssrc = reader.array()?;
    }
    Ok(())
}

fn read_static_ip(ip: &mut Ip, reader: &mut Reader) -> Result<(), Error> {
    let first = reader.u8()?;
    (ip.is_v6, ip.flow_label) = match first >> 4 {
        4 => (false, 0),
        6 => (true, u32::from(first & 0x0f) << 16 | u32::from(reader.u16()?)),
        _ => return Err(Error::Malformed("IP version")),
    };
    ip.protocol = reader.u8()?;
    let addresses = reader.take(ip.address_pair().len())?;
    ip.addresses = [0; 32];
    ip.addresses[..addresses.len()].copy_from_slice(addresses);
    Ok(())
}

/// Reads a dynamic chain into `fields`. Returns whether it states the RTP extension bit, which is
/// otherwise cleared.
pub fn read_dynamic(
    fields: &mut Fields,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<bool, Error> {
    if let Some(outer) = &mut fields.outer {
        read_dynamic_ip(outer, Kind::OuterExtensions, lists, reader)?;
    }
    read_dynamic_ip(&mut fields.inner, Kind::InnerExtensions, lists, reader)?;
    fields.checksum = reader.u16()?;
    fields.has_checksum = fields.checksum != 0;
    let Some(rtp) = &mut fields.rtp else {
        fields.sequence = reader.u16()?;
        return Ok(false);
    };

    // The count of CSRCs here gives way to the list's own (RFC 4815 5.2).
    let [first, second] = reader.array()?;
    (rtp.version, rtp.padding) = (first >> 6, first & 0x20 != 0);
    (rtp.marker, rtp.payload_type) = (second & 0x80 != 0, second & 0x7f);
    fields.sequence = reader.u16()?;
    rtp.timestamp = u32::from_be_bytes(reader.array()?);
    rtp.csrcs = lists.read_list(Kind::Csrcs, reader)?;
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
    Ok(has_flags)
}

fn read_dynamic_ip(
    ip: &mut Ip,
    kind: Kind,
    lists: &mut Draft,
    reader: &mut Reader,
) -> Result<(), Error> {
    [ip.tos, ip.ttl] = reader.array()?;
    let (id, flags) = if ip.is_v6 { (0, 0x20) } else { (reader.u16()?, reader.u8()?) };
    ip.id = id;
    ip.dont_fragment = flags & 0x80 != 0;
    ip.id_is_random = flags & 0x40 != 0;
    ip.id_is_swapped = flags & 0x20 == 0;
    ip.id_is_constant = flags & 0x10 != 0;
    ip.extensions = lists.read_list(kind, reader)?;
    Ok(())
}

/// Appends the static chain of a packet with one IP header.
pub fn write_static(fields: &Fields, out: &mut Vec<u8>) {
    let ip = &fields.inner;
    if ip.is_v6 {
        out.extend(&(6 << 20 | ip.flow_label).to_be_bytes()[1..]);
    } else {
        out.push(0x40);
    }
    out.push(ip.protocol);
    out.extend(ip.address_pair());
    out.extend(fields.ports);
    out.extend(fields.rtp.iter().flat_map(|rtp| rtp.ssrc));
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
    let Some(Rtp { version, padding, extension, marker, payload_type, timestamp, stride, .. }) =
        fields.rtp
    else {
        return out.extend(fields.sequence.to_be_bytes());
    };
    out.push(version << 6 | u8::from(padding) << 5 | 0x10);
    out.push(u8::from(marker) << 7 | payload_type);
    out.extend(fields.sequence.to_be_bytes());
    out.extend(timestamp.to_be_bytes());
    out.extend([EMPTY_LIST, u8::from(extension) << 4 | U_MODE << 2 | 0x01]);
    write_variable(stride, out);
}
