//! The relay box (TS 23.280 10.7.3.7.3): leases, and the streams that are repeated while they hold.

use std::collections::BTreeMap;
use std::time::Duration;

use super::bearers::BearerTable;
use super::joins::NeededJoin;
use super::pending::{Pending, Timer};
use super::tables::Tables;
use super::{Announced, Event, Lease, LeaseRequest, SinkSpec};
use crate::forward::{Binding, RelayOutput};
use crate::model::{
    Filter, Interface, InterfaceId, InterfaceName, Refusal, RefusalKind, StreamId, Time,
};
use crate::wire::BearerId;
use crate::wire::signalling::Area;

pub(super) const MAX_BEARERS: usize = 64;
const MAX_LEASES: usize = 256;

/// How the relay repeats.
#[derive(Clone, Debug)]
pub struct RelaySettings {
    pub interface: InterfaceName,
    pub longest_lease: Duration,
    pub ttl: u8,
    /// For priorities 1 to 8.
    pub priority_dscp: [u8; 8],
    pub qci_dscp: BTreeMap<u8, u8>,
}

struct LeaseHolder {
    priority: Option<u8>,
    areas: Vec<Area>,
    until: Time,
}

struct RelayedBearer {
    id: BearerId,
    /// By the client's name.
    holders: BTreeMap<String, LeaseHolder>,
}

impl RelayedBearer {
    fn priority(&self) -> Option<u8> {
        self.holders.values().filter_map(|holder| holder.priority).min()
    }
}

pub(super) struct RelayServer {
    settings: RelaySettings,
    interface: Interface,
    bearers: Vec<RelayedBearer>,
}

impl RelayServer {
    pub(super) fn new(settings: RelaySettings, interface: Interface) -> Self {
        Self { settings, interface, bearers: Vec::new() }
    }

    pub(super) fn count_bearers(&self) -> usize {
        self.bearers.len()
    }

    pub(super) fn count_leases(&self) -> usize {
        self.bearers.iter().map(|relayed| relayed.holders.len()).sum()
    }

    fn position(&self, bearer: &BearerId, bearers: &BearerTable) -> Option<usize> {
        self.bearers.iter().position(|relayed| bearers.is_same_bearer(&relayed.id, bearer))
    }

    pub(super) fn lease(
        &mut self,
        request: &LeaseRequest,
        tables: &Tables,
        pending: &mut Pending,
    ) -> Result<Lease, Refusal> {
        let LeaseRequest { bearer, client, priority, service_areas: areas, seconds } =
            request.clone();
        let index = self.position(&bearer, &tables.bearers).unwrap_or(self.bearers.len());
        if index == MAX_BEARERS {
            return Err(Refusal::limit("bearer", MAX_BEARERS, "relayed bearers"));
        } else if index == self.bearers.len() {
            self.bearers.push(RelayedBearer { id: bearer, holders: BTreeMap::new() });
        }
        let relayed = &mut self.bearers[index];
        if relayed.holders.len() >= MAX_LEASES && !relayed.holders.contains_key(&client) {
            return Err(Refusal::limit("client", MAX_LEASES, "leases a bearer"));
        }
        let longest = self.settings.longest_lease;
        let until = pending.now
            + seconds.map_or(longest, |asked| longest.min(Duration::from_secs(asked.into())));
        pending.timers.set_no_later_than(Timer::Leases, until);
        let is_first = relayed.holders.is_empty();
        let old_priority = relayed.priority();
        let is_new = relayed
            .holders
            .insert(client.clone(), LeaseHolder { priority, areas, until })
            .is_none();
        if is_first || relayed.priority() != old_priority {
            republish(&relayed.id, tables, pending);
        }
        if is_new {
            pending.event(Event::LeaseStarted {
                bearer: relayed.id.clone(),
                client: client.clone(),
                priority,
            });
        }
        Ok(self.status(&self.bearers[index], &client, tables, pending.now))
    }

    pub(super) fn end_lease(
        &mut self,
        bearer: &BearerId,
        client: &str,
        tables: &Tables,
        pending: &mut Pending,
    ) -> Result<(), Refusal> {
        let index = self.position(bearer, &tables.bearers);
        let index = index.filter(|&index| self.bearers[index].holders.contains_key(client));
        let reason = "this client has no lease on this bearer";
        let index = index.ok_or_else(|| Refusal::new(RefusalKind::NotFound, "client", reason))?;
        self.remove_holders(index, vec![client.into()], false, tables, pending);
        Ok(())
    }

    pub(super) fn expire(&mut self, tables: &Tables, pending: &mut Pending) {
        for index in (0..self.bearers.len()).rev() {
            let expired = self.bearers[index]
                .holders
                .iter()
                .filter(|(_, holder)| holder.until <= pending.now);
            let clients = expired.map(|(client, _)| client.clone()).collect();
            self.remove_holders(index, clients, true, tables, pending);
        }
        let holders = self.bearers.iter().flat_map(|relayed| relayed.holders.values());
        pending.timers.set(Timer::Leases, holders.map(|holder| holder.until).min());
    }

    fn remove_holders(
        &mut self,
        index: usize,
        clients: Vec<String>,
        expired: bool,
        tables: &Tables,
        pending: &mut Pending,
    ) {
        let relayed = &mut self.bearers[index];
        let old_priority = relayed.priority();
        for client in clients {
            relayed.holders.remove(&client);
            pending.event(Event::LeaseEnded { bearer: relayed.id.clone(), client, expired });
        }
        if relayed.holders.is_empty() || relayed.priority() != old_priority {
            republish(&relayed.id, tables, pending);
        }
        if relayed.holders.is_empty() {
            self.bearers.remove(index);
        }
    }

    /// Follows a change in what is known of a bearer, if it is relayed.
    pub(super) fn note_bearer_change(
        &self,
        bearer: &BearerId,
        tables: &Tables,
        pending: &mut Pending,
    ) {
        if let Some(index) = self.position(bearer, &tables.bearers) {
            republish(&self.bearers[index].id, tables, pending);
        }
    }

    pub(super) fn leases(&self, tables: &Tables, now: Time) -> Vec<Lease> {
        let each = self
            .bearers
            .iter()
            .flat_map(|relayed| relayed.holders.keys().map(move |client| (relayed, client)));
        each.map(|(relayed, client)| self.status(relayed, client, tables, now)).collect()
    }

    fn status(&self, relayed: &RelayedBearer, client: &str, tables: &Tables, now: Time) -> Lease {
        let holder = &relayed.holders[client];
        let entry = tables.bearers.find(&relayed.id);
        let id = tables.bearers.canonical_id(&relayed.id);
        let signalling = &tables.signalling.client;
        let is_in_area = holder.areas.is_empty() || signalling.is_in(&holder.areas);
        let is_known = entry.is_some() || tables.conversations.on_bearer(id).next().is_some();
        Lease {
            bearer: relayed.id.clone(),
            client: client.into(),
            priority: holder.priority,
            lease_seconds: (holder.until - now).as_millis() as f64 / 1e3,
            receiving: is_known && is_in_area && signalling.air_reception(id).is_good(),
            general_purpose: entry
                .and_then(|entry| entry.joins().next())
                .map(|join| join.stream.into()),
            dscp: self.dscp(relayed, &tables.bearers),
        }
    }

    fn dscp(&self, relayed: &RelayedBearer, bearers: &BearerTable) -> u8 {
        let by_qci = || {
            let mut announced = bearers.find(&relayed.id)?.announced.iter();
            let qci = announced.find_map(|announced| Announced::of(&announced.announcement).qci)?;
            self.settings.qci_dscp.get(&qci).copied()
        };
        let by_priority = relayed
            .priority()
            .map(|priority| self.settings.priority_dscp[usize::from(priority) - 1]);
        by_priority.or_else(by_qci).unwrap_or(0)
    }

    /// What a stream's legs and subchannels call for, lingering ones included, each with its join.
    pub(super) fn outputs(
        &self,
        stream: StreamId,
        bindings: &[Binding<SinkSpec>],
        tables: &Tables,
        upstream: Option<InterfaceId>,
    ) -> Vec<(RelayOutput<SinkSpec>, NeededJoin)> {
        if self.bearers.is_empty() || !stream.address().is_multicast() {
            return Vec::new();
        }
        let legs = bindings
            .iter()
            .filter_map(|binding| Some((binding.leg.bearer.as_ref()?, binding.filter)));
        let subchannels = tables
            .bearers
            .general_purpose_at(stream)
            .map(|(entry, join)| (&entry.spec.id, join.filter()));
        // Nothing goes back where it came from, and nothing from another relay goes further.
        let barred = [None, Some(self.interface.id), upstream];
        let mut wanted: Vec<(&RelayedBearer, Filter)> = (legs.chain(subchannels))
            .filter(|(_, filter)| !barred.contains(&filter.interface))
            .filter_map(|(bearer, filter)| {
                Some((&self.bearers[self.position(bearer, &tables.bearers)?], filter))
            })
            .collect();
        wanted.sort_by_key(|(relayed, _)| relayed.priority().unwrap_or(u8::MAX));
        // On one worker with its Maps, a stream leaves in the order in which it came.
        let maps = wanted
            .first()
            .and_then(|(relayed, _)| tables.bearers.find(&relayed.id)?.joins().next());
        let near = maps.map_or(stream, |join| join.stream);
        let mut outputs: Vec<(RelayOutput<SinkSpec>, NeededJoin)> = Vec::new();
        for (relayed, filter) in wanted {
            let arrives_on = filter.interface.and_then(|id| tables.interfaces.get(id));
            if outputs.iter().all(|(output, _)| output.filter != filter)
                && let Ok(spec) =
                    tables.subscriptions.join_spec("bearer", stream, arrives_on, filter.source)
            {
                let to = SinkSpec::Relay {
                    to: stream,
                    interface: self.interface.name,
                    ttl: self.settings.ttl,
                    dscp: self.dscp(relayed, &tables.bearers),
                };
                outputs.push((RelayOutput { filter, to }, NeededJoin { spec, near }));
            }
        }
        outputs
    }
}

/// Has the route of every stream that may be on a bearer worked out again.
fn republish(bearer: &BearerId, tables: &Tables, pending: &mut Pending) {
    let Tables { bearers, conversations, .. } = tables;
    let on_bearer = conversations
        .on_bearer(bearer)
        .chain(conversations.on_bearer(bearers.canonical_id(bearer)));
    let legs = on_bearer
        .flat_map(|conversation| conversation.legs())
        .flat_map(|leg| leg.addresses.streams());
    let subchannels =
        bearers.find(bearer).into_iter().flat_map(|entry| entry.joins()).map(|join| join.stream);
    for stream in subchannels.chain(legs).chain(conversations.occupancy().lingering_streams()) {
        pending.route_changed(stream);
    }
}
