//! Reading CO headers: a base header and its irregular chain, or a co_repair (RFC 5225 6.8.2).

use std::time::Duration;

use super::encodings::{control_crc3, msn_lsb, read_flags};
use super::formats::{self, Format, Part};
use super::{chains, co_common};
use crate::rohc::Error;
use crate::rohc::fields::{Fields, Ip, Rtp};
use crate::rohc::frame::{CO_COMMON, CO_REPAIR};
use crate::rohc::header::Header;
use crate::rohc::list::Draft;
use crate::rohc::reader::{Bits, Reader};

/// What a base header carries of the fields that follow the MSN, and its CRCs.
#[derive(Default)]
pub struct Carried {
    pub msn: Bits,
    /// Of the offset from the MSN; but 16 bits are the ID itself.
    pub ip_id: Bits,
    pub timestamp: Bits,
    pub is_unscaled: bool,
    pub marker: bool,
    /// The irregular chain has the outer header's TOS and TTL.
    pub outer_ip_flag: bool,
    pub header_crc: Bits,
    pub control_crc3: Option<u8>,
}

/// See [`Header::decode`].
pub fn decode<'a>(
    first: u8,
    mut reader: Reader<'a>,
    reference: &Fields,
    elapsed: Duration,
    fields: &mut Fields,
    lists: &mut Draft,
) -> Result<Header<'a>, Error> {
    let reader = &mut reader;
    let carried = match (first, formats::find(first, reference)) {
        (CO_REPAIR, _) => read_co_repair(reader, fields, lists)?,
        (CO_COMMON, _) => co_common::read(reader, fields, lists)?,
        (_, Some(format)) => read_fixed(first, format, reader)?,
        (_, None) => return Err(Error::Malformed("packet type")),
    };
    if first != CO_REPAIR {
        infer(&carried, reference, elapsed, fields)?;
        read_irregular_chain(carried.outer_ip_flag, reader, fields)?;
    }
    let fails = |crc| crc != control_crc3(fields, true) && crc != control_crc3(fields, false);
    Ok(Header {
        payload: reader.0,
        crc: carried.header_crc.value as u8,
        has_crc7: carried.header_crc.count == 7,
        sequence_bits: carried.msn.count.min(16),
        has_timestamp: carried.timestamp.count > 0,
        fails_control_crc: carried.control_crc3.is_some_and(fails),
        ..Header::default()
    })
}

fn read_co_repair(
    reader: &mut Reader,
    fields: &mut Fields,
    lists: &mut Draft,
) -> Result<Carried, Error> {
    let header_crc = Bits::low(read_flags(reader, 0x80)?, 7);
    let control_crc3 = Some(read_flags(reader, 0xf8)?);
    chains::read_dynamic(fields, lists, reader)?;
    Ok(Carried { msn: Bits::low(fields.sequence, 16), header_crc, control_crc3, ..<_>::default() })
}

fn read_fixed(first: u8, format: &Format, reader: &mut Reader) -> Result<Carried, Error> {
    let word = reader.more_bits(Bits::low(first, 8), format.width() as usize / 8 - 1)?;
    let mut left = word.count - format.discriminator.1;
    let mut carried = Carried::default();
    for &(part, width) in format.parts {
        left -= width;
        let bits = Bits::low(word.value >> left, width);
        match part {
            Part::Msn => carried.msn = bits,
            Part::IpId => carried.ip_id = bits,
            Part::TsScaled => carried.timestamp = bits,
            Part::Marker => carried.marker = bits.value != 0,
            Part::HeaderCrc => carried.header_crc = bits,
        }
    }
    Ok(carried)
}

/// Works out the MSN and the fields that move with it.
fn infer(
    carried: &Carried,
    reference: &Fields,
    elapsed: Duration,
    fields: &mut Fields,
) -> Result<(), Error> {
    let msn = msn_lsb(carried.msn, reference.sequence, fields.reorder_ratio);
    let delta_msn = msn.wrapping_sub(reference.sequence);
    fields.sequence = msn;

    let inferred = |before: &Ip| before.counter().wrapping_add(delta_msn);
    if let Some(outer) = &mut fields.outer {
        outer.id = outer.id_at(inferred(outer));
    }
    let (bits, counter) = (carried.ip_id, inferred(&reference.inner));
    fields.inner.id = match bits.count {
        0 => fields.inner.id_at(counter),
        16 => bits.value as u16,
        _ => {
            let offset = bits.decode(counter.wrapping_sub(msn).into(), bits.quarter()) as u16;
            fields.inner.id_at(offset.wrapping_add(msn))
        }
    };

    if let (Some(rtp), Some(before)) = (&mut fields.rtp, &reference.rtp) {
        rtp.timestamp = timestamp(before, carried, delta_msn.cast_signed(), elapsed)?;
        rtp.marker = carried.marker;
    }
    Ok(())
}

/// RFC 5225 6.6.8 to 6.6.10.
fn timestamp(before: &Rtp, carried: &Carried, steps: i16, elapsed: Duration) -> Result<u32, Error> {
    let bits = carried.timestamp;
    match bits.count {
        0 => Ok(before.timestamp_after(steps.into())),
        _ if carried.is_unscaled => Ok(bits.decode(before.timestamp, bits.quarter())),
        // Scaled bits without a stride count as a failure of the CRC.
        _ => before.scaled_timestamp(bits, elapsed).ok_or(Error::Crc),
    }
}

fn read_irregular_chain(
    outer_ip_flag: bool,
    reader: &mut Reader,
    fields: &mut Fields,
) -> Result<(), Error> {
    if let Some(outer) = &mut fields.outer {
        if outer.id_is_random {
            outer.id = reader.u16()?;
        }
        if outer_ip_flag {
            [outer.tos, outer.ttl] = reader.array()?;
        }
    }
    if fields.inner.id_is_random {
        fields.inner.id = reader.u16()?;
    }
    if fields.has_checksum {
        fields.checksum = reader.u16()?;
    }
    Ok(())
}
