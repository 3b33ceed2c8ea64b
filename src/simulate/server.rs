//! The participating function: inputs and the time in, datagrams and a deadline out.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fastrand::Rng;

use super::air::{Air, Datagram, Tally};
use super::leg::Leg;
use super::pool::Pool;
use super::scenario::{Bearer, Group, Scenario, Timers};
use super::talk::Talk;
use crate::control::Refusal;
use crate::forward::Flow;
use crate::wire::Ssrc;

/// Being odd, its multiples give every SSRC once before any comes again.
const SSRC_STRIDE: u32 = 0x9e37_79b9;

/// Times count from the start of the run.
pub struct Server {
    calls: Vec<Call>,
    network: Network,
    /// Each call that has a deadline, once.
    agenda: BinaryHeap<Reverse<(Duration, usize)>>,
    release_at: Option<Duration>,
}

/// What the calls share.
struct Network {
    timers: Timers,
    bearers: Vec<(Bearer, Pool)>,
    air: Air,
}

struct Call {
    index: usize,
    group: Group,
    bearer: usize,
    talk: Talk,
    leg: Option<Leg>,
    /// When T15 expires. It runs only while the floor is idle.
    silent_at: Option<Duration>,
    tally: Tally,
}

impl Server {
    /// A server that runs until [`release`](Self::release).
    pub fn new(scenario: &Scenario) -> Result<Self, Refusal> {
        let plan = scenario.plan()?;
        let mut random = Rng::with_seed(scenario.seed);
        let mut ssrc = random.u32(..);
        let mut new_ssrc = || {
            ssrc = ssrc.wrapping_add(SSRC_STRIDE);
            Ssrc(ssrc)
        };
        let calls = plan.groups.into_iter().enumerate().map(|(index, (group, bearer))| {
            let talk = Talk::new(&group, &mut new_ssrc, &mut random);
            Call { index, group, bearer, talk, leg: None, silent_at: None, tally: Tally::default() }
        });
        let calls: Vec<Call> = calls.collect();
        let pools = plan.pool_sizes.into_iter().map(Pool::new);
        let network = Network {
            timers: scenario.timers,
            bearers: scenario.bearers.iter().cloned().zip(pools).collect(),
            air: Air { waiting: VecDeque::new(), random },
        };
        let agenda = calls.iter().filter_map(Call::agenda_entry).collect();
        Ok(Self { calls, network, agenda, release_at: None })
    }

    /// Ends every call at `at`, which must not be before the last datagram. Talkers are cut off
    /// with Floor Idle, and the Unmaps follow.
    pub fn release(&mut self, at: Duration) {
        self.release_at = Some(self.release_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// When [`poll`](Self::poll) next has work; `None` after the last Unmap.
    pub fn deadline(&self) -> Option<Duration> {
        let waiting = self.network.air.waiting.front().map(|datagram| datagram.at);
        let due = self.agenda.peek().map(|&Reverse((due, _))| due);
        [waiting, due, self.release_at].into_iter().flatten().min()
    }

    /// The next datagram that is due by `now`. The datagrams do not depend on when it is called.
    pub fn poll(&mut self, now: Duration) -> Option<Datagram> {
        while self.network.air.waiting.is_empty() {
            let due = self.deadline().filter(|&due| due <= now)?;
            if self.release_at.take_if(|at| *at == due).is_some() {
                self.calls.iter_mut().for_each(|call| call.release(due, &mut self.network));
                self.agenda = self.calls.iter().filter_map(Call::agenda_entry).collect();
            } else {
                let Reverse((_, index)) = self.agenda.pop()?;
                self.calls[index].step(due, &mut self.network);
                self.agenda.extend(self.calls[index].agenda_entry());
            }
        }
        self.network.air.waiting.pop_front()
    }

    /// Every group, copies included, with what has been sent for it.
    pub fn groups(&self) -> impl Iterator<Item = (&Group, Tally)> {
        self.calls.iter().map(|call| (&call.group, call.tally))
    }
}

impl Call {
    fn agenda_entry(&self) -> Option<Reverse<(Duration, usize)>> {
        let all = [self.talk.deadline(), self.leg.as_ref().map(Leg::deadline), self.silent_at];
        all.into_iter().flatten().min().map(|due| Reverse((due, self.index)))
    }

    fn step(&mut self, now: Duration, network: &mut Network) {
        if self.talk.deadline() == Some(now) {
            let is_new = self.talk.is_idle() && self.map(now, network);
            let setup = if is_new { network.timers.setup } else { Duration::ZERO };
            self.speak(now, network, |talk, group, mut send| {
                talk.step(group, now, setup, &mut send)
            });
            self.silent_at = self.talk.is_idle().then(|| now + network.timers.t15);
        }
        if self.silent_at == Some(now) {
            self.unmap(now, &network.timers);
        }
        if let Some(leg) = self.leg.as_mut().filter(|leg| leg.deadline() == now) {
            let (bearer, pool) = &mut network.bearers[self.bearer];
            let (destination, payload) =
                leg.step(&self.group, bearer, self.talk.control_ssrc, &network.timers);
            let datagram = Datagram {
                at: now,
                group: self.index,
                bearer: self.bearer,
                flow: None,
                destination,
                payload,
            };
            network.air.transmit(datagram, bearer.loss, &mut self.tally);
            if let Some(leg) = self.leg.take_if(|leg| leg.is_over()) {
                pool.give_back(leg.lease);
            }
        }
    }

    fn release(&mut self, now: Duration, network: &mut Network) {
        self.speak(now, network, |talk, group, mut send| talk.release(group, &mut send));
        self.unmap(now, &network.timers);
    }

    /// Finds a subchannel for a floor request. True if a conversation starts with it.
    fn map(&mut self, now: Duration, network: &mut Network) -> bool {
        if self.leg.as_ref().is_some_and(Leg::is_mapped) {
            return false;
        }
        let (bearer, pool) = &mut network.bearers[self.bearer];
        // A request during the Unmaps keeps the subchannel.
        let lease = (self.leg.take().map(|leg| leg.lease))
            .or_else(|| pool.take(bearer, self.group.service, self.talk.control_ssrc));
        self.leg = lease.map(|lease| Leg::new(lease, now));
        *if self.leg.is_some() { &mut self.tally.calls } else { &mut self.tally.blocked } += 1;
        self.leg.is_some()
    }

    fn unmap(&mut self, now: Duration, timers: &Timers) {
        self.silent_at = None;
        if let Some(leg) = &mut self.leg {
            leg.unmap(now, timers);
        }
    }

    /// Puts the packets that `act` makes on whatever carries the call.
    fn speak(
        &mut self,
        at: Duration,
        network: &mut Network,
        act: impl FnOnce(&mut Talk, &Group, &mut dyn FnMut(Flow, Vec<u8>)),
    ) {
        let (group, bearer) = (self.index, self.bearer);
        act(&mut self.talk, &self.group, &mut |flow, payload| {
            if let Some(leg) = &self.leg {
                let (destination, flow) = (leg.destination(flow), Some(flow));
                let datagram = Datagram { at, group, bearer, flow, destination, payload };
                network.air.transmit(datagram, network.bearers[bearer].0.loss, &mut self.tally);
            }
        });
    }
}
