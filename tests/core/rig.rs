//! A gateway without sockets or a clock, which records what it does.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbsrelay::__internal::control::ControlSetup;
use mbsrelay::__internal::forward::{
    Binding, Counters, DropReason, Forwarder, Inbox, Output, Totals,
};
use mbsrelay::__internal::model::{Arrival, StreamId, Time};
use mbsrelay::__internal::wire::signalling::Incoming;
use mbsrelay::{
    Bearer, Conversation, ConversationStatus, EndReason, Event, Flow, Group, Limits, Refusal,
    Service, Sink, System,
};
use proptest::test_runner::{Config, RngSeed};

use crate::air::*;
use crate::offline::Offline;

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..Config::default()
    }
}

#[derive(Debug, PartialEq)]
pub struct Delivery {
    pub group: String,
    pub flow: Flow,
    /// The address of each sink.
    pub to: Vec<String>,
    pub packet: Vec<u8>,
}

pub struct Deliveries(Vec<Delivery>, Arc<Counters>, Vec<(Sink, Vec<u8>)>);

impl Output<Arc<[Sink]>> for Deliveries {
    fn deliver(&mut self, binding: &Binding<Arc<[Sink]>>, flow: Flow, _: &Arrival, packet: &[u8]) {
        let sinks = binding.sinks.as_ref().expect("only wanted packets are delivered");
        let to = sinks.iter().map(|sink| sink.address(flow).to_string()).collect();
        let group = binding.call.group.to_string();
        self.0.push(Delivery { group, flow, to, packet: packet.into() });
        if binding.sink_mode.is_counted() {
            self.1.count_forwarded(flow.kind(), packet.len());
        }
    }

    fn repeat(&mut self, to: &Arc<[Sink]>, datagram: &[u8]) {
        self.2.push((to[0].clone(), datagram.into()));
    }
}

pub struct Rig {
    pub control: Offline,
    pub forwarder: Forwarder<Arc<[Sink]>>,
    pub now: Time,
    /// FEC's jobs wait for [`run_fec_jobs`](Self::run_fec_jobs).
    pub is_solver_busy: bool,
    inbox: Inbox,
    out: Deliveries,
}

impl Rig {
    /// It knows [`BEARER`], and wants `groups`.
    pub fn new(groups: &[&str]) -> Self {
        Self::with_limits(groups, |_| {})
    }

    pub fn with_limits(groups: &[&str], change: impl FnOnce(&mut Limits)) -> Self {
        let mut limits = Limits::default();
        change(&mut limits);
        Self::around(Offline::new(ControlSetup { limits, ..ControlSetup::default() }), groups)
    }

    /// The same with an interface on which bearers arrive.
    pub fn on(interface: &str, groups: &[&str]) -> Self {
        let interface = interface.parse().ok();
        Self::around(Offline::new(ControlSetup { interface, ..ControlSetup::default() }), groups)
    }

    pub fn around(control: Offline, groups: &[&str]) -> Self {
        let counters = Arc::new(Counters::default());
        let (forwarder, inbox) = Forwarder::new(control.table().clone(), counters.clone());
        let out = Deliveries(Vec::new(), counters, Vec::new());
        let mut rig =
            Self { control, forwarder, now: Time::START, is_solver_busy: false, inbox, out };
        rig.control.input().add_bearer(bearer(BEARER, GENERAL_PURPOSE)).unwrap();
        groups.iter().for_each(|group| rig.subscribe(group, []).unwrap());
        rig
    }

    pub fn subscribe(
        &mut self,
        group: &str,
        sinks: impl IntoIterator<Item = Sink>,
    ) -> Result<(), Refusal> {
        self.control.input().subscribe(Group::new(group.parse().unwrap(), sinks))
    }

    /// The arrival of a datagram, a microsecond after the last.
    pub fn arrival(&mut self, to: impl ToString) -> Arrival {
        self.now = self.now + Duration::from_micros(1);
        Arrival::captured(self.now, address("192.0.2.1:40000"), address(to))
    }

    /// A worker takes a datagram, and the control plane does not yet get to it.
    pub fn receive(&mut self, arrival: Arrival, datagram: &[u8]) {
        self.forwarder.resume(self.now, &mut self.out);
        self.forwarder.forward(&arrival, datagram, &mut self.out);
        if !self.is_solver_busy {
            self.run_fec_jobs();
        }
    }

    pub fn run_fec_jobs(&mut self) {
        self.forwarder.run_fec_jobs(&mut self.out);
    }

    pub fn rush(&mut self, to: impl ToString, datagrams: &[Vec<u8>]) {
        for datagram in datagrams {
            let arrival = self.arrival(to.to_string());
            self.receive(arrival, datagram);
        }
    }

    /// The control plane acts on at most `most` events.
    pub fn apply(&mut self, most: usize) -> usize {
        self.control.input().set_time(self.now);
        let next = || self.inbox.apply_next(|event, message| self.control.hear(event, message));
        let applied = std::iter::from_fn(next).take(most).count();
        self.forwarder.resume(self.now, &mut self.out);
        applied
    }

    pub fn catch_up(&mut self) {
        while self.apply(usize::MAX) > 0 {}
    }

    /// Datagrams arrive, and each has its whole effect before the next.
    pub fn send(&mut self, to: impl ToString, datagrams: &[Vec<u8>]) {
        for datagram in datagrams.chunks(1) {
            self.rush(to.to_string(), datagram);
            self.catch_up();
        }
    }

    pub fn map(&mut self, map: &Map) {
        self.send(GENERAL_PURPOSE, &[map.bytes()]);
    }

    pub fn pass(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
        self.forwarder.resume(self.now, &mut self.out);
        self.control.advance(self.now);
    }

    pub fn take_deliveries(&mut self) -> Vec<Delivery> {
        std::mem::take(&mut self.out.0)
    }

    /// Takes the packets that one group has been given.
    pub fn take(&mut self, group: &str) -> Vec<Vec<u8>> {
        self.out.0.extract_if(.., |d| d.group == group).map(|d| d.packet).collect()
    }

    /// Takes the packets that have gone to one address.
    pub fn take_at(&mut self, sink: &str) -> Vec<Vec<u8>> {
        let here = |delivery: &mut Delivery| {
            let place = delivery.to.iter().position(|to| to == sink)?;
            delivery.to.remove(place);
            Some(delivery.packet.clone())
        };
        self.out.0.iter_mut().filter_map(here).collect()
    }

    /// Takes in an announcement with this SDP, of one bearer whose subchannel is on line `gpms`.
    pub fn announce(
        &mut self,
        (service, system): (Service, System),
        bearer: &str,
        sdp: &str,
        gpms: u8,
    ) {
        let body = announcement(service, system, bearer, sdp, Some(gpms));
        let Ok(Incoming::Announcements(message)) =
            Incoming::from_body(MULTIPART, body.as_bytes(), None)
        else {
            panic!("not an announcement: {body}")
        };
        self.control.announce(&message).unwrap();
    }

    pub fn take_repeats(&mut self) -> Vec<(Sink, Vec<u8>)> {
        std::mem::take(&mut self.out.2)
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.control.events)
    }

    /// Takes the events, and gives why each leg among them ended.
    pub fn take_endings(&mut self) -> Vec<EndReason> {
        let reason = |event| match event {
            Event::LegEnded { reason, .. } => Some(reason),
            _ => None,
        };
        self.take_events().into_iter().filter_map(reason).collect()
    }

    pub fn totals(&self) -> Totals {
        Totals::sum([&*self.out.1])
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.totals().dropped[reason as usize]
    }

    /// Packets that were received and are neither forwarded, consumed nor dropped.
    pub fn held(&self) -> u64 {
        let totals = self.totals();
        totals.received
            - totals.consumed
            - totals.forwarded.iter().chain(&totals.dropped).sum::<u64>()
    }

    pub fn status(&self, group: &str) -> Option<ConversationStatus> {
        self.control.view().conversation(&group.parse().unwrap())
    }

    /// The media address of each leg.
    pub fn legs(&self, group: &str) -> Vec<String> {
        self.status(group).into_iter().flat_map(|s| s.legs).map(|l| l.media.to_string()).collect()
    }

    pub fn is_joined(&self, stream: impl ToString) -> bool {
        let stream = StreamId::from(address(stream));
        self.control.joins.keys().any(|channel| channel.stream == stream)
    }

    pub fn is_in_table(&self, stream: SocketAddr) -> bool {
        self.control.table().lookup(stream.into()).route().is_some()
    }
}

pub fn bearer(id: &str, general_purpose: &str) -> Bearer {
    Bearer::new(id.parse().unwrap(), Some(address(general_purpose)))
}

pub fn standing(group: &str, bearer: Option<&str>, media: impl ToString) -> Conversation {
    Conversation::new(group.parse().unwrap(), bearer.map(|id| id.parse().unwrap()), address(media))
}

pub fn sink(media: &str) -> Sink {
    Sink::new(media.parse::<mbsrelay::SinkAddress>().unwrap())
}
