//! Checking a scenario's users and steps.

use std::collections::BTreeSet;

use super::pool::PORT_SPAN;
use super::scenario::{Action, Bearer, Location, Scenario, Step, User};
use super::validate::{at, in_range, is_host, require};
use crate::model::Refusal;

const MAX_USERS: usize = 1024;
pub(super) const MAX_STEPS: usize = 4096;

impl Scenario {
    pub(super) fn validate_users(&self) -> Result<(), Refusal> {
        require(self.users.len() <= MAX_USERS, "user", "give at most 1024 users")?;
        require(self.steps.len() <= MAX_STEPS, "step", "give at most 4096 steps")?;
        self.location
            .iter()
            .try_for_each(Location::validate)
            .map_err(|it| it.within("location"))?;
        let listen = self.sip.listen;
        require(!listen.ip().is_multicast(), "sip.listen", "give an address of this host")?;
        let mut calls = BTreeSet::new();
        for (index, group) in self.groups.iter().enumerate() {
            require(calls.insert(group.call()), "call", "another group has this call")
                .map_err(at("group", index))?;
        }
        let groups: BTreeSet<_> = self.groups.iter().map(|group| &group.id).collect();
        let (mut ids, mut identities) = (BTreeSet::new(), BTreeSet::new());
        for (index, user) in self.users.iter().enumerate() {
            let mut check = || {
                require(ids.insert(&user.id), "id", "this user is given twice; remove one")?;
                let is_own = identities.insert(user.public_identity());
                require(is_own, "public_identity", "another user has this identity")?;
                let is_remote = is_host(user.address, 0) && user.address != listen;
                require(is_remote, "address", "give the device's address and SIP port")?;
                let is_reachable = user.address.is_ipv4() == listen.is_ipv4();
                require(is_reachable, "address", "use the IP version of `listen` under [sip]")?;
                let mut joined = BTreeSet::new();
                user.groups.iter().enumerate().try_for_each(|(index, membership)| {
                    let is_known = groups.contains(&membership.id) && joined.insert(&membership.id);
                    let has_room = membership.unicast.is_none_or(|to| is_host(to, PORT_SPAN));
                    require(is_known, "id", "give the `id` of a [[group]], once")
                        .and(require(has_room, "unicast", "give one host, and a port up to 65529"))
                        .map_err(at("groups", index))
                })
            };
            check().map_err(at("user", index))?;
        }
        self.steps.iter().enumerate().try_for_each(|(index, step)| {
            step.resolve(&self.bearers, &self.users).map(drop).map_err(at("step", index))
        })
    }
}

impl Location {
    fn validate(&self) -> Result<(), Refusal> {
        in_range("interval", self.interval, 1..=86_400)?;
        in_range("period", self.period.unwrap_or(1), 1..=86_400)?;
        require(self.requests.len() <= MAX_STEPS, "requests", "give at most 4096 times")
    }
}

impl Step {
    /// Checks it, and gives the indexes of its bearer and user.
    pub(super) fn resolve<'a>(
        &self,
        bearers: impl IntoIterator<Item = &'a Bearer> + Clone,
        users: impl IntoIterator<Item = &'a User>,
    ) -> Result<(usize, Option<usize>), Refusal> {
        let (index, bearer) = (bearers.clone().into_iter().enumerate())
            .find(|(_, bearer)| bearer.id == self.bearer)
            .ok_or_else(|| Refusal::invalid("bearer", "give the `id` of a [[bearer]]"))?;
        if let Some(areas) = &self.areas {
            require(self.action == Action::Announce, "areas", "only \"announce\" takes areas")?;
            bearer.check_areas(areas)?;
        }
        for (key, is_given) in
            [("via", self.via.is_some()), ("monitoring", self.monitoring.is_some())]
        {
            let fits = !is_given || self.action == Action::AnnounceOnAir;
            require(fits, key, "only \"announce_on_air\" takes this")?;
        }
        if let Some(via) = &self.via {
            let is_known =
                bearers.into_iter().any(|it| it.id == *via && it.system == bearer.system);
            require(is_known, "via", "give the `id` of a [[bearer]] of the same system")?;
        }
        let Some(id) = &self.user else { return Ok((index, None)) };
        let is_told = matches!(self.action, Action::Announce | Action::Cancel);
        require(
            is_told,
            "user",
            "what happens on the air is the same for every user; remove this",
        )?;
        let user = users.into_iter().position(|user| user.id == *id);
        require(user.is_some(), "user", "give the `id` of a [[user]]").map(|()| (index, user))
    }
}
