//! The leg that a Map Group To Bearer or To Session Stream asks for (TS 24.380 8.4.4 and 10.3.2).

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::bearers::BearerEntry;
use super::leg::LegAddresses;
use super::tables::Tables;
use crate::forward::{Mapping, Policy};
use crate::model::{Arrival, Conversation};
use crate::srtp::KeyId;
use crate::wire::{BearerId, GroupId};

/// Where the mapped call will arrive, or why the Map is refused. `arrival` is the Map's own, as it
/// would have been without a relay, and `key` the one that it was under.
pub(super) fn addresses(
    tables: &mut Tables,
    policy: &Policy,
    key: Option<KeyId>,
    arrival: &Arrival,
    group: &GroupId,
    mapping: &Mapping,
) -> Result<LegAddresses, String> {
    let address = mapping.subchannel.address;
    let mut started = as_started(tables, arrival, group, mapping);
    let mut sources = borrowed_sources(tables, arrival, &mapping.bearer, address);
    started.source = if sources.len() == 1 { sources.pop() } else { None };
    let addresses = LegAddresses::resolve(&started, tables)
        .map(|addresses| LegAddresses { sources: sources.into(), ..addresses });
    if addresses.as_ref().is_ok_and(|addresses| intrudes(tables, policy, key, addresses)) {
        return Err("its subchannel is in use on a bearer whose key it is not under".into());
    } else if moves_covered_leg(tables, policy, key, group, mapping) {
        return Err(
            "the call's leg on that bearer was mapped under a key that it is not under".into()
        );
    } else if !address.is_multicast() {
        return Err(format!("{address} is not a multicast address"));
    }
    addresses.map_err(|refusal| refusal.reason)
}

/// The Conversation Started that a Map amounts to.
fn as_started(
    tables: &Tables,
    arrival: &Arrival,
    group: &GroupId,
    mapping: &Mapping,
) -> Conversation {
    let Mapping { service, bearer, subchannel, .. } = mapping;
    let on_port = |port| SocketAddr::new(subchannel.address, port);
    // An announcement does not say which interface a media-only bearer is on.
    let entry = tables.bearers.find(bearer);
    let has_own_interface =
        entry.is_some_and(|entry| entry.is_configured() || entry.joins().next().is_some());
    let arrived_on = arrival.interface.and_then(|id| tables.interfaces.get(id));
    Conversation {
        floor: subchannel.control_port.map(on_port),
        audio: subchannel.audio_port.map(on_port),
        fec: subchannel.fec_port.map(on_port),
        service: Some(*service),
        control_ssrc: subchannel.control_ssrc.map(|ssrc| ssrc.0),
        interface: arrived_on.filter(|_| !has_own_interface).map(|interface| interface.name),
        ..Conversation::new(group.clone(), Some(bearer.clone()), on_port(subchannel.media_port))
    }
}

/// A Map names no source. Where a join needs one that the bearer does not give, it is taken from the
/// bearer's general purpose subchannel, or from the bearer that the Map arrived on.
fn borrowed_sources(
    tables: &Tables,
    arrival: &Arrival,
    bearer: &BearerId,
    group: IpAddr,
) -> Vec<IpAddr> {
    let bearers = &tables.bearers;
    if !is_source_specific(group) || bearers.source(bearer, group).is_some() {
        return Vec::new();
    }
    let of_entry = |entry: &BearerEntry| match bearers.source(&entry.spec.id, group) {
        Some(only) => vec![only],
        None => {
            let announced = entry.joins().filter_map(|join| join.source);
            let fitting = announced.filter(|source| source.is_ipv4() == group.is_ipv4());
            Vec::from_iter(BTreeSet::from_iter(fitting))
        }
    };
    let entries = bearers.find(bearer).into_iter().chain(bearers.arrived_on(arrival));
    entries.map(of_entry).find(|sources| !sources.is_empty()).unwrap_or_default()
}

/// Whether routers forward a group only to those who name its source (RFC 4607 1).
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

/// Whether a Map under `key` would take or share a stream of a bearer that the key has no say on.
fn intrudes(
    tables: &Tables,
    policy: &Policy,
    key: Option<KeyId>,
    addresses: &LegAddresses,
) -> bool {
    !policy.is_open()
        && addresses.joins().any(|join| {
            tables.conversations.open_at(join.stream).any(|open| {
                open.port.join.filter().overlaps(&join.filter())
                    && !policy.permits_changing(key, &open.leg.shared, open.conversation.service())
            })
        })
}

/// Whether a Map under `key` would replace a leg that the key has no say on.
fn moves_covered_leg(
    tables: &Tables,
    policy: &Policy,
    key: Option<KeyId>,
    group: &GroupId,
    mapping: &Mapping,
) -> bool {
    let calls = tables.conversations.of_group(&tables.known_as(group), Some(mapping.service));
    let mut legs = calls.flat_map(|call| call.legs());
    legs.any(|leg| {
        leg.addresses.is_on(tables.bearers.canonical_id(&mapping.bearer))
            && !policy.permits_changing(key, &leg.shared, mapping.service)
    })
}
