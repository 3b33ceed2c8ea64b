//! Keeps what is outside the process from stopping it: a disk that hangs, an address or a folder
//! that is missing, clients that connect and say nothing.

mod folder;
pub(crate) mod http_client;
mod listen;
mod patience;
mod places;
mod waits;

pub use folder::{FileId, LockedFolder, is_worth_waiting};
pub use listen::{Absent, bind, is_assigned, listen_tcp};
pub use patience::Patience;
pub use places::{Activity, Place, Places};
pub use waits::Waits;
