//! A server, its bearers and an oracle, none of which shares code with the gateway.
//!
//! A seed gives a [`Plan`]. A [`Server`] turns that into steps, which a driver plays to a gateway in
//! virtual time or on sockets. The driver notes what comes out, and [`judge`] says what is wrong with it.

#![allow(dead_code, reason = "each driver uses only a part")]

mod announcement;
mod dice;
mod draw;
mod history;
mod judge;
mod packets;
mod plan;
mod server;
mod srtp;

#[allow(unused_imports, reason = "each driver uses only a part")]
pub use self::{announcement::announcements, dice::*, history::*, judge::*, plan::*, server::*};

/// Milliseconds since the schedule began.
pub type Ms = u64;
