//! Makes one stream of a conversation's legs (TS 23.280 10.7.3.7.2): the first copy of each packet
//! goes out at once, and later ones are dropped. A copy is the same packet, and not just the same
//! number, since a talker may use its numbers again. What is in doubt is forwarded.

mod before;
mod divergence;
mod floor;
mod losses;
mod numberings;
mod recent;
mod withheld_floor;

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use floor::FloorLog;
pub(super) use floor::{FloorSignature, HeardMessage, LegTiming};
use foldhash::quality::FixedState;
pub use losses::Losses;
use parking_lot::{Mutex, MutexGuard};
pub(super) use withheld_floor::WithheldMessage;

use self::before::BeforeMerge;
use self::divergence::Divergence;
use self::numberings::Numberings;
use self::recent::{FirstCopy, PacketKey, Recent};
use self::withheld_floor::WithheldFloor;
use super::meter::Tracked;
use super::reorder::ReorderQueue;
use super::{Counter, DropReason, Leg, Meter, SharedConversation};
use crate::model::{LONGEST_LAG, RtpSample, Sequencing, Time};

/// How much a leg's lag usually varies.
const JITTER: Duration = Duration::from_millis(100);
/// How many packets of one gap are looked up to credit the leg that made up for them.
const LONGEST_CREDIT: u16 = 512;

/// What a packet without a sequence number is to the conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DedupResult {
    First,
    /// Sent again on the leg that delivered it first.
    SameLegDuplicate,
    /// Another leg has delivered it, or something newer.
    OtherLegDuplicate,
}

/// What has become of an RTP packet. The meters have counted it.
pub(super) enum MergedRtp {
    First(Tracked),
    /// Sent again on the leg that delivered it first, and so forwarded again.
    Repeat,
    Dropped(DropReason),
}

/// What a worker has noticed and the control thread must look into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeAlert {
    /// There are too many packets to remember; see [`Merge::grow`].
    Rate,
    /// Legs keep sending different packets with the same SSRC and sequence number.
    Mismatch,
    /// The legs are all busy and have nothing in common.
    Disjoint,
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
    divergence: Divergence,
    /// One bit for each leg that has its address in common with another, so that a copy looks like a repeat.
    shared_addresses: AtomicU16,
    asked_to_grow: AtomicBool,
    /// For each leg, one more than the milliseconds that it is behind the first; 0 if not known.
    lags: [AtomicU16; 16],
    /// When the newest speech came, with the number of its leg in the low bits.
    leader: AtomicU64,
    numberings: Numberings,
    shares: [LegShare; 16],
    before: OnceLock<Box<BeforeMerge>>,
    reorder: Mutex<ReorderQueue>,
    withheld_floor: WithheldFloor,
}

impl Default for Merge {
    fn default() -> Self {
        Self {
            recent: Recent::new(),
            divergence: Divergence::default(),
            shared_addresses: AtomicU16::new(0),
            asked_to_grow: AtomicBool::new(false),
            lags: Default::default(),
            leader: AtomicU64::new(0),
            numberings: Numberings::default(),
            shares: Default::default(),
            before: OnceLock::new(),
            reorder: Mutex::default(),
            withheld_floor: WithheldFloor::default(),
        }
    }
}

/// The control thread's side.
impl Merge {
    /// How long a packet is remembered: twice as long as legs may be apart.
    pub const MEMORY: Duration = LONGEST_LAG.saturating_mul(2);

    /// Records what `leg` has delivered so far. Call it once workers use this merge for that leg,
    /// and before they see the second.
    pub fn begin(&self, leg: u8, meter: &Meter, now: Time) {
        self.before.get_or_init(|| Box::new(BeforeMerge::new(leg, meter, now)));
    }

    /// Makes room for video rates.
    pub fn grow(&self, now: Time) {
        self.recent.grow(now);
    }

    /// Says that another leg arrives on this one's stream. Its repeats are dropped from then on.
    pub fn note_shared_address(&self, leg: u8) {
        self.shared_addresses.fetch_or(1 << leg, Relaxed);
    }

    /// Forwards only one leg until they agree again, or with `None` every leg.
    pub fn keep(&self, leg: Option<u8>, now: Time) {
        self.divergence.keep(leg, now);
    }

    pub fn kept(&self) -> Option<u8> {
        self.divergence.kept()
    }

    /// When the legs last had a packet in common.
    pub fn last_copy(&self) -> Time {
        self.divergence.last_copy()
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
    pub(super) fn divergence(&self) -> &Divergence {
        &self.divergence
    }

    /// Only workers take this lock, and only for a group with `reorder_ms`.
    pub(super) fn reorder_queue(&self) -> MutexGuard<'_, ReorderQueue> {
        self.reorder.lock()
    }

    pub(super) fn timing(&self) -> LegTiming {
        // Two bearers on one address have two lags.
        let lag = |leg: usize| {
            let lag = self.lags[leg].load(Relaxed).checked_sub(1);
            lag.filter(|_| !self.shares_address(leg as u8))
                .map(|ms| Duration::from_millis(ms.into()))
        };
        let leader = self.leader.load(Relaxed);
        LegTiming {
            lags: std::array::from_fn(lag),
            leader: (leader != 0).then_some((leader as u8 & 15, Time(leader))),
        }
    }

    /// Whether the last packet that a leg had in common with another came later on this one.
    pub(super) fn is_behind(&self, leg: u8) -> bool {
        self.lags[usize::from(leg & 15)].load(Relaxed) > 1
    }

    #[inline]
    pub(super) fn withheld_floor(&self) -> &WithheldFloor {
        &self.withheld_floor
    }

    pub(super) fn is_copy(&self, result: DedupResult, leg: u8) -> bool {
        result == DedupResult::OtherLegDuplicate
            || result == DedupResult::SameLegDuplicate && self.shares_address(leg)
    }

    #[inline]
    pub(super) fn admit_rtp(
        &self,
        call: &SharedConversation,
        leg: &Leg,
        sample: &RtpSample,
        packet: &[u8],
        now: Time,
    ) -> (MergedRtp, Option<MergeAlert>) {
        let (number, at) = (leg.number, sample.at);
        // The first word is left out, since a server may give each leg its own payload type.
        let content = FixedState::with_seed(self.recent.seed(at)).hash_one(packet.get(4..));
        let key = PacketKey::rtp(sample.sender, sample.sequence, content);
        let is_missing = || {
            call.history.get().is_some_and(|history| {
                history.losses.is_missing(sample.sender, sample.sequence, at)
            })
        };
        let before = self.before.get().filter(|before| before.matters(at));
        let first = match self.recent.find(key, at) {
            Some(first) => {
                before.inspect(|before| before.note_copy(first, number, at));
                Some(first)
            }
            None => before
                .filter(|before| match self.shares_address(number) {
                    // Only the leading one of the two has caught up, and it brings the next packet.
                    true => !call.meter.is_next(sample),
                    false => !before.is_passed_by(number, at),
                })
                .and_then(|before| {
                    before.find(sample, number, self.shares_address(number), is_missing)
                }),
        };
        let is_on_same_leg = first.is_some_and(|first| first.leg == number);
        if is_on_same_leg && self.shares_address(number) {
            return (MergedRtp::Dropped(DropReason::Duplicate), None);
        }
        let own = self.count_on_leg(leg, sample, packet.len());
        if let Some(first) = first.filter(|_| !is_on_same_leg) {
            self.note_copy(first, number, own, at);
            if first.tracker.is_some() {
                return (MergedRtp::Dropped(DropReason::Duplicate), None);
            }
        }
        if self.divergence.excludes(number, at, now) {
            // It is remembered all the same, so that the leg which is kept can be seen to agree with it.
            let _ = self.recent.insert(key, FirstCopy { leg: number, tracker: None, at });
            return (MergedRtp::Dropped(DropReason::Divergent), None);
        }
        let was_set_aside = self.kept().is_some_and(|kept| kept != number);
        self.divergence.note_sending(number, at);
        // A sender may also restart with the very same packets, which its leg can tell.
        let is_repeat = own
            .is_none_or(|own| matches!(own.sequencing, Sequencing::Duplicate | Sequencing::First));
        if is_on_same_leg && is_repeat {
            call.meter.record_duplicate(packet.len());
            return (MergedRtp::Repeat, None);
        }
        let (tracker, place) = match was_set_aside {
            // What was set aside has not been lost.
            true => (call.meter.spare_tracker(), None),
            false => self.numberings.choose(&call.meter, sample, number, own, is_missing),
        };
        let mismatch = || {
            let other = self.recent.find_number(key, at).filter(|other| other.leg != number)?;
            let history = call.history.get();
            (!history.is_some_and(|it| it.floor_log.has_leg_behind(at))).then_some(other.at)
        };
        let alert = self.divergence.note_first(number, at, mismatch);
        let Ok(is_crowded) =
            self.recent.insert(key, FirstCopy { leg: number, tracker: Some(tracker), at })
        else {
            self.divergence.note_agreement(at);
            return (MergedRtp::Dropped(DropReason::Duplicate), None);
        };
        if place.is_none() {
            self.numberings.note_begun(tracker);
        }
        self.numberings.note_leg_in(number, own, tracker);
        let tracked = call.meter.record_first_copy(sample, packet.len(), tracker, place);
        if !tracked.sequencing.is_late() {
            self.leader.store(at.0 & !15 | u64::from(number & 15), Relaxed);
        }
        self.share_of(number).first.add(1);
        self.share_of(number).repaired.add((tracked.sequencing == Sequencing::Recovered).into());
        (MergedRtp::First(tracked), alert.or_else(|| self.ask_to_grow(is_crowded)))
    }

    /// For packets without a sequence number, which are known by their content.
    pub(super) fn admit_opaque(
        &self,
        packet: &[u8],
        leg: u8,
        at: Time,
    ) -> (DedupResult, Option<MergeAlert>) {
        let key = PacketKey::hashed(FixedState::with_seed(self.recent.seed(at)).hash_one(packet));
        let copy = FirstCopy { leg, tracker: Some(0), at };
        match self.recent.find(key, at).map_or_else(|| self.recent.insert(key, copy), Err) {
            Ok(is_crowded) => (DedupResult::First, self.ask_to_grow(is_crowded)),
            Err(first) if first.leg == leg => (DedupResult::SameLegDuplicate, None),
            Err(_) => (DedupResult::OtherLegDuplicate, None),
        }
    }

    /// Notes a packet, and says whether the same leg has had it lately.
    pub(super) fn has_had(&self, leg: u8, packet: &[u8], at: Time) -> bool {
        let key =
            PacketKey::hashed(FixedState::with_seed(self.recent.seed(at)).hash_one((leg, packet)));
        let has_had = self.recent.find(key, at).is_some();
        let _ = self.recent.insert(key, FirstCopy { leg, tracker: None, at });
        has_had
    }

    /// For when the control thread could not be told.
    pub(super) fn ask_again(&self) {
        self.asked_to_grow.store(false, Relaxed);
    }

    /// `None` if the leg does not see its sender's packets in their order.
    #[inline]
    fn count_on_leg(&self, leg: &Leg, sample: &RtpSample, length: usize) -> Option<Tracked> {
        let meter = leg.meter.get()?;
        if self.shares_address(leg.number) {
            let (tracker, place) = numberings::search(meter, sample, |_| true, || true);
            meter.record_first_copy(sample, length, tracker, place);
            return None;
        }
        let own = meter.record_rtp(sample, length);
        // Legs that have already delivered what this one turns out to have lost have repaired it.
        let (first, missed) = own.sequencing.gap(sample.sequence);
        for offset in 0..missed.min(LONGEST_CREDIT) {
            let key = PacketKey::rtp(sample.sender, first.wrapping_add(offset), 0);
            if let Some(other) =
                self.recent.find_number(key, sample.at).filter(|other| other.leg != leg.number)
            {
                self.share_of(other.leg).repaired.add(1);
            }
        }
        Some(own)
    }

    #[inline]
    fn note_copy(&self, first: FirstCopy, leg: u8, own: Option<Tracked>, at: Time) {
        self.divergence.note_agreement(at);
        let lag = (at - first.at).min(Self::MEMORY).as_millis() as u16;
        self.lags[usize::from(leg & 15)].store(lag + 1, Relaxed);
        self.lags[usize::from(first.leg & 15)].store(1, Relaxed);
        if let Some(tracker) = first.tracker {
            self.numberings.note_leg_in(leg, own, tracker);
        }
    }

    #[inline]
    fn share_of(&self, leg: u8) -> &LegShare {
        &self.shares[usize::from(leg & 15)]
    }

    #[inline]
    pub(super) fn shares_address(&self, leg: u8) -> bool {
        self.shared_addresses.load(Relaxed) >> leg & 1 != 0
    }

    #[inline]
    fn ask_to_grow(&self, is_crowded: bool) -> Option<MergeAlert> {
        (is_crowded && !self.asked_to_grow.swap(true, Relaxed)).then_some(MergeAlert::Rate)
    }
}
