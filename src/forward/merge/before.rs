//! What a conversation's first leg delivered while it was alone, which a second may bring again.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use super::recent::FirstCopy;
use super::{JITTER, Merge};
use crate::forward::Meter;
use crate::forward::meter::SENDERS;
use crate::model::{Fingerprints, Place, RtpSample, SequenceTracker, Time};

pub(super) struct BeforeMerge {
    leg: u8,
    until: Time,
    trackers: [SequenceTracker; SENDERS],
    prints: Fingerprints,
    /// One bit for each leg whose last packet differed. A fingerprint is short, and may match by chance.
    doubted: AtomicU16,
    /// When each leg first brought something later than all of this.
    caught_up: [AtomicU64; 16],
}

impl BeforeMerge {
    pub(super) fn new(leg: u8, meter: &Meter, now: Time) -> Self {
        Self {
            leg,
            until: now + Merge::MEMORY,
            trackers: meter.trackers().clone(),
            prints: meter.prints().clone(),
            doubted: 0.into(),
            caught_up: std::array::from_fn(|_| u64::MAX.into()),
        }
    }

    #[inline]
    pub(super) fn matters(&self, at: Time) -> bool {
        at < self.until
    }

    pub(super) fn is_passed_by(&self, leg: u8, at: Time) -> bool {
        at - Time(self.caught_up[usize::from(leg & 15)].load(Relaxed)) > JITTER
    }

    fn note_caught_up(&self, leg: u8, at: Time) {
        self.caught_up[usize::from(leg & 15)].fetch_min(at.0, Relaxed);
    }

    /// A leg has brought a copy of a packet that came after the merge began.
    pub(super) fn note_copy(&self, first: FirstCopy, leg: u8, at: Time) {
        if first.leg == self.leg && leg != self.leg {
            self.note_caught_up(leg, at);
        }
    }

    /// `is_missing` tells whether the conversation has noted the packet as lost. Two bearers on one
    /// address mix their bursts in one tracker, so on a leg that `shares_address` the latest sender's
    /// packets are known only by their content.
    pub(super) fn find(
        &self,
        sample: &RtpSample,
        leg: u8,
        shares_address: bool,
        is_missing: impl Fn() -> bool,
    ) -> Option<FirstCopy> {
        let index = self.trackers.iter().position(|tracker| tracker.follows(sample.sender))?;
        let tracker = &self.trackers[index];
        let place = tracker.place(sample)?;
        let Place::Behind(behind) = place else {
            let is_latest = self.trackers.iter().all(|other| other.arrived() <= tracker.arrived());
            // An older numbering may look later by its numbers, but hardly by the clock too.
            let is_later = tracker.timestamp_bears_out(sample, place) && tracker.ticks(sample) > 0;
            if is_latest && is_later && tracker.delay_change(sample) >= 0 {
                self.note_caught_up(leg, sample.at);
            }
            return None;
        };
        if !tracker.has_seen(behind).unwrap_or_else(|| !is_missing()) {
            return None;
        }
        let needs_print = shares_address && self.prints.matches(sample, 0).is_some();
        // Without a fingerprint, a later timestamp shows another burst.
        let needs_print = needs_print || tracker.ticks(sample) > 0;
        let was_doubted = self.doubted.load(Relaxed) & 1 << leg != 0;
        let is_same = self.prints.matches(sample, behind).unwrap_or(!needs_print)
            && !tracker.is_overdue(sample);
        match is_same {
            true => self.doubted.fetch_and(!(1 << leg), Relaxed),
            false => self.doubted.fetch_or(1 << leg, Relaxed),
        };
        let at =
            Time(sample.at.0.saturating_sub(tracker.delay_change(sample).max(0).cast_unsigned()));
        (is_same && !was_doubted).then_some(FirstCopy { leg: self.leg, tracker: Some(index), at })
    }
}
