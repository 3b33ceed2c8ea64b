//! What a conversation's first leg delivered while it was alone, which a second may bring again.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};

use super::JITTER;
use super::recent::FirstCopy;
use crate::forward::Meter;
use crate::forward::meter::SENDERS;
use crate::model::{Fingerprints, Place, RtpSample, SequenceTracker, Time};

#[derive(Default)]
#[repr(C)]
pub(super) struct BeforeMerge {
    leg: AtomicU8,
    /// One bit for each leg whose last packet differed. A fingerprint is short, and may match by chance.
    doubted: AtomicU16,
    trackers: [SequenceTracker; SENDERS],
    prints: Fingerprints,
    /// When each leg first brought something later than all of this.
    caught_up: [AtomicU64; 16],
}

impl BeforeMerge {
    pub(super) fn record(&self, leg: u8, meter: &Meter) {
        self.leg.store(leg, Relaxed);
        self.trackers.iter().zip(meter.trackers()).for_each(|(own, theirs)| own.copy_from(theirs));
        self.prints.copy_from(meter.prints());
        self.caught_up.iter().for_each(|at| at.store(Time::NEVER.0, Relaxed));
    }

    pub(super) fn is_passed_by(&self, leg: u8, at: Time) -> bool {
        at - Time(self.caught_up[usize::from(leg & 15)].load(Relaxed)) > JITTER
    }

    fn note_caught_up(&self, leg: u8, at: Time) {
        self.caught_up[usize::from(leg & 15)].fetch_min(at.0, Relaxed);
    }

    /// A leg has brought a copy of a packet that came after the merge began.
    pub(super) fn note_copy(&self, first: FirstCopy, leg: u8, at: Time) {
        if first.leg == self.leg.load(Relaxed) && leg != first.leg {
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
        let leg = self.leg.load(Relaxed);
        (is_same && !was_doubted).then_some(FirstCopy { leg, tracker: Some(index), at })
    }
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    c_layout!(BeforeMerge = "before_merge" { leg, doubted, trackers, prints, caught_up })
}
