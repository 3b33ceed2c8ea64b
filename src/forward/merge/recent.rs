//! The packets that a conversation has lately forwarded, and which leg each came from.

use std::hint::black_box;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::Merge;
use crate::model::{Time, mix};

const WAYS: usize = 4;
/// 1,024 packets, which is voice for the whole of [`Merge::MEMORY`].
const SLOW_SETS: usize = 256;
/// 32,768 packets: half the sequence space.
const FAST_SETS: usize = 8192;

/// An entry is, from the top: 16 bits for the packet's sender and number, 24 for its content, 4 for
/// its leg, 4 for its tracker, and 16 of a clock that counts in units of 8 ms.
const NUMBER_MASK: u64 = !0 << 48;
const TAG_MASK: u64 = !0 << 24;
const CLOCK_SHIFT: u32 = 23;
const CLOCK_MASK: u64 = (1 << 16) - 1;
/// Another worker may have stored a later packet, and a held one may be older than it looks.
const CLOCK_SLACK: u64 = 128;
const MEMORY: u64 = (Merge::MEMORY.as_nanos() as u64 >> CLOCK_SHIFT) + CLOCK_SLACK;
/// In place of a tracker.
const SET_ASIDE: u64 = 15;

/// What a packet is known by.
#[derive(Clone, Copy)]
pub(super) struct PacketKey {
    index: usize,
    tag: u64,
}

impl PacketKey {
    /// Consecutive packets take consecutive sets. `content` is a hash.
    #[inline]
    pub(super) fn rtp(sender: u32, sequence: u16, content: u64) -> Self {
        let spread = u64::from(sender).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let number = (spread ^ u64::from(sequence >> 8) << 48) & NUMBER_MASK;
        Self {
            index: usize::from(sequence) + usize::from((spread >> 32) as u16),
            tag: number | content & TAG_MASK & !NUMBER_MASK,
        }
    }

    pub(super) fn hashed(hash: u64) -> Self {
        Self { index: hash as usize, tag: hash & TAG_MASK }
    }
}

/// The copy of a packet that came first.
#[derive(Clone, Copy)]
pub(super) struct FirstCopy {
    pub leg: u8,
    /// Which of the conversation's trackers counted it. `None` if it was set aside, and not forwarded.
    pub tracker: Option<usize>,
    pub at: Time,
}

#[repr(C, align(32))]
struct CacheSet([AtomicU64; WAYS]);

impl CacheSet {
    #[inline]
    fn find(&self, key: PacketKey, mask: u64, at: Time) -> Option<FirstCopy> {
        self.0.iter().find_map(|way| matching(way.load(Relaxed), key, mask, at))
    }
}

#[repr(C)]
pub struct Sets<const COUNT: usize>([CacheSet; COUNT]);

/// Takes over from the small table once the control plane has allocated it.
pub type FastSets = Sets<FAST_SETS>;

impl<const COUNT: usize> Default for Sets<COUNT> {
    fn default() -> Self {
        Self([const { CacheSet([const { AtomicU64::new(0) }; WAYS]) }; COUNT])
    }
}

impl<const COUNT: usize> Sets<COUNT> {
    #[inline]
    fn of(&self, key: PacketKey) -> &CacheSet {
        &self.0[key.index % COUNT]
    }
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
fn matching(entry: u64, key: PacketKey, mask: u64, at: Time) -> Option<FirstCopy> {
    ((entry ^ key.tag) & mask == 0 && age(entry, at) <= MEMORY).then(|| FirstCopy {
        leg: (entry >> 20) as u8 & 15,
        tracker: Some(entry >> 16 & 15)
            .filter(|&tracker| tracker != SET_ASIDE)
            .map(|tracker| tracker as usize),
        at: Time(at.0.saturating_sub(age(entry, at).saturating_sub(CLOCK_SLACK) << CLOCK_SHIFT)),
    })
}

#[derive(Default)]
#[repr(C)]
pub(super) struct RecentState {
    slow: Sets<SLOW_SETS>,
    last_use: AtomicU64,
    seed: AtomicU64,
    /// Once nothing overwrites `slow`, its entries would look new again when the clock wraps.
    slow_spent: AtomicU64,
    /// The kernel path's number for the [`FastSets`]; 0 until there are some.
    fast: AtomicU32,
}

impl RecentState {
    #[inline]
    pub(super) fn prefetch(&self, key: PacketKey) {
        black_box((self.slow.of(key).0[0].load(Relaxed), self.seed.load(Relaxed)));
    }

    /// `number` is `None` if the kernel path cannot reach the new sets.
    pub(super) fn note_grown(&self, number: Option<u32>, now: Time) {
        self.slow_spent.store((now + 2 * Merge::MEMORY).0, Relaxed);
        self.fast.store(number.unwrap_or(u32::MAX), Release);
    }

    #[inline]
    pub(super) fn has_grown(&self) -> bool {
        self.fast.load(Acquire) != 0
    }
}

#[derive(Clone, Copy)]
pub(super) struct Recent<'a> {
    pub state: &'a RecentState,
    pub fast: Option<&'a FastSets>,
}

impl Recent<'_> {
    #[inline]
    pub(super) fn find(&self, key: PacketKey, at: Time) -> Option<FirstCopy> {
        self.find_by(key, TAG_MASK, at)
    }

    /// Any packet with the same sender and sequence number.
    pub(super) fn find_number(&self, key: PacketKey, at: Time) -> Option<FirstCopy> {
        self.find_by(key, NUMBER_MASK, at)
    }

    #[inline]
    fn find_by(&self, key: PacketKey, mask: u64, at: Time) -> Option<FirstCopy> {
        if let Some(fast) = self.fast {
            let found = fast.of(key).find(key, mask, at);
            if found.is_some() || at.0 >= self.state.slow_spent.load(Relaxed) {
                return found;
            }
        }
        self.state.slow.of(key).find(key, mask, at)
    }

    /// Records a packet, and says whether there is need to [`grow`](Merge::grow). It fails if another
    /// leg has forwarded the packet, even if that was on another worker and only just now.
    #[inline]
    pub(super) fn insert(&self, key: PacketKey, copy: FirstCopy) -> Result<bool, FirstCopy> {
        let fast = self.fast.map(|fast| fast.of(key));
        let set = fast.unwrap_or(self.state.slow.of(key));
        let details = u64::from(copy.leg) << 20
            | copy.tracker.map_or(SET_ASIDE, |tracker| tracker as u64) << 16
            | copy.at.0 >> CLOCK_SHIFT & CLOCK_MASK;
        loop {
            let (mut oldest, mut young) = ((&set.0[0], 0, 0), 0);
            for way in &set.0 {
                let entry = way.load(Relaxed);
                let age = match matching(entry, key, TAG_MASK, copy.at) {
                    Some(first) if first.leg != copy.leg && first.tracker.is_some() => {
                        return Err(first);
                    }
                    Some(_) => u64::MAX,
                    None => age(entry, copy.at),
                };
                // More sets would not help against a number that is used again.
                young += u8::from(
                    age <= (MEMORY + CLOCK_SLACK) / 2 && (entry ^ key.tag) & NUMBER_MASK != 0,
                );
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

    /// Mixes a seed into a packet's hash. It changes after a silence, or the entries from before would
    /// look new again when their clock wraps.
    #[inline]
    pub(super) fn seeded(&self, hash: u64, at: Time) -> u64 {
        let RecentState { last_use, seed, .. } = self.state;
        if at > Time(last_use.load(Relaxed)) + 2 * Merge::MEMORY {
            seed.store(at.0, Relaxed);
        }
        last_use.store(at.0, Relaxed);
        mix(seed.load(Relaxed), hash)
    }
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    let mut facts = c_layout!(RecentState = "recent" { last_use, seed, slow_spent, fast, slow });
    facts.push(("FAST_SETS * sizeof(struct set)".into(), size_of::<FastSets>()));
    facts
}
