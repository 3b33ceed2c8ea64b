//! The headers that the compressor may choose from.

use super::encodings::control_crc3;
use super::formats::{self, Format, Part};
use super::{chains, co_common};
use crate::rohc::fields::Fields;
use crate::rohc::header::Base;
use crate::rohc::reader::Bits;

/// Bits of the sequence number and of the unscaled timestamp in a co_common.
const CO_COMMON_WIDTHS: [[u32; 2]; 2] = [[14, 21], [16, 32]];

/// Base headers for `fields`, shortest first. Only a co_common can set a new `ts_offset`.
pub fn candidates<'a>(
    fields: &'a Fields,
    window: &'a [Fields],
    keeps_ts_offset: bool,
    [crc3, crc7]: [u8; 2],
) -> impl Iterator<Item = Base> + 'a {
    // What needs pt_2_seq_both, such as a long pause, is worth a co_common: that also serves a
    // receiver that comes out of a fade.
    let is_chosen = move |format: &&Format| keeps_ts_offset && format.width() <= 24;
    let fixed = formats::allowed(fields).iter().filter(is_chosen);
    fixed
        .map(move |format| write_fixed(format, fields, if format.has_crc7() { crc7 } else { crc3 }))
        .chain(CO_COMMON_WIDTHS.iter().map(move |&w| co_common::write(fields, window, crc7, w)))
}

fn write_fixed(format: &Format, fields: &Fields, crc: u8) -> Base {
    let value_of = |part| match part {
        Part::Msn => fields.sequence.into(),
        Part::IpId => fields.inner.counter().wrapping_sub(fields.sequence).into(),
        Part::TsScaled => fields.rtp.map_or(0, |rtp| rtp.timestamp / rtp.stride),
        Part::Marker => fields.rtp.is_some_and(|rtp| rtp.marker).into(),
        Part::HeaderCrc => crc.into(),
    };
    let start = Bits::low(format.discriminator.0, format.discriminator.1);
    let parts = format.parts.iter().map(|&(part, width)| Bits::low(value_of(part), width));
    let word = parts.fold(start, Bits::then);
    word.value.to_be_bytes().into_iter().skip(4 - word.count as usize / 8).collect()
}

/// Appends what follows the discriminator and CID of a co_repair.
pub fn write_co_repair(fields: &Fields, crc7: u8, out: &mut Vec<u8>) {
    out.extend([crc7, control_crc3(fields, false)]);
    chains::write_dynamic(fields, out);
}
