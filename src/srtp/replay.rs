//! Which packet indexes have been seen (RFC 3711 3.3.2), as the ring of RFC 6479.

use super::Error;

/// Remembers at least the last `64 * (WORDS - 1)` indexes.
pub struct Window<const WORDS: usize> {
    /// The highest index seen, divided by 64.
    top: u64,
    seen: [u64; WORDS],
}

impl<const WORDS: usize> Default for Window<WORDS> {
    fn default() -> Self {
        Self { top: 0, seen: [0; WORDS] }
    }
}

impl<const WORDS: usize> Window<WORDS> {
    /// The index with this sequence number that is nearest to the highest seen (RFC 3711 3.3.1).
    pub fn estimate(&self, sequence: u16) -> u64 {
        let highest = self.top * 64;
        let step = sequence.wrapping_sub(highest as u16).cast_signed();
        highest.checked_add_signed(step.into()).unwrap_or(sequence.into())
    }

    /// Records `index` unless it has been seen, or is too old to tell.
    #[inline]
    pub fn admit(&mut self, index: u64) -> Result<(), Error> {
        let (word, bit) = (index / 64, 1 << (index % 64));
        let place = |word: u64| (word % WORDS as u64) as usize;
        for fresh in (self.top + 1..=word).take(WORDS) {
            self.seen[place(fresh)] = 0;
        }
        self.top = self.top.max(word);
        if self.top - word >= WORDS as u64 || self.seen[place(word)] & bit != 0 {
            return Err(Error::Replayed);
        }
        self.seen[place(word)] |= bit;
        Ok(())
    }
}
