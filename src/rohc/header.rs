//! A compressed header of either version.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::crc::Crc;
use super::fields::Fields;
use super::list::Draft;
use super::reader::Reader;
use super::{Error, Version, v1, v2};

/// A compressed header without its CID, up to the fields that every format has at its end.
pub type Base = ArrayVec<u8, 24>;

/// What a compressed header says besides its fields.
#[derive(Clone, Copy, Default)]
pub struct Header<'a> {
    pub payload: &'a [u8],
    pub crc: u8,
    pub has_crc7: bool,
    /// At most 16.
    pub sequence_bits: u32,
    pub has_timestamp: bool,
    /// A UO-1-ID with extension 3, whose other fields are for this packet only (RFC 4815 6.2).
    pub is_transient: bool,
    /// Extension 3 cleared the RTP padding bit by not stating it (RFC 4815 6.4).
    pub padding_was_dropped: bool,
    /// The control fields are not the sender's, though the header may be right (RFC 5225 6.3.7).
    pub fails_control_crc: bool,
}

impl<'a> Header<'a> {
    /// Turns `fields`, a copy of `reference`, into those of the packet whose type octet is `first`.
    /// `elapsed` is the time since the reference arrived. The header's CRC is left to the caller.
    #[inline]
    pub fn decode(
        first: u8,
        rest: Reader<'a>,
        reference: &Fields,
        elapsed: Duration,
        fields: &mut Fields,
        lists: &mut Draft,
    ) -> Result<Self, Error> {
        match reference.version {
            Version::One => v1::compressed::decode(first, rest, reference, elapsed, fields, lists),
            Version::Two => v2::compressed::decode(first, rest, reference, elapsed, fields, lists),
        }
    }

    #[inline]
    pub fn crc_start(&self) -> Crc {
        if self.has_crc7 { Crc::SEVEN } else { Crc::THREE }
    }
}

/// UO-0, or pt_0_crc3, which has the same layout.
#[inline]
pub fn is_type_0(first: u8) -> bool {
    first < 0x80
}

/// Whether the packet that starts with `first` has the 7-bit CRC.
pub fn has_crc7(first: u8, context: &Fields) -> bool {
    match context.version {
        Version::One => v1::compressed::is_uor2(first),
        Version::Two => v2::formats::find(first, context).is_none_or(|format| format.has_crc7()),
    }
}
