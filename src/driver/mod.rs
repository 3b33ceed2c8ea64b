//! Drives [`Control`](crate::control::Control) with real sockets, threads and a clock.

pub mod activation;
mod bearers;
pub mod changes;
pub mod control_loop;
mod events;
mod fast_path;
mod handle;
pub mod host_loop;
mod io;
mod log_limit;
mod machine;
pub mod modem;
mod program;
pub mod relay;
pub mod reload;
mod running_file;
pub mod signalling;
pub mod sip_agent;
mod snapshot;
mod state;
pub mod summary;
pub mod upkeep;
mod user_documents;

pub use events::{EventError, Events};
pub(crate) use fast_path::FastPath;
pub use handle::Handle;
pub(crate) use handle::Shared;
pub(crate) use io::Io;
pub(crate) use machine::Machine;
pub use reload::Reloaded;
pub(crate) use running_file::RunningFile;
pub use signalling::Received;
pub(crate) use snapshot::Snapshot;
pub(crate) use state::StateFolder;
pub(crate) use summary::{Selection, Summary};
