//! The encoding methods of RFC 5225 6.6 and 6.8.2.4 that several formats use.

use crate::rohc::Error;
use crate::rohc::crc::Crc;
use crate::rohc::fields::{Fields, Ip};
use crate::rohc::list::{Draft, List};
use crate::rohc::reader::{Bits, Reader};

const SEQUENTIAL: u8 = 0;
const SEQUENTIAL_SWAPPED: u8 = 1;
const RANDOM: u8 = 2;
const ZERO: u8 = 3;
const REORDERING_NONE: u8 = 0;
/// The discriminator of a self-describing value that is sent whole.
const WHOLE: u8 = 0xff;

/// An octet whose bits in `reserved` must be zero.
pub fn read_flags(reader: &mut Reader, reserved: u8) -> Result<u8, Error> {
    let flags = reader.u8()?;
    if flags & reserved == 0 { Ok(flags) } else { Err(Error::Malformed("reserved field")) }
}

pub fn ip_id_behavior(ip: &Ip) -> u8 {
    match ip {
        Ip { is_v6: true, .. } | Ip { id_is_random: true, .. } => RANDOM,
        Ip { id_is_constant: true, .. } => ZERO,
        Ip { id_is_swapped: true, .. } => SEQUENTIAL_SWAPPED,
        _ => SEQUENTIAL,
    }
}

/// DF and the behaviour, as the three bits that are neighbours in every format.
pub fn df_and_behavior(ip: &Ip) -> u8 {
    u8::from(ip.dont_fragment) << 2 | ip_id_behavior(ip)
}

/// Takes those three from the low bits. IPv6 has no use for them.
pub fn set_df_and_behavior(ip: &mut Ip, bits: u8) {
    if !ip.is_v6 {
        ip.dont_fragment = bits & 4 != 0;
        [ip.id_is_swapped, ip.id_is_random, ip.id_is_constant] =
            [SEQUENTIAL_SWAPPED, RANDOM, ZERO].map(|behavior| bits & 3 == behavior);
        if ip.id_is_constant {
            ip.id = 0;
        }
    }
}

/// Whether the "seq" set of formats applies, or else the "rnd" set.
#[inline]
pub fn is_sequential(ip: &Ip) -> bool {
    ip_id_behavior(ip) <= SEQUENTIAL_SWAPPED
}

/// The reorder ratio is the share of the interval, in quarters, that lies behind the reference.
#[inline]
pub fn msn_lsb(bits: Bits, reference: u16, reorder_ratio: u8) -> u16 {
    let below = match reorder_ratio {
        REORDERING_NONE => 1,
        quarters => (u32::from(quarters) << (bits.count - 2)) - 1,
    };
    bits.decode(reference.into(), below) as u16
}

/// The 7, 14, 21 or 28 bits of a self-describing value, or all the `width` bits of its field.
pub fn read_sdvl(reader: &mut Reader, width: u32) -> Result<Bits, Error> {
    let first = reader.u8()?;
    let (high, more) = match first.leading_ones() {
        _ if first == WHOLE => (Bits::default(), width / 8),
        more @ ..4 => (Bits::low(first, 7 - more), more),
        _ => return Err(Error::Malformed("self-describing value")),
    };
    reader.more_bits(high, more as usize)
}

/// Appends the low `count` bits of `value`: 7, 14, 21 or 28, or the 16 or 32 of a whole field.
pub fn write_sdvl(value: u32, count: u32, out: &mut impl Extend<u8>) {
    let (word, octets) = if count.is_multiple_of(7) {
        let octets = count / 7;
        (((1 << octets) - 2) << count | value & ((1 << count) - 1), octets)
    } else {
        out.extend([WHOLE]);
        (value, count / 8)
    };
    out.extend(word.to_be_bytes().into_iter().skip(4 - octets as usize));
}

pub fn write_stride(stride: u32, out: &mut impl Extend<u8>) {
    let count = [7, 14, 21, 28].into_iter().find(|count| stride >> count == 0);
    write_sdvl(stride, count.unwrap_or(32), out);
}

/// list_csrc (6.6.13.3): the generic scheme of version 1, with less allowed.
pub fn read_csrcs(reader: &mut Reader, lists: &mut Draft) -> Result<List, Error> {
    let first = read_flags(reader, 0xe0)?;
    let (is_wide, count) = (first & 0x10 != 0, usize::from(first & 0x0f));
    let mut ahead = *reader;
    for place in 0..count {
        match place % 2 {
            _ if is_wide => read_flags(&mut ahead, 0x70)?,
            0 => read_flags(&mut ahead, if place + 1 == count { 0x0f } else { 0 })?,
            _ => continue,
        };
    }
    lists.read_csrcs(count, is_wide, reader)
}

/// control_crc3_encoding (6.6.11). The clause has an octet for "each IP header", which for IPv6
/// says "random". Erratum 2703 leaves IPv6 out. Senders may go by either.
pub fn control_crc3(fields: &Fields, counts_ipv6: bool) -> u8 {
    let crc = Crc::THREE.over(&[fields.reorder_ratio]);
    let crc = match &fields.rtp {
        Some(rtp) => crc.over(&rtp.stride.to_be_bytes()).over(&rtp.time_stride.to_be_bytes()),
        None => crc.over(&fields.sequence.to_be_bytes()),
    };
    let headers = fields.outer.iter().chain([&fields.inner]).filter(|ip| counts_ipv6 || !ip.is_v6);
    headers.fold(crc, |crc, ip| crc.over(&[ip_id_behavior(ip)])).value
}
