//! The binary and the library on real sockets: on loopback, and as root in namespaces.

#[path = "../support/air.rs"]
mod air;
mod harness;

mod api;
mod associations;
mod check;
mod commands;
mod delivery;
mod kernel;
mod library;
mod limits;
mod links;
mod memberships;
mod odd_packets;
mod overload;
mod receiving;
mod recording;
mod relaying;
mod reload;
mod replay;
mod sinks;
