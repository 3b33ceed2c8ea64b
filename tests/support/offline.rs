//! A driver for the state machine that has no sockets and no clock.

#![allow(dead_code, reason = "each user needs only a part")]

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use mbsrelay::__internal::control::{Action, Control, ControlSetup, Publisher, SinkSpec, View};
use mbsrelay::__internal::forward::{Table, WorkerEvent};
use mbsrelay::__internal::model::{JoinSpec, Time};
use mbsrelay::__internal::wire::signalling::Announcements;
use mbsrelay::{Event, Rejection, Sink};

/// As large as the sinks of a live gateway, and like them shared.
pub type ListedSinks = Arc<[Sink]>;

pub struct Offline<S = ListedSinks> {
    control: Control,
    publisher: Publisher<S>,
    open_sinks: Box<dyn FnMut(&SinkSpec) -> S + Send>,
    /// Whether `joins` and `events` are kept. At first they are.
    pub keeps_record: bool,
    /// How many joins of each have not been matched by a leave.
    pub joins: BTreeMap<JoinSpec, usize>,
    pub events: Vec<Event>,
}

impl Offline {
    pub fn new(setup: ControlSetup) -> Self {
        Self::opening_sinks(setup, |spec| match spec {
            SinkSpec::Group(sinks) => sinks.to_vec().into(),
            &SinkSpec::Relay { to, dscp, .. } => {
                let mut sink = Sink::new(std::net::SocketAddr::from(to));
                sink.dscp = Some(dscp);
                [sink].into()
            }
        })
    }
}

impl<S: Clone> Offline<S> {
    pub fn opening_sinks(
        setup: ControlSetup,
        open: impl FnMut(&SinkSpec) -> S + Send + 'static,
    ) -> Self {
        Self {
            control: Control::new(ControlSetup { can_record: true, ..setup }),
            publisher: Publisher::default(),
            open_sinks: Box::new(open),
            keeps_record: true,
            joins: BTreeMap::new(),
            events: Vec::new(),
        }
    }

    /// For one input, whose actions are run at the end of the statement.
    pub fn input(&mut self) -> Input<'_, S> {
        Input(self)
    }

    pub fn view(&self) -> View<'_> {
        self.control.view()
    }

    pub fn table(&self) -> &Arc<Table<S>> {
        self.publisher.table()
    }

    pub fn deadline(&self) -> Time {
        self.control.poll_timeout()
    }

    pub fn advance(&mut self, now: Time) {
        while self.input().handle_timeout(now) {}
        self.publisher.reclaim();
    }

    /// The same, while judging reception.
    pub fn catch_up(&mut self, now: Time) {
        self.input().judge_reception(true);
        self.advance(now);
        self.input().judge_reception(false);
    }

    pub fn hear(&mut self, event: &WorkerEvent, message: &[u8]) {
        self.input().handle_worker_event(event, message);
    }

    pub fn announce(&mut self, message: &Announcements) -> Result<(), Rejection> {
        let plan = self.view().plan_announcements(message)?;
        self.input().commit_announcements(plan).unwrap();
        while self.input().apply_announcement() {}
        Ok(())
    }

    fn run_actions(&mut self) {
        while let Some(action) = self.control.poll_action() {
            match action {
                Action::Table(change) => self.publisher.apply(change, &mut self.open_sinks),
                _ if !self.keeps_record => {}
                Action::Join { spec, .. } => *self.joins.entry(spec).or_default() += 1,
                Action::Leave(spec) => {
                    *self.joins.get_mut(&spec).expect("only what was joined is left") -= 1;
                    self.joins.retain(|_, joins| *joins > 0);
                }
                Action::Event(event) => self.events.push(event),
                _ => {}
            }
        }
    }
}

pub struct Input<'a, S: Clone>(&'a mut Offline<S>);

impl<S: Clone> Deref for Input<'_, S> {
    type Target = Control;

    fn deref(&self) -> &Control {
        &self.0.control
    }
}

impl<S: Clone> DerefMut for Input<'_, S> {
    fn deref_mut(&mut self) -> &mut Control {
        &mut self.0.control
    }
}

impl<S: Clone> Drop for Input<'_, S> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.run_actions();
            while self.0.control.continue_change() {
                self.0.run_actions();
            }
        }
    }
}
