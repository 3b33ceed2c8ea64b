//! The base headers of fixed length (RFC 5225 6.8.2.4), for reading and for writing.

use self::Part::{HeaderCrc, IpId, Marker, Msn, TsScaled};
use super::encodings::is_sequential;
use crate::rohc::fields::Fields;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Msn,
    IpId,
    TsScaled,
    Marker,
    HeaderCrc,
}

pub struct Format {
    /// Its value and its width in bits.
    pub discriminator: (u8, u32),
    /// What follows, each with its width.
    pub parts: &'static [(Part, u32)],
}

impl Format {
    pub fn has_crc7(&self) -> bool {
        self.parts.contains(&(HeaderCrc, 7))
    }

    /// In bits.
    pub fn width(&self) -> u32 {
        self.discriminator.1 + self.parts.iter().map(|part| part.1).sum::<u32>()
    }
}

const fn format(discriminator: u8, width: u32, parts: &'static [(Part, u32)]) -> Format {
    Format { discriminator: (discriminator, width), parts }
}

const PT_0_CRC3: Format = format(0b0, 1, &[(Msn, 4), (HeaderCrc, 3)]);

const PT_0_CRC7: Format = format(0b1000, 4, &[(Msn, 5), (HeaderCrc, 7)]);
const PT_1_RND: Format = format(0b101, 3, &[(Marker, 1), (Msn, 4), (TsScaled, 5), (HeaderCrc, 3)]);
const PT_1_SEQ_ID: Format = format(0b1001, 4, &[(IpId, 4), (Msn, 5), (HeaderCrc, 3)]);
const PT_1_SEQ_TS: Format = PT_1_RND;
const PT_2_RND: Format = format(0b110, 3, &[(Msn, 7), (TsScaled, 6), (Marker, 1), (HeaderCrc, 7)]);
const PT_2_SEQ_ID: Format = format(0b11000, 5, &[(Msn, 7), (IpId, 5), (HeaderCrc, 7)]);
const PT_2_SEQ_TS: Format =
    format(0b1101, 4, &[(Msn, 7), (TsScaled, 5), (Marker, 1), (HeaderCrc, 7)]);
const PT_2_SEQ_BOTH: Format =
    format(0b11001, 5, &[(Msn, 7), (IpId, 5), (HeaderCrc, 7), (TsScaled, 7), (Marker, 1)]);

const UDP_PT_0_CRC7: Format = format(0b100, 3, &[(Msn, 6), (HeaderCrc, 7)]);
const UDP_PT_1_SEQ_ID: Format = format(0b101, 3, &[(HeaderCrc, 3), (Msn, 6), (IpId, 4)]);
const UDP_PT_2_SEQ_ID: Format = format(0b110, 3, &[(IpId, 6), (HeaderCrc, 7), (Msn, 8)]);

/// The formats that a context allows, shortest first.
pub fn allowed(context: &Fields) -> &'static [Format] {
    match (context.rtp.is_some(), is_sequential(&context.inner)) {
        (true, true) => &[
            PT_0_CRC3,
            PT_0_CRC7,
            PT_1_SEQ_ID,
            PT_1_SEQ_TS,
            PT_2_SEQ_ID,
            PT_2_SEQ_TS,
            PT_2_SEQ_BOTH,
        ],
        (true, false) => &[PT_0_CRC3, PT_0_CRC7, PT_1_RND, PT_2_RND],
        (false, true) => &[PT_0_CRC3, UDP_PT_0_CRC7, UDP_PT_1_SEQ_ID, UDP_PT_2_SEQ_ID],
        (false, false) => &[PT_0_CRC3, UDP_PT_0_CRC7],
    }
}

pub fn find(first: u8, context: &Fields) -> Option<&'static Format> {
    allowed(context).iter().find(|format| {
        let (value, width) = format.discriminator;
        first >> (8 - width) == value
    })
}
