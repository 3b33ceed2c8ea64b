//! The relay box (TS 23.280 10.7.3.7.3): leases, and the streams that are repeated while they hold.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Channel, Control, Event, Interface, InterfaceName, Plane, Refusal, RefusalKind};
use crate::forward::{Filter, Repeat, Route, Stream, Time};
use crate::wire::BearerId;
use crate::wire::signalling::Area;

pub(super) const MAX_BEARERS: usize = 64;
const MAX_LEASES: usize = 256;
const MAX_NAME: usize = 64;
pub(super) const MAX_AREAS: usize = 256;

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

/// A remote device's request for a bearer: the body of `POST /v1/relay`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LeaseRequest {
    /// Its TMGI or MBS session ID.
    pub bearer: BearerId,
    /// Tells the device from the others that ask.
    pub client: String,
    /// Where the bearer is on the air.
    #[serde(default)]
    pub service_areas: Vec<Area>,
    /// From 1, the highest, to 8.
    pub priority: Option<u8>,
    /// By default, and at most, the relay's longest lease.
    pub seconds: Option<u32>,
}

impl LeaseRequest {
    /// A request for the longest lease, with no priority.
    pub fn new(bearer: BearerId, client: impl Into<String>) -> Self {
        let (client, service_areas) = (client.into(), Vec::new());
        Self { bearer, client, service_areas, priority: None, seconds: None }
    }

    pub(crate) fn validate_client(key: &str, name: &str) -> Result<(), Refusal> {
        let is_valid = (1..=MAX_NAME).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:@".contains(&byte));
        let reason = format!("give 1 to {MAX_NAME} letters, digits and marks out of - . _ : @");
        is_valid.then_some(()).ok_or_else(|| Refusal::invalid(key, reason))
    }

    pub(crate) fn validate_priority(key: &str, priority: Option<u8>) -> Result<(), Refusal> {
        match priority {
            None | Some(1..=8) => Ok(()),
            _ => Err(Refusal::invalid(key, "give a priority from 1, the highest, to 8")),
        }
    }

    fn validate(&self) -> Result<(), Refusal> {
        Self::validate_client("client", &self.client)?;
        Self::validate_priority("priority", self.priority)?;
        if self.service_areas.len() > MAX_AREAS {
            return Err(Refusal::invalid("service_areas", format!("give at most {MAX_AREAS}")));
        } else if self.seconds == Some(0) {
            return Err(Refusal::invalid("seconds", "give at least 1"));
        }
        Ok(())
    }
}

/// One device's hold on a bearer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Lease {
    /// As the first device to ask for it spelt it.
    pub bearer: BearerId,
    /// Who holds it.
    pub client: String,
    /// As it was asked for.
    pub priority: Option<u8>,
    /// The time left in which to renew it.
    pub lease_seconds: f64,
    /// Whether the relay knows the bearer, receives it well and is in one of the areas asked for.
    pub receiving: bool,
    /// Where the bearer's Maps are repeated.
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>, examples("239.77.1.10:46000")))]
    pub general_purpose: Option<SocketAddr>,
    /// How the bearer's datagrams are marked.
    pub dscp: u8,
}

struct Holder {
    priority: Option<u8>,
    areas: Vec<Area>,
    until: Time,
}

struct Relayed {
    bearer: BearerId,
    holders: BTreeMap<String, Holder>,
}

impl Relayed {
    fn priority(&self) -> Option<u8> {
        self.holders.values().filter_map(|holder| holder.priority).min()
    }
}

pub(super) struct Relaying {
    settings: RelaySettings,
    interface: Interface,
    bearers: Vec<Relayed>,
    /// The joins that are made for the sake of repeating.
    joined: HashMap<Stream, Vec<Channel>>,
    /// When the first lease runs out.
    pub due: Time,
}

impl<P: Plane> Control<P> {
    /// Lets remote devices take leases.
    pub fn offer_relay(&mut self, settings: RelaySettings) -> Result<(), Refusal> {
        let interface = self.interfaces.named(Some(settings.interface))?;
        self.relaying = interface.map(|interface| Relaying {
            settings,
            interface,
            bearers: Vec::new(),
            joined: HashMap::default(),
            due: Time::NEVER,
        });
        Ok(())
    }

    /// Makes or renews a lease. A bearer that is not known yet is repeated once it is.
    pub fn lease(&mut self, request: &LeaseRequest) -> Result<Lease, Refusal> {
        request.validate()?;
        let LeaseRequest { bearer, client, priority, .. } = request.clone();
        let index = self.relayed_index(&bearer);
        let relaying = self.relaying.as_mut().ok_or_else(no_relay)?;
        let index = index.unwrap_or(relaying.bearers.len());
        if index == MAX_BEARERS {
            return Err(Refusal::limit("bearer", MAX_BEARERS, "relayed bearers"));
        } else if index == relaying.bearers.len() {
            relaying.bearers.push(Relayed { bearer, holders: BTreeMap::new() });
        }
        let relayed = &mut relaying.bearers[index];
        if relayed.holders.len() >= MAX_LEASES && !relayed.holders.contains_key(&client) {
            return Err(Refusal::limit("client", MAX_LEASES, "leases a bearer"));
        }
        let longest = relaying.settings.longest_lease;
        let time = request.seconds.map_or(longest, |s| longest.min(Duration::from_secs(s.into())));
        let holder =
            Holder { priority, areas: request.service_areas.clone(), until: self.now + time };
        relaying.due = relaying.due.min(holder.until);
        let before = (relayed.holders.is_empty(), relayed.priority());
        let is_new = relayed.holders.insert(client.clone(), holder).is_none();
        let bearer = relayed.bearer.clone();
        if before != (false, relayed.priority()) {
            self.derive_repeats_of(&bearer);
        }
        if is_new {
            self.plane.event(Event::LeaseStarted { bearer, client: client.clone(), priority });
        }
        let relayed = &self.relaying.as_ref().ok_or_else(no_relay)?.bearers[index];
        Ok(self.lease_status(relayed, &client, &relayed.holders[&client]))
    }

    pub fn end_lease(&mut self, bearer: &BearerId, client: &str) -> Result<(), Refusal> {
        let index = self.relayed_index(bearer);
        let relaying = self.relaying.as_ref().ok_or_else(no_relay)?;
        let index = index.filter(|&index| relaying.bearers[index].holders.contains_key(client));
        let reason = "this client has no lease on this bearer";
        let index = index.ok_or_else(|| Refusal::new(RefusalKind::NotFound, "client", reason))?;
        self.drop_holders(index, false, |name, _| name == client);
        Ok(())
    }

    pub fn leases(&self) -> Vec<Lease> {
        let bearers = self.relaying.iter().flat_map(|relaying| &relaying.bearers);
        let all = bearers.flat_map(|relayed| relayed.holders.iter().map(move |its| (relayed, its)));
        all.map(|(relayed, (client, holder))| self.lease_status(relayed, client, holder)).collect()
    }

    /// How many bearers are repeated, and how many leases there are on them.
    pub(super) fn count_leases(&self) -> (usize, usize) {
        let bearers = self.relaying.as_ref().map_or(&[][..], |relaying| &relaying.bearers);
        (bearers.len(), bearers.iter().map(|relayed| relayed.holders.len()).sum())
    }

    pub(super) fn expire_leases(&mut self) {
        let now = self.now;
        for index in (0..self.count_leases().0).rev() {
            self.drop_holders(index, true, |_, holder| holder.until <= now);
        }
        if let Some(relaying) = &mut self.relaying {
            let holders = relaying.bearers.iter().flat_map(|relayed| relayed.holders.values());
            relaying.due = holders.map(|holder| holder.until).min().unwrap_or(Time::NEVER);
        }
    }

    fn drop_holders(&mut self, index: usize, expired: bool, goes: impl Fn(&str, &Holder) -> bool) {
        let Some(relaying) = &mut self.relaying else { return };
        let relayed = &mut relaying.bearers[index];
        let (bearer, priority) = (relayed.bearer.clone(), relayed.priority());
        for (client, _) in relayed.holders.extract_if(.., |name, holder| goes(name, holder)) {
            self.plane.event(Event::LeaseEnded { bearer: bearer.clone(), client, expired });
        }
        if relayed.holders.is_empty() {
            relaying.bearers.remove(index);
        } else if relayed.priority() == priority {
            return;
        }
        self.derive_repeats_of(&bearer);
    }

    fn lease_status(&self, relayed: &Relayed, client: &str, holder: &Holder) -> Lease {
        let known = self.bearers.find(&relayed.bearer);
        let id = known.map_or(&relayed.bearer, |known| &known.spec.id);
        let is_in_area = holder.areas.is_empty() || self.signalling.client.is_in(&holder.areas);
        let is_known = known.is_some() || self.bearers.groups_on(id).next().is_some();
        Lease {
            bearer: relayed.bearer.clone(),
            client: client.into(),
            priority: holder.priority,
            lease_seconds: (holder.until - self.now).as_millis() as f64 / 1e3,
            receiving: is_known && is_in_area && self.reception(id).is_good(),
            general_purpose: known.and_then(|k| k.channels().next()).map(|c| c.stream.into()),
            dscp: self.dscp(relayed),
        }
    }

    fn dscp(&self, relayed: &Relayed) -> u8 {
        let Some(Relaying { settings, .. }) = &self.relaying else { return 0 };
        let by_qci = || {
            let mut announced = self.bearers.find(&relayed.bearer)?.announced.iter();
            let qci = announced.find_map(|its| super::Announced::of(&its.announcement).qci)?;
            settings.qci_dscp.get(&qci).copied()
        };
        let by_priority = relayed.priority().map(|p| settings.priority_dscp[usize::from(p) - 1]);
        by_priority.or_else(by_qci).unwrap_or(0)
    }

    fn relayed_index(&self, bearer: &BearerId) -> Option<usize> {
        let mut bearers = self.relaying.as_ref()?.bearers.iter();
        bearers.position(|relayed| self.is_same_bearer(&relayed.bearer, bearer))
    }

    /// Follows a change in what is known of a bearer, if it is relayed.
    pub(super) fn follow_relayed(&mut self, bearer: &BearerId) {
        if let Some(relayed) = self.relayed(bearer) {
            self.derive_repeats_of(&relayed.bearer.clone());
        }
    }

    fn relayed(&self, bearer: &BearerId) -> Option<&Relayed> {
        self.relaying.as_ref()?.bearers.get(self.relayed_index(bearer)?)
    }

    fn derive_repeats_of(&mut self, bearer: &BearerId) {
        let known = self.bearers.find(bearer);
        let home = known.map_or(bearer, |known| &known.spec.id);
        let groups = self.bearers.groups_on(bearer).chain(self.bearers.groups_on(home));
        let legs = groups.filter_map(|group| self.conversations.get(group)).flat_map(|c| &c.legs);
        let mut streams: Vec<Stream> = (legs.flat_map(|leg| leg.channels()))
            .chain(known.into_iter().flat_map(|known| known.channels()))
            .chain(self.lingering.iter().flat_map(|leg| leg.channels.iter().copied()))
            .map(|channel| channel.stream)
            .collect();
        streams.sort_unstable();
        streams.dedup();
        streams.into_iter().for_each(|stream| self.change_route(stream, |_| {}));
    }

    /// Gives a route the repeats that its legs and subchannels call for, lingering ones included.
    /// Returns the channels that they need, unless there is nothing to change.
    pub(super) fn derive_repeats(
        &mut self,
        stream: Stream,
        route: &mut Route<P::Sinks>,
    ) -> Option<(Vec<Channel>, Stream)> {
        let relaying = self.relaying.as_ref()?;
        if relaying.bearers.is_empty() && !relaying.joined.contains_key(&stream) {
            return None;
        }
        let legs = route.bindings.iter().filter_map(|b| Some((b.leg.bearer.as_ref()?, b.filter)));
        let subchannels = self.bearers.at(stream).flat_map(|known| {
            let here = known.channels().filter(move |channel| channel.stream == stream);
            here.map(|channel| (&known.spec.id, channel.filter()))
        });
        // Nothing goes back where it came from, and nothing from another relay goes further.
        let barred = [Some(relaying.interface.id), self.table().upstream()];
        let may_repeat = |filter: &Filter| {
            stream.address().is_multicast()
                && filter.interface.is_some()
                && !barred.contains(&filter.interface)
        };
        let mut wanted: Vec<(&Relayed, Filter)> = (legs.chain(subchannels))
            .filter(|(_, filter)| may_repeat(filter))
            .filter_map(|(bearer, filter)| Some((self.relayed(bearer)?, filter)))
            .collect();
        wanted.sort_by_key(|(relayed, _)| relayed.priority().unwrap_or(u8::MAX));
        // On one worker with its Maps, a stream leaves in the order in which it came.
        let subchannel = |bearer| self.bearers.find(bearer)?.channels().next();
        let near = wanted.first().and_then(|(relayed, _)| subchannel(&relayed.bearer));
        let mut marks: Vec<(Channel, u8)> = Vec::new();
        for (relayed, filter) in wanted {
            let interface = filter.interface.and_then(|id| self.interfaces.get(id));
            if marks.iter().all(|(channel, _)| channel.filter() != filter)
                && let Ok(channel) = self.channel("bearer", stream, interface, filter.source)
            {
                marks.push((channel, self.dscp(relayed)));
            }
        }
        let (interface, ttl) = (relaying.interface.name, relaying.settings.ttl);
        let open = |&(channel, dscp): &(Channel, u8)| {
            let to = self.plane.open_repeat(stream, interface, ttl, dscp);
            Repeat { filter: channel.filter(), to }
        };
        route.repeats = marks.iter().map(open).collect();
        let channels = marks.into_iter().map(|(channel, _)| channel).collect();
        Some((channels, near.map_or(stream, |channel| channel.stream)))
    }

    /// Call it once the table has the repeats, so that the first packet finds them.
    pub(super) fn join_for_repeats(&mut self, stream: Stream, new: Vec<Channel>, near: Stream) {
        let Some(relaying) = &mut self.relaying else { return };
        let old = relaying.joined.remove(&stream).unwrap_or_default();
        self.table.table().set_has_repeats(!(relaying.joined.is_empty() && new.is_empty()));
        new.iter().filter(|c| !old.contains(c)).for_each(|c| self.plane.join(c, near));
        old.iter().filter(|c| !new.contains(c)).for_each(|c| self.plane.leave(c));
        if !new.is_empty() {
            relaying.joined.insert(stream, new);
        }
    }
}

fn no_relay() -> Refusal {
    Refusal::new(RefusalKind::NotFound, "relay", "this gateway has no [relay] table")
}
