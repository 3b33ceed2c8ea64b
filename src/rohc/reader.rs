//! The encodings of single values: octets, self-describing lengths and least significant bits.

use super::Error;

/// The part of a frame that has not been read.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..length).ok_or(Error::Truncated)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (octets, rest) = self.0.split_first_chunk().ok_or(Error::Truncated)?;
        self.0 = rest;
        Ok(*octets)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    /// A self-describing variable-length value (RFC 3095 4.5.6).
    pub fn variable(&mut self) -> Result<Bits, Error> {
        let first = self.u8()?;
        let more = first.leading_ones().min(3);
        self.more_bits(Bits::low(first, (7 - more).max(5)), more as usize)
    }

    /// `high`, followed by the next `octets`.
    pub fn more_bits(&mut self, high: Bits, octets: usize) -> Result<Bits, Error> {
        Ok(self.take(octets)?.iter().fold(high, |bits, &next| bits.then(Bits::low(next, 8))))
    }
}

/// One more than the largest self-describing value.
pub const VARIABLE_LIMIT: u32 = 1 << 29;

/// Appends the shortest self-describing form of `value`, which is below [`VARIABLE_LIMIT`].
pub fn write_variable(value: u32, out: &mut Vec<u8>) {
    let (prefix, unused) = match value {
        ..0x80 => (0, 3),
        0x80..0x4000 => (0x8000, 2),
        0x4000..0x20_0000 => (0xc0_0000, 1),
        _ => (0xe000_0000, 0),
    };
    out.extend(&(prefix | value).to_be_bytes()[unused..]);
}

/// The least significant bits of a field, as far as a packet carries them.
#[derive(Clone, Copy, Default)]
pub struct Bits {
    pub value: u32,
    pub count: u32,
}

impl Bits {
    /// The low `count` bits of `value`, at most 16.
    #[inline]
    pub fn low(value: impl Into<u32>, count: u32) -> Self {
        Self { value: value.into() & ((1 << count) - 1), count }
    }

    /// These bits, followed by less significant ones (RFC 3095 4.5.7).
    #[inline]
    pub fn then(self, lower: Self) -> Self {
        let value = self.value.unbounded_shl(lower.count) | lower.value;
        Self { value, count: (self.count + lower.count).min(32) }
    }

    /// The offset that puts a quarter of the interval behind the reference.
    #[inline]
    pub fn quarter(self) -> u32 {
        (1 << self.count.saturating_sub(2)) - 1
    }

    /// The first value from `reference - below` upwards that ends in these bits (RFC 3095 4.5.1).
    #[inline]
    pub fn decode(self, reference: u32, below: u32) -> u32 {
        let lowest = reference.wrapping_sub(below);
        let mask = !u32::MAX.unbounded_shl(self.count);
        lowest.wrapping_add(self.value.wrapping_sub(lowest) & mask)
    }
}
