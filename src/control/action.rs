//! What [`Control`](super::Control) asks its driver to do.

use std::sync::Arc;

use super::Event;
use super::audience::GroupSinks;
use crate::forward::{Policy, Route, SharedConversation};
use crate::model::{Encapsulation, Interface, InterfaceId, InterfaceName, JoinSpec, StreamId};

#[must_use]
pub enum Action {
    /// Give it to the [`Publisher`](super::Publisher).
    Table(TableChange),
    /// Start receiving, on the worker of `near` if there is a choice. Report a failure to
    /// [`Control::handle_join_result`](super::Control::handle_join_result) before the next poll.
    Join { spec: JoinSpec, near: StreamId },
    /// Undoes one `Join`. A second `Join` of the same may come before it.
    Leave(JoinSpec),
    /// Start, change or stop reading an interface's compressed or tunnelled packets.
    SetEncapsulation(Interface, Option<Encapsulation>),
    /// A conversation is about to be forwarded, and counts in this.
    ConversationOpened(Arc<SharedConversation>),
    /// Everything that it tells of is in effect by now.
    Event(Event),
    /// [`Control::take_report`](super::Control::take_report) has something, or the next location
    /// report may be due at another time.
    ReportsDue,
    /// [`Control::poll_lease_command`](super::Control::poll_lease_command) has something.
    LeaseCommandsDue,
    /// [`View::wanted_bearer`](super::View::wanted_bearer) may now answer otherwise.
    WantedBearersChanged,
}

/// A change to what the workers read.
pub enum TableChange {
    /// An empty route removes the stream.
    Route(StreamId, Box<Route<SinkSpec>>),
    Keys(Arc<Policy>),
    /// What arrives on this interface has come through a relay.
    UpstreamInterface(InterfaceId),
}

/// Where a route's packets go, before any socket is opened for it.
#[derive(Clone, Debug, PartialEq)]
pub enum SinkSpec {
    Group(GroupSinks),
    /// The same stream on the relay's interface, for remote devices.
    Relay {
        to: StreamId,
        interface: InterfaceName,
        ttl: u8,
        dscp: u8,
    },
}
