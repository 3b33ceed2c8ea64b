//! SIP MESSAGE over UDP and TCP, for the gateway and for the simulated server.
//!
//! [`Endpoint::bind`] listens on one address for both transports and gives each MESSAGE from a
//! configured peer to a handler, whose [`Answer`] is the response. [`Endpoint::send`] sends one
//! and returns its final status. Both need a tokio runtime; a current-thread one will do.
//!
//! No name is ever resolved: requests go to the address that the caller gives, and responses to
//! the host that the request came from. They leave from the address that was asked.
//!
//! | Request | Response |
//! |---|---|
//! | From another host than the peers | 403 |
//! | Short body; body without `Content-Length` on TCP; missing `Call-ID` and the like | 400 |
//! | Over 256 KiB | 413, or 513 for the headers; a TCP connection is then closed |
//! | OPTIONS; CANCEL; ACK | 200; 481; none |
//! | Another method | 405, or 501 if unknown |
//! | With `Require` | 420 |
//! | Past [`Settings::max_transactions`] | 503 |
//! | Not answered by the handler within 60 T1 | 504 |

mod client;
mod digest;
mod endpoint;
mod parameters;
mod response;
mod server;
mod transactions;
mod transport;
mod via;

pub use client::Route;
pub use digest::Credentials;
pub use endpoint::{Endpoint, Settings};
pub use response::Answer;
pub use server::Request;
