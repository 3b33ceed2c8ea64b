//! Drives [`Control`](crate::control::Control) with real sockets, threads and a clock.

pub mod activation;
mod changes;
pub mod control_loop;
mod events;
mod fast_path;
mod handle;
mod io;
mod log_limit;
mod machine;
pub mod modem;
mod program;
pub mod relay;
mod reload;
mod signalling;
pub mod sip_agent;
mod state;
mod summary;
pub mod upkeep;

pub use events::{EventError, Events};
pub(crate) use fast_path::FastPath;
pub use handle::Handle;
pub(crate) use handle::{Shared, Snapshot};
pub(crate) use io::Io;
pub(crate) use machine::Machine;
pub use reload::Reloaded;
pub use signalling::Received;
pub(crate) use state::StateFolder;
pub(crate) use summary::{Selection, Summary};
