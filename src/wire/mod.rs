//! Bytes to typed values and back. Nothing here keeps state.

pub mod amr;
pub mod app;
pub mod fec;
pub mod floor;
pub mod hex;
mod ids;
pub mod ip;
pub mod rtp;
pub mod signalling;
pub mod sip_uri;
pub mod subchannel;
pub mod subchannel_control;
#[cfg(test)]
pub(crate) mod testing;
pub mod text;

pub use ids::{BearerId, GroupId, IdError, Service, Ssrc, System, Tmgi};

/// Why a control message cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a length runs past the end of the message")]
    Truncated,
    #[error("the padding count is invalid")]
    Padding,
    #[error("the {0} field is missing")]
    Missing(&'static str),
    #[error("the {0} field is invalid")]
    Invalid(&'static str),
}
