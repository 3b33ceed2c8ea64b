//! Plays a plan to the gateway's core in virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;

use mbsrelay::__internal::control::{
    Action, Control, ControlSetup, Publisher, SinkSpec, TableChange,
};
use mbsrelay::__internal::forward::{Binding, Forwarder, Inbox, Output};
use mbsrelay::__internal::model::{Arrival, StreamId, Time};
use mbsrelay::__internal::wire::signalling::Incoming;
use mbsrelay::{Conversation, Event, Flow, Group, Key, KeyId, Service, Sink, SinkAddress};

use crate::recorder::Recorder;
use crate::world::{self, CALLS, GROUPS, History, Ms, Plan, Server, Step};

const MILLISECOND: u64 = 1_000_000;
/// Each plan begins this much after the last: a power of two, so that short clocks read the same.
const ERA: u64 = 1 << 40;

type Sinks = Arc<[Sink]>;

/// What is costly to make, and so is emptied and used again.
pub struct Hardware {
    publisher: Publisher<Sinks>,
    workers: [(Forwarder<Sinks>, Inbox); 2],
    routed: BTreeSet<SocketAddr>,
    start: Time,
}

struct Gateway<'a> {
    plan: &'a Plan,
    hardware: &'a mut Hardware,
    control: Control,
    joins: BTreeMap<SocketAddr, usize>,
    out: Outlet<'a>,
}

struct Outlet<'a> {
    server: Server<'a>,
    recorder: Option<Recorder>,
    start: Time,
    now: Time,
}

impl Hardware {
    pub fn new() -> Self {
        let publisher = Publisher::default();
        let workers = [(); 2].map(|()| Forwarder::new(publisher.table().clone(), Arc::default()));
        Self { publisher, workers, routed: BTreeSet::new(), start: Time::START }
    }

    pub fn play(&mut self, plan: &Plan) -> History {
        self.start = Time(self.start.0 + ERA);
        let (start, server) = (self.start, Server::new(plan));
        let out = Outlet { server, recorder: None, start, now: start };
        let mut gateway =
            Gateway { plan, hardware: self, control: control(), joins: BTreeMap::new(), out };
        gateway.start();
        while let Some(at) = gateway.out.server.next_time() {
            gateway.pass_until(at);
            match gateway.out.server.step() {
                Some(Step::Datagram(to, datagram)) => gateway.receive(to, &datagram),
                Some(Step::InstallKey(key)) => gateway.install(&key),
                Some(Step::Restart) => {
                    gateway.stop();
                    gateway.out.server.history.run += 1;
                    gateway.control = control();
                    gateway.start();
                }
                None => {}
            }
        }
        gateway.pass_until(plan.end);
        gateway.stop();
        gateway.out.server.history
    }
}

fn control() -> Control {
    let mut setup = ControlSetup { can_record: true, ..ControlSetup::default() };
    setup
        .identity
        .users
        .insert(mbsrelay::Service::Mcptt, "sip:device@example.org".parse().unwrap());
    Control::new(setup)
}

impl Gateway<'_> {
    fn start(&mut self) {
        let (plan, now) = (self.plan, self.out.ms());
        self.out.recorder = plan.has(world::Feature::Recorder).then(Recorder::new);
        self.input(|control| control.judge_reception(true));
        plan.keys.iter().flatten().filter(|key| key.given <= now).for_each(|key| self.install(key));
        for number in plan.groups() {
            let sinks = plan.sinks().into_iter().map(|kind| {
                let port = 5000 + 10 * number as u16 + kind as u16;
                let mut sink = match kind {
                    world::Sink::Recorder => Sink::new(SinkAddress::Record),
                    _ => Sink::new(SocketAddr::from(([192, 0, 2, 9], port))),
                };
                sink.decrypt = plan.decrypts(kind);
                sink
            });
            let mut group = Group::new(GROUPS[number].parse().unwrap(), sinks);
            (group.call, group.reorder_ms) = (Some(CALLS[number].into()), plan.reorder_ms);
            self.input(|control| control.subscribe(group)).unwrap();
        }
        for call in &plan.calls {
            for leg in call.legs.iter().filter(|leg| leg.bearer.is_none()) {
                let mut unicast =
                    Conversation::new(GROUPS[call.group].parse().unwrap(), None, leg.to.into());
                unicast.service = call.is_video.then_some(Service::Mcvideo);
                self.input(|control| control.start(&unicast)).unwrap();
            }
        }
        for message in world::announcements(plan) {
            let Ok(Incoming::Announcements(message)) = Incoming::from_sip(message.as_bytes())
            else {
                panic!("not an announcement: {message}");
            };
            let change = self.control.view().plan_announcements(&message);
            self.input(|control| control.commit_announcements(change.unwrap())).unwrap();
            while self.input(Control::apply_announcement) {}
        }
    }

    fn stop(&mut self) {
        for (forwarder, _) in &mut self.hardware.workers {
            forwarder.finish(&mut self.out);
        }
        self.settle();
        let history = &mut self.out.server.history;
        for conversation in self.control.view().wanted_conversations() {
            history.note_conversation(&serde_json::to_value(conversation).unwrap());
        }
        if let Some(recorder) = self.out.recorder.take() {
            recorder.finish(history);
        }
        let Hardware { publisher, routed, .. } = self.hardware;
        let routes = std::mem::take(routed)
            .into_iter()
            .map(|to| TableChange::Route(to.into(), Box::default()));
        routes
            .chain([TableChange::Keys(Arc::default())])
            .for_each(|change| publisher.apply(change, open));
        publisher.reclaim();
        self.joins.clear();
        self.settle();
    }

    fn install(&mut self, key: &world::Key) {
        let key = Key::master(KeyId(key.id), &key.master, &key.salt).unwrap();
        self.input(|control| control.install_keys([key])).unwrap();
        self.settle();
    }

    fn receive(&mut self, to: SocketAddrV4, datagram: &[u8]) {
        if self.joins.get(&to.into()).is_some_and(|&joins| joins > 0) {
            // No two packets have the same time.
            self.out.now = Time(self.out.now.0 + 1000);
            let arrival = Arrival::captured(self.out.now, ([10, 0, 1, 2], 4000).into(), to.into());
            let (forwarder, _) = &mut self.hardware.workers[self.plan.worker(to.port())];
            forwarder.resume(self.out.now, &mut self.out);
            forwarder.forward(&arrival, datagram, &mut self.out);
            self.settle();
        }
    }

    /// Runs each timer at its own time.
    fn pass_until(&mut self, at: Ms) {
        let until = Time(self.out.start.0 + at * MILLISECOND);
        while self.out.now < until {
            let [first, second] = &self.hardware.workers;
            let due = self.control.poll_timeout().min(first.0.deadline()).min(second.0.deadline());
            let now = due.clamp(self.out.now.after(), until);
            self.out.now = now;
            if due <= now {
                self.settle();
                while self.input(|control| control.handle_timeout(now)) {}
                self.hardware.publisher.reclaim();
                self.settle();
                self.out.recorder.iter_mut().for_each(|recorder| recorder.advance(now));
            }
        }
    }

    /// Lets the workers and the control thread catch up with each other.
    fn settle(&mut self) {
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for worker in 0..2 {
                let (forwarder, inbox) = &mut self.hardware.workers[worker];
                forwarder.resume(self.out.now, &mut self.out);
                let applied = inbox.apply_next(|event, message| {
                    self.control.set_time(self.out.now);
                    self.control.handle_worker_event(event, message);
                });
                if applied.is_some() {
                    self.run_actions();
                    is_busy = true;
                }
            }
        }
    }

    fn input<T>(&mut self, give: impl FnOnce(&mut Control) -> T) -> T {
        self.control.set_time(self.out.now);
        let result = give(&mut self.control);
        self.run_actions();
        result
    }

    fn run_actions(&mut self) {
        let (at, history) = (self.out.ms(), &mut self.out.server.history);
        let address = |stream: StreamId| SocketAddr::from(stream);
        while let Some(action) = self.control.poll_action() {
            match action {
                Action::Table(change) => {
                    if let TableChange::Route(stream, _) = &change {
                        self.hardware.routed.insert(address(*stream));
                    }
                    self.hardware.publisher.apply(change, open);
                }
                Action::Join { spec, .. } => {
                    *self.joins.entry(address(spec.stream)).or_default() += 1
                }
                Action::Leave(spec) => *self.joins.get_mut(&address(spec.stream)).unwrap() -= 1,
                Action::Event(Event::Report(report)) => {
                    history.note_report(at, &serde_json::to_value(report).unwrap());
                }
                Action::Event(Event::LegsDiverged { group, .. }) => {
                    history.note_divergence(at, group.as_str())
                }
                _ => {}
            }
        }
    }
}

fn open(spec: &SinkSpec) -> Sinks {
    match spec {
        SinkSpec::Group(sinks) => sinks.to_vec().into(),
        SinkSpec::Relay { .. } => unreachable!("no plan has a relay"),
    }
}

impl Outlet<'_> {
    fn ms(&self) -> Ms {
        (self.now.0 - self.start.0) / MILLISECOND
    }
}

impl Output<Sinks> for Outlet<'_> {
    fn deliver(&mut self, binding: &Binding<Sinks>, flow: Flow, arrival: &Arrival, packet: &[u8]) {
        let group = usize::from(binding.call.group.as_str() == GROUPS[1]);
        for sink in binding.sinks.as_deref().expect("only wanted packets are delivered") {
            let kind = match &mut self.recorder {
                Some(recorder) if sink.media == SinkAddress::Record => {
                    recorder.record(&binding.call, flow, arrival, packet);
                    world::Sink::Recorder
                }
                _ if sink.decrypt => world::Sink::Decrypting,
                _ => world::Sink::AsSent,
            };
            let at = self.ms();
            self.server.history.note_delivery(at, group, kind, packet);
        }
    }
}
