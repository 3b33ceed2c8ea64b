//! The per-packet step (TS 24.380 10.3.3).

use std::sync::Arc;

use super::hold::{Fences, Held, Hold, Scope, Wait};
use super::inbox::{self, Outbox};
use super::merge::Novelty;
use super::route::Owner;
use super::{
    Arrival, Binding, Counters, DropReason, Flow, Inbox, Role, Route, Stream, Subject, Table, Time,
};
use crate::wire::app::{self, App};
use crate::wire::rtp::{self, Header, Kind};
use crate::wire::subchannel_control::{Body, Message};
use crate::wire::{Ssrc, floor};

/// Where forwarded packets go.
pub trait Output<S> {
    /// Takes a packet over, and with it the duty to count it as forwarded or dropped.
    fn deliver(&mut self, binding: &Binding<S>, flow: Flow, arrival: &Arrival, packet: &[u8]);
}

/// What is left to do about a datagram.
enum Fate {
    /// The [`Output`] has it.
    Delivered,
    Consumed,
    Dropped(DropReason),
    AwaitsTalker,
}

/// One worker's view of the table, and its state between packets.
pub struct Forwarder<S> {
    table: Arc<Table<S>>,
    state: State,
    hold: Hold,
    /// Believe subchannel control on any stream, for a capture without a configuration.
    promiscuous: bool,
    /// What was true of the table when the hold was last gone through.
    talker_serial: u32,
    now: Time,
}

/// The part of a [`Forwarder`] that changes while a route is borrowed from the table.
struct State {
    counters: Arc<Counters>,
    outbox: Outbox,
    fences: Fences,
    applied: u64,
}

impl<S> Forwarder<S> {
    pub fn new(table: Arc<Table<S>>, counters: Arc<Counters>) -> (Self, Inbox) {
        let (outbox, inbox) = inbox::pair();
        let state = State { counters, outbox, fences: Fences::new(), applied: 0 };
        let hold = Hold::new();
        (Self { table, state, hold, promiscuous: false, talker_serial: 0, now: Time::START }, inbox)
    }

    pub fn believe_every_stream(&mut self) {
        self.promiscuous = true;
    }

    /// How many notices have been put in the [`Inbox`].
    pub fn notices_sent(&self) -> u64 {
        self.state.outbox.sent()
    }

    /// When [`resume`](Self::resume) is next needed, if nothing happens before.
    pub fn deadline(&self) -> Time {
        if self.has_news_of_talkers() { self.now } else { self.hold.deadline() }
    }

    /// Tells the time, and lets go of held packets that need wait no longer. Call it before each
    /// run of packets, at the deadline, and after the inbox has been worked on.
    pub fn resume(&mut self, now: Time, out: &mut impl Output<S>) {
        self.now = now;
        let before = std::mem::replace(&mut self.state.applied, self.state.outbox.applied());
        let changed =
            before != self.state.applied || self.talker_serial != self.table.talker_serial();
        if !self.hold.is_empty() && (changed || now >= self.hold.deadline()) {
            self.review_hold(now, out);
        }
    }

    /// Lets go of every held packet, before stopping.
    pub fn finish(&mut self, out: &mut impl Output<S>) {
        self.review_hold(Time::NEVER, out);
    }

    /// Counts a datagram that cannot be handled at all.
    pub fn reject(&self, reason: DropReason) {
        self.state.counters.received.add(1);
        self.state.counters.count_dropped(reason);
    }

    #[inline]
    pub fn forward(&mut self, arrival: &Arrival, datagram: &[u8], out: &mut impl Output<S>) {
        self.state.counters.received.add(1);
        let kind = rtp::classify(datagram);
        if kind == Kind::Rtcp
            && let Some(fate) = self.consume_control(arrival, datagram)
        {
            return self.conclude(fate, arrival, datagram, None);
        }
        if (self.state.fences.latest() > self.state.applied || !self.hold.is_empty())
            && self.defer(arrival, datagram, out)
        {
            return;
        }
        let fate = self.dispatch(arrival, kind, datagram, out);
        self.conclude(fate, arrival, datagram, None);
    }

    #[inline]
    fn conclude(&mut self, fate: Fate, arrival: &Arrival, datagram: &[u8], deadline: Option<Time>) {
        match fate {
            Fate::Delivered => {}
            Fate::Consumed => self.state.counters.consumed.add(1),
            Fate::Dropped(reason) => self.state.counters.count_dropped(reason),
            Fate::AwaitsTalker => {
                let deadline = deadline.unwrap_or(self.now + Wait::Talker.limit());
                let held = Held { arrival: *arrival, wait: Wait::Talker, deadline };
                if deadline <= self.now || !self.hold.push(held, datagram) {
                    self.state.counters.count_dropped(DropReason::UnknownTalker);
                }
            }
        }
    }

    /// Holds a datagram if a control message before it may change its conversation.
    #[cold]
    fn defer(&mut self, arrival: &Arrival, datagram: &[u8], out: &mut impl Output<S>) -> bool {
        if self.has_news_of_talkers() {
            self.review_hold(self.now, out);
        }
        if !self.is_fenced(arrival) {
            return false;
        }
        let wait = Wait::Control;
        let held = self
            .hold
            .push(Held { arrival: *arrival, wait, deadline: self.now + wait.limit() }, datagram);
        if !held {
            // Going by the table as it stands is better than losing speech.
            self.finish(out);
        }
        held
    }

    /// Whether a packet must wait for the control plane, as far as the table shows at present.
    fn is_fenced(&mut self, arrival: &Arrival) -> bool {
        let address = Scope::Address(arrival.stream.address());
        let lookup = self.table.lookup(arrival.stream);
        let bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
        let scopes =
            bindings.map(|binding| Scope::Group(binding.call.group.as_str())).chain([address]);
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
        let real_now = std::mem::replace(&mut self.now, now);
        for (held, datagram) in batch.iter() {
            // The stream may since have gone to a group that has a change of its own to come.
            let stays = must_start_over
                || held.wait == Wait::Control
                    && now < held.deadline
                    && self.is_fenced(&held.arrival);
            if stays && self.hold.push(*held, datagram) {
                continue;
            }
            let kind = rtp::classify(datagram);
            let fate = self.dispatch(&held.arrival, kind, datagram, out);
            must_start_over |= kind == Kind::Rtcp && self.has_news_of_talkers();
            let deadline = (held.wait == Wait::Talker).then_some(held.deadline);
            self.conclude(fate, &held.arrival, datagram, deadline);
        }
        self.now = real_now;
        self.hold.recycle(batch);
    }

    /// Acts on the subchannel control in a datagram. `None` if it holds anything else as well.
    fn consume_control(&mut self, arrival: &Arrival, datagram: &[u8]) -> Option<Fate> {
        let mut believed = None;
        let (mut fate, mut has_more) = (None, false);
        for piece in app::pieces(datagram) {
            let Some(app) = App::parse(piece).filter(|app| app.name.is_subchannel_control()) else {
                has_more = true;
                continue;
            };
            let outcome = if *believed.get_or_insert_with(|| self.believes(arrival)) {
                self.state.submit(&self.table, arrival, &app, piece)
            } else {
                Fate::Dropped(DropReason::Unassociated)
            };
            if !matches!(fate, Some(Fate::Consumed)) {
                fate = Some(outcome);
            }
        }
        fate.filter(|_| !has_more)
    }

    fn believes(&self, arrival: &Arrival) -> bool {
        let lookup = self.table.lookup(arrival.stream);
        self.promiscuous || lookup.route().is_some_and(|route| route.is_channel_of(arrival))
    }

    #[inline]
    fn dispatch(
        &mut self,
        arrival: &Arrival,
        kind: Kind,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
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
                let believed = self.believes(arrival);
                return self.state.dispatch_rtcp(
                    &self.table,
                    route,
                    believed,
                    arrival,
                    datagram,
                    out,
                );
            }
            Kind::Other => None,
        };
        match route.map_or(Owner::Nobody, |route| route.for_sender(arrival, ssrc)) {
            Owner::Known(binding) => self.state.deliver(binding, arrival, kind, datagram, out),
            Owner::Nobody => Fate::Dropped(DropReason::Unassociated),
            Owner::Undecided if ssrc.is_some() => Fate::AwaitsTalker,
            Owner::Undecided => Fate::Dropped(DropReason::UnknownTalker),
        }
    }
}

impl State {
    fn submit<S>(
        &mut self,
        table: &Table<S>,
        arrival: &Arrival,
        app: &App<'_>,
        piece: &[u8],
    ) -> Fate {
        let message = match Message::parse(app) {
            Ok(Some(message)) => message,
            Ok(None) => return Fate::Consumed,
            Err(_) => return Fate::Dropped(DropReason::Malformed),
        };
        let scopes = match &message.body {
            Body::Map { group, subchannel, .. } => {
                [Some(Scope::Group(group)), Some(Scope::Address(subchannel.address))]
            }
            Body::Unmap { group, .. } => [Some(Scope::Group(group)), None],
            _ => [None; 2],
        };
        let settled =
            scopes.iter().flatten().all(|&scope| self.fences.ticket(scope) <= self.applied);
        if settled && note_repeated_map(table, &message, arrival.at) {
            return Fate::Consumed;
        }
        let Some(ticket) = self.outbox.send(arrival, Subject::Control, piece) else {
            return Fate::Dropped(DropReason::ControlBusy);
        };
        scopes.into_iter().flatten().for_each(|scope| self.fences.raise(scope, ticket));
        Fate::Consumed
    }

    /// Forwards all but the subchannel control in a datagram, whole if it is for one conversation.
    fn dispatch_rtcp<S>(
        &mut self,
        table: &Table<S>,
        route: Option<&Route<S>>,
        believed: bool,
        arrival: &Arrival,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        let unowned = Fate::Dropped(DropReason::Unassociated);
        let Some(route) = route else { return unowned };
        let mut fate = None;
        for (owner, run) in runs(route, arrival, datagram) {
            let binding = match owner {
                RunOwner::Gateway if believed => {
                    fate.get_or_insert(Fate::Consumed);
                    continue;
                }
                RunOwner::Gateway | RunOwner::Nobody => continue,
                RunOwner::Leg(index) => &route.bindings[index],
            };
            let messages = || {
                app::pieces(run).filter_map(|p| Some((floor::Message::parse(&App::parse(p)?)?, p)))
            };
            if binding.control_ssrc.is_some() {
                for ssrc in messages().flat_map(|(message, _)| message.ssrcs()) {
                    binding.leg.note_talker(ssrc, table.talker_serial().wrapping_add(1));
                    table.advance_talker_serial();
                }
            }
            let outcome = self.deliver(binding, arrival, Kind::Rtcp, run, out);
            if matches!(outcome, Fate::Delivered) {
                for (_, piece) in messages() {
                    self.outbox.send(arrival, Subject::Floor(binding.call.clone()), piece);
                }
                // The parts of a split datagram each count as a packet.
                self.counters.received.add(matches!(fate, Some(Fate::Delivered)).into());
            }
            if !matches!(fate, Some(Fate::Delivered)) {
                fate = Some(outcome);
            }
        }
        fate.unwrap_or(unowned)
    }

    #[inline]
    fn deliver<S>(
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
            (Role::Fec, _) => (Flow::Fec, None),
            (Role::Data, _) => (Flow::Data, None),
            (Role::Audio, Kind::Rtp(header)) => (Flow::Audio, Some(header)),
            (_, Kind::Rtp(header)) => (Flow::Media, Some(header)),
            (_, Kind::Rtcp) => (Flow::Floor, None),
            (_, Kind::Other) => return Fate::Dropped(DropReason::Malformed),
        };
        let novelty = binding
            .merge
            .is_some()
            .then(|| self.merge(binding, flow, header.as_ref(), arrival, packet));
        if novelty == Some(Novelty::Copy) {
            return Fate::Dropped(DropReason::Duplicate);
        }
        let meter = &binding.call.meter;
        match header {
            Some(header) => {
                let (key, unique) = (flow.sender_key(header.ssrc), novelty == Some(Novelty::First));
                let gaps =
                    meter.record_rtp(key, &header, packet.len(), arrival.at, binding.tick, unique);
                self.counters.missed.add(gaps.missed.into());
                self.counters.recovered.add(gaps.recovered.into());
            }
            None if flow == Flow::Floor => meter.record_floor(arrival.at),
            None => meter.record_data(arrival.at),
        }
        out.deliver(binding, flow, arrival, packet);
        Fate::Delivered
    }

    fn merge<S>(
        &mut self,
        binding: &Binding<S>,
        flow: Flow,
        header: Option<&Header>,
        arrival: &Arrival,
        packet: &[u8],
    ) -> Novelty {
        let (Some(merge), leg, at) = (&binding.merge, &binding.leg, arrival.at) else {
            return Novelty::First;
        };
        let novelty = match header {
            Some(header) => {
                let key = flow.sender_key(header.ssrc);
                leg.meter.get().map(|meter| {
                    meter.record_rtp(key, header, packet.len(), at, binding.tick, false)
                });
                merge.admit_rtp(key, header.sequence, leg.number, at)
            }
            None => {
                leg.meter.get().inspect(|meter| meter.touch(at));
                merge.admit_opaque(packet, leg.number, at)
            }
        };
        if merge.take_growth_request() {
            self.outbox.send(arrival, Subject::FastMerge(binding.call.clone()), &[]);
        }
        novelty
    }
}

/// Whether a message is a Map that is already in force, which then counts as a sign of life.
fn note_repeated_map<S>(table: &Table<S>, message: &Message<'_>, at: Time) -> bool {
    let Body::Map { group, bearer, subchannel } = &message.body else { return false };
    let lookup = table.lookup(Stream::new(subchannel.address, subchannel.media_port));
    let repeats = |binding: &&Binding<S>| {
        binding.is_open()
            && binding.call.group.as_str() == *group
            && binding.leg.mapping.as_ref().is_some_and(|known| {
                (known.service, known.system, &known.bearer, &known.subchannel)
                    == (message.service, message.system, bearer, subchannel)
            })
    };
    let binding = lookup.route().and_then(|route| route.bindings.iter().find(repeats));
    binding.inspect(|binding| binding.leg.note_map(at)).is_some()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunOwner {
    Gateway,
    /// An index into the route's bindings.
    Leg(usize),
    Nobody,
}

/// Splits an RTCP datagram into the longest runs of packets that have one owner.
fn runs<'a, S>(
    route: &'a Route<S>,
    arrival: &'a Arrival,
    mut datagram: &'a [u8],
) -> impl Iterator<Item = (RunOwner, &'a [u8])> {
    let leg = |binding: Option<&Binding<S>>| {
        let index =
            route.bindings.iter().position(|b| binding.is_some_and(|its| std::ptr::eq(b, its)));
        index.map_or(RunOwner::Nobody, RunOwner::Leg)
    };
    // `None` is a piece that says nothing of its owner, such as a report or an SRTCP trailer.
    let owner_of = move |piece: &[u8]| {
        let app = App::parse(piece)?;
        if app.name.is_subchannel_control() {
            return Some(RunOwner::Gateway);
        }
        let is_whole = app::stated_length(piece) == Some(piece.len());
        is_whole.then(|| leg(route.for_control(arrival, app.ssrc)))
    };
    std::iter::from_fn(move || {
        let (mut owner, mut length) = (None, 0);
        for piece in app::pieces(datagram) {
            let next = owner_of(piece);
            let continues = match (owner, next) {
                _ if length == 0 => true,
                (Some(RunOwner::Gateway), _) | (_, Some(RunOwner::Gateway)) => false,
                _ => owner.zip(next).is_none_or(|(owner, next)| owner == next),
            };
            if !continues {
                break;
            }
            (owner, length) = (owner.or(next), length + piece.len());
        }
        let run = datagram.split_off(..length).filter(|run| !run.is_empty())?;
        let by_sender = || {
            let ssrc = run
                .get(4..)
                .and_then(<[u8]>::first_chunk)
                .map(|&ssrc| Ssrc(u32::from_be_bytes(ssrc)));
            match route.for_sender(arrival, ssrc) {
                Owner::Known(binding) => leg(Some(binding)),
                _ => leg(ssrc.and_then(|_| route.for_control(arrival, ssrc))),
            }
        };
        Some((owner.unwrap_or_else(by_sender), run))
    })
}
