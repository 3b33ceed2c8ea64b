//! Tells the signalling client of wanted legs, and reads their counters for it.
//!
//! The counters are all that the kernel path leaves behind, so they are read in a sweep. A sweep is
//! made in short steps, and none is made while no wanted conversation is on a bearer.

use std::time::Duration;

use super::conversation::{ConversationId, ConversationState};
use super::formats;
use super::joins::JoinTable;
use super::pending::Pending;
use super::tables::Tables;
use crate::model::Time;
use crate::signalling::{CallMapping, Client, Sample, Tally};

/// Conversations read, or timers run, in one step.
const STEP: u32 = 64;
const INTERVAL: Duration = Duration::from_millis(250);
/// Above each of these, sweeps come half as often, or they would cost more than forwarding does.
const MANY_LEGS: usize = 100;
const VERY_MANY_LEGS: usize = 2000;
/// After a sweep that found no traffic and no Maps.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

/// What is remembered of a leg between sweeps.
#[derive(Default)]
pub(super) struct LegSampling {
    told: Told,
    /// A sweep has been asked for on its account.
    is_swept: bool,
    tally: Tally,
    /// RTP packets of the whole conversation, if it has other legs.
    delivered: Option<u64>,
    /// Since when someone has been talking with no RTP on this leg.
    starved_since: Option<Time>,
}

/// What the client was last told of a leg.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Told {
    #[default]
    NotJoined,
    Standing,
    Mapped,
    /// That it is joined, but the rest may have changed since.
    Outdated,
}

impl LegSampling {
    pub(super) fn tell_again(&mut self) {
        if self.told != Told::NotJoined {
            self.told = Told::Outdated;
        }
    }
}

impl Told {
    fn joined(is_standing: bool) -> Self {
        if is_standing { Self::Standing } else { Self::Mapped }
    }
}

#[derive(Default)]
pub(super) struct ReceptionSampler {
    due: Option<Time>,
    /// Nothing can have been received before this, so a sweep would find nothing.
    quiet_until: Time,
    stage: SweepStage,
    /// The next sweep also looks at each leg's joins and formats.
    rechecks_next: bool,
    rechecks: bool,
    legs: usize,
    has_news: bool,
}

#[derive(Clone, Copy, Default)]
enum SweepStage {
    #[default]
    Resting,
    /// Counters are being read, from this ID on.
    Reading(u32),
    /// The client's timers are being run up to this time.
    Timers(Time),
}

impl ReceptionSampler {
    pub(super) fn recheck_every_leg(&mut self) {
        self.rechecks_next = true;
    }

    pub(super) fn is_resting(&self) -> bool {
        matches!(self.stage, SweepStage::Resting)
    }

    pub(super) fn rest_until(&mut self, time: Time) {
        self.quiet_until = time;
    }

    /// When [`step`](Self::step) next has something to do.
    pub(super) fn deadline(&self, client: &Client) -> Option<Time> {
        if !self.is_resting() {
            return Some(Time::START);
        }
        let due = match self.due {
            // Timers wait for the sweep, or they would judge by old readings.
            Some(due) if self.has_news => Some(due),
            due => due.into_iter().chain(client.next_deadline()).min(),
        };
        due.map(|due| due.max(self.quiet_until))
    }

    pub(super) fn step(&mut self, tables: &mut Tables, pending: &mut Pending) {
        self.stage = match (self.stage, self.due) {
            (SweepStage::Resting, Some(due)) if due <= pending.now => {
                self.due = None;
                self.legs = 0;
                self.has_news = false;
                self.rechecks = std::mem::take(&mut self.rechecks_next);
                self.read_counters(0, tables, pending)
            }
            (SweepStage::Resting, Some(_)) if self.has_news => SweepStage::Resting,
            (SweepStage::Resting, _) => run_timers(&mut tables.signalling.client, pending.now),
            (SweepStage::Reading(first), _) => self.read_counters(first, tables, pending),
            (SweepStage::Timers(until), _) => run_timers(&mut tables.signalling.client, until),
        };
    }

    fn read_counters(
        &mut self,
        first: u32,
        tables: &mut Tables,
        pending: &mut Pending,
    ) -> SweepStage {
        for id in (first..first + STEP).map(ConversationId) {
            let conversation = tables.conversations.get_mut(id);
            let Some(conversation) = conversation.filter(|conversation| conversation.is_wanted())
            else {
                continue;
            };
            let mut is_stale = false;
            for leg in
                conversation.legs().iter().filter(|leg| leg.addresses.heard_bearer().is_some())
            {
                self.legs += 1;
                is_stale |= self.rechecks || leg.sampling.told != Told::joined(leg.is_standing);
            }
            self.has_news |= sample(conversation, &mut tables.signalling.client, pending.now);
            if is_stale {
                formats::apply(conversation, &tables.bearers, pending);
                pending.changed_conversations.push_back(id);
            }
        }
        if first + STEP < tables.conversations.id_bound() {
            return SweepStage::Reading(first + STEP);
        }
        let interval = match self.legs {
            _ if !self.has_news => IDLE_INTERVAL,
            legs if legs > VERY_MANY_LEGS => INTERVAL * 4,
            legs if legs > MANY_LEGS => INTERVAL * 2,
            _ => INTERVAL,
        };
        self.due = self.due.or((self.legs > 0).then(|| pending.now + interval));
        SweepStage::Timers(pending.now)
    }

    /// Tells the client of those legs that have become wanted and joined, or have ceased to be.
    pub(super) fn tell_of_legs(
        &mut self,
        conversation: &mut ConversationState,
        joins: &JoinTable,
        client: &mut Client,
        now: Time,
    ) {
        let is_wanted = conversation.is_wanted();
        for index in 0..conversation.legs().len() {
            let leg = &conversation.legs()[index];
            let Some(bearer) = leg.addresses.heard_bearer().cloned() else { continue };
            let is_joined =
                is_wanted && leg.addresses.joins().all(|join| joins.error(&join).is_none());
            let state = if is_joined { Told::joined(leg.is_standing) } else { Told::NotJoined };
            let mapping = leg.shared.mapping.as_ref().filter(|_| !leg.is_standing);
            let heard_as = mapping.map(|mapping| (mapping.service, mapping.system));
            let packets = conversation.leg_packets(leg);

            let sampling = conversation.sampling(index);
            if !std::mem::replace(&mut sampling.is_swept, is_wanted) && is_wanted {
                self.due = Some(self.due.unwrap_or(Time::NEVER).min(now + INTERVAL));
            }
            if std::mem::replace(&mut sampling.told, state) == state {
                continue;
            }
            sampling.starved_since = None;
            sampling.tally.advance(packets.rtp, packets.lost);

            // One URI cannot stand for the calls of every group, so that of `*` is not used.
            let own =
                conversation.assignment().filter(|assignment| !assignment.group.id().is_every());
            let call = own.and_then(|assignment| assignment.group.call()?.parse().ok());
            let group = conversation.group().clone();
            // The client has no use for a leg that is neither reported nor timed.
            if is_joined && (call.is_some() || heard_as.is_some()) {
                client.mapped(now, CallMapping { group, bearer, call, heard_as });
            } else {
                client.unmapped(now, &group, &bearer);
            }
        }
    }
}

fn run_timers(client: &mut Client, until: Time) -> SweepStage {
    if client.advance(until, STEP as usize) {
        SweepStage::Timers(until)
    } else {
        SweepStage::Resting
    }
}

/// Returns whether any leg had traffic or is timed.
fn sample(conversation: &mut ConversationState, client: &mut Client, now: Time) -> bool {
    let delivered =
        conversation.merging().merge().map(|_| conversation.call().meter.rtp_counts().packets);
    let has_talker = !conversation.floor().talkers.is_empty();
    let mut has_news = false;
    for index in 0..conversation.legs().len() {
        let leg = &conversation.legs()[index];
        if leg.sampling.told == Told::NotJoined {
            continue;
        }
        let packets = conversation.leg_packets(leg);
        let heard = if leg.is_standing { None } else { conversation.last_heard(leg) };

        let sampling = conversation.sampling(index);
        let (received, lost) = sampling.tally.advance(packets.rtp, packets.lost);
        let others_delivered = std::mem::replace(&mut sampling.delivered, delivered) != delivered;
        // Maps and floor control may come by another bearer than the media. While someone talks,
        // only media shows that this leg is received.
        let is_starved = (has_talker || others_delivered) && received == 0;
        sampling.starved_since = is_starved.then(|| sampling.starved_since.unwrap_or(now));
        let heard = heard.map(|at| sampling.starved_since.map_or(at, |since| since.min(at)));

        if let Some(bearer) = &conversation.legs()[index].addresses.bearer
            && (received > 0 || heard.is_some())
        {
            client.sample(now, conversation.group(), bearer, Sample { received, lost, heard });
            has_news = true;
        }
    }
    has_news
}
