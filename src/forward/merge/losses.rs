//! Which packets a conversation has lately lost, so that a leg which joins late and lags can still
//! repair them. It is written only when something is lost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::forward::Time;

/// Each covers 32 sequence numbers: 2 s of video in all.
const BLOCKS: usize = 64;
/// An entry is, from the top: 12 bits of sender, 11 of block number, 9 of a clock that counts in
/// seconds, and one for each packet that is missing.
const CLOCK_MASK: u64 = (1 << 9) - 1;
const MEMORY: u64 = 8;

pub struct Losses([AtomicU64; BLOCKS]);

impl Default for Losses {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Losses {
    /// A packet's entry, what the top half of that should be now, and the block's missing packets.
    fn block(&self, sender: u32, sequence: u16, at: Time) -> (&AtomicU64, u64, u32) {
        let (sender, block) = (sender.wrapping_mul(0x9e37_79b9) >> 20, u32::from(sequence >> 5));
        let slot = &self.0[(sender + block) as usize % BLOCKS];
        let (tag, clock, entry) = (u64::from(sender << 11 | block), at.0 >> 30, slot.load(Relaxed));
        let is_current =
            entry >> 41 == tag && clock.wrapping_sub(entry >> 32) & CLOCK_MASK <= MEMORY;
        (slot, (tag << 9 | clock & CLOCK_MASK) << 32, if is_current { entry as u32 } else { 0 })
    }

    pub(in crate::forward) fn note_missing(&self, sender: u32, first: u16, count: u16, at: Time) {
        let mut done = count.saturating_sub(32 * BLOCKS as u16);
        while done < count {
            let sequence = first.wrapping_add(done);
            let length = (32 - sequence % 32).min(count - done);
            let (slot, top, missing) = self.block(sender, sequence, at);
            slot.store(
                top | u64::from(missing | u32::MAX >> (32 - length) << (sequence % 32)),
                Relaxed,
            );
            done += length;
        }
    }

    pub(in crate::forward) fn note_arrival(&self, sender: u32, sequence: u16, at: Time) {
        let (slot, top, missing) = self.block(sender, sequence, at);
        if missing != 0 {
            slot.store(top | u64::from(missing & !(1 << (sequence % 32))), Relaxed);
        }
    }

    pub(super) fn is_missing(&self, sender: u32, sequence: u16, at: Time) -> bool {
        self.block(sender, sequence, at).2 >> (sequence % 32) & 1 != 0
    }
}
