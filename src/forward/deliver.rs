//! What happens to a packet once its leg is known: merging, accounting, and handing it on.

use std::sync::Arc;

use super::history::SpareHistories;
use super::hold::Fences;
use super::inbox::Outbox;
use super::keys::WorkerKeys;
use super::merge::{DedupResult, Signature};
use super::meter::Gaps;
use super::reorder::{Reorder, Rtp};
use super::{
    Binding, Counters, DropReason, Merge, MergeAlert, Output, Role, SinkMode, WorkerEventKind,
};
use crate::model::{Arrival, Flow};
use crate::srtp::Error;
use crate::wire::rtp::{Header, Kind};

/// What has become of a datagram.
#[derive(Clone, Copy)]
pub(super) enum Disposition {
    /// The [`Output`] has it, or will have.
    Delivered,
    Consumed,
    Dropped(DropReason),
    AwaitsTalker,
}

impl Disposition {
    /// A datagram counts once, as the best that became of any part of it.
    pub(super) fn best(self, earlier: Option<Self>) -> Self {
        match (earlier, self) {
            (Some(best @ Self::Delivered), _) | (Some(best @ Self::Consumed), Self::Dropped(_)) => {
                best
            }
            _ => self,
        }
    }
}

/// The part of a [`Forwarder`](super::Forwarder) that changes while a route is borrowed.
pub(super) struct DeliveryState<S> {
    pub counters: Arc<Counters>,
    pub outbox: Outbox,
    pub fences: Fences,
    /// The ticket of the last event that is known to have been applied.
    pub applied: u64,
    pub reorder: Reorder<S>,
    pub keys: WorkerKeys,
    spares: Arc<SpareHistories>,
}

impl<S: Clone> DeliveryState<S> {
    pub(super) fn new(
        counters: Arc<Counters>,
        outbox: Outbox,
        spares: Arc<SpareHistories>,
    ) -> Self {
        Self {
            counters,
            outbox,
            fences: Fences::new(),
            applied: 0,
            reorder: Reorder::new(),
            keys: WorkerKeys::new(),
            spares,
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
    ) -> Disposition {
        if binding.sinks.is_none() {
            return Disposition::Dropped(DropReason::Unwanted);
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
            (_, Kind::Other) => return Disposition::Dropped(DropReason::Malformed),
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
        Disposition::Delivered
    }

    /// For anything but RTCP, of a conversation with a sink that decrypts.
    #[inline(never)]
    pub(super) fn deliver_decrypting(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        out: &mut impl Output<S>,
    ) -> Disposition {
        let mut plain = std::mem::take(&mut self.keys.buffer);
        plain.clear();
        let opened = match kind {
            Kind::Rtp(header) if binding.role != Role::Fec => {
                let sender = (&binding.call.senders, header.ssrc);
                let opened = self.keys.open_rtp(arrival, packet, sender, &mut plain);
                opened.map(|_| &plain[..]).map_err(|error| self.refuse(error, false, arrival))
            }
            _ => Err(DropReason::Unprotected),
        };
        let (disposition, _) = self.deliver_to_all(binding, arrival, kind, packet, opened, out);
        self.keys.buffer = plain;
        disposition
    }

    /// Gives each sink the packet in the form that it takes. Also says whether any has it.
    pub(super) fn deliver_to_all(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        opened: Result<&[u8], DropReason>,
        out: &mut impl Output<S>,
    ) -> (Disposition, bool) {
        let disposition = match (binding.sink_mode, opened) {
            (SinkMode::Decrypted, Ok(plain)) => self.deliver(binding, arrival, kind, plain, out),
            (SinkMode::Decrypted, Err(reason)) => return (Disposition::Dropped(reason), false),
            _ => self.deliver(binding, arrival, kind, packet, out),
        };
        let copy = match (&binding.decrypted, opened) {
            (Some(copy), Ok(plain)) => Some(self.deliver(copy, arrival, kind, plain, out)),
            (_, Err(reason)) => {
                self.counters.unopened[reason as usize].add(1);
                None
            }
            (None, Ok(_)) => None,
        };
        let is_taken = matches!(disposition, Disposition::Delivered)
            || matches!(copy, Some(Disposition::Delivered));
        (disposition, is_taken)
    }

    /// The reason to count a packet under. A missing key is reported as well.
    pub(super) fn refuse(
        &mut self,
        error: Error,
        id_is_certain: bool,
        arrival: &Arrival,
    ) -> DropReason {
        if let Error::UnknownKey(id) = error
            && self.keys.is_news(id, id_is_certain)
        {
            self.outbox.send(arrival, WorkerEventKind::KeyMissing(id), &[]);
        }
        error.into()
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
            binding.clock_period,
            is_unique,
        );
        if gaps.missed > 0 || gaps.is_late {
            if binding.sink_mode.is_counted() {
                self.counters.missed.add(gaps.missed.into());
                self.counters.recovered.add(gaps.recovered.into());
            }
            let losses = &self.spares.history_of(&binding.call).losses;
            losses.note_missing(rtp.sender, gaps.first_missed, gaps.missed, rtp.arrival.at);
            losses.note_arrival(rtp.sender, rtp.sequence, rtp.arrival.at);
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
    ) -> Disposition {
        let (leg, at) = (binding.leg.number, rtp.arrival.at);
        if let Some(own) = binding.leg.meter.get() {
            let gaps = own.record_rtp(
                rtp.sender,
                header,
                rtp.packet.len(),
                at,
                binding.clock_period,
                false,
            );
            if gaps.missed > 0 {
                merge.credit_earlier(rtp.sender, gaps, at);
            }
        }
        if merge.sets_aside(leg, at) {
            return Disposition::Dropped(DropReason::Divergent);
        }
        let (result, alert) =
            merge.admit_rtp(&binding.call, rtp.sender, rtp.sequence, rtp.packet, leg, at);
        self.raise(binding, merge, alert, rtp.arrival);
        if result == DedupResult::OtherLegDuplicate {
            return Disposition::Dropped(DropReason::Duplicate);
        }
        let gaps = self.account(binding, header, rtp, result == DedupResult::First);
        if gaps.recovered {
            merge.credit(leg);
        }
        if binding.reorder_ms == 0 || result == DedupResult::SameLegDuplicate {
            out.deliver(binding, rtp.flow, rtp.arrival, rtp.packet);
        } else if !self.reorder.deliver(binding, rtp, gaps, out) {
            return Disposition::Dropped(DropReason::TooLate);
        }
        Disposition::Delivered
    }

    fn deliver_other(
        &mut self,
        binding: &Binding<S>,
        flow: Flow,
        arrival: &Arrival,
        packet: &[u8],
        out: &mut impl Output<S>,
    ) -> Disposition {
        let (leg, at, merge) = (binding.leg.number, arrival.at, binding.merge.as_deref());
        if let Some(merge) = merge {
            binding.leg.meter.get().inspect(|own| own.touch(at));
            if merge.sets_aside(leg, at) {
                return Disposition::Dropped(DropReason::Divergent);
            }
        }
        let signature = (flow == Flow::Floor).then(|| Signature::of(packet)).flatten();
        let lags = merge.is_some_and(|merge| merge.lags(leg));
        let by_meaning = signature.and_then(|signature| {
            self.spares.history_of(&binding.call).floor_log.admit(signature, leg, lags, at)
        });
        if let Some(merge) = merge {
            let by_meaning = by_meaning.map(|result| (merge.on_shared_address(result), None));
            let (result, alert) = by_meaning.unwrap_or_else(|| merge.admit_opaque(packet, leg, at));
            self.raise(binding, merge, alert, arrival);
            if result == DedupResult::OtherLegDuplicate {
                return Disposition::Dropped(DropReason::Duplicate);
            }
        }
        if flow == Flow::Floor {
            binding.meter.record_floor(at)
        } else {
            binding.meter.record_data(at)
        }
        out.deliver(binding, flow, arrival, packet);
        Disposition::Delivered
    }

    #[inline]
    fn raise(
        &mut self,
        binding: &Binding<S>,
        merge: &Merge,
        alert: Option<MergeAlert>,
        arrival: &Arrival,
    ) {
        if let Some(alert) = alert
            && self
                .outbox
                .send(arrival, WorkerEventKind::Merge(binding.call.clone(), alert), &[])
                .is_none()
        {
            merge.ask_again();
        }
    }
}
