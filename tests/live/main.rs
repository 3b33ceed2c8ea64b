//! The binary and the library on real sockets: on loopback, and as root in namespaces.

#[path = "../support/air.rs"]
mod air;
mod harness;

mod associations;
mod delivery;
mod receiving;
