//! The per-packet step (TS 24.380 10.3.3).

use std::sync::Arc;

use super::deliver::{DeliveryState, Disposition};
use super::forms::Forms;
use super::hold::{FenceScope, Held, Hold, HoldReason};
use super::own_speech::SortingOutput;
use super::rtcp::RtcpWalk;
use super::talkers::Owner;
use super::{
    Binding, Counters, DropReason, FecJob, Inbox, Role, SinkMode, Table, Undeliverable, inbox,
};
use crate::model::{Arrival, Carriage, Flow, Time};
use crate::wire::app::App;
use crate::wire::rtp::{self, Kind};

/// Where forwarded packets go.
pub trait Output<S> {
    /// Takes a packet over, and with it the duty to count it as forwarded or dropped, unless
    /// the binding's audience is not counted.
    fn deliver(&mut self, binding: &Binding<S>, flow: Flow, arrival: &Arrival, packet: &[u8]);

    /// Gives a packet that the kernel path has forwarded and counted to the sinks that it cannot serve.
    fn deliver_rest(&mut self, _binding: &Binding<S>, _flow: Flow, _packet: &[u8]) {}

    /// Sends a copy for remote devices. It does not bear on the datagram's own fate.
    fn repeat(&mut self, _to: &S, _datagram: &[u8]) {}

    /// Sends what it has collected, so that no other worker can overtake that.
    fn send_now(&mut self) {}
}

/// One worker's view of the table, and its state between packets.
pub struct Forwarder<S> {
    table: Arc<Table<S>>,
    state: DeliveryState<S>,
    counters: Arc<Counters>,
    hold: Hold,
    /// Believe subchannel control on any stream, for a capture without a configuration.
    promiscuous: bool,
    /// What was true of the table when the hold was last gone through.
    talker_serial: u32,
}

impl<S: Clone> Forwarder<S> {
    pub fn new(table: Arc<Table<S>>, counters: Arc<Counters>) -> (Self, Inbox) {
        let (outbox, inbox) = inbox::pair();
        let state = DeliveryState::new(counters.clone(), outbox, &table);
        let hold = Hold::new();
        (Self { table, state, counters, hold, promiscuous: false, talker_serial: 0 }, inbox)
    }

    pub fn trust_every_stream(&mut self) {
        self.promiscuous = true;
    }

    /// How many events have been put in the [`Inbox`].
    pub fn events_sent(&self) -> u64 {
        self.state.outbox.sent()
    }

    /// Whether every Map and Unmap so far has taken effect, and so nothing is held for one.
    fn is_settled(&self) -> bool {
        self.state.fences.latest() <= self.state.applied
    }

    /// Whether the kernel path can go on without overtaking anything that is about to be sent.
    pub fn has_caught_up(&self) -> bool {
        self.is_settled() && !self.has_news_of_talkers()
    }

    /// When [`resume`](Self::resume) is next needed, if nothing happens before.
    pub fn deadline(&self) -> Time {
        let due = self.hold.deadline().min(self.state.stalls.deadline());
        if self.has_news_of_talkers() { self.state.now } else { due }
    }

    /// Tells the time, and lets go of held packets that need wait no longer. Call it before each
    /// run of packets, at the deadline, and after the inbox has been worked on.
    pub fn resume(&mut self, now: Time, out: &mut impl Output<S>) {
        self.state.now = now;
        self.state.keys.follow(&self.table);
        let before = std::mem::replace(&mut self.state.applied, self.state.outbox.applied());
        let changed =
            before != self.state.applied || self.talker_serial != self.table.talker_serial();
        if !self.hold.is_empty() && (changed || now >= self.hold.deadline()) {
            self.review_hold(now, out);
        }
        if now >= self.state.stalls.deadline() {
            self.expire_stalls(now, out);
        }
    }

    fn expire_stalls(&mut self, now: Time, out: &mut impl Output<S>) {
        self.state.stalls.expire(now, &mut SortingOutput { out, counters: &self.counters });
    }

    /// A block that FEC can now repair. Call it after each run of packets until it gives `None`.
    #[inline]
    pub fn take_fec_job(&mut self) -> Option<FecJob> {
        self.state.fec_jobs.pop_front()
    }

    /// Runs the jobs here and now, for a driver in which nothing waits meanwhile.
    #[inline]
    pub fn run_fec_jobs(&mut self, out: &mut impl Output<S>) {
        while let Some(mut job) = self.take_fec_job() {
            job.run();
            self.finish_fec_job(job, out);
        }
    }

    /// Forwards what a job has rebuilt. There may then be another job.
    pub fn finish_fec_job(&mut self, job: FecJob, out: &mut impl Output<S>) {
        let (decoder, last) = (job.decoder.clone(), job.arrival);
        let out = &mut SortingOutput { out, counters: &self.counters };
        for (arrival, packet) in job.into_packets() {
            let lookup = self.table.lookup(arrival.stream);
            let mut bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
            let is_its_leg = |binding: &&Binding<S>| {
                binding.covers(&arrival)
                    && binding.fec().is_some_and(|port| Arc::ptr_eq(&port.decoder, &decoder))
            };
            if let Some(binding) = bindings.find(is_its_leg) {
                Forms { state: &mut self.state, binding, arrival: &arrival }
                    .deliver_rebuilt(&packet, out);
            }
        }
        self.state.fec_jobs.extend(decoder.next_job(&last));
    }

    /// Lets go of every held packet, before stopping.
    pub fn finish(&mut self, out: &mut impl Output<S>) {
        self.review_hold(Time::NEVER, out);
        self.expire_stalls(Time::NEVER, out);
    }

    /// Whether a datagram is neither control nor part of an emergency call.
    pub fn can_spare(&self, arrival: &Arrival, datagram: &[u8]) -> bool {
        let is_urgent = |stream| {
            let lookup = self.table.lookup(stream);
            lookup
                .route()
                .is_some_and(|route| route.bindings.iter().any(|binding| binding.is_urgent))
        };
        rtp::classify(datagram) != Kind::Rtcp
            && !is_urgent(arrival.stream)
            && !is_urgent(arrival.stream.wildcard())
    }

    /// Counts a datagram that cannot be handled at all.
    pub fn reject(&self, reason: DropReason) {
        self.state.counters.received.add(1);
        self.state.counters.count_dropped(reason);
    }

    #[inline]
    pub fn forward(&mut self, arrival: &Arrival, datagram: &[u8], out: &mut impl Output<S>) {
        if arrival.carriage != Carriage::Read && !self.sort_out_copy(arrival, datagram, out) {
            return;
        }
        self.receive(arrival, datagram, out);
        let (kind, datagram) = self.classify(arrival, datagram);
        if kind == Kind::Rtcp {
            if !self.is_settled()
                && !self.is_control_channel(arrival)
                && self.defer(HoldReason::Channel, arrival, datagram, out)
            {
                return;
            } else if let Some(disposition) = self.consume_control(arrival, datagram) {
                return self.conclude(disposition, arrival, datagram, None);
            }
        }
        if (self.state.fences.latest() > self.state.applied || !self.hold.is_empty())
            && self.defer(HoldReason::Control, arrival, datagram, out)
        {
            return;
        }
        let disposition = self.dispatch(arrival, kind, datagram, out);
        self.conclude(disposition, arrival, datagram, None);
    }

    #[inline(always)]
    fn receive(&self, arrival: &Arrival, datagram: &[u8], out: &mut impl Output<S>) {
        self.state.counters.received.add(1);
        if self.table.has_repeats() {
            super::relay_output::repeat(&self.table, arrival, datagram, out);
        }
    }

    /// Deals with what the kernel path has copied. Returns whether it goes on like any other datagram.
    #[inline(never)]
    fn sort_out_copy(
        &mut self,
        arrival: &Arrival,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> bool {
        match arrival.carriage {
            Carriage::Read => return true,
            Carriage::EarlyCopy if !self.table.first_words.expects(arrival) => {
                self.defer(HoldReason::Join, arrival, datagram, out);
            }
            Carriage::EarlyCopy | Carriage::MaybeCopied => {
                return self.table.first_words.is_first(arrival, datagram);
            }
            Carriage::ForwardedCopy | Carriage::DuplicateCopy => {
                self.deliver_copy(arrival, datagram, out)
            }
        }
        false
    }

    fn deliver_copy(&mut self, arrival: &Arrival, packet: &[u8], out: &mut impl Output<S>) {
        let (kind, lookup) = (rtp::classify(packet), self.table.lookup_or_wildcard(arrival.stream));
        let ssrc = if let Kind::Rtp(header) = kind { Some(header.ssrc) } else { None };
        let Some(Owner::Known(binding) | Owner::Presumed(binding)) =
            lookup.route().map(|route| route.for_sender(arrival, ssrc))
        else {
            return;
        };
        let out = &mut SortingOutput { out, counters: &self.counters };
        if arrival.carriage == Carriage::ForwardedCopy && binding.sink_mode != SinkMode::Decrypted {
            out.deliver_rest(binding, binding.rtp_flow(), packet);
        }
        Forms { state: &mut self.state, binding, arrival }.deliver_decrypted(kind, packet, out);
    }

    #[inline(always)]
    fn classify<'a>(&mut self, arrival: &Arrival, datagram: &'a [u8]) -> (Kind, &'a [u8]) {
        match rtp::classify(datagram) {
            Kind::Rtcp => self.classify_control(arrival, datagram),
            kind => (kind, datagram),
        }
    }

    /// An FEC repair packet begins with its block's number, and so at times as RTCP does. And RTCP on
    /// a protected port may end with a payload ID.
    #[inline(never)]
    fn classify_control<'a>(&mut self, arrival: &Arrival, datagram: &'a [u8]) -> (Kind, &'a [u8]) {
        let lookup = self.table.lookup_or_wildcard(arrival.stream);
        let Some(binding) =
            lookup.route().and_then(|route| route.bindings.iter().find(|it| it.covers(arrival)))
        else {
            return (Kind::Rtcp, datagram);
        };
        let is_legible = || App::parse(datagram).is_some_and(|app| app.name.is_known());
        match binding.fec() {
            _ if binding.role == Role::Fec && !is_legible() => (Kind::Other, datagram),
            Some(port) if !port.is_passed_on => (
                Kind::Rtcp,
                Forms { state: &mut self.state, binding, arrival }.strip_control(port, datagram),
            ),
            _ => (Kind::Rtcp, datagram),
        }
    }

    #[inline(always)]
    fn conclude(
        &mut self,
        disposition: Disposition,
        arrival: &Arrival,
        datagram: &[u8],
        deadline: Option<Time>,
    ) {
        match disposition {
            Disposition::Delivered => {}
            Disposition::Consumed => self.state.counters.consumed.add(1),
            Disposition::Dropped(reason) => self.state.counters.count_dropped(reason),
            Disposition::AwaitsTalker => {
                let deadline = deadline.unwrap_or(self.state.now + HoldReason::Talker.limit());
                let held = Held { arrival: *arrival, wait: HoldReason::Talker, deadline };
                if deadline <= self.state.now || !self.hold.push(held, datagram) {
                    self.withhold(arrival);
                }
            }
            Disposition::AwaitsKeptLeg(deadline) => {
                if !self
                    .hold
                    .push(Held { arrival: *arrival, wait: HoldReason::KeptLeg, deadline }, datagram)
                {
                    self.state.counters.count_dropped(DropReason::Divergent);
                }
            }
        }
    }

    /// Drops speech whose group is not known. Any call on its port that is hearing nothing else may
    /// be missing it.
    #[cold]
    fn withhold(&self, arrival: &Arrival) {
        self.state.counters.count_dropped(DropReason::UnknownTalker);
        let lookup = self.table.lookup(arrival.stream);
        let bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
        for binding in bindings.filter(|binding| binding.covers(arrival)) {
            if binding.meter.trackers().iter().all(|tracker| tracker.arrived() < arrival.at) {
                binding.leg.undelivered.add(Undeliverable::UnknownTalker);
            }
        }
    }

    /// Holds a datagram if a control message before it may change its conversation.
    #[cold]
    fn defer(
        &mut self,
        wait: HoldReason,
        arrival: &Arrival,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> bool {
        if self.has_news_of_talkers() {
            self.review_hold(self.state.now, out);
        }
        if !self.is_fenced(arrival) {
            return false;
        }
        let held = self.hold.push(
            Held { arrival: *arrival, wait, deadline: self.state.now + wait.limit() },
            datagram,
        );
        if !held {
            // Going by the table as it stands is better than losing speech.
            self.review_hold(Time::NEVER, out);
        }
        held
    }

    /// Whether a packet must wait for the control plane, as far as the table shows at present.
    fn is_fenced(&mut self, arrival: &Arrival) -> bool {
        let address = FenceScope::Address(arrival.stream.address());
        let lookup = self.table.lookup(arrival.stream);
        let bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
        let scopes =
            bindings.map(|binding| FenceScope::Group(binding.name_on_air())).chain([address]);
        let ticket = scopes.clone().map(|scope| self.state.fences.ticket(scope)).max().unwrap_or(0);
        if ticket <= self.state.applied {
            return false;
        }
        // The route may change, and later packets on any leg must not overtake this one.
        scopes.for_each(|scope| self.state.fences.raise(scope, ticket));
        true
    }

    fn review_hold(&mut self, now: Time, out: &mut impl Output<S>) {
        self.go_through_hold(now, out);
        // A held floor message may have named the talker of packets held before it.
        while self.has_news_of_talkers() {
            self.go_through_hold(now, out);
        }
    }

    fn has_news_of_talkers(&self) -> bool {
        !self.hold.is_empty() && self.talker_serial != self.table.talker_serial()
    }

    fn go_through_hold(&mut self, now: Time, out: &mut impl Output<S>) {
        let Some(batch) = self.hold.take() else { return };
        let mut must_start_over = false;
        self.talker_serial = self.table.talker_serial();
        let real_now = std::mem::replace(&mut self.state.now, now);
        for (held, datagram) in batch.iter() {
            // The stream may since have gone to a group that has a change of its own to come.
            let stays = must_start_over
                || held.wait.is_for_control()
                    && now < held.deadline
                    && self.is_fenced(&held.arrival);
            if stays && self.hold.push(*held, datagram) {
                continue;
            }
            if held.wait == HoldReason::Join {
                let first_words = &self.table.first_words;
                if !(first_words.expects(&held.arrival)
                    && first_words.is_first(&held.arrival, datagram))
                {
                    continue;
                }
                self.receive(&held.arrival, datagram, out);
            }
            let (kind, datagram) = self.classify(&held.arrival, datagram);
            let is_unread = held.wait == HoldReason::Channel
                || held.wait == HoldReason::Join && kind == Kind::Rtcp;
            let consumed =
                is_unread.then(|| self.consume_control(&held.arrival, datagram)).flatten();
            let disposition =
                consumed.unwrap_or_else(|| self.dispatch(&held.arrival, kind, datagram, out));
            must_start_over |= kind == Kind::Rtcp && self.has_news_of_talkers();
            let deadline = (held.wait == HoldReason::Talker).then_some(held.deadline);
            self.conclude(disposition, &held.arrival, datagram, deadline);
        }
        self.state.now = real_now;
        self.hold.recycle(batch);
    }

    /// Acts on the subchannel control in a datagram. `None` if it holds anything else as well.
    fn consume_control(&mut self, arrival: &Arrival, datagram: &[u8]) -> Option<Disposition> {
        let is_control_channel = self.is_control_channel(arrival);
        RtcpWalk { state: &mut self.state, table: &self.table, arrival, is_control_channel }
            .consume_control(datagram)
    }

    fn is_control_channel(&self, arrival: &Arrival) -> bool {
        let lookup = self.table.lookup(arrival.stream);
        self.promiscuous || lookup.route().is_some_and(|route| route.is_channel_of(arrival))
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        arrival: &Arrival,
        kind: Kind,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> Disposition {
        let out = &mut SortingOutput { out, counters: &self.counters };
        let lookup = self.table.lookup(arrival.stream);
        let any_local_address;
        let route = match lookup.route() {
            None if !arrival.stream.address().is_multicast() => {
                any_local_address = self.table.lookup(arrival.stream.wildcard());
                any_local_address.route()
            }
            route => route,
        };
        let ssrc = match kind {
            Kind::Rtp(header) => Some(header.ssrc),
            Kind::Rtcp => {
                let is_control_channel = self.is_control_channel(arrival);
                let mut walk = RtcpWalk {
                    state: &mut self.state,
                    table: &self.table,
                    arrival,
                    is_control_channel,
                };
                return walk.forward_rest(route, datagram, out);
            }
            Kind::Other => None,
        };
        let Some(route) = route else { return Disposition::Dropped(DropReason::Unassociated) };
        let binding = match route.for_sender(arrival, ssrc) {
            Owner::Known(binding) => binding,
            Owner::Presumed(binding) => {
                route.note_missed_by_others(binding, arrival);
                binding
            }
            Owner::Departed(binding) => {
                self.state.note_departed_talker(route, binding, ssrc, arrival, self.table.claims());
                return Disposition::Dropped(DropReason::Unassociated);
            }
            Owner::Nobody => return Disposition::Dropped(DropReason::Unassociated),
            Owner::Undecided if ssrc.is_some() => return Disposition::AwaitsTalker,
            Owner::Undecided => return Disposition::Dropped(DropReason::UnknownTalker),
        };
        if let (Some(merge), Kind::Rtp(header)) = (&binding.merge, kind) {
            binding.prefetch(merge, header.ssrc, header.sequence);
        }
        if binding.merge.is_some()
            && let Some(deadline) = self.state.wait_for_kept_leg(binding, arrival)
        {
            Disposition::AwaitsKeptLeg(deadline)
        } else if !binding.is_plain() {
            Forms { state: &mut self.state, binding, arrival }.deliver(kind, datagram, out)
        } else {
            self.state.deliver(binding, arrival, kind, datagram, datagram, out)
        }
    }
}
