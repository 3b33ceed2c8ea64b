//! What happens to a packet once its leg is known: merging, accounting, and handing it on.

use std::sync::Arc;

use super::hold::Fences;
use super::inbox::Outbox;
use super::keys::Keys;
use super::merge::{Novelty, Signature};
use super::meter::Gaps;
use super::reorder::{Reorder, Rtp};
use super::{Arrival, Binding, Concern, Counters, DropReason, Flow, Merge, Output, Role, Subject};
use crate::wire::rtp::{Header, Kind};

/// What is left to do about a datagram.
pub(super) enum Fate {
    /// The [`Output`] has it, or will have.
    Delivered,
    Consumed,
    Dropped(DropReason),
    AwaitsTalker,
}

/// The part of a [`Forwarder`](super::Forwarder) that changes while a route is borrowed.
pub(super) struct State<S> {
    pub counters: Arc<Counters>,
    pub outbox: Outbox,
    pub fences: Fences,
    /// The ticket of the last notice that is known to have been applied.
    pub applied: u64,
    pub reorder: Reorder<S>,
    pub keys: Keys,
}

impl<S: Clone> State<S> {
    pub(super) fn new(counters: Arc<Counters>, outbox: Outbox) -> Self {
        Self {
            counters,
            outbox,
            fences: Fences::new(),
            applied: 0,
            reorder: Reorder::new(),
            keys: Keys::new(),
        }
    }

    #[inline(always)]
    pub(super) fn deliver(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        if binding.sinks.is_none() {
            return Fate::Dropped(DropReason::Unwanted);
        }
        let (flow, header) = match (binding.role, kind) {
            (Role::Fec, _) => return self.deliver_other(binding, Flow::Fec, arrival, packet, out),
            (Role::Data, _) => {
                return self.deliver_other(binding, Flow::Data, arrival, packet, out);
            }
            (Role::Audio, Kind::Rtp(header)) => (Flow::Audio, header),
            (_, Kind::Rtp(header)) => (Flow::Media, header),
            (_, Kind::Rtcp) => {
                return self.deliver_other(binding, Flow::Floor, arrival, packet, out);
            }
            (_, Kind::Other) => return Fate::Dropped(DropReason::Malformed),
        };
        let rtp = Rtp {
            flow,
            sender: flow.sender_key(header.ssrc),
            sequence: header.sequence,
            arrival,
            packet,
        };
        if let Some(merge) = &binding.merge {
            return self.deliver_merged(binding, merge, &header, rtp, out);
        }
        self.account(binding, &header, rtp, false);
        out.deliver(binding, flow, arrival, packet);
        Fate::Delivered
    }

    #[inline(always)]
    fn account(
        &self,
        binding: &Binding<S>,
        header: &Header,
        rtp: Rtp<'_>,
        is_unique: bool,
    ) -> Gaps {
        let gaps = binding.meter.record_rtp(
            rtp.sender,
            header,
            rtp.packet.len(),
            rtp.arrival.at,
            binding.tick,
            is_unique,
        );
        if gaps.missed > 0 || gaps.is_late {
            if binding.audience.is_counted() {
                self.counters.missed.add(gaps.missed.into());
                self.counters.recovered.add(gaps.recovered.into());
            }
            binding.call.losses.note_missing(
                rtp.sender,
                gaps.first_missed,
                gaps.missed,
                rtp.arrival.at,
            );
            binding.call.losses.note_arrival(rtp.sender, rtp.sequence, rtp.arrival.at);
        }
        gaps
    }

    #[inline(never)]
    fn deliver_merged(
        &mut self,
        binding: &Binding<S>,
        merge: &Merge,
        header: &Header,
        rtp: Rtp<'_>,
        out: &mut impl Output<S>,
    ) -> Fate {
        let (leg, at) = (binding.leg.number, rtp.arrival.at);
        if let Some(own) = binding.leg.meter.get() {
            let gaps =
                own.record_rtp(rtp.sender, header, rtp.packet.len(), at, binding.tick, false);
            if gaps.missed > 0 {
                merge.credit_earlier(rtp.sender, gaps, at);
            }
        }
        if merge.sets_aside(leg, at) {
            return Fate::Dropped(DropReason::Divergent);
        }
        let (novelty, concern) =
            merge.admit_rtp(&binding.call, rtp.sender, rtp.sequence, rtp.packet, leg, at);
        self.raise(binding, merge, concern, rtp.arrival);
        if novelty == Novelty::Copy {
            return Fate::Dropped(DropReason::Duplicate);
        }
        let gaps = self.account(binding, header, rtp, novelty == Novelty::First);
        if gaps.recovered {
            merge.credit(leg);
        }
        if binding.reorder_ms == 0 || novelty == Novelty::Repeat {
            out.deliver(binding, rtp.flow, rtp.arrival, rtp.packet);
        } else if !self.reorder.deliver(binding, rtp, gaps, out) {
            return Fate::Dropped(DropReason::TooLate);
        }
        Fate::Delivered
    }

    fn deliver_other(
        &mut self,
        binding: &Binding<S>,
        flow: Flow,
        arrival: &Arrival,
        packet: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        let (leg, at, merge) = (binding.leg.number, arrival.at, binding.merge.as_deref());
        if let Some(merge) = merge {
            binding.leg.meter.get().inspect(|own| own.touch(at));
            if merge.sets_aside(leg, at) {
                return Fate::Dropped(DropReason::Divergent);
            }
        }
        let signature = (flow == Flow::Floor).then(|| Signature::of(packet)).flatten();
        let lags = merge.is_some_and(|merge| merge.lags(leg));
        let by_meaning =
            signature.and_then(|signature| binding.call.floor_log.admit(signature, leg, lags, at));
        if let Some(merge) = merge {
            let by_meaning = by_meaning.map(|novelty| (merge.unless_twin(novelty), None));
            let (novelty, concern) =
                by_meaning.unwrap_or_else(|| merge.admit_opaque(packet, leg, at));
            self.raise(binding, merge, concern, arrival);
            if novelty == Novelty::Copy {
                return Fate::Dropped(DropReason::Duplicate);
            }
        }
        if flow == Flow::Floor {
            binding.meter.record_floor(at)
        } else {
            binding.meter.record_data(at)
        }
        out.deliver(binding, flow, arrival, packet);
        Fate::Delivered
    }

    #[inline]
    fn raise(
        &mut self,
        binding: &Binding<S>,
        merge: &Merge,
        concern: Option<Concern>,
        arrival: &Arrival,
    ) {
        if let Some(concern) = concern
            && self
                .outbox
                .send(arrival, Subject::Merge(binding.call.clone(), concern), &[])
                .is_none()
        {
            merge.ask_again();
        }
    }
}
