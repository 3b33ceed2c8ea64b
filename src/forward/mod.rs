//! What happens to one packet: look it up, classify it, account for it, hand it on.
//!
//! Nothing here owns a socket, thread or clock, and nothing on the path of a packet locks or
//! allocates. Every association is valid for an interval of arrival times, so the fate of a packet
//! does not depend on how soon a worker gets to it.

mod batch;
mod counters;
mod deliver;
mod forwarder;
mod hold;
mod inbox;
mod keys;
mod merge;
mod meter;
mod policy;
mod protected;
mod reorder;
mod repeat;
mod route;
mod rtcp;
mod stock;
mod table;
mod time;

use std::net::{IpAddr, SocketAddr};

pub use batch::Batch;
pub use counters::{Counter, Counters, DropReason, PacketKind, Totals};
pub use forwarder::{Forwarder, Output};
pub use inbox::{Inbox, Notice, Subject};
pub use merge::{Concern, Merge};
pub use meter::{Meter, MeterSlot, Reading, Tick};
pub use policy::Policy;
pub use route::{
    Audience, Binding, Call, Filter, Flow, InterfaceId, Leg, Mapping, Role, Route, Stream,
};
pub use stock::Stock;
pub use table::{Table, TableWriter};
pub use time::Time;

pub use self::repeat::{RELAY_SOURCE_PORT, Repeat};

/// Where and when a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub at: Time,
    pub stream: Stream,
    pub source: IpAddr,
    pub source_port: u16,
    /// `None` for an interface that nothing is configured on, and in a capture.
    pub interface: Option<InterfaceId>,
}

impl Arrival {
    /// An arrival in a capture, where there are no interfaces.
    pub fn captured(at: Time, source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            at,
            stream: destination.into(),
            source: source.ip(),
            source_port: source.port(),
            interface: None,
        }
    }
}
