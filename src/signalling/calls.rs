//! The legs of wanted calls, and the facts that they give the reporter.

use std::collections::BTreeMap;

use super::client::{Client, ClientTimer};
use super::reception::SilenceMonitor;
use super::scope::{ActualState, ScopeKey};
use super::store::BearerKey;
use crate::model::Time;
use crate::wire::signalling::Uri;
use crate::wire::{BearerId, GroupId, Service, System};

/// Legs that are remembered after an Unmap, so that a call is joined once and not at every Map.
const MAX_RESTING: usize = 65_536;

/// A wanted group on a bearer. The group and the ID, spelt the same each time, name the leg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallMapping {
    pub group: GroupId,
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
}

/// Turns a meter's totals into the packets received and lost since the last reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    received: u64,
    lost: u64,
}

impl Tally {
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
    silence: Option<SilenceMonitor>,
    announced: Option<BearerKey>,
    scope: Option<ScopeKey>,
}

/// Nearly always one, for which a map would take ten times the room.
pub(super) type Legs = Vec<(BearerId, ReportedLeg)>;

impl ReportedLeg {
    fn is_silent(&self) -> bool {
        self.silence.as_ref().is_some_and(|judge| judge.is_silent)
    }

    /// Whether it counts as watched, and as silent.
    fn tally(&self) -> (usize, usize) {
        (self.silence.is_some().into(), self.is_silent().into())
    }
}

impl Client {
    /// Conversation Started. Repeating it is cheap, and counts as hearing a Map.
    pub fn mapped(&mut self, now: Time, mapping: CallMapping) {
        let CallMapping { group, bearer, call, heard_as } = mapping;
        let legs = self.calls.entry(group.clone()).or_default();
        let index = legs.iter().position(|(id, _)| *id == bearer).unwrap_or_else(|| {
            self.air.entry(&bearer).groups.insert(group.clone());
            self.resting += 1;
            legs.reserve_exact(1);
            legs.push((bearer.clone(), ReportedLeg::default()));
            legs.len() - 1
        });
        let leg = &mut legs[index].1;
        let is_fresh = !leg.is_mapped;
        let is_changed = is_fresh || leg.call != call || leg.heard_as != heard_as;
        self.resting -= usize::from(is_fresh);
        (leg.call, leg.heard_as, leg.is_mapped) = (call, heard_as, true);
        let renewed = leg.scope.clone().filter(|_| is_fresh);
        self.watch(now, &group, &bearer, |silence| match heard_as {
            Some(_) => silence.get_or_insert(SilenceMonitor::new(now)).heard(now),
            None => *silence = None,
        });
        if is_changed {
            self.review_call(&group);
        }
        if let Some(scope) = renewed {
            self.reporter.renew(&scope);
        }
    }

    /// Conversation Ended, by an Unmap or otherwise. An unknown leg is ignored.
    pub fn unmapped(&mut self, now: Time, group: &GroupId, bearer: &BearerId) {
        let Some(leg) = self.leg(group, bearer).filter(|leg| leg.is_mapped) else { return };
        leg.is_mapped = false;
        self.resting += 1;
        self.watch(now, group, bearer, |silence| *silence = None);
        self.review_call(group);
    }

    /// Loss counts against the bearer even if the leg is unknown.
    pub fn sample(&mut self, now: Time, group: &GroupId, bearer: &BearerId, sample: Sample) {
        if sample.received > 0 || sample.lost > 0 {
            let condition = self.air.entry(bearer);
            let before = condition.deadline();
            condition.loss.add(now, sample.received, sample.lost);
            if condition.deadline() != before {
                self.timers.set(ClientTimer::Condition(bearer.clone()), condition.deadline());
            }
        }
        if let Some(heard) = sample.heard {
            self.watch(now, group, bearer, |silence| {
                silence.iter_mut().for_each(|judge| judge.heard(heard.min(now)));
            });
        }
    }

    fn leg(&mut self, group: &GroupId, bearer: &BearerId) -> Option<&mut ReportedLeg> {
        self.calls.get_mut(group)?.iter_mut().find(|(id, _)| id == bearer).map(|(_, leg)| leg)
    }

    /// Changes a leg's silence judge, and follows up if its verdict changed.
    pub(super) fn watch(
        &mut self,
        now: Time,
        group: &GroupId,
        bearer: &BearerId,
        change: impl FnOnce(&mut Option<SilenceMonitor>),
    ) {
        let Some(leg) = self.leg(group, bearer) else { return };
        let before = leg.tally();
        change(&mut leg.silence);
        let (after, deadline) =
            (leg.tally(), leg.silence.as_ref().and_then(SilenceMonitor::deadline));
        self.timers.set(ClientTimer::Silence(group.clone(), bearer.clone()), deadline);
        if before != after {
            let condition = self.air.entry(bearer);
            condition.watched = condition.watched + after.0 - before.0;
            condition.silent = condition.silent + after.1 - before.1;
            self.review_id(now, bearer);
            self.review_call(group);
        }
    }

    /// The groups with a leg under any of these names, each with the ID that the leg uses.
    pub(super) fn legs_named<'a>(
        &self,
        names: impl IntoIterator<Item = &'a BearerId>,
    ) -> Vec<(GroupId, BearerId)> {
        let conditions = self.air.find(names).into_iter();
        conditions
            .flat_map(|(id, c)| c.groups.iter().map(|group| (group.clone(), id.clone())))
            .collect()
    }

    /// Ends a leg if it is on this cancelled bearer.
    pub(super) fn cancel_leg(
        &mut self,
        now: Time,
        group: &GroupId,
        id: &BearerId,
        key: &BearerKey,
    ) {
        if self.leg(group, id).is_some_and(|leg| leg.announced.as_ref() == Some(key)) {
            self.unmapped(now, group, id);
        }
        self.review_call(group);
    }

    /// Restates the facts of all a group's legs, since each depends on the others.
    pub(super) fn review_call(&mut self, group: &GroupId) {
        let Some(legs) = self.calls.get_mut(group) else { return };
        for (id, leg) in legs.iter_mut() {
            let fits =
                |key: &BearerKey| leg.heard_as.is_none_or(|as_| as_ == (key.service, key.system));
            leg.announced = self.store.named(id).into_iter().find(fits);
        }
        let is_usable = |leg: &ReportedLeg| {
            leg.announced
                .as_ref()
                .and_then(|key| self.verdicts.get(key))
                .is_some_and(|v| v.is_usable)
        };
        let is_heard = |leg: &ReportedLeg| leg.is_mapped && is_usable(leg) && !leg.is_silent();
        let is_heard_anywhere = legs.iter().any(|(_, leg)| is_heard(leg));
        let mut stated: BTreeMap<ScopeKey, (_, ActualState)> = BTreeMap::new();
        let (mut old_scopes, mut ended) = (Vec::new(), Vec::new());
        for (id, leg) in legs.iter_mut() {
            old_scopes.extend(leg.scope.take());
            let announcement = leg.announced.as_ref().and_then(|key| self.store.get(key));
            let reported = announcement.zip(leg.call.clone());
            let may_rest = self.resting <= MAX_RESTING
                && is_usable(leg)
                && reported.as_ref().is_some_and(|(a, _)| a.bearer.reports_joins());
            if !leg.is_mapped && !may_rest {
                ended.push(id.clone());
                continue;
            }
            let Some((announcement, call)) = reported else { continue };
            let key =
                ScopeKey { call: Some((group.clone(), call)), ..ScopeKey::of_bearer(announcement) };
            // Two legs share a scope if one names the bearer by an alias.
            let (_, facts) =
                stated.entry(key.clone()).or_insert((announcement, ActualState::default()));
            facts.listening |= is_heard(leg);
            facts.usable |= is_usable(leg) && !leg.is_silent();
            facts.missed |= leg.is_mapped && !is_heard_anywhere;
            facts.lost_with_subchannel = !is_usable(leg) && announcement.gpms.is_some();
            leg.scope = Some(key);
        }
        for old in old_scopes.iter().filter(|old| !stated.contains_key(old)) {
            match self.store.get(&old.bearer) {
                Some(announcement) if announcement.psi != old.psi => self.reporter.forget(old),
                _ => self.reporter.retire(old, false),
            }
        }
        for (key, (announcement, facts)) in &stated {
            self.reporter.set(key, announcement, *facts);
        }
        for id in &ended {
            legs.retain(|(leg_bearer, _)| leg_bearer != id);
            self.resting -= 1;
            self.air.entry(id).groups.remove(group);
            self.air.forget_if_blank(id);
        }
        if legs.is_empty() {
            self.calls.remove(group);
        }
    }
}
