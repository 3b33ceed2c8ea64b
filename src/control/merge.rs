//! When a conversation's legs are merged, what each contributes, and whether they agree.

use std::sync::Arc;
use std::time::Duration;

use super::LegPackets;
use super::leg::LegState;
use super::memory::MemorySource;
use crate::forward::{Merge, Meter, SharedConversation};
use crate::model::{LONGEST_LAG, Time};

/// For as long as one may lag, legs can have nothing in common and yet carry the same call.
pub(super) const LAG_ALLOWANCE: Duration = LONGEST_LAG.saturating_add(Duration::from_millis(250));
/// A leg that is carrying speech is never silent for this long.
const BUSY: Duration = Duration::from_millis(750);

/// A stretch of time in which busy legs have had nothing in common.
#[derive(Clone, Copy)]
struct DivergenceCheck {
    since: Time,
    renewed: Time,
    /// How many RTP packets had been sent on the legs at its start.
    sent: u64,
}

/// A leg is counted by the conversation's meter while it is alone and by its own while it is not.
/// This carries its figures over each change.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct LegCounts {
    earlier: LegPackets,
    /// What the present meter read when it took over.
    start: LegPackets,
}

impl LegCounts {
    fn of(leg: &LegState) -> Self {
        leg.counts.as_deref().copied().unwrap_or_default()
    }

    fn store_in(self, leg: &mut LegState) {
        leg.counts = (self != Self::default()).then(|| Box::new(self));
    }
}

/// A conversation's merge, while it has one.
#[derive(Default)]
pub(super) struct MergeState {
    merge: Option<Arc<Merge>>,
    /// When the merge can go, once the conversation is down to one leg.
    ends: Option<Time>,
    divergence: Option<Box<DivergenceCheck>>,
}

impl MergeState {
    pub(super) fn merge(&self) -> Option<&Arc<Merge>> {
        self.merge.as_ref()
    }

    pub(super) fn ends(&self) -> Time {
        self.ends.unwrap_or(Time::NEVER)
    }

    /// The leg that alone is forwarded because the legs differ.
    pub(super) fn kept_leg(&self) -> Option<u8> {
        self.merge.as_ref()?.kept()
    }

    fn meter_of<'a>(&self, call: &'a SharedConversation, leg: &'a LegState) -> &'a Meter {
        match leg.shared.meter.get() {
            Some(own) if self.merge.is_some() => own,
            _ => &call.meter,
        }
    }

    pub(super) fn last_packet(&self, call: &SharedConversation, leg: &LegState) -> Option<Time> {
        self.meter_of(call, leg).last_packet()
    }

    /// The figures since the leg began.
    pub(super) fn leg_packets(&self, call: &SharedConversation, leg: &LegState) -> LegPackets {
        let LegCounts { earlier, start } = LegCounts::of(leg);
        earlier + self.present_reading(call, leg).zip(start, u64::saturating_sub)
    }

    fn present_reading(&self, call: &SharedConversation, leg: &LegState) -> LegPackets {
        let counts = self.meter_of(call, leg).rtp_counts();
        let (first, repaired) = match &self.merge {
            Some(merge) if leg.shared.meter.get().is_some() => merge.share(leg.shared.number),
            _ => (counts.packets.saturating_sub(counts.duplicates), 0),
        };
        LegPackets { rtp: counts.packets, first, repaired, lost: counts.lost }
    }

    /// Begins a new merge or ends the present one, and hands each leg's figures over.
    pub(super) fn switch(
        &mut self,
        merge: Option<Arc<Merge>>,
        call: &SharedConversation,
        legs: &mut [LegState],
        memory: &mut MemorySource,
    ) {
        let before = std::mem::replace(self, Self { merge, ..Self::default() });
        if self.merge.is_none() {
            call.meter.forget_old_numberings();
        }
        for leg in legs {
            let earlier = before.leg_packets(call, leg);
            let last_packet = before.last_packet(call, leg);
            if self.merge.is_some() {
                let own = leg.shared.meter.get_or_init(|| memory.leg_meter(call));
                own.clear();
                if let Some(at) = last_packet {
                    own.touch(at);
                }
            }
            LegCounts { earlier, start: self.present_reading(call, leg) }.store_in(leg);
        }
    }

    /// For a conversation that has just been subscribed or unsubscribed, and so counts from 0.
    pub(super) fn restart(
        &mut self,
        is_needed: bool,
        call: &SharedConversation,
        legs: &mut [LegState],
        memory: &mut MemorySource,
    ) {
        self.switch(is_needed.then(|| memory.merge(call)), call, legs, memory);
        for leg in legs.iter_mut() {
            LegCounts { earlier: LegPackets::default(), ..LegCounts::of(leg) }.store_in(leg);
        }
        for leg in legs.iter() {
            self.note_shared_address(leg, legs);
        }
    }

    /// The merge is needed after all.
    pub(super) fn prolong(&mut self) {
        self.ends = None;
        self.divergence = None;
    }

    /// The leg that remains may be the one that lags, so the merge stays for a while.
    pub(super) fn wind_down(&mut self, now: Time) {
        self.ends = self.merge.as_ref().map(|_| now + Merge::MEMORY);
    }

    /// Starts the figures of a leg that is about to join `others`.
    pub(super) fn admit(
        &self,
        call: &SharedConversation,
        leg: &mut LegState,
        others: &[LegState],
        memory: &mut MemorySource,
    ) {
        if self.merge.is_some() {
            leg.shared.meter.get_or_init(|| memory.leg_meter(call));
            self.note_shared_address(leg, others);
        }
        LegCounts { earlier: LegPackets::default(), start: self.present_reading(call, leg) }
            .store_in(leg);
    }

    fn note_shared_address(&self, leg: &LegState, legs: &[LegState]) {
        let Some(merge) = &self.merge else { return };
        for other in legs
            .iter()
            .filter(|other| other.id != leg.id && other.addresses.has_same_media(&leg.addresses))
        {
            merge.note_shared_address(leg.shared.number);
            merge.note_shared_address(other.shared.number);
        }
    }

    /// Whether the legs have had nothing in common for longer than a lag explains.
    pub(super) fn are_disjoint(&mut self, legs: &[LegState], now: Time) -> bool {
        let Some(merge) = &self.merge else { return false };
        let meters: Vec<&Meter> =
            legs.iter().filter_map(|leg| leg.shared.meter.get()).map(|it| &**it).collect();
        let sent: u64 = meters
            .iter()
            .map(|meter| meter.rtp_counts())
            .map(|counts| counts.packets + counts.lost)
            .sum();
        let check = match self.divergence.as_deref().copied() {
            Some(check) if merge.last_copy() < check.since && now - check.renewed < BUSY => check,
            _ => DivergenceCheck { since: now, renewed: now, sent },
        };
        // A leg cannot be behind by more packets than all legs together have sent during the check.
        let lag = sent.saturating_sub(check.sent).try_into().unwrap_or(u16::MAX);
        let busy =
            || meters.iter().filter(|meter| meter.last_packet().is_some_and(|at| now - at < BUSY));
        let is_foreign = busy().any(|one| {
            busy().any(|other| one.is_foreign_to(other, lag) && other.is_foreign_to(one, lag))
        });
        self.divergence = is_foreign.then(|| Box::new(DivergenceCheck { renewed: now, ..check }));
        is_foreign && now - check.since >= LAG_ALLOWANCE
    }
}
