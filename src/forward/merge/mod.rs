//! Makes one stream of a conversation's legs (TS 23.280 10.7.3.7.2): the first copy of each packet
//! goes out at once, and later ones are dropped.

mod floor;
mod losses;
mod recent;

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use floor::FloorLog;
pub(super) use floor::Signature;
use foldhash::fast::FixedState;
pub use losses::Losses;

use self::recent::{Forwarded, PacketKey, Recent};
use super::meter::{Gaps, SENDERS, SenderHistory};
use super::{Counter, Meter, SharedConversation};
use crate::model::Time;

/// One packet in this many has its content compared between legs.
const COMPARED: u16 = 4;
/// So many comparisons in a row must fail before the legs are taken to differ.
const MISMATCHES: u8 = 2;
/// Legs that take turns this often without one packet in common are looked into.
const TURNS: u8 = 16;
/// When legs differ, another takes over after the one that is kept has been silent this long.
const TAKEOVER: Duration = Duration::from_secs(2);
/// How many packets of one gap are looked up to credit the leg that made up for them.
const LONGEST_CREDIT: u16 = 512;
/// In place of a leg's number.
const EVERY_LEG: u8 = u8::MAX;

/// What a packet is to the conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DedupResult {
    First,
    /// Sent again on the leg that delivered it first.
    SameLegDuplicate,
    /// Another leg has delivered it, or something newer.
    OtherLegDuplicate,
}

/// What a worker has noticed and the control plane must look into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeAlert {
    /// There are too many packets to remember; see [`Merge::grow`].
    Rate,
    /// Packets with the same SSRC and sequence number differ.
    Mismatch,
    /// The legs are all busy and have nothing in common.
    Disjoint,
}

/// What the first leg delivered while it was alone.
struct PreMergeHistory {
    leg: u8,
    until: Time,
    senders: [SenderHistory; SENDERS],
}

/// What one leg has contributed.
#[derive(Default)]
struct LegShare {
    first: Counter,
    repaired: Counter,
}

/// The state that a conversation's legs share. Legs are known by their numbers.
#[repr(C)] // What every packet needs comes first.
pub struct Merge {
    recent: Recent,
    /// The only leg that is forwarded, if the legs differ.
    kept: AtomicU8,
    /// The leg of the last packet forwarded, and how often that has changed since the last copy.
    last_first: AtomicU8,
    turns: AtomicU8,
    mismatches: AtomicU8,
    /// One bit for each leg whose last RTP packet was a copy.
    lagging: AtomicU16,
    /// Two legs have one stream, so a copy looks like a repeat.
    legs_share_address: AtomicBool,
    asked_to_grow: AtomicBool,
    last_copy: AtomicU64,
    kept_heard: AtomicU64,
    shares: [LegShare; 16],
    pre_merge: OnceLock<PreMergeHistory>,
}

impl Default for Merge {
    fn default() -> Self {
        Self {
            recent: Recent::new(),
            kept: AtomicU8::new(EVERY_LEG),
            last_first: AtomicU8::new(EVERY_LEG),
            turns: AtomicU8::new(0),
            mismatches: AtomicU8::new(0),
            lagging: AtomicU16::new(0),
            legs_share_address: AtomicBool::new(false),
            asked_to_grow: AtomicBool::new(false),
            last_copy: AtomicU64::new(0),
            kept_heard: AtomicU64::new(0),
            shares: Default::default(),
            pre_merge: OnceLock::new(),
        }
    }
}

/// The control plane's side.
impl Merge {
    /// How long a packet is remembered: twice as long as legs may be apart.
    pub const MEMORY: Duration = crate::model::LONGEST_LAG.saturating_mul(2);

    /// Records what `leg` has delivered so far. Call it once workers use this merge for that leg,
    /// and before they see the second.
    pub fn begin(&self, leg: u8, meter: &Meter, now: Time) {
        self.pre_merge.get_or_init(|| PreMergeHistory {
            leg,
            until: now + Self::MEMORY,
            senders: meter.histories(),
        });
    }

    /// Makes room for video rates.
    pub fn grow(&self, now: Time) {
        self.recent.grow(now);
    }

    /// Says that two legs arrive on one stream. Repeats are dropped from then on.
    pub fn note_shared_address(&self) {
        self.legs_share_address.store(true, Relaxed);
    }

    /// Forwards only one leg for as long as it is heard, or with `None` every leg again.
    pub fn keep(&self, leg: Option<u8>, now: Time) {
        self.kept_heard.store(now.0, Relaxed);
        self.mismatches.store(0, Relaxed);
        self.kept.store(leg.unwrap_or(EVERY_LEG), Relaxed);
    }

    pub fn kept(&self) -> Option<u8> {
        Some(self.kept.load(Relaxed)).filter(|&leg| leg != EVERY_LEG)
    }

    /// When the legs last had a packet in common.
    pub fn last_copy(&self) -> Time {
        Time(self.last_copy.load(Relaxed))
    }

    /// How many RTP packets the leg with this number has delivered first, and how many of those
    /// another leg had lost.
    pub fn share(&self, leg: u8) -> (u64, u64) {
        let share = self.share_of(leg);
        (share.first.get(), share.repaired.get())
    }
}

/// The workers' side.
impl Merge {
    #[inline]
    fn share_of(&self, leg: u8) -> &LegShare {
        &self.shares[usize::from(leg & 15)]
    }

    /// Whether a leg's packets are held back because they differ from those of the leg that is kept.
    #[inline]
    pub(super) fn sets_aside(&self, leg: u8, at: Time) -> bool {
        let Some(kept) = self.kept() else { return false };
        if kept != leg {
            if at - Time(self.kept_heard.load(Relaxed)) < TAKEOVER {
                return true;
            }
            // It fails only if the control plane has just decided otherwise.
            let _ = self.kept.compare_exchange(kept, leg, Relaxed, Relaxed);
        }
        self.kept_heard.store(at.0, Relaxed);
        false
    }

    pub(super) fn lags(&self, leg: u8) -> bool {
        self.lagging.load(Relaxed) >> leg & 1 != 0
    }

    #[inline]
    pub(super) fn admit_rtp(
        &self,
        call: &SharedConversation,
        sender: u32,
        sequence: u16,
        packet: &[u8],
        leg: u8,
        at: Time,
    ) -> (DedupResult, Option<MergeAlert>) {
        let key = PacketKey::rtp(sender, sequence);
        let is_compared = sequence.is_multiple_of(COMPARED);
        // The first word is left out, since a server may give each leg its own payload type.
        let content = if is_compared {
            (FixedState::default().hash_one(packet.get(4..)) >> 56) as u8
        } else {
            0
        };
        let pre_merge = self.pre_merge.get().filter(|pre_merge| at < pre_merge.until);
        let before_merge = || {
            let pre_merge = pre_merge?;
            let was_seen =
                pre_merge.senders.iter().any(|history| history.has_seen(sender, sequence));
            (was_seen
                && call
                    .history
                    .get()
                    .is_none_or(|history| !history.losses.is_missing(sender, sequence, at)))
            .then_some(Forwarded { leg: pre_merge.leg, content })
        };
        let is_steady = pre_merge.is_none() && !self.recent.is_growing(at);
        let earlier =
            if is_steady { None } else { self.recent.find(key, at).or_else(before_merge) };
        match earlier.map_or_else(|| self.recent.insert(key, Forwarded { leg, content }, at), Err) {
            Ok(is_crowded) => (DedupResult::First, self.note_first(leg, is_crowded)),
            Err(earlier) if earlier.leg == leg && !self.legs_share_address.load(Relaxed) => {
                (DedupResult::SameLegDuplicate, None)
            }
            Err(earlier) => (
                DedupResult::OtherLegDuplicate,
                self.note_copy(leg, is_compared.then_some(earlier.content == content), at),
            ),
        }
    }

    /// For packets without a sequence number, which are known by their content.
    pub(super) fn admit_opaque(
        &self,
        packet: &[u8],
        leg: u8,
        at: Time,
    ) -> (DedupResult, Option<MergeAlert>) {
        let key = PacketKey::hashed(foldhash::quality::FixedState::default().hash_one(packet));
        match self
            .recent
            .find(key, at)
            .map_or_else(|| self.recent.insert(key, Forwarded { leg, content: 0 }, at), Err)
        {
            Ok(is_crowded) => (DedupResult::First, self.ask_to_grow(is_crowded)),
            Err(earlier) => (
                self.on_shared_address(if earlier.leg == leg {
                    DedupResult::SameLegDuplicate
                } else {
                    DedupResult::OtherLegDuplicate
                }),
                None,
            ),
        }
    }

    pub(super) fn on_shared_address(&self, result: DedupResult) -> DedupResult {
        if result == DedupResult::SameLegDuplicate && self.legs_share_address.load(Relaxed) {
            DedupResult::OtherLegDuplicate
        } else {
            result
        }
    }

    #[inline]
    fn note_first(&self, leg: u8, is_crowded: bool) -> Option<MergeAlert> {
        self.share_of(leg).first.add(1);
        self.lagging.store(self.lagging.load(Relaxed) & !(1 << leg), Relaxed);
        if self.last_first.load(Relaxed) != leg {
            self.last_first.store(leg, Relaxed);
            let turns = (self.turns.load(Relaxed) + 1) % TURNS;
            self.turns.store(turns, Relaxed);
            if turns == 0 {
                return Some(MergeAlert::Disjoint);
            }
        }
        self.ask_to_grow(is_crowded)
    }

    #[inline]
    fn ask_to_grow(&self, is_crowded: bool) -> Option<MergeAlert> {
        (is_crowded && !self.asked_to_grow.swap(true, Relaxed)).then_some(MergeAlert::Rate)
    }

    /// For when the control plane could not be told.
    pub(super) fn ask_again(&self) {
        self.asked_to_grow.store(false, Relaxed);
    }

    #[inline]
    fn note_copy(&self, leg: u8, matches: Option<bool>, at: Time) -> Option<MergeAlert> {
        self.lagging.store(self.lagging.load(Relaxed) | 1 << leg, Relaxed);
        self.turns.store(0, Relaxed);
        self.last_copy.store(at.0, Relaxed);
        let mismatches = if matches? { 0 } else { self.mismatches.load(Relaxed) + 1 };
        self.mismatches.store(mismatches % MISMATCHES, Relaxed);
        (mismatches == MISMATCHES).then_some(MergeAlert::Mismatch)
    }

    /// Credits the legs that have already delivered what one leg turns out to have lost.
    #[cold]
    pub(super) fn credit_earlier(&self, sender: u32, gaps: Gaps, at: Time) {
        let sequences = (0..gaps.missed.min(LONGEST_CREDIT))
            .map(|offset| gaps.first_missed.wrapping_add(offset));
        for forwarded in
            sequences.filter_map(|sequence| self.recent.find(PacketKey::rtp(sender, sequence), at))
        {
            self.credit(forwarded.leg);
        }
    }

    /// Credits a leg with a packet that another had lost.
    pub(super) fn credit(&self, leg: u8) {
        self.share_of(leg).repaired.add(1);
    }
}
