//! Which of a sender's numberings a merged packet belongs to.
//!
//! When a talker restarts, a lagging leg is still repairing the burst before, perhaps under the same
//! numbers. Each leg sees the restart for itself, so it is remembered which numbering each leg is in.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::Merge;
use crate::forward::Meter;
use crate::forward::meter::{SENDERS, Tracked};
use crate::model::{Place, RtpSample, SequenceTracker, Sequencing};

#[derive(Default)]
#[repr(C)]
pub(super) struct Numberings {
    /// For each of the conversation's trackers: a higher one, as it wraps, began later.
    serials: [AtomicU8; SENDERS],
    last_serial: AtomicU8,
    /// For each leg and each of its own trackers, one more than the conversation's; 0 if not known.
    of_legs: [[AtomicU8; SENDERS]; 16],
}

impl Numberings {
    /// The conversation's tracker for a packet that no leg has brought before, and its place there. It
    /// has no place if it begins a numbering. `own` is what it was to its leg.
    #[inline]
    pub(super) fn choose(
        &self,
        meter: &Meter,
        sample: &RtpSample,
        leg: u8,
        own: Option<Tracked>,
        is_missing: impl Fn() -> bool,
    ) -> (usize, Option<Place>) {
        let so_far = own
            .filter(|own| own.sequencing != Sequencing::First)
            .and_then(|own| self.of_leg(leg, own).load(Relaxed).checked_sub(1));
        let so_far =
            so_far.map(usize::from).filter(|&index| meter.trackers()[index].follows(sample.sender));
        let has_gone_back =
            own.is_some_and(|own| own.sequencing == Sequencing::Stray { is_behind: true });
        if let Some(index) = so_far.filter(|_| !has_gone_back)
            && let Some(place) = free_place(&meter.trackers()[index], sample, || true)
        {
            // While the leg was away, another may have begun a numbering that this one continues.
            let is_later = |other: usize| {
                meter.trackers()[other].arrived() > meter.trackers()[index].arrived()
            };
            if matches!(place, Place::Ahead(2..))
                && let found @ (_, Some(_)) = search(meter, sample, is_later, &is_missing)
            {
                return found;
            }
            return (index, Some(place));
        }
        let left = so_far.filter(|_| has_gone_back);
        let is_newer = |index: usize, than: usize| {
            self.serials[index]
                .load(Relaxed)
                .wrapping_sub(self.serials[than].load(Relaxed))
                .cast_signed()
                > 0
        };
        search(meter, sample, |index| left.is_none_or(|left| is_newer(index, left)), is_missing)
    }

    pub(super) fn note_begun(&self, tracker: usize) {
        self.serials[tracker]
            .store(self.last_serial.fetch_add(1, Relaxed).wrapping_add(1), Relaxed);
    }

    /// A leg has had a packet of the numbering that the conversation's `tracker` follows.
    #[inline]
    pub(super) fn note_leg_in(&self, leg: u8, own: Option<Tracked>, tracker: usize) {
        if let Some(own) = own {
            self.of_leg(leg, own).store(tracker as u8 + 1, Relaxed);
        }
    }

    #[inline]
    fn of_leg(&self, leg: u8, own: Tracked) -> &AtomicU8 {
        &self.of_legs[usize::from(leg & 15)][own.tracker]
    }
}

/// The same as [`Numberings::choose`] where nothing is known of the packet's leg: the latest
/// numbering that has a place for it.
pub(super) fn search(
    meter: &Meter,
    sample: &RtpSample,
    is_allowed: impl Fn(usize) -> bool,
    is_missing: impl Fn() -> bool,
) -> (usize, Option<Place>) {
    let latest = meter.numberings(sample.sender).map(|(_, tracker)| tracker.arrived()).max();
    let in_use = meter.numberings(sample.sender).filter(|&(index, tracker)| {
        is_allowed(index)
            && (Some(tracker.arrived()) == latest || sample.at < tracker.arrived() + Merge::MEMORY)
    });
    let places = in_use.filter_map(|(index, tracker)| {
        let place = free_place(tracker, sample, &is_missing)?;
        let is_before_start = matches!(place, Place::Behind(behind) if behind >= tracker.span());
        let is_overdue = is_before_start && tracker.is_overdue(sample);
        (tracker.timestamp_bears_out(sample, place) && !is_overdue)
            .then(|| (tracker.arrived(), index, place))
    });
    match places.max_by_key(|&(arrived, ..)| arrived) {
        Some((_, index, place)) => (index, Some(place)),
        None => (meter.spare_tracker(), None),
    }
}

/// A number that is taken was another packet's. `is_missing` is asked where the tracker cannot tell.
#[inline]
fn free_place(
    tracker: &SequenceTracker,
    sample: &RtpSample,
    is_missing: impl Fn() -> bool,
) -> Option<Place> {
    tracker.place(sample).filter(|&place| match place {
        Place::Ahead(_) => true,
        Place::Behind(behind) => tracker.has_seen(behind).map_or_else(&is_missing, |seen| !seen),
    })
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    c_layout!(Numberings = "numberings" { serials, last_serial, of_legs })
}
