//! The headers that the compressor may choose from.

use arrayvec::ArrayVec;

use super::compressed::is_uor2;
use crate::rohc::fields::Fields;
use crate::rohc::header::Base;

/// Headers for `fields`, shortest first. Only the last can set a new TS_OFFSET.
pub fn candidates(
    fields: &Fields,
    keeps_ts_offset: bool,
    [crc3, crc7]: [u8; 2],
) -> ArrayVec<Base, 8> {
    let mut all = ArrayVec::new();
    let mut add = |octets: &[u8], crc_at: usize| {
        let mut base: Base = octets.iter().copied().collect();
        base[crc_at] |= if is_uor2(base[0]) { crc7 } else { crc3 };
        all.push(base);
    };
    let [sn_high, sn] = fields.sequence.to_be_bytes();
    let [id_high, id] = fields.inner.counter().wrapping_sub(fields.sequence).to_be_bytes();

    add(&[(sn & 0x0f) << 3], 0);
    let Some(rtp) = &fields.rtp else {
        add(&[0x80 | id & 0x3f, sn << 3], 1);
        // Extension 3 in U-mode, with the whole ID.
        add(&[0xc0 | sn & 0x1f, 0x80, 0xcc, id_high, id], 1);
        return all;
    };
    let marker = u8::from(rtp.marker);
    let scaled = (rtp.timestamp / rtp.stride) as u8;
    // Extension 3 follows with 8 more bits of the number and 21 of the unscaled timestamp.
    let [_, t0, t1, t2] = (rtp.timestamp | 0xe0_0000).to_be_bytes();
    let (t0, ts_high) = (t0 & 0xdf, (rtp.timestamp >> 21) as u8);
    let (short, long) = (marker << 6 | sn & 0x3f, marker << 6 | sn_high & 0x3f);
    if fields.has_compressed_id() {
        add(&[0x80 | id & 0x1f, (sn & 0x0f) << 3], 1);
        add(&[0xa0 | scaled & 0x1f, marker << 7 | (sn & 0x0f) << 3], 1);
        add(&[0xc0 | id & 0x1f, short, 0], 2);
        add(&[0xc0 | scaled & 0x1f, 0x80 | short, 0], 2);
        add(&[0xc0 | ts_high & 0x1f, 0x80 | long, 0x80, 0xf4, sn, t0, t1, t2, id_high, id], 2);
    } else {
        add(&[0x80 | scaled & 0x3f, marker << 7 | (sn & 0x0f) << 3], 1);
        add(&[0xc0 | scaled >> 1 & 0x1f, scaled << 7 | short, 0], 2);
        add(&[0xc0 | ts_high >> 1 & 0x1f, ts_high << 7 | long, 0x80, 0xf0, sn, t0, t1, t2], 2);
    }
    if !keeps_ts_offset {
        all.drain(..all.len() - 1);
    }
    all
}
