//! When a conversation's legs are merged, what each contributes, and whether they agree.

use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::conversation::{Layout, Leg, Live};
use super::{Control, Event, Plane};
use crate::forward::{Call, Concern, Merge, Time};
use crate::wire::Service;

/// For as long as one may lag, legs can have nothing in common and yet carry the same call.
const LONGEST_LAG: Duration = Duration::from_millis(2250);
/// A leg that is carrying speech is never silent for this long.
const BUSY: Duration = Duration::from_millis(750);

/// A stretch of time in which busy legs have had nothing in common.
#[derive(Clone, Copy)]
pub(super) struct Suspicion {
    since: Time,
    renewed: Time,
    /// How many RTP packets had been sent on the legs at its start.
    sent: u64,
}

/// What one leg has contributed to its conversation's RTP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct LegPackets {
    /// Packets that arrived on it.
    pub rtp: u64,
    /// Those that it delivered before any other leg.
    pub first: u64,
    /// Those of them that another leg had lost.
    pub repaired: u64,
    /// Sequence numbers that never arrived on it.
    pub lost: u64,
}

impl LegPackets {
    fn zip(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            rtp: join(self.rtp, other.rtp),
            first: join(self.first, other.first),
            repaired: join(self.repaired, other.repaired),
            lost: join(self.lost, other.lost),
        }
    }
}

impl Add for LegPackets {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

/// A leg is counted by the conversation's meter while it is alone and by its own while it is not.
/// This carries its figures over each change.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    earlier: LegPackets,
    /// What the present source read when it took over.
    start: LegPackets,
}

impl<S: Clone> Live<S> {
    /// The figures since the leg began.
    pub(super) fn leg_packets(&self, leg: &Leg) -> LegPackets {
        leg.tally.earlier + self.source_reading(leg).zip(leg.tally.start, u64::saturating_sub)
    }

    fn source_reading(&self, leg: &Leg) -> LegPackets {
        if let Some((merge, own)) = self.merge.as_ref().zip(leg.shared.meter.get()) {
            let (own, (first, repaired)) = (own.rtp_counts(), merge.share(leg.shared.number));
            return LegPackets { rtp: own.packets, first, repaired, lost: own.lost };
        }
        let all = self.call.meter.rtp_counts();
        LegPackets {
            rtp: all.packets,
            first: all.packets.saturating_sub(all.duplicates),
            repaired: 0,
            lost: all.lost,
        }
    }

    fn set_merge(&mut self, merge: Option<Arc<Merge>>) {
        let so_far: Vec<_> =
            self.legs.iter().map(|leg| (self.leg_packets(leg), self.last_packet(leg))).collect();
        (self.merge, self.merge_ends, self.suspicion) = (merge, Time::NEVER, None);
        for (index, (earlier, last_packet)) in so_far.into_iter().enumerate() {
            if self.merge.is_some() {
                let own = self.legs[index].shared.meter.get_or_init(Box::default);
                own.clear();
                last_packet.inspect(|&at| own.touch(at));
            }
            self.legs[index].tally =
                Tally { earlier, start: self.source_reading(&self.legs[index]) };
        }
    }

    /// For a conversation that has just been subscribed or unsubscribed.
    pub(super) fn restart_merge(&mut self) {
        self.set_merge(self.needs_merge(None).then(Arc::default));
        self.legs.iter_mut().for_each(|leg| leg.tally.earlier = LegPackets::default());
        self.legs.iter().for_each(|leg| self.look_for_twins(leg));
    }

    /// MCData has no sequence numbers, so what a lone leg delivers must be remembered all along.
    fn needs_merge(&self, new: Option<&Leg>) -> bool {
        let legs = || self.legs.iter().chain(new);
        self.subscribed.is_some()
            && (legs().count() > 1 || legs().any(|leg| leg.layout.service == Some(Service::Mcdata)))
    }

    /// A modem that mixes its bearers on one interface gives both copies the same stream.
    fn look_for_twins(&self, leg: &Leg) {
        let media = |layout: &Layout| layout.ports[0].1;
        let is_twin = |other: &Leg| {
            let (its, own) = (media(&other.layout), media(&leg.layout));
            !Arc::ptr_eq(&other.shared, &leg.shared)
                && its.stream == own.stream
                && its.filter().overlaps(&own.filter())
        };
        self.merge
            .as_ref()
            .filter(|_| self.legs.iter().any(is_twin))
            .inspect(|merge| merge.expect_twins());
    }

    /// Whether the legs have had nothing in common for longer than a lag explains.
    fn are_disjoint(&mut self, merge: &Merge, now: Time) -> bool {
        let meters = || self.legs.iter().filter_map(|leg| leg.shared.meter.get());
        let busy =
            || meters().filter(|meter| meter.last_packet().is_some_and(|at| now - at < BUSY));
        let sent = meters()
            .map(|meter| meter.read())
            .map(|reading| reading.rtp + reading.lost)
            .sum::<u64>();
        let is_unbroken =
            |earlier: &Suspicion| merge.last_copy() < earlier.since && now - earlier.renewed < BUSY;
        let first = self.suspicion.filter(is_unbroken).unwrap_or(Suspicion {
            since: now,
            renewed: now,
            sent,
        });
        // What both legs send in a whole lag is more than one can be behind.
        let lag = sent.saturating_sub(first.sent).try_into().unwrap_or(u16::MAX);
        let is_foreign = busy().any(|one| {
            busy().any(|other| one.is_foreign_to(other, lag) && other.is_foreign_to(one, lag))
        });
        self.suspicion = is_foreign.then_some(Suspicion { renewed: now, ..first });
        is_foreign && now - first.since >= LONGEST_LAG
    }
}

impl<P: Plane> Control<P> {
    /// Prepares a conversation, and a leg that is about to join it, for each other.
    pub(super) fn admit_to_merge(&mut self, live: &mut Live<P::Sinks>, leg: &mut Leg) {
        if live.needs_merge(Some(leg)) {
            (live.merge_ends, live.suspicion) = (Time::NEVER, None);
            if live.merge.is_none() {
                let merge = Arc::new(Merge::default());
                live.set_merge(Some(merge.clone()));
                self.rebind(live);
                live.legs
                    .first()
                    .inspect(|first| merge.begin(first.shared.number, &live.call.meter, self.now));
            }
        }
        if live.merge.is_some() {
            leg.shared.meter.get_or_init(Box::default);
            live.look_for_twins(leg);
        }
        leg.tally.start = live.source_reading(leg);
    }

    pub(super) fn note_fewer_legs(&self, live: &mut Live<P::Sinks>) {
        let Some(merge) = &live.merge else { return };
        merge.keep(None, self.now);
        live.merge_every_leg_of_copy(self.now);
        if !live.needs_merge(None) {
            // The leg that remains may be the one that lags.
            live.merge_ends = self.now + Merge::MEMORY;
        }
    }

    pub(super) fn end_merge(&mut self, live: &mut Live<P::Sinks>) {
        live.set_merge(None);
        self.rebind(live);
    }

    pub(super) fn look_into(&mut self, call: &Arc<Call>, concern: Concern) {
        self.conversations
            .get(&call.group)
            .inspect(|live| live.look_into_copy(call, concern, self.now));
        let Some(live) =
            self.conversations.get_mut(&call.group).filter(|live| Arc::ptr_eq(&live.call, call))
        else {
            return;
        };
        let Some(merge) = live.merge.clone() else { return };
        let differ = match concern {
            Concern::Rate => return merge.grow(self.now),
            Concern::Mismatch => true,
            Concern::Disjoint => live.are_disjoint(&merge, self.now),
        };
        // A group's voice and its video are meant to differ.
        let is_one_service = live.legs.iter().all(|leg| leg.layout.serves(live.service()));
        if differ && is_one_service && live.legs.len() > 1 && merge.kept().is_none() {
            let is_heard =
                |leg: &&Leg| live.last_packet(leg).is_some_and(|at| self.now - at < LONGEST_LAG);
            let oldest = live.legs.iter().find(is_heard).unwrap_or(&live.legs[0]);
            merge.keep(Some(oldest.shared.number), self.now);
            self.plane.event(Event::LegsDiverged {
                group: call.group.clone(),
                bearer: oldest.layout.bearer.clone(),
            });
        }
    }
}
