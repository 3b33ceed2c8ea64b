//! One leg of a conversation: its call on one bearer, or by unicast.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use super::formats::AnnouncedFormats;
use super::merge::LegCounts;
use super::sampler::LegSampling;
use super::tables::Tables;
use crate::forward::{self, FecDecoder, Mapping, Role};
use crate::model::{
    Conversation, JoinSpec, Refusal, StreamId, Time, validate_input, validate_symbol_size,
};
use crate::signalling::Announcement;
use crate::wire::{BearerId, GroupId, Service, Ssrc};

/// A later leg has a higher one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LegId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LegPort {
    pub role: Role,
    pub join: JoinSpec,
}

/// Where a leg's packets arrive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LegAddresses {
    /// As the gateway knows it; `None` for a unicast leg.
    pub bearer: Option<BearerId>,
    /// `None` if Conversation Started did not say; [`service`](super::service) then decides.
    pub service: Option<Service>,
    /// The media first. No stream comes twice.
    pub ports: Box<[LegPort]>,
    /// Empty unless it may come from several sources, each of which must be joined. The ports then
    /// name none.
    pub sources: Box<[IpAddr]>,
    pub control_ssrc: Option<Ssrc>,
    pub fec_symbol_size: Option<NonZeroU16>,
    /// If the leg comes through a relay, where it would arrive by the device's own path.
    pub direct: Option<Box<LegAddresses>>,
}

impl LegAddresses {
    /// Checks a Conversation Started, and fills in what its bearer and the defaults say.
    pub(super) fn resolve(started: &Conversation, tables: &mut Tables) -> Result<Self, Refusal> {
        if started.group.is_every() {
            return Err(Refusal::invalid("group", "name one group; \"*\" is only for subscribing"));
        }
        validate_symbol_size(started.fec_symbol_size)?;
        if started.fec_symbol_size.is_some() && started.fec.is_none() {
            return Err(Refusal::invalid(
                "fec_symbol_size",
                "give `fec` too: where the repair packets arrive",
            ));
        }
        let own_interface = tables.interfaces.named(started.interface)?;
        let Tables { interfaces, bearers, subscriptions, .. } = &*tables;
        let service = started.stated_service();
        let entry = started.bearer.as_ref().and_then(|id| bearers.find(id));
        let usual_interface = entry.map_or(interfaces.default(), |entry| entry.interface);
        let media_role = if service == Some(Service::Mcdata) { Role::Data } else { Role::Media };
        let mut ports: Vec<LegPort> = Vec::new();
        for (key, role, address) in [
            ("media", media_role, Some(started.media)),
            ("floor", Role::Control, started.floor),
            ("audio", Role::Audio, started.audio),
            ("fec", Role::Fec, started.fec),
        ] {
            let Some(address) = address else { continue };
            validate_input(key, address, started.source)?;
            let stream = StreamId::from(address);
            // Unicast comes by whichever link the network chooses.
            let usual =
                usual_interface.filter(|usual| stream.address().is_multicast() || usual.is_input());
            let source = started
                .source
                .or_else(|| bearers.source(started.bearer.as_ref()?, stream.address()));
            let join = subscriptions.join_spec(key, stream, own_interface.or(usual), source)?;
            if ports.iter().all(|earlier| earlier.join.stream != stream) {
                ports.push(LegPort { role, join });
            }
        }
        Ok(Self {
            bearer: entry.map(|entry| entry.spec.id.clone()).or(started.bearer.clone()),
            service,
            ports: ports.into(),
            sources: Box::default(),
            control_ssrc: started.control_ssrc.map(Ssrc),
            fec_symbol_size: started.fec_symbol_size.and_then(NonZeroU16::new),
            direct: None,
        })
    }

    pub(super) fn media(&self) -> &JoinSpec {
        &self.ports[0].join
    }

    pub(super) fn joins(&self) -> impl Iterator<Item = JoinSpec> {
        self.ports.iter().map(|port| port.join)
    }

    /// One of its ports, once for each source that is joined.
    pub(super) fn by_source(&self, port: LegPort) -> impl Iterator<Item = LegPort> {
        let from =
            move |&source| LegPort { join: JoinSpec { source: Some(source), ..port.join }, ..port };
        self.sources.iter().map(from).chain(self.sources.is_empty().then_some(port))
    }

    pub(super) fn ports_by_source(&self) -> impl Iterator<Item = LegPort> {
        self.ports.iter().flat_map(|&port| self.by_source(port))
    }

    pub(super) fn memberships(&self) -> impl Iterator<Item = JoinSpec> {
        self.ports_by_source().map(|port| port.join)
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.joins().map(|join| join.stream)
    }

    pub(super) fn stream_for(&self, role: Role) -> Option<StreamId> {
        self.ports.iter().find(|port| port.role == role).map(|port| port.join.stream)
    }

    pub(super) fn has_repair_port(&self) -> bool {
        self.stream_for(Role::Fec).is_some()
    }

    pub(super) fn is_relayed(&self) -> bool {
        self.direct.is_some()
    }

    /// Where it arrives, or would arrive, without a relay.
    pub(super) fn own_path(&self) -> &Self {
        self.direct.as_deref().unwrap_or(self)
    }

    /// The bearer whose reception the leg shows.
    pub(super) fn heard_bearer(&self) -> Option<&BearerId> {
        self.bearer.as_ref().filter(|_| !self.is_relayed())
    }

    pub(super) fn serves(&self, service: Service) -> bool {
        self.service.is_none_or(|own| own == service)
    }

    pub(super) fn is_on(&self, bearer: &BearerId) -> bool {
        self.bearer.as_ref().is_some_and(|own| own.names_same_bearer(bearer))
    }

    /// Whether a conversation can have only one of the two.
    pub(super) fn is_same_leg(&self, other: &Self) -> bool {
        other.bearer.as_ref().map_or(self.bearer.is_none(), |bearer| self.is_on(bearer))
            && other.service.is_none_or(|service| self.serves(service))
            && self.is_relayed() == other.is_relayed()
    }

    /// Whether a new leg of another of the group's calls replaces this one. A leg that names no
    /// service was only presumed to be of its call, and a group has one such leg on a bearer.
    pub(super) fn gives_way_to(&self, new: &Self) -> bool {
        self.service.is_none()
            && self.is_same_leg(new)
            && (new.service.is_none()
                || self.media().stream == new.media().stream && !self.can_share_with(new))
    }

    /// Whether some packet of media would be of both.
    pub(super) fn has_same_media(&self, other: &Self) -> bool {
        let (own, theirs) = (self.media(), other.media());
        own.stream == theirs.stream && own.filter().overlaps(&theirs.filter())
    }

    pub(super) fn has_same_streams(&self, other: &Self) -> bool {
        self.streams().eq(other.streams())
    }

    /// Whether two groups on a common port can be told apart by their floor control. Only 5G
    /// provides for that.
    pub(super) fn can_share_with(&self, other: &Self) -> bool {
        self.floor_identity().zip(other.floor_identity()).is_some_and(|(own, others)| own != others)
    }

    fn floor_identity(&self) -> Option<(Ssrc, StreamId)> {
        Some((self.control_ssrc?, self.stream_for(Role::Control).unwrap_or(self.media().stream)))
    }
}

/// A leg to start.
#[derive(Clone)]
pub(super) struct LegSpec {
    pub group: GroupId,
    pub addresses: LegAddresses,
    /// `None` for Conversation Started.
    pub map: Option<HeardMap>,
    pub at: Time,
}

#[derive(Clone)]
pub(super) struct HeardMap {
    pub mapping: Mapping,
    /// The stream that it arrived on.
    pub via: StreamId,
}

pub(super) struct LegState {
    pub id: LegId,
    pub shared: Arc<forward::Leg>,
    pub addresses: LegAddresses,
    /// From the file, the API or the library, and so never expiring.
    pub is_standing: bool,
    pub from: Time,
    pub announced: AnnouncedFormats,
    /// Present if FEC is announced or configured for it.
    pub fec: Option<Arc<FecDecoder>>,
    pub sampling: LegSampling,
    /// `None` while they are all 0.
    pub counts: Option<Box<LegCounts>>,
}

impl LegState {
    /// The Map that keeps it, unless it stands by itself.
    pub(super) fn map(&self) -> Option<HeardMap> {
        let map = HeardMap {
            mapping: self.shared.mapping.as_deref()?.clone(),
            via: self.shared.mapped_via?,
        };
        (!self.is_standing).then_some(map)
    }

    /// Whether it is what a Conversation Started with these addresses made, or the relay's copy of that.
    pub(super) fn stands_as(&self, addresses: &LegAddresses) -> bool {
        let own = self.addresses.own_path();
        self.is_standing && own.is_same_leg(addresses) && own.has_same_streams(addresses)
    }

    /// Whether cancelling an announcement ends this leg. The bearer may live on for other services,
    /// but a leg that names none may be of any, whichever call it is in.
    pub(super) fn goes_with(&self, announcement: &Announcement) -> bool {
        let dialect = announcement.dialect;
        announcement.names().any(|name| self.addresses.is_on(name))
            && self.addresses.serves(dialect.service)
            && self.announced.system.is_none_or(|system| system == dialect.system)
    }
}
