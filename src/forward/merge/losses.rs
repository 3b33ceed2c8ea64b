//! Which packets a conversation has lately lost, so that a leg which joins late and lags can still
//! repair them. It is written only when something is lost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::forward::SequenceGap;
use crate::model::Time;

/// Each covers 32 sequence numbers: 2 s of video in all.
const BLOCKS: usize = 64;
/// An entry is, from the top: 12 bits of sender, 11 of block number, 9 of a clock that counts in
/// seconds, and one for each packet that is missing.
const CLOCK_MASK: u64 = (1 << 9) - 1;
const MEMORY: u64 = 8;

/// The blocks are reused in turn, so that one talker's losses never displace another's newer ones.
#[repr(C)]
pub struct Losses {
    blocks: [AtomicU64; BLOCKS],
    next: AtomicU64,
}

impl Default for Losses {
    fn default() -> Self {
        Self { blocks: std::array::from_fn(|_| AtomicU64::new(0)), next: AtomicU64::new(0) }
    }
}

impl Losses {
    /// A packet's entry if it has one, what the top half of that should be now, and the block's
    /// missing packets.
    fn block(&self, sender: u32, sequence: u16, at: Time) -> (Option<&AtomicU64>, u64, u32) {
        let (sender, block) = (sender.wrapping_mul(0x9e37_79b9) >> 20, u32::from(sequence >> 5));
        let (tag, clock) = (u64::from(sender << 11 | block), at.0 >> 30);
        let is_current = |entry: u64| {
            entry >> 41 == tag
                && entry != 0
                && clock.wrapping_sub(entry >> 32) & CLOCK_MASK <= MEMORY
        };
        let mut entries = self.blocks.iter().map(|slot| (slot, slot.load(Relaxed)));
        let (slot, entry) = entries.find(|&(_, entry)| is_current(entry)).unzip();
        (slot, (tag << 9 | clock & CLOCK_MASK) << 32, entry.unwrap_or(0) as u32)
    }

    pub(super) fn copy_from(&self, other: &Self) {
        for (own, theirs) in self.blocks.iter().zip(&other.blocks) {
            own.store(theirs.load(Relaxed), Relaxed);
        }
        self.next.store(other.next.load(Relaxed), Relaxed);
    }

    pub(in crate::forward) fn note(&self, gap: &SequenceGap) {
        self.note_missing(gap.sender, gap.first_missed, gap.missed, gap.at);
        self.note_arrival(gap.sender, gap.sequence, gap.at);
    }

    fn note_missing(&self, sender: u32, first: u16, count: u16, at: Time) {
        let mut done = count.saturating_sub(32 * BLOCKS as u16);
        while done < count {
            let sequence = first.wrapping_add(done);
            let length = (32 - sequence % 32).min(count - done);
            let (slot, top, missing) = self.block(sender, sequence, at);
            let slot = slot
                .unwrap_or_else(|| &self.blocks[self.next.fetch_add(1, Relaxed) as usize % BLOCKS]);
            slot.store(
                top | u64::from(missing | u32::MAX >> (32 - length) << (sequence % 32)),
                Relaxed,
            );
            done += length;
        }
    }

    fn note_arrival(&self, sender: u32, sequence: u16, at: Time) {
        if let (Some(slot), top, missing) = self.block(sender, sequence, at) {
            slot.store(top | u64::from(missing & !(1 << (sequence % 32))), Relaxed);
        }
    }

    pub(super) fn is_missing(&self, sender: u32, sequence: u16, at: Time) -> bool {
        self.block(sender, sequence, at).2 >> (sequence % 32) & 1 != 0
    }
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    c_layout!(Losses = "losses" { blocks, next })
}
