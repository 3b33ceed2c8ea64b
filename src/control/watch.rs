//! Tells the signalling client of wanted legs, and reads their meters for it.
//!
//! The meters are all that the kernel path leaves behind, so they are read in a sweep. A sweep is
//! made in short steps, and none is made while no wanted conversation is on a bearer.

use std::hint::black_box;
use std::ops::Bound;
use std::time::Duration;

use super::conversation::{Leg, Live};
use super::signalling::{Client, Mapping, Sample, Tally};
use super::{Control, Plane};
use crate::forward::Time;
use crate::wire::GroupId;

/// Conversations read, or timers run, in one step.
const STEP: usize = 64;
const INTERVAL: Duration = Duration::from_millis(250);
/// Above each of these, sweeps come half as often, or they would cost more than forwarding does.
const MANY_LEGS: usize = 100;
const VERY_MANY_LEGS: usize = 2000;
/// After a sweep that found no traffic and no Maps.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

/// What is remembered of a leg between sweeps.
#[derive(Default)]
pub(super) struct Watch {
    /// Whether the leg was standing when the client was told of it.
    told: Option<bool>,
    /// A sweep has been asked for on its account.
    is_swept: bool,
    tally: Tally,
    /// RTP packets of the whole conversation, if it has other legs.
    delivered: Option<u64>,
    /// Since when someone has been talking with no RTP on this leg.
    starved_since: Option<Time>,
}

#[derive(Default)]
pub(super) struct Sweep {
    due: Option<Time>,
    stage: Stage,
    /// The next sweep also looks at each leg's joins and formats.
    pub restates_next: bool,
    restates: bool,
    legs: usize,
    has_news: bool,
}

#[derive(Default)]
enum Stage {
    #[default]
    Resting,
    /// Meters are being read, from after this group.
    Reading(Option<GroupId>),
    /// The client's timers are being run up to this time.
    Timers(Time),
}

impl<P: Plane> Control<P> {
    /// When [`attend`](Self::attend) next has something to do.
    pub fn attention_due(&self) -> Time {
        let sweep = &self.signalling.sweep;
        match sweep.due {
            _ if self.has_reports_to_publish() => self.now,
            // Timers wait for the sweep, or they would judge by old readings.
            Some(due) if sweep.has_news => due,
            due => due.unwrap_or(Time::NEVER).min(self.timers_due()),
        }
    }

    /// One step of judging reception. Call it again while it returns true; other inputs may come
    /// in between.
    pub fn attend(&mut self) -> bool {
        let sweep = &mut self.signalling.sweep;
        self.signalling.sweep.stage = match std::mem::take(&mut sweep.stage) {
            Stage::Resting => match sweep.due {
                Some(due) if due <= self.now => {
                    (sweep.due, sweep.legs, sweep.has_news) = (None, 0, false);
                    sweep.restates = std::mem::take(&mut sweep.restates_next);
                    self.read_meters(None)
                }
                Some(_) if sweep.has_news => Stage::Resting,
                _ => self.run_timers(self.now),
            },
            Stage::Reading(last) => self.read_meters(last),
            Stage::Timers(until) => self.run_timers(until),
        };
        self.follow_signalling();
        !matches!(self.signalling.sweep.stage, Stage::Resting) || self.has_reports_to_publish()
    }

    /// For a driver with no other thread: does all that is due up to `now`, each thing at its own
    /// time. No packet can come meanwhile, so after one sweep only timers call for another.
    pub fn catch_up(&mut self, now: Time) {
        let mut due = self.attention_due();
        while due <= now && due != Time::NEVER {
            self.advance(due);
            while self.attend() {}
            due = self.attention_due().max(self.timers_due().min(self.deadline()));
        }
        self.advance(now);
        self.follow_signalling();
    }

    fn timers_due(&self) -> Time {
        self.signalling.client.next_deadline().map_or(Time::NEVER, |due| Time::START + due)
    }

    fn run_timers(&mut self, until: Time) -> Stage {
        match self.signalling.client.advance(until - Time::START, STEP) {
            true => Stage::Timers(until),
            false => Stage::Resting,
        }
    }

    fn read_meters(&mut self, last: Option<GroupId>) -> Stage {
        let (client, sweep) = (&mut self.signalling.client, &mut self.signalling.sweep);
        let range = (last.as_ref().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        // In a loop this short the cache misses overlap.
        for (_, live) in self.conversations.range::<GroupId, _>(range).take(STEP) {
            black_box((live.legs.first().map(|leg| leg.standing), live.call.meter.rtp_counts()));
        }
        let (mut stale, mut stopped_at) = (Vec::new(), None);
        for (index, (group, live)) in self.conversations.range_mut::<GroupId, _>(range).enumerate()
        {
            if live.subscribed.is_some() {
                let on_bearers =
                    || live.legs.iter().filter(|leg| leg.layout.heard_bearer().is_some());
                sweep.legs += on_bearers().count();
                if on_bearers().any(|leg| sweep.restates || leg.watch.told != Some(leg.standing)) {
                    stale.push(group.clone());
                }
                sweep.has_news |= sample(live, client, self.now);
            }
            if index + 1 == STEP {
                stopped_at = Some(group.clone());
                break;
            }
        }
        for group in stale {
            if let Some(mut live) = self.conversations.remove(&group) {
                self.watch_legs(&mut live);
                self.follow_formats(&live);
                self.conversations.insert(group, live);
            }
        }
        if stopped_at.is_some() {
            return Stage::Reading(stopped_at);
        }
        let sweep = &mut self.signalling.sweep;
        let interval = match sweep.legs {
            _ if !sweep.has_news => IDLE_INTERVAL,
            legs if legs > VERY_MANY_LEGS => INTERVAL * 4,
            legs if legs > MANY_LEGS => INTERVAL * 2,
            _ => INTERVAL,
        };
        sweep.due = sweep.due.or((sweep.legs > 0).then(|| self.now + interval));
        Stage::Timers(self.now)
    }

    /// Tells the client of those legs that have become wanted and joined, or have ceased to be.
    pub(super) fn watch_legs(&mut self, live: &mut Live<P::Sinks>) {
        for index in 0..live.legs.len() {
            let (now, packets) = (self.elapsed(), live.leg_packets(&live.legs[index]));
            let (group, leg) = (&live.call.group, &mut live.legs[index]);
            let Some(bearer) = leg.layout.heard_bearer().cloned() else { continue };
            let is_joined = live.subscribed.is_some()
                && leg.channels().all(|channel| self.plane.fault(&channel).is_none());
            let told = is_joined.then_some(leg.standing);
            if live.subscribed.is_some() && !leg.watch.is_swept {
                let due = self.now + INTERVAL;
                let sweep = &mut self.signalling.sweep;
                sweep.due = Some(sweep.due.map_or(due, |earlier| earlier.min(due)));
            }
            leg.watch.is_swept = live.subscribed.is_some();
            if leg.watch.told == told {
                continue;
            }
            leg.watch.told = told;
            leg.watch.starved_since = None;
            leg.watch.tally.advance(packets.rtp, packets.lost);
            // One URI cannot stand for the calls of every group, so that of `*` is not used.
            let call = self.subscriptions.groups.get(group).and_then(|its| its.call.as_ref());
            let call = call.and_then(|call| call.parse().ok());
            let heard_as = leg.shared.mapping.as_ref().filter(|_| !leg.standing);
            let heard_as = heard_as.map(|mapping| (mapping.service, mapping.system));
            // The client has no use for a leg that is neither reported nor timed.
            if is_joined && (call.is_some() || heard_as.is_some()) {
                let mapping = Mapping { group: group.clone(), bearer, call, heard_as };
                self.signalling.client.mapped(now, mapping);
            } else {
                self.signalling.client.unmapped(now, group, &bearer);
            }
        }
    }

    /// The same after a change of subscription, which may have changed the call's URI.
    pub(super) fn watch_legs_anew(&mut self, live: &mut Live<P::Sinks>) {
        for leg in &mut live.legs {
            // Any value that differs from the truth has the leg told again.
            leg.watch.told = leg.watch.told.map(|_| !leg.standing);
        }
        self.watch_legs(live);
    }

    /// `leg` has left `live`.
    pub(super) fn unwatch(&mut self, live: &Live<P::Sinks>, leg: &Leg) {
        // To the client, the legs of two services on one bearer are one.
        let is_last =
            live.legs.iter().all(|other| other.layout.heard_bearer() != leg.layout.heard_bearer());
        if let Some(bearer) = leg.layout.heard_bearer().filter(|_| is_last) {
            self.signalling.client.unmapped(self.elapsed(), &live.call.group, bearer);
        }
    }
}

/// Returns whether any leg had traffic or is timed.
fn sample<S: Clone>(live: &mut Live<S>, client: &mut Client, now: Time) -> bool {
    let mut has_news = false;
    for index in 0..live.legs.len() {
        let leg = &live.legs[index];
        let packets = live.leg_packets(leg);
        let delivered = live.merge.as_ref().map(|_| live.call.meter.rtp_counts().packets);
        let heard = (!leg.standing).then(|| leg.shared.last_map().max(live.last_packet(leg)));
        let Leg { layout, watch, .. } = &mut live.legs[index];
        let Some(bearer) = layout.bearer.as_ref().filter(|_| watch.told.is_some()) else {
            continue;
        };
        let (received, lost) = watch.tally.advance(packets.rtp, packets.lost);
        let is_talking = std::mem::replace(&mut watch.delivered, delivered) != delivered
            || !live.floor.talkers.is_empty();
        // Maps and floor control may come by another bearer than the media. While someone talks,
        // only media shows that this leg is received.
        watch.starved_since =
            (is_talking && received == 0).then(|| watch.starved_since.unwrap_or(now));
        let heard = heard.flatten().map(|at| watch.starved_since.map_or(at, |since| since.min(at)));
        if received > 0 || heard.is_some() {
            let sample = Sample { received, lost, heard: heard.map(|at| at - Time::START) };
            client.sample(now - Time::START, &live.call.group, bearer, sample);
            has_news = true;
        }
    }
    has_news
}
