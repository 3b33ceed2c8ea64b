//! The legs of wanted calls, and the facts that they give the reporter.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use foldhash::HashMap;

use super::client::BearerVerdict;
use super::radio::RadioState;
use super::reception::SilenceMonitor;
use super::reporter::Reporter;
use super::scope::{ActualState, ScopeKey};
use super::store::{AnnouncementStore, BearerKey};
use crate::model::{ConversationKey, Time};
use crate::wire::signalling::Uri;
use crate::wire::{BearerId, GroupId, Service, System};

/// Legs that are remembered after an Unmap, so that a call is joined once and not at every Map.
const MAX_RESTING: usize = 65_536;

/// A wanted call on a bearer. The key and the ID, spelt the same each time, name the leg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallMapping {
    pub key: ConversationKey,
    /// The bearer need not be announced, and this may be an alias.
    pub bearer: BearerId,
    /// The call's own URI. Without one the leg is judged but not reported.
    pub call: Option<Uri>,
    /// What the Map spoke, which also turns on the silence rule. `None` for a conversation from
    /// the file or the API, which may be idle for ever.
    pub heard_as: Option<(Service, System)>,
}

/// What a leg has carried since its last sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    pub received: u64,
    pub lost: u64,
    /// Its last sign of life.
    pub heard: Option<Time>,
    /// When it is silent without another, if that is not 2 s after the last.
    pub due: Option<Time>,
}

/// Turns a meter's totals into the packets received and lost since the last reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    received: u64,
    lost: u64,
}

impl Tally {
    pub fn has_received(&self, received: u64) -> bool {
        received != self.received
    }

    /// Totals that start again are recognised, and `lost` may fall when late packets arrive.
    pub fn advance(&mut self, received: u64, lost: u64) -> (u64, u64) {
        if received < self.received {
            *self = Self::default();
        }
        let news = (received - self.received, lost.saturating_sub(self.lost));
        *self = Self { received, lost: self.lost.max(lost) };
        news
    }
}

#[derive(Debug, Default)]
pub(super) struct ReportedLeg {
    call: Option<Uri>,
    heard_as: Option<(Service, System)>,
    is_mapped: bool,
    /// Its speech can reach no sink.
    pub is_muted: bool,
    pub silence: Option<SilenceMonitor>,
    announced: Option<BearerKey>,
    scope: Option<ScopeKey>,
}

impl ReportedLeg {
    fn is_silent(&self) -> bool {
        self.silence.as_ref().is_some_and(|judge| judge.is_silent)
    }

    /// Whether it counts as watched, and as silent.
    pub fn tally(&self) -> (usize, usize) {
        (self.silence.is_some().into(), self.is_silent().into())
    }

    /// Which of a bearer's announcements it is reported under.
    fn choose(&self, service: Service, announced: Vec<BearerKey>) -> Option<BearerKey> {
        let own = announced.iter().find(|key| match self.heard_as {
            Some(heard_as) => heard_as == (key.service, key.system),
            None => key.service == service,
        });
        // A Conversation Started that names no service counts as MCPTT, and may be any.
        let may_be_any = self.heard_as.is_none() && service == Service::Mcptt;
        own.or(announced.first().filter(|_| may_be_any)).cloned()
    }
}

/// What the facts of a call depend on, and where they go.
pub(super) struct Surroundings<'a> {
    pub store: &'a AnnouncementStore,
    pub verdicts: &'a HashMap<BearerKey, BearerVerdict>,
    pub air: &'a mut RadioState,
    pub reporter: &'a mut Reporter,
}

/// The calls under one ID that have yet to follow a change to their bearer.
#[derive(Debug)]
struct Walk {
    id: BearerId,
    after: Option<ConversationKey>,
    cancelled: Option<BearerKey>,
}

/// A leg whose bearer has changed.
pub(super) struct StaleLeg {
    pub key: ConversationKey,
    pub bearer: BearerId,
    pub is_cancelled: bool,
}

/// What a Map has changed.
pub(super) struct Mapped {
    pub is_changed: bool,
    /// The scope of a leg that was resting.
    pub renewed: Option<ScopeKey>,
}

#[derive(Debug, Default)]
pub(super) struct Calls {
    /// Nearly always one for each call, for which a map would take ten times the room.
    legs: HashMap<ConversationKey, Vec<(BearerId, ReportedLeg)>>,
    /// How many legs are not mapped.
    resting: usize,
    walks: VecDeque<Walk>,
}

impl Calls {
    pub fn leg(&mut self, key: &ConversationKey, bearer: &BearerId) -> Option<&mut ReportedLeg> {
        self.legs.get_mut(key)?.iter_mut().find(|(id, _)| id == bearer).map(|(_, leg)| leg)
    }

    pub fn map(&mut self, mapping: &CallMapping, air: &mut RadioState) -> Mapped {
        let CallMapping { key, bearer, call, heard_as } = mapping;
        let legs = self.legs.entry(key.clone()).or_default();
        let index = legs.iter().position(|(id, _)| id == bearer).unwrap_or_else(|| {
            air.entry(bearer).calls.insert(key.clone());
            self.resting += 1;
            legs.reserve_exact(1);
            legs.push((bearer.clone(), ReportedLeg::default()));
            legs.len() - 1
        });
        let leg = &mut legs[index].1;
        let is_fresh = !leg.is_mapped;
        let is_changed = is_fresh || leg.call != *call || leg.heard_as != *heard_as;
        self.resting -= usize::from(is_fresh);
        (leg.call, leg.heard_as, leg.is_mapped) = (call.clone(), *heard_as, true);
        Mapped { is_changed, renewed: leg.scope.clone().filter(|_| is_fresh) }
    }

    /// Returns whether the leg was mapped.
    pub fn unmap(&mut self, key: &ConversationKey, bearer: &BearerId) -> bool {
        let Some(leg) = self.leg(key, bearer).filter(|leg| leg.is_mapped) else { return false };
        (leg.is_mapped, leg.is_muted) = (false, false);
        self.resting += 1;
        true
    }

    /// Has [`next_stale`](Self::next_stale) give every leg under these names.
    pub fn mark_stale<'a>(
        &mut self,
        names: impl IntoIterator<Item = &'a BearerId>,
        cancelled: Option<&BearerKey>,
        air: &RadioState,
    ) {
        let in_use = air.find(names).into_iter().filter(|(_, air)| !air.calls.is_empty());
        for (id, _) in in_use {
            self.walks.push_back(Walk {
                id: id.clone(),
                after: None,
                cancelled: cancelled.cloned(),
            });
        }
    }

    pub fn has_stale(&self) -> bool {
        !self.walks.is_empty()
    }

    pub fn next_stale(&mut self, air: &RadioState) -> Option<StaleLeg> {
        while let Some(mut walk) = self.walks.pop_front() {
            let rest =
                (walk.after.as_ref().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
            let next = air
                .get(&walk.id)
                .and_then(|air| air.calls.range::<ConversationKey, _>(rest).next());
            let Some(key) = next.cloned() else { continue };
            let is_cancelled = walk.cancelled.is_some()
                && self.leg(&key, &walk.id).is_some_and(|leg| leg.announced == walk.cancelled);
            let bearer = walk.id.clone();
            walk.after = Some(key.clone());
            self.walks.push_front(walk);
            return Some(StaleLeg { key, bearer, is_cancelled });
        }
        None
    }

    /// Restates the facts of all a call's legs, since each depends on the others.
    pub fn review(&mut self, call: &ConversationKey, surroundings: Surroundings<'_>) {
        let Surroundings { store, verdicts, air, reporter } = surroundings;
        let Some(legs) = self.legs.get_mut(call) else { return };
        for (id, leg) in legs.iter_mut() {
            leg.announced = leg.choose(call.service, store.named(id));
        }
        let is_usable = |leg: &ReportedLeg| {
            let verdict = leg.announced.as_ref().and_then(|key| verdicts.get(key));
            verdict.is_some_and(|verdict| verdict.is_usable)
        };
        let is_heard = |leg: &ReportedLeg| {
            leg.is_mapped && is_usable(leg) && !leg.is_silent() && !leg.is_muted
        };
        let is_heard_anywhere = legs.iter().any(|(_, leg)| is_heard(leg));
        let mut stated: BTreeMap<ScopeKey, (_, ActualState)> = BTreeMap::new();
        let (mut old_scopes, mut ended) = (Vec::new(), Vec::new());
        for (id, leg) in legs.iter_mut() {
            old_scopes.extend(leg.scope.take());
            let announcement = leg.announced.as_ref().and_then(|key| store.get(key));
            let reported = announcement.zip(leg.call.clone());
            let may_rest = self.resting <= MAX_RESTING
                && is_usable(leg)
                && reported.as_ref().is_some_and(|(a, _)| a.bearer.reports_joins());
            if !leg.is_mapped && !may_rest {
                ended.push(id.clone());
                continue;
            }
            let Some((announcement, uri)) = reported else { continue };
            let key =
                ScopeKey { call: Some((call.clone(), uri)), ..ScopeKey::of_bearer(announcement) };
            // Two legs share a scope if one names the bearer by an alias.
            let (_, facts) =
                stated.entry(key.clone()).or_insert((announcement, ActualState::default()));
            facts.mapped |= leg.is_mapped;
            facts.listening |= is_heard(leg);
            facts.usable |= is_usable(leg) && !leg.is_silent();
            facts.missed |= leg.is_mapped && !is_heard_anywhere;
            facts.lost_with_subchannel = !is_usable(leg) && announcement.gpms.is_some();
            leg.scope = Some(key);
        }
        for old in old_scopes.iter().filter(|old| !stated.contains_key(old)) {
            match store.get(&old.bearer) {
                Some(announcement) if announcement.psi != old.psi => reporter.forget(old),
                _ => reporter.retire(old, false),
            }
        }
        for (key, (announcement, facts)) in &stated {
            reporter.set(key, announcement, *facts);
        }
        for id in &ended {
            legs.retain(|(leg_bearer, _)| leg_bearer != id);
            self.resting -= 1;
            air.entry(id).calls.remove(call);
            air.forget_if_blank(id);
        }
        if legs.is_empty() {
            self.legs.remove(call);
        }
    }

    /// What is reported of a group's calls.
    pub fn scopes_of(&self, group: &GroupId) -> impl Iterator<Item = &ScopeKey> {
        let keys = Service::ALL.map(|service| ConversationKey::new(group, service));
        let legs = keys.into_iter().filter_map(|key| self.legs.get(&key)).flatten();
        legs.filter_map(|(_, leg)| leg.scope.as_ref())
    }
}
