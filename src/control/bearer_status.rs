//! The state of bearers as users see it.

use serde::Serialize;

use super::signalling::Reception;
use super::{Announced, Bearer, Control, Plane, State};
use crate::wire::signalling::Area;
use crate::wire::{BearerId, Service, System};

/// How the gateway knows of a bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Origin {
    /// The configuration lists it. It may be announced as well.
    File,
    /// A server has announced it.
    Announcement,
    /// Only a conversation names it.
    Conversation,
}

/// What the server was last told of a bearer's general purpose subchannel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Reported {
    /// That it is received.
    Listening,
    /// That it is not.
    NotListening,
}

/// A bearer that is configured or announced, or that a conversation is on. `service`, `system`,
/// `areas`, `qci` and `reported` are those of its first announcement.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct BearerStatus {
    /// As it was given or announced, with the interface that is in effect.
    #[serde(flatten)]
    #[cfg_attr(feature = "internals", schema(inline))]
    pub bearer: Bearer,
    /// Whether the configuration lists it.
    pub configured: bool,
    /// How it is known.
    pub origin: Origin,
    /// `active` while it carries a conversation.
    pub state: State,
    /// Why it cannot be received.
    pub error: Option<String>,
    /// How many conversations it carries, wanted or not.
    pub conversations: usize,
    /// The service that announced it.
    pub service: Option<Service>,
    /// LTE or 5G.
    pub system: Option<System>,
    /// Where it is on the air.
    pub areas: Vec<Area>,
    /// The QoS class of an LTE bearer.
    pub qci: Option<u8>,
    /// How well it is received.
    #[serde(flatten)]
    pub reception: Reception,
    /// `None` before a report has been accepted, and for a media-only bearer.
    pub reported: Option<Reported>,
    /// `None` unless the upstream relay is asked for it.
    pub upstream: Option<super::UpstreamState>,
    /// One for each service that has announced it.
    pub announcements: Vec<Announced>,
}

impl<P: Plane> Control<P> {
    #[cfg(feature = "internals")]
    pub fn bearers(&self) -> Vec<BearerStatus> {
        self.bearer_ids().filter_map(|id| self.bearer(id)).collect()
    }

    pub fn bearer_ids(&self) -> impl Iterator<Item = &BearerId> {
        let unknown =
            self.bearers.carrying.keys().filter(|id| !self.bearers.known.contains_key(id));
        self.bearers.known.keys().chain(unknown.take(self.limits.bearers))
    }

    pub fn bearer(&self, id: &BearerId) -> Option<BearerStatus> {
        let known = self.bearers.known.get(id);
        let conversations = self.bearers.carrying.get(id).map_or(0, |groups| groups.len());
        let origin = match known {
            Some(known) if known.is_configured => Origin::File,
            Some(_) => Origin::Announcement,
            None if conversations > 0 => Origin::Conversation,
            None => return None,
        };
        let error = known.and_then(|known| self.obstacle(known));
        let stored = || known.into_iter().flat_map(|k| &k.announced).map(|its| &its.announcement);
        let announcements: Vec<_> = stored().map(|stored| Announced::of(stored)).collect();
        let first = announcements.first();
        let mut bearer =
            known.map_or_else(|| Bearer::new(id.clone(), None), |known| known.spec.clone());
        bearer.interface = known.and_then(|known| known.interface).map(|interface| interface.name);
        if let Some(channel) = known.and_then(|known| known.channels().next()) {
            bearer.general_purpose = Some(channel.stream.into());
            bearer.source = channel.source;
        }
        let is_listening = stored().find_map(|stored| self.signalling.client.reported(stored));
        Some(BearerStatus {
            bearer,
            configured: origin == Origin::File,
            origin,
            state: match conversations {
                _ if error.is_some() => State::Failed,
                0 => State::Idle,
                _ => State::Active,
            },
            error,
            conversations,
            service: first.map(|first| first.service),
            system: first.map(|first| first.system),
            areas: first.map(|first| first.areas.clone()).unwrap_or_default(),
            qci: first.and_then(|first| first.qci),
            reception: self.reception(id),
            reported: is_listening
                .map(|yes| if yes { Reported::Listening } else { Reported::NotListening }),
            upstream: self.upstream_state(id),
            announcements,
        })
    }
}
