//! The remote device (TS 23.280 10.7.3.7.3): when to ask a relay for a bearer, and when to let go.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use super::relay::{MAX_AREAS, MAX_BEARERS};
use super::signalling::Impairment;
use super::{
    Channel, Control, Event, Interface, InterfaceName, Lease, LeaseRequest, Plane, Refusal,
};
use crate::forward::Time;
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
pub enum Errand {
    /// Give the outcome to [`Control::finish_errand`].
    Ask(LeaseRequest),
    Release {
        bearer: BearerId,
        client: String,
    },
}

struct Asked {
    state: UpstreamState,
    /// Its general purpose subchannels on the upstream interface.
    channels: Vec<Channel>,
    /// When it was last seen to be needed; `None` if it still is.
    unneeded_since: Option<Time>,
    /// When loss or silence last showed it to be bad. Both verdicts lapse once the calls are over,
    /// so only a later packet on the device's own path shows that it has recovered.
    doubted: Option<Time>,
    next_request: Time,
    retry: Duration,
}

pub(super) struct Upstream {
    settings: UpstreamSettings,
    pub interface: Interface,
    asked: BTreeMap<BearerId, Asked>,
    releases: VecDeque<BearerId>,
    pub due: Time,
}

impl<P: Plane> Control<P> {
    /// Has the device ask a relay for what it cannot receive itself.
    pub fn use_upstream(&mut self, settings: UpstreamSettings) -> Result<(), Refusal> {
        let Some(interface) = self.interfaces.named(Some(settings.interface))? else {
            return Ok(());
        };
        self.table().set_upstream(interface.id);
        let (asked, releases) = Default::default();
        self.upstream = Some(Upstream { settings, interface, asked, releases, due: self.now });
        Ok(())
    }

    /// The next thing to send, or else when to look again. Send one at a time.
    pub fn next_errand(&mut self) -> Result<Errand, Time> {
        let upstream = self.upstream.as_mut().ok_or(Time::NEVER)?;
        let client = upstream.settings.client.clone();
        let first = upstream.asked.iter().map(|(id, its)| (its.next_request, id)).min();
        let Some((_, bearer)) = first.filter(|&(due, _)| due <= self.now) else {
            let release = upstream.releases.pop_front();
            let later = first.map_or(Time::NEVER, |(due, _)| due);
            return release.map(|bearer| Errand::Release { bearer, client }).ok_or(later);
        };
        let announced = self.signalling.client.announcements_of(bearer);
        Ok(Errand::Ask(LeaseRequest {
            service_areas: announced.flat_map(|its| its.areas()).take(MAX_AREAS).cloned().collect(),
            priority: upstream.settings.priority,
            ..LeaseRequest::new(bearer.clone(), client)
        }))
    }

    pub fn finish_errand(&mut self, bearer: &BearerId, outcome: Result<Lease, String>) {
        let Some(asked) = self.upstream.as_mut().and_then(|its| its.asked.get_mut(bearer)) else {
            return;
        };
        let (state, wait) = match &outcome {
            Ok(lease) => {
                asked.retry = FIRST_RETRY;
                let third = Duration::try_from_secs_f64(lease.lease_seconds / 3.0);
                let state = if lease.receiving {
                    UpstreamState::Relayed
                } else {
                    UpstreamState::NotReceived
                };
                (state, third.unwrap_or_default().clamp(FIRST_RETRY, LONGEST_RENEWAL))
            }
            Err(_) => {
                let longer = LONGEST_RETRY.min(asked.retry * 2);
                (UpstreamState::Failed, std::mem::replace(&mut asked.retry, longer))
            }
        };
        asked.next_request = self.now + wait;
        if std::mem::replace(&mut asked.state, state) != state {
            let (bearer, error) = (bearer.clone(), outcome.err());
            self.plane.event(Event::Upstream { bearer, state, error });
        }
    }

    pub(super) fn upstream_state(&self, bearer: &BearerId) -> Option<UpstreamState> {
        let mut asked = self.upstream.as_ref()?.asked.iter();
        asked.find(|(id, _)| self.is_same_bearer(id, bearer)).map(|(_, asked)| asked.state)
    }

    /// Something has changed that may bear on what is asked for.
    pub(super) fn review_upstream_soon(&mut self) {
        if let Some(upstream) = &mut self.upstream {
            upstream.due = upstream.due.min(self.now);
        }
    }

    pub(super) fn review_upstream(&mut self) {
        let Some(upstream) = &self.upstream else { return };
        let (needed, now, hold) = (self.needed_bearers(upstream), self.now, upstream.settings.hold);
        for bearer in upstream.asked.keys().cloned().collect::<Vec<_>>() {
            let (impairment, heard) =
                (self.reception(&bearer).impairment, self.last_heard(&bearer));
            let is_in_use = self.bearers.find(&bearer).is_some() || self.is_carrying(&bearer);
            let Some(asked) = self.asked(&bearer) else { continue };
            asked.doubted = match impairment {
                Some(Impairment::Loss | Impairment::Silence) => Some(now),
                Some(_) => None,
                None => asked.doubted.filter(|&doubted| is_in_use && heard <= Some(doubted)),
            };
            let is_needed = needed.contains(&bearer) || asked.doubted.is_some();
            asked.unneeded_since = (!is_needed).then(|| asked.unneeded_since.unwrap_or(now));
            if asked.unneeded_since.is_some_and(|since| now >= since + hold) {
                self.let_go(&bearer);
            } else {
                self.follow_subchannels(&bearer, true);
            }
        }
        needed.into_iter().for_each(|bearer| self.ask(bearer));
        if let Some(upstream) = &mut self.upstream {
            upstream.due = if upstream.asked.is_empty() { Time::NEVER } else { now + REVIEW };
        }
    }

    /// Those that carry a wanted call come first.
    fn needed_bearers(&self, upstream: &Upstream) -> Vec<BearerId> {
        let always = upstream.settings.always;
        let carrying = self.bearers.carrying.keys().filter(|id| self.needs_for_a_call(id));
        let signalling: Vec<_> = (self.bearers.known.iter())
            .filter(|(_, known)| known.channels().next().is_some())
            .map(|(id, _)| (id, self.reception(id).impairment))
            .collect();
        // The bearers of other areas are of use only to a device that has none of its own.
        let is_stranded = signalling.iter().all(|(_, impairment)| impairment.is_some());
        let signalling = signalling.iter().filter(|(_, impairment)| match impairment {
            Some(Impairment::OutOfArea) => always || is_stranded,
            impairment => always || impairment.is_some(),
        });
        carrying.chain(signalling.map(|&(id, _)| id)).take(2 * MAX_BEARERS).cloned().collect()
    }

    pub(super) fn needs_for_a_call(&self, bearer: &BearerId) -> bool {
        let is_due = |its: &Upstream| its.settings.always || !self.reception(bearer).is_good();
        self.upstream.as_ref().is_some_and(is_due) && self.is_carrying(bearer)
    }

    /// Whether a wanted call is on a bearer.
    fn is_carrying(&self, bearer: &BearerId) -> bool {
        self.bearers.groups_on(bearer).any(|group| !self.unwanted.contains(group))
    }

    /// The last packet of a bearer that came by the device's own path.
    fn last_heard(&self, bearer: &BearerId) -> Option<Time> {
        let calls = self.bearers.groups_on(bearer).filter_map(|id| self.conversations.get(id));
        let heard = calls.flat_map(|live| {
            let own = |leg: &&super::conversation::Leg| {
                leg.layout.is_on(bearer) && !leg.layout.is_relayed()
            };
            live.legs.iter().filter(own).filter_map(|leg| live.last_packet(leg))
        });
        heard.max()
    }

    fn asked(&mut self, bearer: &BearerId) -> Option<&mut Asked> {
        self.upstream.as_mut()?.asked.get_mut(bearer)
    }

    /// It joins before the relay answers, so that the first packet repeated is not missed.
    pub(super) fn ask(&mut self, bearer: BearerId) {
        let (is_asked, impairment) =
            (self.upstream_state(&bearer).is_some(), self.reception(&bearer).impairment);
        let has_room = |upstream: &&mut Upstream| !is_asked && upstream.asked.len() < MAX_BEARERS;
        let Some(upstream) = self.upstream.as_mut().filter(has_room) else { return };
        let is_doubted = matches!(impairment, Some(Impairment::Loss | Impairment::Silence));
        let state = UpstreamState::Asking;
        let asked = Asked {
            state,
            channels: Vec::new(),
            unneeded_since: None,
            doubted: is_doubted.then_some(self.now),
            next_request: self.now,
            retry: FIRST_RETRY,
        };
        upstream.due = upstream.due.min(self.now + REVIEW);
        upstream.releases.retain(|released| *released != bearer);
        upstream.asked.insert(bearer.clone(), asked);
        self.plane.event(Event::Upstream { bearer: bearer.clone(), state, error: None });
        self.follow_subchannels(&bearer, true);
        self.start_twins(&bearer);
        self.plane.errands_due();
    }

    fn let_go(&mut self, bearer: &BearerId) {
        self.follow_subchannels(bearer, false);
        let Some(upstream) = &mut self.upstream else { return };
        upstream.asked.remove(bearer);
        // A lease that is not released runs out.
        if upstream.releases.len() < MAX_BEARERS {
            upstream.releases.push_back(bearer.clone());
        }
        self.end_twins(bearer);
        let (bearer, state) = (bearer.clone(), UpstreamState::Released);
        self.plane.event(Event::Upstream { bearer, state, error: None });
        self.plane.errands_due();
    }

    /// Joins on the upstream interface the general purpose subchannels that a bearer now has.
    fn follow_subchannels(&mut self, bearer: &BearerId, is_asked: bool) {
        let known = self.bearers.find(bearer).filter(|_| is_asked);
        let own = known.into_iter().flat_map(|known| known.channels());
        let new: Vec<Channel> = own.filter_map(|channel| self.relayed_channel(channel)).collect();
        let Some(asked) = self.asked(bearer).filter(|asked| asked.channels != new) else { return };
        let old = std::mem::replace(&mut asked.channels, new.clone());
        new.iter().for_each(|channel| self.join_general_purpose(bearer, channel));
        old.iter().for_each(|channel| self.leave_general_purpose(bearer, channel));
    }
}
