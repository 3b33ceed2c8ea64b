//! The packets that a conversation has lately forwarded, and which leg each came from.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Merge;
use crate::model::Time;

const WAYS: usize = 4;
/// 1,024 packets, which is voice for the whole of [`Merge::MEMORY`].
const SLOW_SETS: usize = 256;
/// 32,768 packets: half the sequence space.
const FAST_SETS: usize = 8192;

/// An entry is, from the top: 40 bits of tag, 8 of content, 4 of leg and 12 of a clock that counts
/// in units of 134 ms.
const TAG_MASK: u64 = !0 << 24;
const CLOCK_SHIFT: u32 = 27;
const CLOCK_MASK: u64 = (1 << 12) - 1;
/// Another worker may have stored a slightly later packet.
const CLOCK_SLACK: u64 = 2;
const MEMORY: u64 = (Merge::MEMORY.as_nanos() as u64 >> CLOCK_SHIFT) + CLOCK_SLACK;

/// What a packet is known by.
#[derive(Clone, Copy)]
pub(super) struct PacketKey {
    index: usize,
    tag: u64,
}

impl PacketKey {
    /// Consecutive packets take consecutive sets, and the tag is exact.
    #[inline]
    pub(super) fn rtp(sender: u32, sequence: u16) -> Self {
        let index = usize::from(sequence) + (sender.wrapping_mul(0x9e37_79b9) >> 16) as usize;
        Self { index, tag: u64::from(sender) << 32 | u64::from(sequence >> 8) << 24 }
    }

    pub(super) fn hashed(hash: u64) -> Self {
        Self { index: hash as usize, tag: hash & TAG_MASK }
    }
}

/// The copy of a packet that was forwarded.
#[derive(Clone, Copy)]
pub(super) struct Forwarded {
    pub leg: u8,
    pub content: u8,
}

#[derive(Default)]
#[repr(align(32))]
struct CacheSet([AtomicU64; WAYS]);

impl CacheSet {
    #[inline]
    fn find(&self, key: PacketKey, at: Time) -> Option<Forwarded> {
        self.0.iter().find_map(|way| matching(way.load(Relaxed), key, at))
    }
}

fn sets(count: usize) -> Box<[CacheSet]> {
    std::iter::repeat_with(CacheSet::default).take(count).collect()
}

#[inline]
fn age(entry: u64, at: Time) -> u64 {
    if entry == 0 {
        CLOCK_MASK + 1
    } else {
        ((at.0 >> CLOCK_SHIFT) + CLOCK_SLACK).wrapping_sub(entry) & CLOCK_MASK
    }
}

#[inline]
fn matching(entry: u64, key: PacketKey, at: Time) -> Option<Forwarded> {
    (entry & TAG_MASK == key.tag && age(entry, at) <= MEMORY)
        .then_some(Forwarded { leg: (entry >> 12) as u8 & 15, content: (entry >> 16) as u8 })
}

pub(super) struct Recent {
    slow: Box<[CacheSet]>,
    /// Takes over from `slow` once the control plane has allocated it.
    fast: OnceLock<Fast>,
}

struct Fast {
    sets: Box<[CacheSet]>,
    /// Nothing overwrites `slow` any more, so its entries would look new again when the clock wraps.
    slow_spent: Time,
}

impl Recent {
    pub(super) fn new() -> Self {
        Self { slow: sets(SLOW_SETS), fast: OnceLock::new() }
    }

    pub(super) fn grow(&self, now: Time) {
        let slow_spent = now + 2 * Merge::MEMORY;
        self.fast.get_or_init(|| Fast { sets: sets(FAST_SETS), slow_spent });
    }

    /// Whether [`find`](Self::find) may know of packets that [`insert`](Self::insert) does not.
    #[inline]
    pub(super) fn is_growing(&self, at: Time) -> bool {
        self.fast.get().is_some_and(|fast| at < fast.slow_spent)
    }

    #[inline]
    pub(super) fn find(&self, key: PacketKey, at: Time) -> Option<Forwarded> {
        if let Some(fast) = self.fast.get() {
            let found = fast.sets[key.index % FAST_SETS].find(key, at);
            if found.is_some() || at >= fast.slow_spent {
                return found;
            }
        }
        self.slow[key.index % SLOW_SETS].find(key, at)
    }

    /// Records a packet, and says whether there is need to [`grow`](Self::grow). It fails if the
    /// packet is there, even if a leg on another worker has only just recorded it.
    #[inline]
    pub(super) fn insert(
        &self,
        key: PacketKey,
        packet: Forwarded,
        at: Time,
    ) -> Result<bool, Forwarded> {
        let fast = self.fast.get().map(|fast| &fast.sets[key.index % FAST_SETS]);
        let set = fast.unwrap_or(&self.slow[key.index % SLOW_SETS]);
        let details = u64::from(packet.content) << 16
            | u64::from(packet.leg) << 12
            | at.0 >> CLOCK_SHIFT & CLOCK_MASK;
        loop {
            let (mut oldest, mut young) = ((&set.0[0], 0, 0), 0);
            for way in &set.0 {
                let entry = way.load(Relaxed);
                if let Some(earlier) = matching(entry, key, at) {
                    return Err(earlier);
                }
                let age = age(entry, at);
                young += u8::from(age <= MEMORY / 2);
                if age >= oldest.2 {
                    oldest = (way, entry, age);
                }
            }
            let (way, old, _) = oldest;
            if way.compare_exchange(old, (key.tag | details).max(1), Relaxed, Relaxed).is_ok() {
                return Ok(fast.is_none() && young >= 2);
            }
        }
    }
}
