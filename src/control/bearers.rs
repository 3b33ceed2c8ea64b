//! The bearers that are known, and their general purpose subchannels.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use super::spec::validate_input;
use super::{Bearer, Channel, Control, Interface, Plane, Refusal};
use crate::forward::{Arrival, Stream};
use crate::wire::{BearerId, GroupId};

pub(super) struct Known {
    pub spec: Bearer,
    pub interface: Option<Interface>,
    pub general_purpose: Option<Channel>,
}

#[derive(Default)]
pub(super) struct Bearers {
    pub known: BTreeMap<BearerId, Known>,
    /// Finds a TMGI that is spelt otherwise, such as without its PLMN.
    by_service_id: HashMap<[u8; 3], Vec<BearerId>>,
    by_general_purpose: HashMap<Stream, Vec<BearerId>>,
    /// For every bearer in use, known or not, each group's number of legs on it.
    pub carrying: BTreeMap<BearerId, BTreeMap<GroupId, usize>>,
}

impl Bearers {
    pub(super) fn find(&self, id: &BearerId) -> Option<&Known> {
        self.known.get(id).or_else(|| {
            let candidates = self.by_service_id.get(&id.tmgi()?.service_id)?;
            self.known.get(candidates.iter().find(|known| known.names_same_bearer(id))?)
        })
    }

    /// The bearers whose general purpose subchannel a packet arrived on.
    pub(super) fn signalling(&self, arrival: &Arrival) -> impl Iterator<Item = &Known> {
        let ids = self.by_general_purpose.get(&arrival.stream).into_iter().flatten();
        let arrived_on =
            |known: &&Known| known.general_purpose.is_some_and(|c| c.filter().admits(arrival));
        ids.filter_map(|id| self.known.get(id)).filter(arrived_on)
    }

    /// The only sender of `group` on a bearer, if its ID or its configuration says so.
    pub(super) fn source(&self, id: &BearerId, group: IpAddr) -> Option<IpAddr> {
        let configured = self.find(id).and_then(|known| known.spec.source);
        let source = configured.or(id.source_specific().map(|(source, _)| source));
        source.filter(|source| source.is_ipv4() == group.is_ipv4())
    }

    pub(super) fn add_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        *self.carrying.entry(bearer.clone()).or_default().entry(group.clone()).or_default() += 1;
    }

    pub(super) fn remove_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        let Some(groups) = self.carrying.get_mut(bearer) else { return };
        match groups.get_mut(group) {
            Some(legs @ 2..) => *legs -= 1,
            _ => drop(groups.remove(group)),
        }
        if groups.is_empty() {
            self.carrying.remove(bearer);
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
        let interface = self.interfaces.named(spec.interface)?.or(self.interfaces.default());
        let mut general_purpose = None;
        if let Some(address) = spec.general_purpose {
            validate_input("general_purpose", address, spec.source)?;
            if !address.ip().is_multicast() {
                return Err(Refusal::invalid("general_purpose", "give a multicast address"));
            }
            let source = spec.source.or(self.bearers.source(&spec.id, address.ip()));
            let channel = self.channel("general_purpose", address.into(), interface, source)?;
            self.change_route(channel.stream, |route| route.general_purpose.push(channel.filter()));
            self.plane.join(&channel, channel.stream);
            self.bearers
                .by_general_purpose
                .entry(channel.stream)
                .or_default()
                .push(spec.id.clone());
            general_purpose = Some(channel);
        }
        if let Some(tmgi) = spec.id.tmgi() {
            self.bearers.by_service_id.entry(tmgi.service_id).or_default().push(spec.id.clone());
        }
        self.bearers.known.insert(spec.id.clone(), Known { spec, interface, general_purpose });
        Ok(())
    }
}
