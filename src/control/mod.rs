//! Bearers, groups and conversations: one state machine for the file, the API and the air.
//!
//! It owns no socket, thread or clock. The caller gives it the time and asks for its next
//! deadline; its effects are the association table and calls on a [`Plane`].

mod air;
mod announced;
mod association;
mod audience;
mod bearer_status;
mod bearers;
mod conversation;
mod event;
mod feeds;
mod foresight;
mod formats;
mod interface;
mod keys;
mod merging;
mod messages;
mod refusal;
mod relay;
mod revision;
pub mod signalling;
mod sink;
pub(crate) mod spec;
mod status;
mod subscriptions;
mod twins;
mod upstream;
mod urgency;
mod wanted_bearers;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub use announced::Identity;
pub use bearer_status::{BearerStatus, Origin, Reported};
pub use event::{EndReason, Event, Talker};
pub use feeds::{Feed, Rohc};
pub use foresight::StandingLeg;
pub use interface::{Channel, Interface, InterfaceName};
pub use merging::LegPackets;
pub use messages::{Announced, KeyMaterial, Rejection, Report};
pub use refusal::{Refusal, RefusalKind};
pub use relay::{Lease, LeaseRequest, RelaySettings};
pub use sink::{Sink, SinkAddress};
pub use spec::{Bearer, Conversation, Group, Limits};
pub use status::{Census, ConversationStatus, GroupStatus, LegStatus, Packets, Path, State};
pub use upstream::{Errand, UpstreamSettings, UpstreamState};
pub use urgency::Urgency;
pub use wanted_bearers::WantedBearer;

use self::announced::Signalling;
use self::association::Lingering;
use self::bearers::Bearers;
use self::conversation::Live;
use self::interface::Interfaces;
use self::subscriptions::Subscriptions;
use crate::forward::{Call, Meter, MeterSlot, Route, Stock, Stream, Table, TableWriter, Time};
use crate::wire::GroupId;

/// The world that the state machine acts on: sockets, a replay or a test.
pub trait Plane {
    /// How this plane refers to one conversation's sinks.
    type Sinks: Clone;

    /// `sinks` holds no port ranges.
    fn open_sinks(&mut self, sinks: &[Sink]) -> Self::Sinks;

    /// Whether a sink may be [`SinkAddress::Record`].
    fn can_record(&self) -> bool {
        true
    }

    /// Starts receiving, on the worker of `near` if there is a choice. Calls are counted, so a
    /// channel is left only when each has been matched by [`leave`](Self::leave).
    fn join(&mut self, _channel: &Channel, _near: Stream) {}

    fn leave(&mut self, _channel: &Channel) {}

    /// Why a joined channel cannot be received at present.
    fn fault(&self, _channel: &Channel) -> Option<String> {
        None
    }

    /// Starts, changes or stops reading an interface's compressed or tunnelled packets.
    fn set_feed(&mut self, _interface: Interface, _feed: Option<Feed>) {}

    /// Why that is not possible at present.
    fn feed_fault(&self, _interface: Option<Interface>) -> Option<String> {
        None
    }

    /// Workers should take up the table's keys even if no packet comes.
    fn keys_changed(&mut self) {}

    /// A stream's route has changed.
    fn routed(&mut self, _stream: Stream, _route: &Route<Self::Sinks>) {}

    /// Why workers forward a stream's RTP, or `None` if the kernel path does.
    fn socket_reason(&self, _stream: Stream) -> Option<String> {
        Some("there is no kernel path here".into())
    }

    /// A conversation is about to be forwarded. It counts in `meter` unless the plane has its own.
    fn open_call(&mut self, group: &GroupId, meter: MeterSlot) -> Arc<Call> {
        Call::new(group, meter)
    }

    fn event(&mut self, event: Event);

    /// The time of the events that follow.
    fn set_time(&mut self, _now: Time) {}

    /// [`Control::take_report`] has something.
    fn reports_due(&mut self) {}

    /// Where a stream is repeated for remote devices.
    fn open_repeat(&mut self, _to: Stream, _on: InterfaceName, _ttl: u8, _dscp: u8) -> Self::Sinks {
        self.open_sinks(&[])
    }

    /// [`Control::next_errand`] has something.
    fn errands_due(&mut self) {}

    /// [`Control::wanted_bearer`] may now answer otherwise.
    fn wanted_bearers_due(&mut self) {}
}

pub struct Control<P: Plane> {
    pub plane: P,
    table: TableWriter<P::Sinks>,
    meters: Stock<Meter>,
    limits: Limits,
    interfaces: Interfaces,
    bearers: Bearers,
    feeds: feeds::Feeds,
    keys: keys::Keys,
    subscriptions: Subscriptions,
    conversations: BTreeMap<GroupId, Live<P::Sinks>>,
    /// The conversations that are only listed. They give way when the limit is reached.
    unwanted: BTreeSet<GroupId>,
    /// When each conversation next needs looking at.
    reviews: BTreeSet<(Time, GroupId)>,
    /// Ended legs, oldest first.
    lingering: VecDeque<Lingering>,
    signalling: Signalling,
    relaying: Option<relay::Relaying>,
    upstream: Option<upstream::Upstream>,
    refused_maps: u64,
    last_refusal: Option<Event>,
    now: Time,
}

impl<P: Plane> Control<P> {
    /// `interface` is where to join when neither the bearer nor the Map's arrival says.
    pub fn new(plane: P, interface: Option<InterfaceName>, limits: Limits) -> Self {
        Self {
            plane,
            table: TableWriter::default(),
            meters: Stock::default(),
            limits,
            interfaces: Interfaces::new(interface),
            bearers: Bearers::default(),
            feeds: Default::default(),
            keys: Default::default(),
            subscriptions: Subscriptions::default(),
            conversations: BTreeMap::new(),
            unwanted: BTreeSet::new(),
            reviews: BTreeSet::new(),
            lingering: VecDeque::new(),
            signalling: Signalling::default(),
            relaying: None,
            upstream: None,
            refused_maps: 0,
            last_refusal: None,
            now: Time::START,
        }
    }

    pub fn table(&self) -> &Arc<Table<P::Sinks>> {
        self.table.table()
    }

    /// Tells the time. Call it before any other input.
    pub fn set_time(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.plane.set_time(self.now);
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn deadline(&self) -> Time {
        let review = self.reviews.first().map(|&(at, _)| at);
        let release = self.lingering.front().map(|leg| leg.release_at);
        let leases = self.relaying.as_ref().map(|relaying| relaying.due);
        let upstream = self.upstream.as_ref().map(|upstream| upstream.due);
        [review, release, leases, upstream].into_iter().flatten().min().unwrap_or(Time::NEVER)
    }

    /// Tells the time and does what has come due, each thing at its own time.
    pub fn advance(&mut self, now: Time) {
        while self.deadline() <= now && self.deadline() != Time::NEVER {
            self.set_time(self.deadline());
            if self.lingering.front().is_some_and(|leg| leg.release_at <= self.now) {
                self.release_oldest();
            } else if self.relaying.as_ref().is_some_and(|relaying| relaying.due <= self.now) {
                self.expire_leases();
            } else if self.upstream.as_ref().is_some_and(|upstream| upstream.due <= self.now) {
                self.review_upstream();
            } else if let Some((_, group)) = self.reviews.pop_first() {
                self.review(&group);
            }
        }
        self.set_time(now);
        self.table.reclaim();
    }

    fn change_route(&mut self, stream: Stream, change: impl FnOnce(&mut Route<P::Sinks>)) {
        let mut route = self.table.get(stream);
        change(&mut route);
        let repeated = self.derive_repeats(stream, &mut route);
        self.table.set(stream, route.clone());
        self.plane.routed(stream, &route);
        if let Some((channels, near)) = repeated {
            self.join_for_repeats(stream, channels, near);
        }
    }
}
