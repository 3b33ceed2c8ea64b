//! UO-0, UO-1 and UOR-2 packets with their extensions (RFC 3095 5.7.1 to 5.7.5, 5.11.3, 5.11.4).

use std::time::Duration;

use super::chains::check_mode;
use crate::rohc::Error;
use crate::rohc::fields::{Fields, Ip, Rtp};
use crate::rohc::frame::PADDING;
use crate::rohc::header::{Header, is_type_0};
use crate::rohc::list::{Draft, Kind, TUNNEL_HEADERS};
use crate::rohc::reader::{Bits, Reader};

/// Whether the packet that starts with `first` has the 7-bit CRC.
#[inline]
pub fn is_uor2(first: u8) -> bool {
    first >= 0xc0
}

/// The bits that a header carries of the fields that follow the sequence number.
#[derive(Clone, Copy, Default)]
struct Carried {
    sequence: Bits,
    timestamp: Bits,
    is_unscaled: bool,
    /// Of the innermost IPv4 header whose ID is not random.
    id: Bits,
    outer_id: Bits,
    marker: Option<bool>,
    padding_was_dropped: bool,
}

/// What the base header's T bit makes of its own bits and of those in extensions 0 to 2.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Udp,
    NoId,
    Id,
    Timestamp,
}

/// See [`Header::decode`].
#[inline]
pub fn decode<'a>(
    first: u8,
    mut reader: Reader<'a>,
    reference: &Fields,
    elapsed: Duration,
    fields: &mut Fields,
    lists: &mut Draft,
) -> Result<Header<'a>, Error> {
    let (carried, crc, is_transient) = if is_type_0(first) {
        (Carried { sequence: Bits::low(first >> 3, 4), ..Carried::default() }, first & 7, false)
    } else if first < PADDING {
        read_uo1_or_uor2(first, &mut reader, fields, lists)?
    } else {
        return Err(Error::Malformed("packet type"));
    };

    let bits = carried.sequence;
    let below = match bits.count {
        // The UDP profile's number always advances: p = -1 (RFC 3095 5.11).
        _ if fields.rtp.is_none() => u32::MAX,
        ..=4 => 1,
        count => (1 << (count - 5)) - 1,
    };
    let sequence = bits.decode(reference.sequence.into(), below) as u16;
    fields.sequence = sequence;

    let mut restore_id = |ip: &mut Ip, before: &Ip, bits: Bits| {
        if ip.id_is_random {
            ip.id = reader.u16()?;
        } else {
            let offset = before.counter().wrapping_sub(reference.sequence);
            ip.id = ip.id_at((bits.decode(offset.into(), 0) as u16).wrapping_add(sequence));
        }
        Ok(())
    };
    if let (Some(outer), Some(before)) = (&mut fields.outer, &reference.outer) {
        let has_its_own = fields.inner.has_compressed_id() || carried.outer_id.count > 0;
        restore_id(outer, before, if has_its_own { carried.outer_id } else { carried.id })?;
    }
    restore_id(&mut fields.inner, &reference.inner, carried.id)?;
    if fields.has_checksum {
        fields.checksum = reader.u16()?;
    }

    if let (Some(rtp), Some(before)) = (&mut fields.rtp, &reference.rtp) {
        let steps = sequence.wrapping_sub(reference.sequence).cast_signed();
        rtp.timestamp = timestamp(before, &carried, steps, elapsed)?;
        rtp.marker = carried.marker == Some(true);
    }
    Ok(Header {
        payload: reader.0,
        crc,
        has_crc7: is_uor2(first),
        fails_control_crc: false,
        sequence_bits: bits.count,
        has_timestamp: carried.timestamp.count > 0,
        is_transient,
        padding_was_dropped: carried.padding_was_dropped,
    })
}

/// RFC 3095 4.5.3 and 4.5.4, as corrected by RFC 4815 4.
#[inline]
fn timestamp(before: &Rtp, carried: &Carried, steps: i16, elapsed: Duration) -> Result<u32, Error> {
    let bits = carried.timestamp;
    if bits.count == 0 {
        if carried.is_unscaled {
            return Err(Error::Malformed("unscaled timestamp"));
        }
        return Ok(before.timestamp_after(steps.into()));
    }
    let scaled = before.scaled_timestamp(bits, elapsed).filter(|_| !carried.is_unscaled);
    Ok(scaled.unwrap_or_else(|| bits.decode(before.timestamp, bits.quarter())))
}

/// Returns the bits, the CRC, and whether the packet is a UO-1-ID with extension 3.
fn read_uo1_or_uor2(
    first: u8,
    reader: &mut Reader,
    fields: &mut Fields,
    lists: &mut Draft,
) -> Result<(Carried, u8, bool), Error> {
    let format_of = |fields: &Fields, t: bool| match t {
        _ if fields.rtp.is_none() => Format::Udp,
        _ if !fields.has_compressed_id() => Format::NoId,
        false => Format::Id,
        true => Format::Timestamp,
    };
    let second = reader.u8()?;
    let top = second & 0x80 != 0;
    let mut format = format_of(fields, if is_uor2(first) { top } else { first & 0x20 != 0 });

    let mut base = Carried::default();
    let (crc, is_extended);
    if is_uor2(first) {
        let mut last = second;
        base.sequence = Bits::low(first, 5);
        if format != Format::Udp {
            last = reader.u8()?;
            (base.sequence, base.marker) = (Bits::low(second, 6), Some(second & 0x40 != 0));
        }
        (crc, is_extended) = (last & 0x7f, last & 0x80 != 0);
    } else {
        base.sequence = Bits::low(second >> 3, if format == Format::Udp { 5 } else { 4 });
        base.marker = matches!(format, Format::NoId | Format::Timestamp).then_some(top);
        (crc, is_extended) = (second & 7, format == Format::Id && top);
    }

    let mut more = Carried::default();
    let mut is_transient = false;
    if is_extended {
        let flags = reader.u8()?;
        if flags < 0xc0 {
            more = read_short_extension(flags, format, reader)?;
        } else {
            more = read_extension_3(flags, reader, fields, lists)?;
            is_transient = !is_uor2(first);
            if is_uor2(first) {
                // A new RND flag applies to the base header before it (RFC 4815 8.3).
                format = format_of(fields, top);
            }
        }
    }

    match (format, is_uor2(first)) {
        (Format::Udp, true) => {}
        (Format::Udp, false) => base.id = Bits::low(first, 6),
        (Format::NoId, true) => base.timestamp = Bits::low(first, 5).then(Bits::low(top, 1)),
        (Format::NoId, false) => base.timestamp = Bits::low(first, 6),
        (Format::Id, _) => base.id = Bits::low(first, 5),
        (Format::Timestamp, _) => base.timestamp = Bits::low(first, 5),
    }
    if base.marker.zip(more.marker).is_some_and(|(one, other)| one != other) {
        return Err(Error::Malformed("pair of marker bits"));
    }
    let carried = Carried {
        sequence: base.sequence.then(more.sequence),
        timestamp: base.timestamp.then(more.timestamp),
        id: base.id.then(more.id),
        marker: base.marker.or(more.marker),
        ..more
    };
    Ok((carried, crc, is_transient))
}

/// Extensions 0, 1 and 2, whose two fields the RFC calls +T and -T.
fn read_short_extension(first: u8, format: Format, reader: &mut Reader) -> Result<Carried, Error> {
    let number = first >> 6;
    let mut octet_if =
        |present| if present { reader.u8().map(|o| Bits::low(o, 8)) } else { Ok(Bits::default()) };
    let plus = Bits::low(first, 3).then(octet_if(number == 2)?);
    let minus = octet_if(number > 0)?;

    let mut carried = Carried { sequence: Bits::low(first >> 3, 3), ..Carried::default() };
    match format {
        Format::Udp if number == 2 => (carried.outer_id, carried.id) = (plus, minus),
        Format::Udp => carried.id = plus.then(minus),
        Format::NoId => carried.timestamp = plus.then(minus),
        Format::Id => (carried.id, carried.timestamp) = (plus, minus),
        Format::Timestamp => (carried.timestamp, carried.id) = (plus, minus),
    }
    Ok(carried)
}

fn read_extension_3(
    flags: u8,
    reader: &mut Reader,
    fields: &mut Fields,
    lists: &mut Draft,
) -> Result<Carried, Error> {
    let is_rtp = fields.rtp.is_some();
    let inner_flags = if flags & 0x02 != 0 { Some(reader.u8()?) } else { None };
    let has_outer = if is_rtp { inner_flags.unwrap_or(0) } else { flags } & 0x01 != 0;
    let outer_flags = if has_outer { Some(reader.u8()?) } else { None };

    let mut carried = Carried::default();
    if flags & 0x20 != 0 {
        carried.sequence = Bits::low(reader.u8()?, 8);
    }
    if is_rtp {
        carried.is_unscaled = flags & 0x08 == 0;
        if flags & 0x10 != 0 {
            carried.timestamp = reader.variable()?;
        }
    } else {
        check_mode(flags >> 3)?;
    }
    if let Some(flags) = inner_flags {
        read_ip_fields(flags, &mut fields.inner, Kind::InnerExtensions, reader, lists)?;
    }
    if flags & 0x04 != 0 {
        carried.id = Bits::low(reader.u16()?, 16);
    }
    if let Some(flags) = outer_flags {
        let outer = fields.outer.as_mut().ok_or(Error::Malformed("outer header flag"))?;
        read_ip_fields(flags, outer, Kind::OuterExtensions, reader, lists)?;
        if flags & 0x01 != 0 {
            carried.outer_id = Bits::low(reader.u16()?, 16);
        }
    }
    if let Some(rtp) = &mut fields.rtp
        && flags & 0x01 != 0
    {
        read_rtp_fields(rtp, &mut carried, reader, lists)?;
    }
    Ok(carried)
}

fn read_ip_fields(
    flags: u8,
    ip: &mut Ip,
    kind: Kind,
    reader: &mut Reader,
    lists: &mut Draft,
) -> Result<(), Error> {
    for (flag, field) in [(0x80, &mut ip.tos), (0x40, &mut ip.ttl), (0x10, &mut ip.protocol)] {
        if flags & flag != 0 {
            *field = reader.u8()?;
        }
    }
    if flags & 0x08 != 0 {
        // RFC 3095 5.8.5.1: CL, then the flags of three sequence numbers.
        let present = reader.u8()?;
        if present & 0x70 != 0 {
            return Err(TUNNEL_HEADERS);
        }
        if present & 0x80 != 0 {
            ip.extensions = lists.read_list(kind, reader)?;
        }
    }
    if !ip.is_v6 {
        ip.dont_fragment = flags & 0x20 != 0;
        ip.id_is_swapped = flags & 0x04 == 0;
        ip.id_is_random = flags & 0x02 != 0;
    }
    Ok(())
}

fn read_rtp_fields(
    rtp: &mut Rtp,
    carried: &mut Carried,
    reader: &mut Reader,
    lists: &mut Draft,
) -> Result<(), Error> {
    let flags = reader.u8()?;
    check_mode(flags >> 6)?;
    carried.marker = Some(flags & 0x10 != 0);
    rtp.extension = flags & 0x08 != 0;
    if flags & 0x20 != 0 {
        let octet = reader.u8()?;
        (rtp.padding, rtp.payload_type) = (octet & 0x80 != 0, octet & 0x7f);
    } else {
        carried.padding_was_dropped = std::mem::take(&mut rtp.padding);
    }
    if flags & 0x04 != 0 {
        rtp.csrcs = lists.read_list(Kind::Csrcs, reader)?;
    }
    if flags & 0x02 != 0 {
        let stride = reader.variable()?.value;
        // Beside a scaled timestamp it must be ignored (RFC 4815 4.6).
        if carried.is_unscaled {
            rtp.stride = stride;
        }
    }
    if flags & 0x01 != 0 {
        rtp.time_stride = reader.variable()?.value;
    }
    Ok(())
}
