//! Recognises a packet that another leg of the conversation has already delivered.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::quality::FixedState;

use super::meter::{History, SENDERS};
use super::{Meter, Time};

const WAYS: usize = 4;
/// 1,024 packets, which is voice for the whole of [`Merge::MEMORY`].
const SLOW_SETS: usize = 256;
/// 32,768 packets: half the sequence space.
const FAST_SETS: usize = 8192;

/// An entry's clock counts in units of 67 ms, in its low bits.
const CLOCK_SHIFT: u32 = 26;
const CLOCK_MASK: u64 = (1 << 20) - 1;
const LEG_SHIFT: u32 = 20;
/// The bits of an entry that identify its packet.
const TAG_MASK: u64 = !0 << 24;

/// What a packet is to the conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    First,
    /// Sent again on the leg that delivered it first.
    Repeat,
    /// A copy from another leg.
    Copy,
}

#[derive(Default)]
#[repr(align(32))]
struct Set([AtomicU64; WAYS]);

fn sets(count: usize) -> Box<[Set]> {
    std::iter::repeat_with(Set::default).take(count).collect()
}

/// The packets that a conversation has lately forwarded, and which leg each came from.
pub struct Merge {
    slow: Box<[Set]>,
    /// Takes over from `slow` once the control plane has allocated it.
    fast: OnceLock<Box<[Set]>>,
    too_fast: AtomicBool,
    fast_requested: AtomicBool,
    prelude: OnceLock<Prelude>,
}

/// What the first leg delivered while it was alone.
struct Prelude {
    leg: u8,
    until: Time,
    senders: [History; SENDERS],
}

impl Default for Merge {
    fn default() -> Self {
        Self {
            slow: sets(SLOW_SETS),
            fast: OnceLock::new(),
            too_fast: AtomicBool::new(false),
            fast_requested: AtomicBool::new(false),
            prelude: OnceLock::new(),
        }
    }
}

impl Merge {
    /// How long a packet is remembered, and so how far apart legs may be.
    pub const MEMORY: Duration = Duration::from_secs(4);

    /// Records what `leg` has delivered so far. Call it once workers use this merge for that leg,
    /// and before they see the second.
    pub fn begin(&self, leg: u8, meter: &Meter, now: Time) {
        self.prelude.get_or_init(|| Prelude {
            leg,
            until: now + Self::MEMORY,
            senders: meter.histories(),
        });
    }

    /// Makes room for video rates.
    pub fn grow(&self) {
        self.fast.get_or_init(|| sets(FAST_SETS));
    }

    /// True once, when the control plane should [`grow`](Self::grow) this merge.
    #[inline]
    pub(super) fn take_growth_request(&self) -> bool {
        self.too_fast.load(Relaxed)
            && !self.fast_requested.load(Relaxed)
            && !self.fast_requested.swap(true, Relaxed)
    }

    #[inline]
    pub(super) fn admit_rtp(&self, sender: u32, sequence: u16, leg: u8, at: Time) -> Novelty {
        // Consecutive packets take consecutive sets, and the tag is exact for one sender.
        let index = usize::from(sequence) + (sender.wrapping_mul(0x9e37_79b9) >> 16) as usize;
        let tag = u64::from(sender) << 32 | u64::from(sequence >> 8) << 24;
        if let Some(prelude) = self.prelude.get()
            && at < prelude.until
            && prelude.senders.iter().any(|history| history.has_seen(sender, sequence))
        {
            return if leg == prelude.leg { Novelty::Repeat } else { Novelty::Copy };
        }
        self.admit(index, tag, leg, at)
    }

    /// For packets without a sequence number, which are known by their content.
    pub(super) fn admit_opaque(&self, packet: &[u8], leg: u8, at: Time) -> Novelty {
        let hash = FixedState::default().hash_one(packet);
        self.admit(hash as usize, hash & TAG_MASK, leg, at)
    }

    #[inline]
    fn admit(&self, index: usize, tag: u64, leg: u8, at: Time) -> Novelty {
        let clock = at.0 >> CLOCK_SHIFT & CLOCK_MASK;
        let memory = Self::MEMORY.as_nanos() as u64 >> CLOCK_SHIFT;
        // A little ahead, because another worker may have stored a later packet.
        let age = |entry: u64| {
            if entry == 0 { u64::MAX } else { (clock + 2).wrapping_sub(entry) & CLOCK_MASK }
        };
        let judge = |entries: &[u64; WAYS]| {
            let entry =
                entries.iter().find(|&&entry| entry & TAG_MASK == tag && age(entry) <= memory)?;
            Some(if (entry >> LEG_SHIFT) as u8 & 15 == leg {
                Novelty::Repeat
            } else {
                Novelty::Copy
            })
        };
        let load = |set: &Set| set.0.each_ref().map(|entry| entry.load(Relaxed));

        let slow = &self.slow[index % SLOW_SETS];
        let fast = self.fast.get().map(|sets| &sets[index % FAST_SETS]);
        if let Some(novelty) = fast.and_then(|_| judge(&load(slow))) {
            return novelty;
        }
        let set = fast.unwrap_or(slow);
        let new = tag | u64::from(leg) << LEG_SHIFT | clock;
        loop {
            let entries = load(set);
            if let Some(novelty) = judge(&entries) {
                return novelty;
            }
            if fast.is_none()
                && entries.iter().filter(|&&entry| age(entry) <= memory / 2).count() >= 2
            {
                self.too_fast.store(true, Relaxed);
            }
            let oldest = (0..WAYS).max_by_key(|&way| age(entries[way])).unwrap_or(0);
            // Legs may be on different workers, and only one of them may win.
            if set.0[oldest].compare_exchange(entries[oldest], new.max(1), Relaxed, Relaxed).is_ok()
            {
                return Novelty::First;
            }
        }
    }
}
