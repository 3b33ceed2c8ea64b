//! The framing of FEC-protected flows (RFC 6681 5 and 6.2, which TS 26.346 8.2.2 equals).

use std::ops::RangeInclusive;

use super::app;

/// The numbers of source symbols that the code is defined for (RFC 5053 5.7).
pub const BLOCK_LENGTHS: RangeInclusive<u16> = 4..=8192;
/// TS 24.581 10.4.3.
pub const VIDEO_FLOW: u8 = 1;
pub const AUDIO_FLOW: u8 = 2;

const SOURCE_PAYLOAD_ID: usize = 4;
/// The flow and the length before each packet in a block.
const UNIT_HEADER: usize = 3;
/// The tag, the index and the key ID of SRTCP.
const SRTCP_TRAILER: usize = 24;

/// What both ends must know of the Raptor code (RFC 5053) that protects a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FecParameters {
    /// In octets. It is 0 if the announcement left it out, and then nothing can be repaired.
    pub symbol_size: u16,
    /// The most symbols in a source block.
    pub max_block: u16,
    /// How long after a source packet its repair packets may come: SDP's `min-buffer-time`.
    pub buffer_ms: Option<u32>,
}

/// A UDP payload of a protected flow, and its place in a source block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourcePacket<'a> {
    pub payload: &'a [u8],
    pub block: u16,
    pub first_symbol: u16,
}

impl<'a> SourcePacket<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (payload, &[a, b, c, d]) = datagram.split_last_chunk::<SOURCE_PAYLOAD_ID>()?;
        Some(Self {
            payload,
            block: u16::from_be_bytes([a, b]),
            first_symbol: u16::from_be_bytes([c, d]),
        })
    }

    /// The same for RTCP or SRTCP on a protected port, if its lengths leave room for a payload ID. The
    /// specifications do not say whether it has one.
    pub fn parse_control(datagram: &'a [u8]) -> Option<Self> {
        let is_clear = app::pieces(datagram).last()?.len() == SOURCE_PAYLOAD_ID;
        let is_protected =
            app::stated_length(datagram)? + SRTCP_TRAILER + SOURCE_PAYLOAD_ID == datagram.len();
        let is_whole =
            app::pieces(datagram).all(|piece| app::stated_length(piece) == Some(piece.len()));
        Self::parse(datagram).filter(|_| (is_clear || is_protected) && !is_whole)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [self.payload, &self.block.to_be_bytes(), &self.first_symbol.to_be_bytes()].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepairPacket<'a> {
    pub block: u16,
    pub first_symbol: u16,
    /// How many source symbols the block has.
    pub block_length: u16,
    pub symbols: &'a [u8],
}

impl<'a> RepairPacket<'a> {
    /// `None` unless it holds whole repair symbols of a block that the code is defined for.
    pub fn parse(datagram: &'a [u8], symbol_size: u16) -> Option<Self> {
        let (&[a, b, c, d, e, f], symbols) = datagram.split_first_chunk()?;
        let [block, first_symbol, block_length] = [[a, b], [c, d], [e, f]].map(u16::from_be_bytes);
        let count = symbols.len().checked_div(symbol_size.into())?;
        let is_valid = count > 0
            && symbols.len() == count * usize::from(symbol_size)
            && BLOCK_LENGTHS.contains(&block_length)
            && first_symbol >= block_length
            && usize::from(first_symbol) + count <= 1 << u16::BITS;
        is_valid.then_some(Self { block, first_symbol, block_length, symbols })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let id = [self.block, self.first_symbol, self.block_length].map(u16::to_be_bytes);
        [id.as_flattened(), self.symbols].concat()
    }
}

/// A packet as a source block holds it: RFC 6681's ADUI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit<'a> {
    pub flow: u8,
    pub payload: &'a [u8],
}

impl<'a> Unit<'a> {
    /// Takes the first unit off some whole symbols. `None` if they do not begin with one.
    pub fn take(symbols: &mut &'a [u8], symbol_size: u16) -> Option<Self> {
        let (&[flow, high, low], rest) = symbols.split_first_chunk()?;
        let unit = Self { flow, payload: rest.get(..u16::from_be_bytes([high, low]).into())? };
        let whole = symbols.split_off(..unit.symbols(symbol_size) * usize::from(symbol_size))?;
        whole[UNIT_HEADER + unit.payload.len()..].iter().all(|&octet| octet == 0).then_some(unit)
    }

    /// How many it fills. `symbol_size` must not be 0.
    pub fn symbols(self, symbol_size: u16) -> usize {
        (UNIT_HEADER + self.payload.len()).div_ceil(symbol_size.into())
    }

    pub fn write(self, symbol_size: u16, out: &mut Vec<u8>) {
        let end = out.len() + self.symbols(symbol_size) * usize::from(symbol_size);
        out.push(self.flow);
        out.extend((self.payload.len() as u16).to_be_bytes());
        out.extend_from_slice(self.payload);
        out.resize(end, 0);
    }
}
