//! What happens to a packet once its leg is known: merging, accounting, and handing it on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::claims::{Claimant, Claims};
use super::history::{History, SequenceGap, SpareHistories};
use super::hold::{FenceScope, Fences};
use super::inbox::Outbox;
use super::keys::WorkerKeys;
use super::merge::{FloorSignature, HeardMessage, LegTiming, MergedRtp, WithheldMessage};
use super::reorder::{Outgoing, ReorderQueue, Stalls};
use super::talkers::FloorSource;
use super::{
    Binding, Counters, DropReason, FecJob, Leg, Merge, MergeAlert, Output, Role, Route, Table,
    WorkerEventKind,
};
use crate::model::{Arrival, Flow, RtpSample, Sequencing, Time};
use crate::srtp::Error;
use crate::wire::rtp::Kind;
use crate::wire::{Ssrc, app};

/// What has become of a datagram.
#[derive(Clone, Copy)]
pub(super) enum Disposition {
    /// The [`Output`] has it, or will have.
    Delivered,
    Consumed,
    Dropped(DropReason),
    AwaitsTalker,
    /// Until this time at most.
    AwaitsKeptLeg(Time),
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
    pub now: Time,
    pub stalls: Stalls<S>,
    pub keys: WorkerKeys,
    pub fec_jobs: VecDeque<FecJob>,
    /// The packet in hand was rebuilt by FEC, and so says nothing of what its leg receives.
    pub is_rebuilding: bool,
    spares: Arc<SpareHistories>,
}

impl<S: Clone> DeliveryState<S> {
    pub(super) fn new(counters: Arc<Counters>, outbox: Outbox, table: &Table<S>) -> Self {
        Self {
            counters,
            outbox,
            fences: Fences::new(),
            applied: 0,
            now: Time::START,
            stalls: Stalls::new(table.reordered_bytes.clone()),
            keys: WorkerKeys::new(),
            fec_jobs: VecDeque::new(),
            is_rebuilding: false,
            spares: table.spare_histories.clone(),
        }
    }

    /// `readable` is the packet unprotected, if that could be done.
    #[inline(always)]
    pub(super) fn deliver(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        readable: &[u8],
        out: &mut impl Output<S>,
    ) -> Disposition {
        if binding.sinks.is_none() {
            return Disposition::Dropped(DropReason::Unwanted);
        }
        let (flow, header) = match (binding.role, kind) {
            (Role::Fec, _) => (Flow::Fec, None),
            (Role::Data, Kind::Rtp(header)) => (Flow::Data, Some(header)),
            (Role::Data, _) => (Flow::Data, None),
            (Role::Audio, Kind::Rtp(header)) => (Flow::Audio, Some(header)),
            (_, Kind::Rtp(header)) => (Flow::Media, Some(header)),
            (_, Kind::Rtcp) => (Flow::Floor, None),
            (_, Kind::Other) => return Disposition::Dropped(DropReason::Malformed),
        };
        let outgoing = Outgoing { flow, arrival, packet };
        let Some(header) = header else {
            return self.deliver_other(binding, outgoing, readable, out);
        };
        let sample = RtpSample::new(
            flow.sender_key(header.ssrc),
            &header,
            packet,
            binding.clock_period,
            arrival.at,
        );
        if let Some(merge) = &binding.merge {
            return self.deliver_merged(binding, merge, &sample, outgoing, out);
        }
        let tracked = binding.meter.record_rtp(&sample, packet.len());
        self.note_losses(binding, &sample, tracked.sequencing);
        out.deliver(binding, flow, arrival, packet);
        Disposition::Delivered
    }

    /// Until when a packet must wait to know whether its leg, which is set aside, is the only one sending.
    #[inline(never)]
    pub(super) fn wait_for_kept_leg(
        &self,
        binding: &Binding<S>,
        arrival: &Arrival,
    ) -> Option<Time> {
        // A forger can make the packets as sent differ, and must not delay the authentic ones.
        let merge = binding.decrypted().unwrap_or(binding).merge.as_ref()?;
        merge.divergence().verdict_due(binding.leg.number, arrival.at).filter(|&due| self.now < due)
    }

    pub(super) fn history_of<'a>(&self, binding: &'a Binding<S>) -> &'a History {
        self.spares.history_of(&binding.call)
    }

    /// The first time, the conversation's packets then wait until its routes say that the port is shared.
    pub(super) fn report_shared_port(&mut self, binding: &Binding<S>, arrival: &Arrival) {
        if binding.call.shares_port() {
            return;
        }
        binding.call.shares_port.store(true, Relaxed);
        match self.outbox.send(arrival, WorkerEventKind::PortShared(binding.call.clone()), &[]) {
            Some(ticket) => self.fences.raise(FenceScope::Group(binding.name_on_air()), ticket),
            None => binding.call.shares_port.store(false, Relaxed),
        }
    }

    /// The route will soon forget a group that has left, so those that stay must know its talker.
    #[cold]
    pub(super) fn note_departed_talker(
        &mut self,
        route: &Route<S>,
        departed: &Binding<S>,
        talker: Option<Ssrc>,
        arrival: &Arrival,
        claims: Option<&Claims>,
    ) {
        let Some(talker) = talker else { return };
        for binding in route.bindings.iter().filter(|binding| binding.covers(arrival)) {
            let source = FloorSource { leg: binding.leg.number, unmapped: departed.control_ssrc };
            let claimant = Claimant::of_nobody(claims, arrival);
            self.history_of(binding).talkers.name(talker, source, arrival.at, &claimant);
            self.report_shared_port(binding, arrival);
        }
    }

    /// The reason to count a packet under. A missing key is reported as well.
    pub(super) fn refuse(
        &mut self,
        error: Error,
        id_is_certain: bool,
        arrival: &Arrival,
    ) -> DropReason {
        if let Error::UnknownKey(id) = error
            && self.keys.is_news(id, id_is_certain, arrival.stream)
        {
            self.outbox.send(arrival, WorkerEventKind::KeyMissing(id), &[]);
        }
        error.into()
    }

    #[inline(always)]
    fn note_losses(&self, binding: &Binding<S>, sample: &RtpSample, sequencing: Sequencing) {
        let (first_missed, missed) = sequencing.gap(sample.sequence);
        if missed == 0 && !sequencing.is_late() {
            return;
        }
        if binding.sink_mode.is_counted() {
            self.counters.missed.add(missed.into());
            self.counters.recovered.add((sequencing == Sequencing::Recovered).into());
        }
        let RtpSample { sender, sequence, at, .. } = *sample;
        let gap = SequenceGap { sender, sequence, first_missed, missed, at };
        self.history_of(binding).losses.note(&gap);
        binding.merge.iter().for_each(|merge| merge.losses().note(&gap));
    }

    #[inline(never)]
    fn deliver_merged(
        &mut self,
        binding: &Binding<S>,
        merge: &Merge,
        sample: &RtpSample,
        outgoing: Outgoing<'_>,
        out: &mut impl Output<S>,
    ) -> Disposition {
        // Legs may be on different workers, and what one finds missing another must find waited for.
        let mut queue = (binding.reorder_ms != 0).then(|| merge.reorder_queue());
        let unmetered = self.is_rebuilding.then(|| Leg::new(binding.leg.number, None));
        let leg = unmetered.as_ref().unwrap_or(&binding.leg);
        let (merged, alert) = merge.admission().admit_rtp(
            (&binding.call, &binding.meter),
            leg,
            sample,
            outgoing.packet,
            self.now,
        );
        self.raise(binding, merge, alert, outgoing.arrival);
        if merge.withheld_floor().is_from(binding.leg.number) {
            // A burst that begins at a lower number looks early.
            let is_new = |sequencing| match sequencing {
                Sequencing::Earlier { .. } => sample.marker,
                sequencing => sequencing != Sequencing::Recovered,
            };
            let leads = matches!(merged, MergedRtp::First(it) if is_new(it.sequencing));
            if let Some(message) =
                merge.withheld_floor().settle(binding.leg.number, leads, sample.at)
            {
                self.deliver_withheld(
                    binding,
                    &message,
                    outgoing.arrival,
                    queue.as_deref_mut(),
                    out,
                );
            }
        }
        let tracked = match merged {
            MergedRtp::First(tracked) => Some(tracked),
            MergedRtp::Repeat => None,
            MergedRtp::Dropped(reason) => return Disposition::Dropped(reason),
        };
        if let Some(tracked) = tracked {
            self.note_losses(binding, sample, tracked.sequencing);
        }
        let Some(queue) = &mut queue else {
            out.deliver(binding, outgoing.flow, outgoing.arrival, outgoing.packet);
            return Disposition::Delivered;
        };
        match self.stalls.deliver(
            queue,
            binding,
            outgoing,
            tracked.map(|tracked| (sample, tracked)),
            out,
        ) {
            true => Disposition::Delivered,
            false => Disposition::Dropped(DropReason::TooLate),
        }
    }

    /// Sends the Floor Taken that was dropped just before speech which no other leg has had.
    #[cold]
    fn deliver_withheld(
        &mut self,
        binding: &Binding<S>,
        message: &WithheldMessage,
        arrival: &Arrival,
        queue: Option<&mut ReorderQueue>,
        out: &mut impl Output<S>,
    ) {
        self.history_of(binding).floor_log.note_forwarded(message.heard);
        binding.meter.record_floor(arrival.at);
        if binding.sink_mode.is_counted() {
            // It has been counted as dropped, so it must come in again.
            self.counters.received.add(1);
            for packet in app::pieces(&message.readable) {
                self.outbox.send(arrival, WorkerEventKind::Floor(binding.call.clone()), packet);
            }
        }
        let outgoing = Outgoing { flow: Flow::Floor, arrival, packet: &message.datagram };
        match queue {
            Some(queue) => _ = self.stalls.deliver(queue, binding, outgoing, None, out),
            None => out.deliver(binding, Flow::Floor, arrival, outgoing.packet),
        }
    }

    /// For floor control, FEC, and MCData that is not in RTP.
    fn deliver_other(
        &mut self,
        binding: &Binding<S>,
        outgoing: Outgoing<'_>,
        readable: &[u8],
        out: &mut impl Output<S>,
    ) -> Disposition {
        let Outgoing { flow, arrival, packet } = outgoing;
        let (at, merge) = (arrival.at, binding.merge.as_deref());
        if let Some(reason) = self.reason_to_drop(binding, outgoing, readable) {
            return Disposition::Dropped(reason);
        }
        match flow {
            Flow::Floor => binding.meter.record_floor(at),
            _ => binding.meter.record_data(at),
        }
        match merge.filter(|_| binding.reorder_ms != 0) {
            Some(merge) => {
                _ = self.stalls.deliver(&mut merge.reorder_queue(), binding, outgoing, None, out)
            }
            None => out.deliver(binding, flow, arrival, packet),
        }
        Disposition::Delivered
    }

    /// Merges clear floor control that is only read, and so must never be sent.
    pub(super) fn is_floor_news(&mut self, binding: &Binding<S>, outgoing: Outgoing<'_>) -> bool {
        let is_news = self.reason_to_drop(binding, outgoing, outgoing.packet).is_none();
        binding.merge.iter().for_each(|merge| merge.withheld_floor().forget(binding.leg.number));
        binding.meter.touch(outgoing.arrival.at);
        is_news
    }

    /// Merges anything but RTP.
    fn reason_to_drop(
        &mut self,
        binding: &Binding<S>,
        Outgoing { flow, arrival, packet }: Outgoing<'_>,
        readable: &[u8],
    ) -> Option<DropReason> {
        let (leg, at) = (binding.leg.number, arrival.at);
        let signature = (flow == Flow::Floor).then(|| FloorSignature::of(readable)).flatten();
        let heard = signature.map(|signature| HeardMessage::new(signature, packet, leg, at));
        let Some(merge) = binding.merge.as_deref() else {
            // A second leg may yet bring it again.
            let heard = heard?;
            self.history_of(binding).floor_log.admit(heard, &LegTiming::default());
            return None;
        };
        match binding.leg.meter.get() {
            Some(own) if flow == Flow::Floor => own.record_floor(at),
            Some(own) => own.touch(at),
            None => {}
        }
        if flow != Flow::Floor && merge.divergence().excludes(leg, at, self.now) {
            return Some(DropReason::Divergent);
        }
        // Two bearers on one address look like one leg that says everything twice.
        if signature.is_some_and(FloorSignature::is_numbered)
            && merge.admission().has_had(leg, packet, at)
            && merge.shares_address(leg)
        {
            return Some(DropReason::Duplicate);
        }
        let by_meaning = heard.and_then(|heard| {
            Some((heard, self.history_of(binding).floor_log.admit(heard, &merge.timing())?))
        });
        let Some((heard, verdict)) = by_meaning else {
            let (result, alert) = merge.admission().admit_opaque(packet, leg, at);
            self.raise(binding, merge, alert, arrival);
            return merge.is_copy(result, leg).then_some(DropReason::Duplicate);
        };
        let is_copy = merge.is_copy(verdict.result, leg);
        if is_copy && verdict.differs && heard.signature.takes_floor() && !merge.shares_address(leg)
        {
            merge.withheld_floor().keep(heard, packet, readable);
        } else {
            merge.withheld_floor().forget(leg);
        }
        is_copy.then_some(DropReason::Duplicate)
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
