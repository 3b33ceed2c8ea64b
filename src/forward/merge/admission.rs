//! Whether a packet is the first copy. `bpf/merge.h` takes the same steps on the same memory.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::recent::{FirstCopy, PacketKey, Recent};
use super::{DedupResult, Merge, MergeAlert, MergedRtp, SharedMerge, numberings};
use crate::forward::meter::Tracked;
use crate::forward::{DropReason, Leg, Meter, SharedConversation};
use crate::model::{RtpSample, Sequencing, Time, content_hash, mix, rtp_content_hash};

/// How many packets of one gap are looked up to credit the leg that made up for them.
const LONGEST_CREDIT: u16 = 512;

pub(in crate::forward) struct Admission<'a> {
    pub(super) merge: &'a SharedMerge,
    pub(super) recent: Recent<'a>,
}

impl Admission<'_> {
    #[inline]
    pub(in crate::forward) fn admit_rtp(
        &self,
        (call, meter): (&SharedConversation, &Meter),
        leg: &Leg,
        sample: &RtpSample,
        packet: &[u8],
        now: Time,
    ) -> (MergedRtp, Option<MergeAlert>) {
        let (number, at) = (leg.number, sample.at);
        let content = self.recent.seeded(rtp_content_hash(packet), at);
        let key = PacketKey::rtp(sample.sender, sample.sequence, content);
        let is_missing = || self.merge.losses.is_missing(sample.sender, sample.sequence, at);
        let before = (at.0 < self.merge.before_until.load(Acquire)).then_some(&self.merge.before);
        let first = match self.recent.find(key, at) {
            Some(first) => {
                before.inspect(|before| before.note_copy(first, number, at));
                Some(first)
            }
            None => before
                .filter(|before| match self.merge.shares_address(number) {
                    // Only the leading one of the two has caught up, and it brings the next packet.
                    true => !meter.is_next(sample),
                    false => !before.is_passed_by(number, at),
                })
                .and_then(|before| {
                    before.find(sample, number, self.merge.shares_address(number), is_missing)
                }),
        };
        let is_on_same_leg = first.is_some_and(|first| first.leg == number);
        if is_on_same_leg && self.merge.shares_address(number) {
            return (MergedRtp::Dropped(DropReason::Duplicate), None);
        }
        let own = self.count_on_leg(leg, sample, packet.len());
        if let Some(first) = first.filter(|_| !is_on_same_leg) {
            self.note_copy(first, number, own, at);
            if first.tracker.is_some() {
                return (MergedRtp::Dropped(DropReason::Duplicate), None);
            }
        }
        if self.merge.divergence.excludes(number, at, now) {
            // It is remembered all the same, so that the leg which is kept can be seen to agree with it.
            let _ = self.recent.insert(key, FirstCopy { leg: number, tracker: None, at });
            return (MergedRtp::Dropped(DropReason::Divergent), None);
        }
        let was_set_aside = self.merge.divergence.kept().is_some_and(|kept| kept != number);
        self.merge.divergence.note_sending(number, at);
        // A sender may also restart with the very same packets, which its leg can tell.
        let is_repeat = own
            .is_none_or(|own| matches!(own.sequencing, Sequencing::Duplicate | Sequencing::First));
        if is_on_same_leg && is_repeat {
            meter.record_duplicate(packet.len());
            return (MergedRtp::Repeat, None);
        }
        let (tracker, place) = match was_set_aside {
            // What was set aside has not been lost.
            true => (meter.spare_tracker(), None),
            false => self.merge.numberings.choose(meter, sample, number, own, is_missing),
        };
        let mismatch = || {
            let other = self.recent.find_number(key, at).filter(|other| other.leg != number)?;
            let history = call.history.get();
            (!history.is_some_and(|it| it.floor_log.has_leg_behind(at))).then_some(other.at)
        };
        let alert = self.merge.divergence.note_first(number, at, mismatch);
        let Ok(is_crowded) =
            self.recent.insert(key, FirstCopy { leg: number, tracker: Some(tracker), at })
        else {
            self.merge.divergence.note_agreement(at);
            return (MergedRtp::Dropped(DropReason::Duplicate), None);
        };
        if place.is_none() {
            self.merge.numberings.note_begun(tracker);
        }
        self.merge.numberings.note_leg_in(number, own, tracker);
        let tracked = meter.record_first_copy(sample, packet.len(), tracker, place);
        if !tracked.sequencing.is_late() {
            self.merge.leader.store(at.0 & !15 | u64::from(number & 15), Relaxed);
        }
        self.merge.share_of(number).first.add(1);
        self.merge
            .share_of(number)
            .repaired
            .add((tracked.sequencing == Sequencing::Recovered).into());
        (MergedRtp::First(tracked), alert.or_else(|| self.ask_to_grow(is_crowded)))
    }

    /// For packets without a sequence number, which are known by their content.
    pub(in crate::forward) fn admit_opaque(
        &self,
        packet: &[u8],
        leg: u8,
        at: Time,
    ) -> (DedupResult, Option<MergeAlert>) {
        let key = PacketKey::hashed(self.recent.seeded(content_hash(packet), at));
        let copy = FirstCopy { leg, tracker: Some(0), at };
        match self.recent.find(key, at).map_or_else(|| self.recent.insert(key, copy), Err) {
            Ok(is_crowded) => (DedupResult::First, self.ask_to_grow(is_crowded)),
            Err(first) if first.leg == leg => (DedupResult::SameLegDuplicate, None),
            Err(_) => (DedupResult::OtherLegDuplicate, None),
        }
    }

    /// Notes a packet, and says whether the same leg has had it lately.
    pub(in crate::forward) fn has_had(&self, leg: u8, packet: &[u8], at: Time) -> bool {
        let key = PacketKey::hashed(self.recent.seeded(mix(leg.into(), content_hash(packet)), at));
        let has_had = self.recent.find(key, at).is_some();
        let _ = self.recent.insert(key, FirstCopy { leg, tracker: None, at });
        has_had
    }

    /// `None` if the leg does not see its sender's packets in their order.
    #[inline]
    fn count_on_leg(&self, leg: &Leg, sample: &RtpSample, length: usize) -> Option<Tracked> {
        let meter = leg.meter.get()?;
        if self.merge.shares_address(leg.number) {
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
                self.merge.share_of(other.leg).repaired.add(1);
            }
        }
        Some(own)
    }

    #[inline]
    fn note_copy(&self, first: FirstCopy, leg: u8, own: Option<Tracked>, at: Time) {
        self.merge.divergence.note_agreement(at);
        let lag = (at - first.at).min(Merge::MEMORY).as_millis() as u16;
        self.merge.lags[usize::from(leg & 15)].store(lag + 1, Relaxed);
        self.merge.lags[usize::from(first.leg & 15)].store(1, Relaxed);
        if let Some(tracker) = first.tracker {
            self.merge.numberings.note_leg_in(leg, own, tracker);
        }
    }

    #[inline]
    fn ask_to_grow(&self, is_crowded: bool) -> Option<MergeAlert> {
        (is_crowded && self.merge.asked_to_grow.swap(1, Relaxed) == 0).then_some(MergeAlert::Rate)
    }
}
