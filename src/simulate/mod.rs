//! The server side: a participating function for demos, tests and load.
//!
//! A [`Server`] owns no socket or clock and repeats itself exactly for a given [`Scenario`]. Each
//! group's `talk` makes its packets once, whatever carries them; its `leg` runs the timers of a
//! subchannel; and `air` is where every datagram leaves for a bearer. Only `live` does I/O.

mod air;
mod ledger;
mod leg;
mod live;
mod media;
mod pool;
pub mod scenario;
mod server;
mod talk;
mod validate;

pub use air::{Datagram, Tally};
pub use ledger::{Account, Ledger, Undelivered};
pub use live::{Pacer, Step, Transmitter};
pub use scenario::Scenario;
pub use server::Server;
