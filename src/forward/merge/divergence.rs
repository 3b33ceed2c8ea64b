//! Legs that send different packets at the same time. Only one of them is forwarded, for as long as
//! that one is sending and they have nothing in common.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::MergeAlert;
use crate::forward::hold::HoldReason;
use crate::model::{LATEST_REPAIR, LONGEST_LAG, Time};

/// So many times must legs take turns with different packets under one number.
const MISMATCHES: u8 = 3;
/// Packets under one number that come further apart may be of two bursts, if one leg lags.
const SAME_TIME: Duration = Duration::from_millis(100);
/// Such mismatches count once they have gone on for longer than a leg can lag, with no longer a pause.
const MISMATCH_PAUSE: Duration = Duration::from_millis(750);
/// Legs that take turns this often without one packet in common are looked into.
const TURNS: u8 = 16;
/// The leg that is kept has stopped if it is silent this long. A bearer may deliver only every 320 ms.
const SILENCE: Duration = HoldReason::KeptLeg.limit();
/// In place of a leg's number.
const EVERY_LEG: u8 = u8::MAX;

#[derive(Default)]
#[repr(C)]
pub(in crate::forward) struct Divergence {
    /// The only leg that is forwarded, if the legs differ.
    kept: AtomicU8,
    /// The leg of the last packet forwarded, and how often that has changed since the last copy.
    last_first: AtomicU8,
    turns: AtomicU8,
    mismatches: AtomicU8,
    last_copy: AtomicU64,
    kept_heard: AtomicU64,
    /// The first and the last of the present run of mismatches.
    mismatched: [AtomicU64; 2],
}

impl Divergence {
    /// For one that is all zeros.
    pub(super) fn prepare(&self) {
        self.kept.store(EVERY_LEG, Relaxed);
        self.last_first.store(EVERY_LEG, Relaxed);
    }

    pub(super) fn keep(&self, leg: Option<u8>, now: Time) {
        self.kept_heard.store(now.0, Relaxed);
        self.mismatches.store(0, Relaxed);
        self.kept.store(leg.unwrap_or(EVERY_LEG), Relaxed);
    }

    #[inline]
    pub(super) fn kept(&self) -> Option<u8> {
        Some(self.kept.load(Relaxed)).filter(|&leg| leg != EVERY_LEG)
    }

    pub(super) fn last_copy(&self) -> Time {
        Time(self.last_copy.load(Relaxed))
    }

    /// When the leg that is kept will count as stopped, if it has sent nothing since a packet of another.
    #[inline]
    pub(in crate::forward) fn verdict_due(&self, leg: u8, at: Time) -> Option<Time> {
        self.kept().filter(|&kept| kept != leg)?;
        let heard = Time(self.kept_heard.load(Relaxed));
        (heard <= at).then(|| heard + SILENCE)
    }

    /// Whether a packet that arrived `at` is set aside.
    #[inline]
    pub(in crate::forward) fn excludes(&self, leg: u8, at: Time, now: Time) -> bool {
        self.kept().is_some_and(|kept| kept != leg)
            && self.verdict_due(leg, at).is_none_or(|due| now < due)
    }

    /// Notes RTP that is not set aside. If one leg is kept, it is this one from now on.
    #[inline]
    pub(super) fn note_sending(&self, leg: u8, at: Time) {
        if let Some(kept) = self.kept() {
            // It fails only if the control thread has just decided otherwise.
            let _ = self.kept.compare_exchange(kept, leg, Relaxed, Relaxed);
            self.kept_heard.store(at.0, Relaxed);
        }
    }

    /// Two legs have had the same packet, so all are merged again.
    #[inline]
    pub(super) fn note_agreement(&self, at: Time) {
        self.turns.store(0, Relaxed);
        self.mismatches.store(0, Relaxed);
        self.last_copy.store(at.0, Relaxed);
        self.kept.store(EVERY_LEG, Relaxed);
    }

    /// `mismatch` tells when another leg has had another packet under the same number. A
    /// restart does that too, but then legs do not take turns, or they have packets in common.
    #[inline]
    pub(super) fn note_first(
        &self,
        leg: u8,
        at: Time,
        mismatch: impl FnOnce() -> Option<Time>,
    ) -> Option<MergeAlert> {
        if self.last_first.load(Relaxed) == leg {
            return None;
        }
        self.last_first.store(leg, Relaxed);
        let goes_round = |count: &AtomicU8, limit: u8| {
            let next = (count.load(Relaxed) + 1) % limit;
            count.store(next, Relaxed);
            next == 0
        };
        let has_agreed_lately =
            self.last_copy() != Time::START && at < self.last_copy() + LONGEST_LAG;
        let is_mismatch = || mismatch().is_some_and(|other| self.is_telling(other, at));
        if !has_agreed_lately && is_mismatch() && goes_round(&self.mismatches, MISMATCHES) {
            return Some(MergeAlert::Mismatch);
        }
        goes_round(&self.turns, TURNS).then_some(MergeAlert::Disjoint)
    }

    /// Notes a mismatch with a packet that came at `other`, and says whether lag cannot explain it.
    fn is_telling(&self, other: Time, at: Time) -> bool {
        let [first, last] = &self.mismatched;
        if at > Time(last.swap(at.0, Relaxed)) + MISMATCH_PAUSE {
            first.store(at.0, Relaxed);
        }
        at - other <= SAME_TIME || at > Time(first.load(Relaxed)) + LATEST_REPAIR
    }
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    let mut facts = c_layout!(Divergence = "divergence" {
        kept, last_first, turns, mismatches, last_copy, kept_heard, mismatched,
    });
    facts.extend([("TURNS".into(), TURNS.into()), ("EVERY_LEG".into(), EVERY_LEG.into())]);
    facts
}
