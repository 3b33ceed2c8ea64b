//! The bearers that are known, and their general purpose subchannels.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::signalling::{Announcement, NameIndex};
use super::spec::validate_input;
use super::{Bearer, Channel, Control, Interface, Plane, Refusal};
use crate::forward::{Arrival, Stream};
use crate::wire::{BearerId, GroupId};

pub(super) struct Known {
    pub spec: Bearer,
    pub interface: Option<Interface>,
    /// The one that the file gives.
    pub general_purpose: Option<Channel>,
    pub is_configured: bool,
    /// One for each service and system that has announced it.
    pub announced: Vec<Subchannel>,
    /// As the signalling client was last told.
    pub is_receivable: bool,
}

/// An announcement and its general purpose subchannel, if it has one that may be joined.
pub(super) struct Subchannel {
    pub announcement: Arc<Announcement>,
    pub channel: Result<Option<Channel>, Refusal>,
}

impl Subchannel {
    pub(super) fn joined(&self) -> Option<Channel> {
        *self.channel.as_ref().ok()?
    }
}

impl Known {
    pub(super) fn new(spec: Bearer, interface: Option<Interface>) -> Self {
        let (general_purpose, announced) = (None, Vec::new());
        Self {
            spec,
            interface,
            general_purpose,
            is_configured: false,
            announced,
            is_receivable: true,
        }
    }

    /// Its general purpose subchannels.
    pub(super) fn channels(&self) -> impl Iterator<Item = Channel> {
        self.general_purpose.into_iter().chain(self.announced.iter().filter_map(Subchannel::joined))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &BearerId> {
        let aliases = self.announced.iter().flat_map(|its| its.announcement.bearer.aliases());
        aliases.chain([&self.spec.id])
    }
}

#[derive(Default)]
pub(super) struct Bearers {
    pub known: BTreeMap<BearerId, Known>,
    /// Finds a bearer by an alias, or by a TMGI that is spelt otherwise.
    by_name: NameIndex<BearerId>,
    by_general_purpose: HashMap<Stream, Vec<BearerId>>,
    /// For every bearer in use, known or not, each group's number of legs on it.
    pub carrying: BTreeMap<BearerId, BTreeMap<GroupId, usize>>,
    carrying_by_name: NameIndex<()>,
}

impl Bearers {
    pub(super) fn find(&self, id: &BearerId) -> Option<&Known> {
        self.known.get(id).or_else(|| {
            let (_, home) = self.by_name.find(id).min_by_key(|(name, home)| name != home)?;
            self.known.get(home)
        })
    }

    /// The bearer that an announcement of `id` belongs to: the file's, however that is spelt.
    pub(super) fn home(&self, id: &BearerId) -> Option<&Known> {
        let respelt = self.by_name.find(id).filter(|(name, home)| name == home);
        let mut respelt = respelt.filter_map(|(_, home)| self.known.get(home));
        self.known.get(id).or_else(|| respelt.find(|known| known.is_configured))
    }

    pub(super) fn take(&mut self, id: &BearerId) -> Option<Known> {
        let known = self.known.remove(id)?;
        known.names().for_each(|name| self.by_name.remove(name, id.clone()));
        Some(known)
    }

    pub(super) fn put(&mut self, known: Known) {
        known.names().for_each(|name| self.by_name.insert(name, known.spec.id.clone()));
        self.known.insert(known.spec.id.clone(), known);
    }

    /// The bearers that have a general purpose subchannel at this address.
    pub(super) fn at(&self, stream: Stream) -> impl Iterator<Item = &Known> {
        self.by_general_purpose
            .get(&stream)
            .into_iter()
            .flatten()
            .filter_map(|id| self.known.get(id))
    }

    /// The bearers whose general purpose subchannel a packet arrived on.
    pub(super) fn signalling(&self, arrival: &Arrival) -> impl Iterator<Item = &Known> {
        let admits = |c: Channel| c.stream == arrival.stream && c.filter().admits(arrival);
        self.at(arrival.stream).filter(move |known| known.channels().any(admits))
    }

    /// The groups with a leg under any spelling of `id`.
    pub(super) fn groups_on(&self, id: &BearerId) -> impl Iterator<Item = &GroupId> {
        let spellings = self.carrying_by_name.find(id);
        spellings.filter_map(|(id, ())| self.carrying.get(id)).flat_map(BTreeMap::keys)
    }

    /// The only sender of `group` on a bearer, if its ID or its configuration says so.
    pub(super) fn source(&self, id: &BearerId, group: IpAddr) -> Option<IpAddr> {
        let configured = self.find(id).and_then(|known| known.spec.source);
        let source = configured.or(id.source_specific().map(|(source, _)| source));
        source.filter(|source| source.is_ipv4() == group.is_ipv4())
    }

    pub(super) fn add_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        *self.carrying.entry(bearer.clone()).or_default().entry(group.clone()).or_default() += 1;
        self.carrying_by_name.insert(bearer, ());
    }

    pub(super) fn remove_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        let Some(groups) = self.carrying.get_mut(bearer) else { return };
        match groups.get_mut(group) {
            Some(legs @ 2..) => *legs -= 1,
            _ => drop(groups.remove(group)),
        }
        if groups.is_empty() {
            self.carrying.remove(bearer);
            self.carrying_by_name.remove(bearer, ());
        }
    }
}

impl<P: Plane> Control<P> {
    /// Makes a bearer known, and joins its general purpose subchannel.
    pub fn add_bearer(&mut self, spec: Bearer) -> Result<(), Refusal> {
        if self.bearers.known.contains_key(&spec.id) {
            return Err(Refusal::invalid("id", "this bearer is given twice; remove one"));
        } else if self.bearers.known.len() >= self.limits.bearers {
            return Err(Refusal::limit("id", self.limits.bearers, "bearers"));
        }
        let interface = self.interface_of(&spec)?;
        let mut general_purpose = None;
        if let Some(address) = spec.general_purpose {
            validate_input("general_purpose", address, spec.source)?;
            if !address.ip().is_multicast() {
                return Err(Refusal::invalid("general_purpose", "give a multicast address"));
            }
            let source = spec.source.or(self.bearers.source(&spec.id, address.ip()));
            let channel = self.channel("general_purpose", address.into(), interface, source)?;
            self.join_general_purpose(&spec.id, &channel);
            general_purpose = Some(channel);
        }
        let id = spec.id.clone();
        self.bearers.put(Known {
            general_purpose,
            is_configured: true,
            ..Known::new(spec, interface)
        });
        self.follow_bearer(&id, interface);
        Ok(())
    }

    pub(super) fn join_general_purpose(&mut self, id: &BearerId, channel: &Channel) {
        self.change_route(channel.stream, |route| route.general_purpose.push(channel.filter()));
        self.plane.join(channel, channel.stream);
        self.bearers.by_general_purpose.entry(channel.stream).or_default().push(id.clone());
    }

    pub(super) fn leave_general_purpose(&mut self, id: &BearerId, channel: &Channel) {
        self.change_route(channel.stream, |route| {
            remove_one(&mut route.general_purpose, &channel.filter());
        });
        self.plane.leave(channel);
        let ids = self.bearers.by_general_purpose.entry(channel.stream).or_default();
        remove_one(ids, id);
        if ids.is_empty() {
            self.bearers.by_general_purpose.remove(&channel.stream);
        }
    }
}

fn remove_one<T: PartialEq>(list: &mut Vec<T>, item: &T) {
    if let Some(index) = list.iter().position(|have| have == item) {
        list.remove(index);
    }
}
