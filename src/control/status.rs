//! The state of bearers, groups and conversations as users see it.

use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;

use serde::Serialize;

use super::conversation::{Leg, Live};
use super::subscriptions::sinks_for_slot;
use super::{Control, Group, InterfaceName, LegPackets, Plane, Sink, Talker};
use crate::forward::{Reading, Role, Time};
use crate::wire::{BearerId, GroupId, Service, System};

/// A conversation that has had no packet for this many seconds is idle.
const IDLE_AFTER: f64 = 2.0;

/// Whether something is being received.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Joined, and packets are arriving.
    Active,
    /// Joined, or with nothing to join. Silence is normal in push-to-talk.
    Idle,
    /// On the air but not subscribed, and so not joined.
    Unwanted,
    /// It cannot be joined; `error` says why.
    Failed,
}

/// What forwards a conversation's RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Path {
    /// A worker thread.
    Socket,
    /// The program at tc ingress, without waking the process.
    Kernel,
}

impl Path {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Socket => "socket",
            Self::Kernel => "kernel",
        }
    }
}

/// A conversation's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Packets {
    /// RTP packets handed to the sinks.
    pub rtp: u64,
    /// Their size, RTP header included.
    pub rtp_bytes: u64,
    /// Floor control and other RTCP.
    pub floor: u64,
    /// MCData and FEC.
    pub data: u64,
    /// Sequence numbers that never arrived.
    pub lost: u64,
    /// Packets that arrived after a later one.
    pub late: u64,
    /// Packets repeated on one leg, and forwarded again.
    pub duplicates: u64,
    /// Times that a sender began its numbering afresh.
    pub restarts: u64,
    /// Interarrival jitter as in RFC 3550.
    pub jitter_seconds: f64,
}

impl From<Reading> for Packets {
    fn from(reading: Reading) -> Self {
        let Reading {
            rtp, rtp_bytes, floor, data, lost, late, duplicates, restarts, jitter, ..
        } = reading;
        Self {
            rtp,
            rtp_bytes,
            floor,
            data,
            lost,
            late,
            duplicates,
            restarts,
            jitter_seconds: jitter.as_secs_f64(),
        }
    }
}

/// One leg of a conversation.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
#[allow(missing_docs, reason = "these are the keys of `Conversation`")]
pub struct LegStatus {
    pub bearer: Option<BearerId>,
    #[cfg_attr(feature = "internals", schema(value_type = String))]
    pub media: SocketAddr,
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub floor: Option<SocketAddr>,
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub audio: Option<SocketAddr>,
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub fec: Option<SocketAddr>,
    pub interface: Option<InterfaceName>,
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub source: Option<IpAddr>,
    pub control_ssrc: Option<u32>,
    /// Known only from a Map.
    pub system: Option<System>,
    /// From the file, the API or the library, and so never expiring.
    pub standing: bool,
    /// It comes through the upstream relay.
    pub relayed: bool,
    /// It is not forwarded, because it differs from the leg that is.
    pub set_aside: bool,
    pub packets: LegPackets,
    pub state: State,
    /// Why it cannot be joined.
    pub error: Option<String>,
    /// Time since its last packet.
    pub idle_seconds: Option<f64>,
}

/// A group's call. `bearer`, `media` and `floor` are those of its first leg.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
#[allow(missing_docs, reason = "these are the keys of `Conversation`")]
pub struct ConversationStatus {
    pub group: GroupId,
    pub bearer: Option<BearerId>,
    #[cfg_attr(feature = "internals", schema(value_type = String))]
    pub media: SocketAddr,
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub floor: Option<SocketAddr>,
    pub service: Service,
    /// That of its best leg.
    pub state: State,
    pub path: Path,
    /// Why the path is `socket`, in words that may change.
    pub path_reason: Option<String>,
    pub talkers: Vec<Talker>,
    pub emergency: bool,
    pub imminent_peril: bool,
    pub legs: Vec<LegStatus>,
    /// With the conversation's own ports in place of any range.
    pub sinks: Vec<Sink>,
    pub packets: Packets,
    pub age_seconds: f64,
    /// Time since its last packet.
    pub idle_seconds: Option<f64>,
}

/// A subscription.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct GroupStatus {
    /// As it was given.
    #[serde(flatten)]
    #[cfg_attr(feature = "internals", schema(inline))]
    pub group: Group,
    /// `active` while it has a conversation, otherwise `idle`.
    pub state: State,
    /// How many conversations it is forwarding.
    pub conversations: usize,
}

fn after<T>(last: Option<&T>) -> (Bound<&T>, Bound<&T>) {
    (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

/// The lists come in order of ID and can be resumed, so that a long one need not be made at once.
impl<P: Plane> Control<P> {
    pub fn conversations(
        &self,
        last: Option<&GroupId>,
    ) -> impl Iterator<Item = ConversationStatus> {
        self.conversations
            .range::<GroupId, _>(after(last))
            .map(|(_, live)| self.conversation_status(live))
    }

    pub fn wanted_conversations(&self) -> impl Iterator<Item = ConversationStatus> {
        self.conversations
            .values()
            .filter(|live| live.subscribed.is_some())
            .map(|live| self.conversation_status(live))
    }

    pub fn conversation(&self, group: &GroupId) -> Option<ConversationStatus> {
        self.conversations.get(group).map(|live| self.conversation_status(live))
    }

    pub fn groups(&self, last: Option<&GroupId>) -> impl Iterator<Item = GroupStatus> {
        self.subscriptions
            .groups
            .range::<GroupId, _>(after(last))
            .map(|(_, group)| self.group_status(group))
    }

    pub fn group(&self, id: &GroupId) -> Option<GroupStatus> {
        self.subscriptions.groups.get(id).map(|group| self.group_status(group))
    }

    pub fn census(&self) -> Census {
        let (relayed_bearers, leases) = self.count_leases();
        Census {
            relayed_bearers,
            leases,
            conversations: self.conversations.len() - self.unwanted.len(),
            unwanted: self.unwanted.len(),
            groups: self.subscriptions.groups.len(),
            bearers: self.bearers.known.len(),
            refused_maps: self.refused_maps,
            table_writes: self.table.writes(),
        }
    }

    /// Why a general purpose subchannel or a standing conversation is not joined, if one is not.
    pub fn first_fault(&self) -> Option<String> {
        let general_purpose = self.bearers.known.values().filter_map(|known| known.general_purpose);
        let wanted = self.conversations.values().filter(|live| live.subscribed.is_some());
        let standing = wanted
            .flat_map(|live| &live.legs)
            .filter(|leg| leg.standing && !leg.layout.is_relayed())
            .flat_map(Leg::channels);
        let describe = |channel| {
            self.plane.fault(&channel).map(|fault| format!("{}: {fault}", channel.stream))
        };
        let mut configured = self.bearers.known.values().filter(|known| known.is_configured);
        let feed = || configured.find_map(|known| self.feed_fault(known));
        general_purpose.chain(standing).find_map(describe).or_else(feed)
    }

    fn seconds_since(&self, time: Time) -> f64 {
        (self.now - time).as_millis() as f64 / 1e3
    }

    fn conversation_status(&self, live: &Live<P::Sinks>) -> ConversationStatus {
        let legs: Vec<LegStatus> = live.legs.iter().map(|leg| self.leg_status(live, leg)).collect();
        let subscription =
            live.subscribed.as_ref().zip(self.subscriptions.for_group(&live.call.group));
        let reading = live.call.meter.read();
        let path_reason = match &live.legs[0].layout.bearer {
            _ if live.subscribed.is_none() => Some("the group is not subscribed".into()),
            Some(bearer) if self.max_cid(bearer).is_some() => Some("the bearer uses ROHC".into()),
            _ => self.plane.socket_reason(live.legs[0].layout.media()),
        };
        ConversationStatus {
            group: live.call.group.clone(),
            bearer: legs[0].bearer.clone(),
            media: legs[0].media,
            floor: legs[0].floor,
            service: live.service(),
            state: legs
                .iter()
                .map(|leg| leg.state)
                .min_by_key(|&state| state as u8)
                .unwrap_or(State::Idle),
            path: if path_reason.is_some() { Path::Socket } else { Path::Kernel },
            path_reason,
            talkers: live.floor.talkers.clone(),
            emergency: live.floor.emergency,
            imminent_peril: live.floor.imminent_peril,
            legs,
            sinks: subscription
                .map(|(its, group)| sinks_for_slot(group, its.slot))
                .unwrap_or_default(),
            packets: reading.into(),
            age_seconds: self.seconds_since(live.started),
            idle_seconds: reading.last_packet.map(|at| self.seconds_since(at)),
        }
    }

    fn leg_status(&self, live: &Live<P::Sinks>, leg: &Leg) -> LegStatus {
        let (layout, is_wanted) = (&leg.layout, live.subscribed.is_some());
        let error =
            leg.channels().filter(|_| is_wanted).find_map(|channel| self.plane.fault(&channel));
        let idle_seconds = live.last_packet(leg).map(|at| self.seconds_since(at));
        let (_, media) = layout.ports[0];
        LegStatus {
            bearer: layout.bearer.clone(),
            media: media.stream.into(),
            floor: layout.port(Role::Control).map(Into::into),
            audio: layout.port(Role::Audio).map(Into::into),
            fec: layout.port(Role::Fec).map(Into::into),
            interface: media.interface.map(|interface| interface.name),
            source: media.source,
            control_ssrc: layout.control_ssrc.map(|ssrc| ssrc.0),
            system: leg.shared.mapping.as_ref().map(|mapping| mapping.system),
            standing: leg.standing,
            relayed: layout.is_relayed(),
            set_aside: live
                .merge
                .as_ref()
                .and_then(|merge| merge.kept())
                .is_some_and(|kept| kept != leg.shared.number),
            packets: live.leg_packets(leg),
            state: match idle_seconds {
                _ if !is_wanted => State::Unwanted,
                _ if error.is_some() => State::Failed,
                Some(..IDLE_AFTER) => State::Active,
                _ => State::Idle,
            },
            error,
            idle_seconds,
        }
    }

    fn group_status(&self, group: &Group) -> GroupStatus {
        let conversations = if group.id.is_every() {
            self.conversations
                .keys()
                .filter(|id| !self.subscriptions.groups.contains_key(*id))
                .count()
        } else {
            self.conversations.contains_key(&group.id).into()
        };
        let state = if conversations > 0 { State::Active } else { State::Idle };
        GroupStatus { group: group.clone(), state, conversations }
    }
}

/// How much the state machine holds and has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// Those that are wanted.
    pub conversations: usize,
    pub unwanted: usize,
    pub groups: usize,
    pub bearers: usize,
    pub relayed_bearers: usize,
    pub leases: usize,
    pub refused_maps: u64,
    pub table_writes: u64,
}
