//! A thread that reads its sockets, forwards, and sends once per wake-up.
//!
//! A conversation's media and control come on different sockets, yet an Unmap must fall between
//! the right two packets. So packets are taken in order of the kernel's timestamps, and one waits
//! for the next round if another socket may still hold an earlier one.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::queue::SegQueue;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use slab::Slab;
use socket2::Socket;

use super::clock::{self, ClockSample};
use super::egress::Egress;
use super::encapsulated::DatagramReader;
use super::fec_thread::FecThread;
use super::kernel::WorkerLink;
use super::kernel::layout::MAX_COPIED;
use super::links::InterfaceIndexes;
use super::overload::Overload;
use super::sink_sockets::Sinks;
use super::sys::{self, EventFd, MAX_DATAGRAM, RECEIVE_BATCH, ReceiveBatch, SocketAtHand};
use crate::forward::{Batch, Counters, DropReason, Forwarder, Inbox, Table};
use crate::model::{Arrival, Carriage, StreamId, Time};

const WAKER: Token = Token(usize::MAX);
const COPIES: Token = Token(usize::MAX - 1);

/// The most that is read before any of it is forwarded.
const ROUND_PACKETS: usize = 1024;
const ROUND_BYTES: usize = 256 << 10;
/// The most of the kernel path's copies that a round takes. Sockets leave room for them.
const COPY_ROOM: usize = 128;
const ONE_READ_BYTES: usize = RECEIVE_BATCH * MAX_DATAGRAM + COPY_ROOM * MAX_COPIED;
/// From so many ready sockets on, one more poll is cheaper than finding each of them empty.
const MANY_SOCKETS: usize = 8;
/// How many rounds a flooded socket can keep the others' packets waiting.
const MAX_WAITING_ROUNDS: u32 = 16;
/// How long a stopping worker goes on with what has arrived.
const DRAIN_TIME: Duration = Duration::from_millis(500);

pub struct WorkerSetup {
    pub table: Arc<Table<Sinks>>,
    pub interfaces: Arc<InterfaceIndexes>,
    /// Rung when there is something in the [`Inbox`].
    pub control: Arc<EventFd>,
    pub gso: bool,
    /// Present if the kernel path runs beside this worker.
    pub kernel: Option<WorkerLink>,
}

#[derive(Clone, Copy)]
pub(super) struct InputToken(usize);

enum Command {
    Set(InputToken, Option<Input>),
    Stop,
}

/// The control plane's handle on a worker thread.
pub struct Worker {
    pub counters: Arc<Counters>,
    /// See [`has_read_until`](Self::has_read_until).
    read_until: Arc<AtomicU64>,
    commands: Arc<SegQueue<Command>>,
    registry: Registry,
    waker: Arc<Waker>,
    thread: Option<JoinHandle<()>>,
    tokens: Slab<()>,
}

impl Worker {
    pub fn spawn(number: usize, setup: WorkerSetup) -> io::Result<(Self, Inbox)> {
        let poll = Poll::new()?;
        let registry = poll.registry().try_clone()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        if let Some(kernel) = &setup.kernel {
            registry.register(&mut SourceFd(&kernel.as_raw_fd()), COPIES, Interest::READABLE)?;
        }
        let fec_thread = FecThread::new(waker.clone());
        let (counters, commands) = (Arc::new(Counters::default()), Arc::new(SegQueue::new()));
        let (forwarder, inbox) = Forwarder::new(setup.table.clone(), counters.clone());
        let read_until = Arc::new(AtomicU64::new(0));
        let shared =
            (counters.clone(), commands.clone(), registry.try_clone()?, read_until.clone());
        let thread =
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let (counters, commands, registry, read_until) = shared;
                let batch = || {
                    Batch::new(
                        ROUND_PACKETS + RECEIVE_BATCH + COPY_ROOM,
                        ROUND_BYTES + ONE_READ_BYTES,
                    )
                };
                WorkerLoop {
                    events: Events::with_capacity(ROUND_PACKETS),
                    egress: Egress::new(counters, registry, setup.gso),
                    inputs: Vec::new(),
                    ready: VecDeque::new(),
                    scratch: ReceiveBatch::new(),
                    arrived: batch(),
                    waiting: batch(),
                    waiting_rounds: 0,
                    copies: Readiness::Drained,
                    latest_copy: Time::START,
                    latest_forwarded: Time::START,
                    events_signalled: 0,
                    stop_at: Time::NEVER,
                    read_until,
                    poll,
                    commands,
                    forwarder,
                    fec_thread,
                    setup,
                }
                .run();
            })?;
        Ok((
            Self {
                counters,
                read_until,
                commands,
                registry,
                waker,
                thread: Some(thread),
                tokens: Slab::new(),
            },
            inbox,
        ))
    }

    pub fn wake(&self) {
        // It fails only if the thread has gone.
        let _ = self.waker.wake();
    }

    /// Whether every packet that had arrived by then has been dealt with. Wake it first.
    pub fn has_read_until(&self, time: Time) -> bool {
        self.read_until.load(Ordering::Acquire) >= time.0
    }

    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    pub(super) fn inputs(&self) -> usize {
        self.tokens.len()
    }

    pub(super) fn add(
        &mut self,
        socket: Arc<Socket>,
        port: u16,
        decapsulator: Option<Box<DatagramReader>>,
    ) -> io::Result<InputToken> {
        let token = InputToken(self.tokens.insert(()));
        let input = Input {
            socket: SocketAtHand::new(socket.clone()),
            port,
            decapsulator,
            latest: Time::START,
            readiness: Readiness::Drained,
            overload: None,
            comes_in_runs: false,
            read_at: Time::START,
        };
        // The worker takes its commands before its events, so it need not be woken for this.
        self.commands.push(Command::Set(token, Some(input)));
        let registered = sys::watch_level(&self.registry, socket.as_fd(), Token(token.0));
        registered.inspect_err(|_| self.remove(token, &socket)).map(|()| token)
    }

    pub(super) fn remove(&mut self, token: InputToken, socket: &Socket) {
        // It fails only if the socket was never registered.
        let _ = self.registry.deregister(&mut SourceFd(&socket.as_raw_fd()));
        self.commands.push(Command::Set(token, None));
        self.tokens.remove(token.0);
        self.wake();
    }

    pub(super) fn stop(&mut self) {
        self.commands.push(Command::Stop);
        self.wake();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("a worker had panicked");
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Input {
    socket: SocketAtHand,
    port: u16,
    /// Present if the socket gives frames rather than datagrams.
    decapsulator: Option<Box<DatagramReader>>,
    /// The time of the last packet read. Later packets get no earlier one, which keeps their order.
    latest: Time,
    readiness: Readiness,
    overload: Option<Overload>,
    /// Its packets tend to wait together. Otherwise reading a batch would only find it empty once more.
    comes_in_runs: bool,
    read_at: Time,
}

impl Input {
    /// Call it after each read, before `latest` and `read_at` are brought up to date.
    fn is_overloaded(&mut self, may_have_more: bool) -> bool {
        let queue = may_have_more.then(|| sys::receive_queue(self.socket.socket()).ok()).flatten();
        let waited = self.read_at - self.latest;
        match (queue, &mut self.overload) {
            (Some(queue), Some(overload)) => return overload.after_read(queue, waited),
            (_, overload) => *overload = queue.map(|queue| Overload::new(queue, waited)),
        }
        false
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Readiness {
    /// If it has more after all, the next poll says so.
    Drained,
    /// The last poll reported it, so its first packet was there by then.
    Reported,
    Backlogged,
}

struct WorkerLoop {
    setup: WorkerSetup,
    poll: Poll,
    events: Events,
    commands: Arc<SegQueue<Command>>,
    inputs: Vec<Option<Input>>,
    /// The inputs that are not drained, in turn.
    ready: VecDeque<usize>,
    scratch: ReceiveBatch,
    arrived: Batch<Arrival>,
    waiting: Batch<Arrival>,
    waiting_rounds: u32,
    /// How the kernel path's ring stands, and the time of the last copy read from it.
    copies: Readiness,
    latest_copy: Time,
    forwarder: Forwarder<Sinks>,
    fec_thread: FecThread,
    egress: Egress,
    /// The arrival of the latest packet that has been through the forwarder.
    latest_forwarded: Time,
    events_signalled: u64,
    stop_at: Time,
    read_until: Arc<AtomicU64>,
}

impl WorkerLoop {
    fn run(mut self) {
        // A thread's first lookup allocates its entry in the readers' list.
        drop(self.setup.table.lookup(StreamId::new([0; 4].into(), 0)));
        loop {
            let polled_at = clock::now();
            let is_stopping = self.stop_at != Time::NEVER;
            self.wait(polled_at);
            if is_stopping && (!self.has_packets() || polled_at > self.stop_at) {
                break;
            }
            let moment = ClockSample::now();
            // Copies come last, so that none is missed which is earlier than a socket's packet.
            let complete_until = self.gather_sockets(polled_at, moment);
            let complete_until = self.gather_copies(complete_until, moment);
            self.forward(complete_until, moment.now);
            if complete_until != Time::NEVER {
                self.read_until.store(complete_until.0, Ordering::Release);
            }
            // Not simply `complete_until`: a packet has its timestamp before it reaches a socket.
            if let Some(kernel) = &self.setup.kernel
                && complete_until != Time::NEVER
                && self.forwarder.has_caught_up()
            {
                kernel.settle(moment.timestamp(self.latest_forwarded.min(complete_until)));
            }
        }
        self.forward(Time::NEVER, clock::now());
        self.forwarder.finish(&mut self.egress);
        self.egress.flush();
    }

    fn has_packets(&self) -> bool {
        !self.ready.is_empty() || !self.arrived.is_empty() || self.copies != Readiness::Drained
    }

    fn wait(&mut self, now: Time) {
        let has_work = self.has_packets() || self.stop_at != Time::NEVER;
        let deadline =
            if has_work { now } else { self.forwarder.deadline().min(self.egress.deadline()) };
        // The only error that polling can give is an interruption.
        let _ = self.poll.poll(&mut self.events, (deadline != Time::NEVER).then(|| deadline - now));
        while let Some(command) = self.commands.pop() {
            match command {
                Command::Set(InputToken(token), input) => {
                    self.inputs.resize_with(self.inputs.len().max(token + 1), || None);
                    self.ready.reserve(self.inputs.len());
                    self.ready.retain(|&other| other != token);
                    self.inputs[token] = input;
                }
                Command::Stop => self.stop_at = clock::now() + DRAIN_TIME,
            }
        }
        for token in self.events.iter().map(|event| event.token()) {
            match self.inputs.get_mut(token.0) {
                Some(Some(input)) if input.readiness == Readiness::Drained => {
                    input.readiness = Readiness::Reported;
                    self.ready.push_back(token.0);
                }
                Some(_) => {}
                None if token == COPIES && self.copies == Readiness::Drained => {
                    self.copies = Readiness::Reported
                }
                None => self.egress.note_event(token),
            }
        }
    }

    /// Returns a time up to which nothing is left unread.
    fn gather_sockets(&mut self, polled_at: Time, moment: ClockSample) -> Time {
        let sockets = self.ready.len();
        let complete_until =
            self.gather(polled_at, moment, sockets == 1 || sockets >= MANY_SOCKETS);
        if sockets < MANY_SOCKETS || !self.ready.is_empty() {
            return complete_until;
        }
        // One poll tells of all these sockets whether they have more.
        let polled_at = clock::now();
        self.wait(polled_at);
        self.gather(polled_at, ClockSample::now(), false)
    }

    /// Reads from each ready socket: a batch, or with `may_read_singly` one packet if that is usual there.
    fn gather(&mut self, polled_at: Time, moment: ClockSample, may_read_singly: bool) -> Time {
        let (mut known_until, mut unread_from) = (polled_at, Time::NEVER);
        // No packet can be from later than this, unless the wall clock has just been set back.
        let latest_possible = moment.now + Duration::from_millis(20);
        for _ in 0..self.ready.len() {
            if !self.can_read() {
                return Time::NEVER;
            }
            let Some(token) = self.ready.pop_front() else { break };
            let Some(input) = &mut self.inputs[token] else { continue };
            let mut reported =
                std::mem::replace(&mut input.readiness, Readiness::Drained) == Readiness::Reported;
            let as_batch = input.comes_in_runs || !may_read_singly;
            let Ok(datagrams) = self.scratch.receive(input.socket.as_fd(), as_batch) else {
                continue;
            };
            let count = datagrams.len();
            let copied_until =
                self.setup.kernel.as_ref().map_or(Time::START, WorkerLink::copied_until);
            let may_have_more = count == RECEIVE_BATCH;
            let is_overloaded = input.is_overloaded(may_have_more);
            for datagram in datagrams {
                let stamped = datagram.timestamp.map(|timestamp| moment.arrival(timestamp));
                input.latest = input
                    .latest
                    .max(stamped.filter(|&at| at < latest_possible).unwrap_or(moment.now));
                if std::mem::take(&mut reported) {
                    known_until = known_until.max(input.latest);
                }
                let (arrival, payload) = match (&mut input.decapsulator, datagram.destination) {
                    (Some(decapsulator), _) if !datagram.truncated => {
                        let reject = |reason| self.forwarder.reject(reason);
                        match decapsulator.unwrap(datagram.payload, input.latest, reject) {
                            Some(inner) => inner,
                            None => continue,
                        }
                    }
                    (None, Some(destination)) if !datagram.truncated => {
                        let arrival = Arrival {
                            at: input.latest,
                            stream: StreamId::new(destination, input.port),
                            source: datagram.source.0,
                            source_port: datagram.source.1,
                            interface: self.setup.interfaces.id(datagram.interface_index),
                            carriage: if input.latest <= copied_until {
                                Carriage::MaybeCopied
                            } else {
                                Carriage::Read
                            },
                        };
                        (arrival, datagram.payload)
                    }
                    _ => {
                        self.forwarder.reject(DropReason::Truncated);
                        continue;
                    }
                };
                if is_overloaded && self.forwarder.can_spare(&arrival, payload) {
                    self.forwarder.reject(DropReason::Overload);
                } else if !self.arrived.push(arrival, payload) {
                    self.forwarder.reject(DropReason::Truncated);
                }
            }
            input.comes_in_runs = count > 1 || input.latest < input.read_at;
            input.read_at = moment.now;
            if may_have_more {
                input.readiness = Readiness::Backlogged;
                self.ready.push_back(token);
            }
            if may_have_more || !as_batch {
                unread_from = unread_from.min(input.latest);
            }
        }
        known_until.min(unread_from)
    }

    /// Reads the kernel path's copies as far as the sockets have been read. Returns a time up to which
    /// both have.
    fn gather_copies(&mut self, mut until: Time, moment: ClockSample) -> Time {
        let Some(kernel) = &mut self.setup.kernel else { return until };
        // The poll that reported the first copy would have reported any earlier packet.
        let mut is_reported = std::mem::replace(&mut self.copies, Readiness::Backlogged)
            == Readiness::Reported
            && self.events.iter().all(|event| event.token() == COPIES)
            && self.ready.is_empty();
        for _ in 0..COPY_ROOM {
            let take = |arrival: Arrival, packet: &[u8]| {
                self.latest_copy = arrival.at;
                if !self.arrived.push(arrival, packet) {
                    self.forwarder.reject(DropReason::Truncated);
                }
            };
            if !kernel.next_copy(moment, &self.setup.interfaces, take) {
                self.copies = Readiness::Drained;
                return until;
            } else if std::mem::take(&mut is_reported) {
                until = until.max(self.latest_copy);
            } else if self.latest_copy > until && !self.ready.is_empty() {
                break;
            }
        }
        if until == Time::NEVER { until } else { until.min(self.latest_copy) }
    }

    fn can_read(&self) -> bool {
        self.arrived.has_room(RECEIVE_BATCH + COPY_ROOM, ONE_READ_BYTES)
    }

    fn forward(&mut self, complete_until: Time, now: Time) {
        let is_overdue = self.waiting_rounds >= MAX_WAITING_ROUNDS || !self.can_read();
        self.forwarder.resume(now, &mut self.egress);
        self.arrived.sort_by_key(|arrival| arrival.at);
        for (arrival, datagram) in self.arrived.iter() {
            if arrival.at <= complete_until || is_overdue || !self.waiting.push(*arrival, datagram)
            {
                self.forwarder.forward(arrival, datagram, &mut self.egress);
                self.latest_forwarded = self.latest_forwarded.max(arrival.at);
            }
        }
        self.arrived.clear();
        self.exchange_fec_jobs();
        self.waiting_rounds = if self.waiting.is_empty() { 0 } else { self.waiting_rounds + 1 };
        if !self.waiting.is_empty() {
            std::mem::swap(&mut self.arrived, &mut self.waiting);
        }
        if self.events_signalled != self.forwarder.events_sent() {
            self.events_signalled = self.forwarder.events_sent();
            self.setup.control.ring();
        }
        self.egress.flush();
    }

    fn exchange_fec_jobs(&mut self) {
        while let Some(job) = self.fec_thread.take_finished() {
            self.forwarder.finish_fec_job(job, &mut self.egress);
        }
        while let Some(job) = self.forwarder.take_fec_job() {
            if let Some(mut job) = self.fec_thread.submit(job) {
                job.run();
                self.forwarder.finish_fec_job(job, &mut self.egress);
            }
        }
    }
}
