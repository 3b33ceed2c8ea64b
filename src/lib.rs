//! A gateway from LTE MBMS and 5G MBS multicast to Mission Critical conversations.
//!
//! A [`Gateway`] learns which multicast subchannel carries which group, and hands each
//! conversation's RTP and floor control to that group's [`Sink`]s.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use mbsrelay::{Bearer, Config, Gateway, Group};
//!
//! let mut config = Config::default();
//! config.receive.interface = Some("wwan0".parse()?);
//! config.bearers.push(Bearer::new("a1b2c300f110".parse()?, Some("239.77.0.1:46100".parse()?)));
//! let gateway = Gateway::start(config)?;
//!
//! let (sink, mut packets) = gateway.channel(256)?;
//! gateway.subscribe(Group::new("sip:engine-7@example.org".parse()?, [sink]))?;
//! while let Ok(packet) = packets.recv_timeout(Duration::from_secs(60)) {
//!     println!("{} octets of {:?} for {}", packet.data.len(), packet.flow, packet.group);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(not(feature = "internals"))]
mod capture;
#[cfg(not(feature = "internals"))]
mod control;
#[cfg(not(feature = "internals"))]
mod forward;
#[cfg(not(feature = "internals"))]
mod gateway;
#[cfg(not(feature = "internals"))]
mod net;
#[cfg(not(feature = "internals"))]
mod record;
#[cfg(not(feature = "internals"))]
mod rohc;
#[cfg(not(feature = "internals"))]
mod simulate;
#[cfg(not(feature = "internals"))]
mod sip;
#[cfg(not(feature = "internals"))]
mod srtp;
#[cfg(not(feature = "internals"))]
mod wire;

mod cli;
mod config;
mod http;
mod outside;

/// Opens the private modules to this repository's tests and benchmarks.
macro_rules! internal_modules {
    ($($name:ident),*) => {$(
        #[cfg(feature = "internals")]
        #[doc(hidden)]
        #[allow(missing_docs)]
        pub mod $name;
    )*};
}

internal_modules!(capture, control, forward, gateway, net, record, rohc, simulate, sip, srtp, wire);

#[doc(hidden)]
pub use cli::main;
pub use config::{Activation, AskWhen, Relay, Upstream};
pub use config::{Config, ConfigError, Http, PathChoice, Radio, Receive, Signalling, SipTransport};
pub use control::signalling::{Impairment, RadioBearer, RadioUpdate, Reception};
pub use control::{
    Announced, Bearer, BearerStatus, Conversation, ConversationStatus, EndReason, Event, Group,
    GroupStatus, InterfaceName, KeyMaterial, LegPackets, LegStatus, Limits, Origin, Packets, Path,
    Refusal, RefusalKind, Rejection, Report, Reported, Rohc, Sink, SinkAddress, State, Talker,
};
pub use control::{Lease, LeaseRequest, UpstreamState, WantedBearer};
pub use forward::Flow;
pub use gateway::{EventError, Events, Gateway, Handle, Received, Reloaded, StartError};
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use http::openapi;
pub use net::{Packet, PacketReceiver, RecvError};
pub use record::Recording;
pub use srtp::{Key, KeyError, KeyId, Mki};
pub use wire::amr::Codec;
pub use wire::signalling::{Area, KeyScope, Mikey};
pub use wire::{BearerId, GroupId, IdError, Service, System};
