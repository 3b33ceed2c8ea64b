//! The co_common base headers of the RTP and UDP profiles (RFC 5225 6.8.2.4).

use super::compressed::Carried;
use super::encodings::{
    control_crc3, df_and_behavior, is_sequential, read_csrcs, read_flags, read_sdvl,
    set_df_and_behavior, write_sdvl, write_stride,
};
use crate::rohc::Error;
use crate::rohc::fields::{Fields, Ip, Rtp};
use crate::rohc::frame::CO_COMMON;
use crate::rohc::header::Base;
use crate::rohc::list::Draft;
use crate::rohc::reader::{Bits, Reader};

/// Reads what follows the discriminator. Fields that are sent whole go straight into `fields`.
pub fn read(reader: &mut Reader, fields: &mut Fields, lists: &mut Draft) -> Result<Carried, Error> {
    let [second, indicators] = reader.array()?;
    let mut carried = Carried {
        header_crc: Bits::low(second, 7),
        control_crc3: Some(indicators & 7),
        ..Carried::default()
    };
    let indicates = |bit: u8| indicators & bit != 0;
    let Fields { inner: ip, reorder_ratio, rtp, .. } = fields;

    let Some(rtp) = rtp else {
        *reorder_ratio = indicators >> 3 & 3;
        if indicates(0x80) {
            let flags = read_flags(reader, 0x0f)?;
            carried.outer_ip_flag = flags & 0x80 != 0;
            set_df_and_behavior(ip, flags >> 4);
        }
        read_tos_and_ttl(indicators, ip, reader)?;
        carried.msn = Bits::low(reader.u8()?, 8);
        carried.ip_id = read_ip_id(ip, second & 0x80 != 0, reader)?;
        return Ok(carried);
    };

    let (is_scaled, has_stride) = (indicates(0x20), indicates(0x10));
    if is_scaled && has_stride {
        return Err(Error::Malformed("stride beside a scaled timestamp"));
    }
    (carried.marker, carried.is_unscaled) = (second & 0x80 != 0, !is_scaled);
    let (mut flags1, mut flags2) = (0, 0);
    if indicates(0x80) {
        flags1 = reader.u8()?;
        (carried.outer_ip_flag, *reorder_ratio) = (flags1 & 0x80 != 0, flags1 & 3);
        set_df_and_behavior(ip, flags1 >> 2);
    }
    if indicates(0x40) {
        flags2 = read_flags(reader, 0x07)?;
        (rtp.padding, rtp.extension) = (flags2 & 0x10 != 0, flags2 & 0x08 != 0);
    }
    read_tos_and_ttl(flags1, ip, reader)?;
    if flags2 & 0x40 != 0 {
        rtp.payload_type = read_flags(reader, 0x80)?;
    }
    carried.msn = read_sdvl(reader, 16)?;
    carried.ip_id = read_ip_id(ip, indicates(0x08), reader)?;
    carried.timestamp = read_sdvl(reader, 32)?;
    if has_stride {
        rtp.stride = read_sdvl(reader, 32)?.value;
    }
    if flags2 & 0x20 != 0 {
        rtp.time_stride = read_sdvl(reader, 32)?.value;
    }
    if flags2 & 0x80 != 0 {
        rtp.csrcs = read_csrcs(reader, lists)?;
    }
    Ok(carried)
}

/// The places of two indicators, which are the same in both profiles.
const TTL_HOPL: u8 = 0x40;
const TOS_TC: u8 = 0x20;

fn read_tos_and_ttl(indicators: u8, ip: &mut Ip, reader: &mut Reader) -> Result<(), Error> {
    for (indicator, field) in [(TOS_TC, &mut ip.tos), (TTL_HOPL, &mut ip.ttl)] {
        if indicators & indicator != 0 {
            *field = reader.u8()?;
        }
    }
    Ok(())
}

/// ip_id_sequential_variable.
fn read_ip_id(ip: &Ip, is_long: bool, reader: &mut Reader) -> Result<Bits, Error> {
    let octets = if is_sequential(ip) { 1 + usize::from(is_long) } else { 0 };
    reader.more_bits(Bits::default(), octets)
}

/// The header that states all that differs from any packet of `window`, with the whole ID and so
/// many bits of RTP's sequence number and unscaled timestamp.
pub fn write(fields: &Fields, window: &[Fields], crc7: u8, [sn, ts]: [u32; 2]) -> Base {
    let ip = &fields.inner;
    let flag = |is_set: bool, bit: u8| u8::from(is_set) * bit;
    let ip_differs = |of: fn(&Ip) -> u8| window.iter().any(|old| of(&old.inner) != of(ip));
    let (has_tos, has_ttl) = (ip_differs(|ip| ip.tos), ip_differs(|ip| ip.ttl));
    let indicators = flag(has_ttl, TTL_HOPL) | flag(has_tos, TOS_TC);
    let tos_and_ttl = has_tos.then_some(ip.tos).into_iter().chain(has_ttl.then_some(ip.ttl));
    let ip_id = ip.id.to_be_bytes().into_iter().filter(|_| is_sequential(ip));
    let (has_flags, control) = (ip_differs(df_and_behavior), control_crc3(fields, false));

    let mut base = Base::from_iter([CO_COMMON]);
    let Some(rtp) = &fields.rtp else {
        base.push(flag(is_sequential(ip), 0x80) | crc7);
        base.push(flag(has_flags, 0x80) | indicators | fields.reorder_ratio << 3 | control);
        base.extend(has_flags.then(|| df_and_behavior(ip) << 4));
        base.extend(tos_and_ttl.chain([fields.sequence as u8]).chain(ip_id));
        return base;
    };

    let differs =
        |of: fn(&Rtp) -> u32| window.iter().flat_map(|old| &old.rtp).any(|old| of(old) != of(rtp));
    let (has_type, has_stride) = (differs(|r| r.payload_type.into()), differs(|r| r.stride));
    let has_flags1 = has_flags || indicators != 0;
    let has_flags2 = has_type || differs(|r| r.padding.into()) || differs(|r| r.extension.into());
    base.push(flag(rtp.marker, 0x80) | crc7);
    let present = flag(has_flags1, 0x80) | flag(has_flags2, 0x40) | flag(has_stride, 0x10);
    base.push(present | flag(is_sequential(ip), 0x08) | control);
    base.extend(has_flags1.then(|| indicators | df_and_behavior(ip) << 2 | fields.reorder_ratio));
    let flags2 = flag(has_type, 0x40) | flag(rtp.padding, 0x10) | flag(rtp.extension, 0x08);
    base.extend(has_flags2.then_some(flags2));
    base.extend(tos_and_ttl.chain(has_type.then_some(rtp.payload_type)));
    write_sdvl(fields.sequence.into(), sn, &mut base);
    base.extend(ip_id);
    write_sdvl(rtp.timestamp, ts, &mut base);
    if has_stride {
        write_stride(rtp.stride, &mut base);
    }
    base
}
