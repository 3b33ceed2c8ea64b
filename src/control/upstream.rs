//! A device that asks a relay for the bearers that it cannot receive itself (TS 23.280 10.7.3.7.3).
//!
//! While a bearer is asked for, each of its legs has a second one beside it, on the upstream interface.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use super::bearers::BearerTable;
use super::lease::MAX_AREAS;
use super::leg::{LegAddresses, LegPort, LegSpec, LegState};
use super::pending::{Pending, Timer};
use super::relay::MAX_BEARERS;
use super::tables::Tables;
use super::{Action, Event, Lease, LeaseRequest};
use crate::model::{
    Arrival, Filter, Interface, InterfaceId, InterfaceName, JoinSpec, StreamId, Time,
};
use crate::signalling::Impairment;
use crate::wire::BearerId;

/// How often bearers that are asked for are judged again.
const REVIEW: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// Renewals also tell whether the relay receives the bearer, and make up for its restart.
const LONGEST_RENEWAL: Duration = Duration::from_secs(2);

/// When and how to ask.
#[derive(Clone, Debug)]
pub struct UpstreamSettings {
    pub interface: InterfaceName,
    pub client: String,
    pub priority: Option<u8>,
    pub always: bool,
    /// How long the device's own reception must be good before it lets go.
    pub hold: Duration,
}

/// How a bearer stands with the upstream relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UpstreamState {
    /// The relay has yet to answer.
    Asking,
    /// It has granted a lease, and receives the bearer.
    Relayed,
    /// It has granted a lease, but does not receive the bearer.
    NotReceived,
    /// It has refused or cannot be reached, and will be asked again.
    Failed,
    /// The device no longer asks.
    Released,
}

/// What to send to the relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseCommand {
    /// Give the outcome to [`Control::finish_lease_request`](super::Control::finish_lease_request).
    Ask(LeaseRequest),
    Release {
        bearer: BearerId,
        client: String,
    },
    /// Nothing is due before this time.
    Wait(Time),
}

struct AskedBearer {
    state: UpstreamState,
    /// Its general purpose subchannels on the upstream interface.
    joins: Vec<JoinSpec>,
    /// When it was last seen to be needed; `None` if it still is.
    unneeded_since: Option<Time>,
    /// When loss or silence last showed it to be bad. Both verdicts lapse once the calls are over,
    /// so only a later packet on the device's own path shows that it has recovered.
    doubted: Option<Time>,
    next_request: Time,
    retry: Duration,
}

/// What a review has found.
#[derive(Default)]
pub(super) struct UpstreamReview {
    pub to_release: Vec<BearerId>,
    /// Those that carry a wanted call come first. Some may be asked for already.
    pub needed: Vec<BearerId>,
}

/// It asks for nothing until it is [set up](Self::set_up).
#[derive(Default)]
pub(super) struct UpstreamClient {
    link: Option<(UpstreamSettings, Interface)>,
    asked: BTreeMap<BearerId, AskedBearer>,
    releases: VecDeque<BearerId>,
}

impl UpstreamClient {
    pub(super) fn set_up(
        &mut self,
        settings: UpstreamSettings,
        interface: Interface,
        pending: &mut Pending,
    ) {
        self.link = Some((settings, interface));
        self.review_soon(pending);
    }

    fn settings(&self) -> Option<&UpstreamSettings> {
        self.link.as_ref().map(|(settings, _)| settings)
    }

    pub(super) fn interface_id(&self) -> Option<InterfaceId> {
        self.link.as_ref().map(|(_, interface)| interface.id)
    }

    pub(super) fn is_relayed(&self, arrival: &Arrival) -> bool {
        arrival.interface.is_some() && arrival.interface == self.interface_id()
    }

    /// How a datagram would have arrived if it had not come through the relay.
    pub(super) fn as_if_direct(&self, arrival: &Arrival, bearers: &BearerTable) -> Arrival {
        if !self.is_relayed(arrival) {
            return *arrival;
        }
        let own = bearers.general_purpose_at(arrival.stream).next().map(|(_, join)| join.filter());
        let Filter { interface, source } = own.unwrap_or_default();
        Arrival { interface, source: source.unwrap_or(arrival.source), ..*arrival }
    }

    /// `None` unless the bearer is asked for.
    pub(super) fn state(&self, bearer: &BearerId, bearers: &BearerTable) -> Option<UpstreamState> {
        self.asked
            .iter()
            .find(|(id, _)| bearers.is_same_bearer(id, bearer))
            .map(|(_, asked)| asked.state)
    }

    pub(super) fn general_purpose_at(&self, stream: StreamId) -> impl Iterator<Item = JoinSpec> {
        self.asked
            .values()
            .flat_map(|asked| &asked.joins)
            .filter(move |join| join.stream == stream)
            .copied()
    }

    /// Where the relay's copy of something arrives. Its source is the relay.
    fn relayed_join(&self, own: JoinSpec, tables: &Tables) -> Option<JoinSpec> {
        let interface = Some(self.link.as_ref()?.1);
        let is_repeated = own.stream.address().is_multicast() && own.interface != interface;
        tables
            .subscriptions
            .join_spec("upstream", own.stream, interface, None)
            .ok()
            .filter(|_| is_repeated)
    }

    /// Where the relay's copy of a leg arrives, if the leg's bearer is asked for.
    pub(super) fn relayed_addresses(
        &self,
        own: &LegAddresses,
        tables: &Tables,
    ) -> Option<LegAddresses> {
        self.state(own.bearer.as_ref()?, &tables.bearers)?;
        let relayed =
            |port: &LegPort| Some(LegPort { join: self.relayed_join(port.join, tables)?, ..*port });
        let ports = own.ports.iter().map(relayed).collect::<Option<_>>()?;
        let direct = Some(Box::new(own.clone()));
        Some(LegAddresses { ports, sources: Box::default(), direct, ..own.clone() })
    }

    /// The legs that a bearer lacks now that it is asked for.
    pub(super) fn relayed_legs(
        &self,
        bearer: &BearerId,
        tables: &Tables,
        now: Time,
    ) -> Vec<LegSpec> {
        missing_legs(bearer, tables, now, |leg| self.relayed_addresses(&leg.addresses, tables))
    }

    /// A call that only the relay has told of goes on by the device's own path.
    pub(super) fn own_legs(bearer: &BearerId, tables: &Tables, now: Time) -> Vec<LegSpec> {
        missing_legs(bearer, tables, now, |leg| {
            leg.addresses.direct.as_deref().filter(|_| !leg.is_standing).cloned()
        })
    }

    /// The next thing to do. Send one request at a time.
    pub(super) fn poll_command(&mut self, tables: &Tables, now: Time) -> LeaseCommand {
        let Some(settings) = self.settings() else { return LeaseCommand::Wait(Time::NEVER) };
        let client = settings.client.clone();
        let first = self.asked.iter().map(|(id, asked)| (asked.next_request, id)).min();
        if let Some((_, bearer)) = first.filter(|&(due, _)| due <= now) {
            let announced = tables.signalling.client.announcements_of(bearer);
            return LeaseCommand::Ask(LeaseRequest {
                service_areas: announced
                    .flat_map(|announcement| announcement.areas())
                    .take(MAX_AREAS)
                    .cloned()
                    .collect(),
                priority: settings.priority,
                ..LeaseRequest::new(bearer.clone(), client)
            });
        }
        let later = first.map_or(Time::NEVER, |(due, _)| due);
        self.releases
            .pop_front()
            .map_or(LeaseCommand::Wait(later), |bearer| LeaseCommand::Release { bearer, client })
    }

    pub(super) fn finish_request(
        &mut self,
        bearer: &BearerId,
        outcome: Result<Lease, String>,
        pending: &mut Pending,
    ) {
        let Some(asked) = self.asked.get_mut(bearer) else { return };
        let state = match &outcome {
            Ok(lease) => {
                let third =
                    Duration::try_from_secs_f64(lease.lease_seconds / 3.0).unwrap_or_default();
                asked.next_request = pending.now + third.clamp(FIRST_RETRY, LONGEST_RENEWAL);
                asked.retry = FIRST_RETRY;
                if lease.receiving { UpstreamState::Relayed } else { UpstreamState::NotReceived }
            }
            Err(_) => {
                asked.next_request = pending.now + asked.retry;
                asked.retry = LONGEST_RETRY.min(asked.retry * 2);
                UpstreamState::Failed
            }
        };
        if std::mem::replace(&mut asked.state, state) != state {
            pending.event(Event::Upstream { bearer: bearer.clone(), state, error: outcome.err() });
        }
    }

    /// Something has changed that may bear on what is asked for.
    pub(super) fn review_soon(&self, pending: &mut Pending) {
        if self.link.is_some() {
            pending.timers.set_no_later_than(Timer::Upstream, pending.now);
        }
    }

    /// Call [`schedule_review`](Self::schedule_review) once the result has been acted on.
    pub(super) fn review(&mut self, tables: &Tables, pending: &mut Pending) -> UpstreamReview {
        let Some(settings) = self.settings() else { return UpstreamReview::default() };
        let hold = settings.hold;
        let now = pending.now;
        let mut review =
            UpstreamReview { to_release: Vec::new(), needed: self.needed_bearers(tables) };
        for (bearer, asked) in &mut self.asked {
            let is_in_use =
                tables.bearers.find(bearer).is_some() || carries_wanted_call(bearer, tables);
            asked.doubted = match tables.signalling.client.air_reception(bearer).impairment {
                Some(Impairment::Loss | Impairment::Silence) => Some(now),
                Some(_) => None,
                None => asked.doubted.filter(|&doubted| {
                    is_in_use && last_own_packet(bearer, tables) <= Some(doubted)
                }),
            };
            let is_needed = review.needed.contains(bearer) || asked.doubted.is_some();
            asked.unneeded_since = (!is_needed).then(|| asked.unneeded_since.unwrap_or(now));
            if asked.unneeded_since.is_some_and(|since| now >= since + hold) {
                review.to_release.push(bearer.clone());
            }
        }
        for bearer in Vec::from_iter(self.asked.keys().cloned()) {
            self.sync_subchannels(&bearer, tables, pending);
        }
        review
    }

    pub(super) fn schedule_review(&self, pending: &mut Pending) {
        pending.timers.set(Timer::Upstream, (!self.asked.is_empty()).then(|| pending.now + REVIEW));
    }

    fn needed_bearers(&self, tables: &Tables) -> Vec<BearerId> {
        let always = self.settings().is_some_and(|settings| settings.always);
        let carrying = tables
            .conversations
            .bearer_use()
            .bearers()
            .filter(|id| self.is_needed_for_a_call(id, tables));
        let with_maps: Vec<_> = (tables.bearers.iter())
            .filter(|entry| entry.joins().next().is_some())
            .map(|entry| {
                (&entry.spec.id, tables.signalling.client.air_reception(&entry.spec.id).impairment)
            })
            .collect();
        // The bearers of other areas are of use only to a device that has none of its own.
        let is_stranded = with_maps.iter().all(|(_, impairment)| impairment.is_some());
        let with_maps = with_maps.iter().filter(|(_, impairment)| match impairment {
            Some(Impairment::OutOfArea) => always || is_stranded,
            impairment => always || impairment.is_some(),
        });
        carrying.chain(with_maps.map(|&(id, _)| id)).take(2 * MAX_BEARERS).cloned().collect()
    }

    pub(super) fn is_needed_for_a_call(&self, bearer: &BearerId, tables: &Tables) -> bool {
        let Some(settings) = self.settings() else { return false };
        (settings.always || !tables.signalling.client.air_reception(bearer).is_good())
            && carries_wanted_call(bearer, tables)
    }

    /// Returns whether the bearer is newly asked for. It joins before the relay answers, so that the
    /// first packet repeated is not missed.
    pub(super) fn ask(
        &mut self,
        bearer: &BearerId,
        tables: &Tables,
        pending: &mut Pending,
    ) -> bool {
        if self.state(bearer, &tables.bearers).is_some() || self.asked.len() >= MAX_BEARERS {
            return false;
        }
        let impairment = tables.signalling.client.air_reception(bearer).impairment;
        let is_doubted = matches!(impairment, Some(Impairment::Loss | Impairment::Silence));
        let asked = AskedBearer {
            state: UpstreamState::Asking,
            joins: Vec::new(),
            unneeded_since: None,
            doubted: is_doubted.then_some(pending.now),
            next_request: pending.now,
            retry: FIRST_RETRY,
        };
        pending.event(Event::Upstream { bearer: bearer.clone(), state: asked.state, error: None });
        pending.timers.set_no_later_than(Timer::Upstream, pending.now + REVIEW);
        pending.actions.push_back(Action::LeaseCommandsDue);
        self.releases.retain(|released| released != bearer);
        self.asked.insert(bearer.clone(), asked);
        self.sync_subchannels(bearer, tables, pending);
        true
    }

    pub(super) fn release(&mut self, bearer: &BearerId, pending: &mut Pending) {
        for join in self.asked.remove(bearer).into_iter().flat_map(|asked| asked.joins) {
            pending.route_changed(join.stream);
        }
        // A lease that is not released runs out.
        if self.releases.len() < MAX_BEARERS {
            self.releases.push_back(bearer.clone());
        }
        pending.actions.push_back(Action::LeaseCommandsDue);
    }

    /// Joins on the upstream interface the general purpose subchannels that a bearer now has.
    fn sync_subchannels(&mut self, bearer: &BearerId, tables: &Tables, pending: &mut Pending) {
        let own = tables.bearers.find(bearer).into_iter().flat_map(|entry| entry.joins());
        let joins: Vec<JoinSpec> = own.filter_map(|join| self.relayed_join(join, tables)).collect();
        let Some(asked) = self.asked.get_mut(bearer).filter(|asked| asked.joins != joins) else {
            return;
        };
        for join in joins.iter().chain(&asked.joins) {
            pending.route_changed(join.stream);
        }
        asked.joins = joins;
    }
}

/// What would start each of a bearer's legs again at other addresses, unless there is such a leg.
fn missing_legs(
    bearer: &BearerId,
    tables: &Tables,
    at: Time,
    other_addresses: impl Fn(&LegState) -> Option<LegAddresses>,
) -> Vec<LegSpec> {
    let mut specs = Vec::new();
    for conversation in tables.conversations.on_bearer(bearer) {
        for leg in conversation.legs() {
            if let Some(addresses) =
                other_addresses(leg).filter(|addresses| addresses.is_on(bearer))
                && conversation.legs().iter().all(|other| !other.addresses.is_same_leg(&addresses))
            {
                specs.push(LegSpec {
                    group: conversation.group().clone(),
                    addresses,
                    map: leg.map(),
                    at,
                });
            }
        }
    }
    specs
}

fn carries_wanted_call(bearer: &BearerId, tables: &Tables) -> bool {
    tables.conversations.on_bearer(bearer).any(|conversation| conversation.is_wanted())
}

/// The last packet of a bearer that came by the device's own path.
fn last_own_packet(bearer: &BearerId, tables: &Tables) -> Option<Time> {
    let times = tables.conversations.on_bearer(bearer).flat_map(|conversation| {
        let own = conversation
            .legs()
            .iter()
            .filter(|leg| leg.addresses.is_on(bearer) && !leg.addresses.is_relayed());
        own.filter_map(|leg| conversation.last_packet(leg))
    });
    times.max()
}
