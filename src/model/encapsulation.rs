//! How a bearer arrives if not as plain UDP.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::rohc::{MAX_LARGE_CID, MAX_SMALL_CID};

/// The size of the context IDs on a bearer with ROHC. The frames do not tell it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Rohc {
    /// A `max-cid` of up to 15.
    Small,
    /// A `max-cid` above 15.
    Large,
}

impl Rohc {
    pub(crate) fn max_cid(self) -> u16 {
        match self {
            Self::Small => MAX_SMALL_CID,
            Self::Large => MAX_LARGE_CID,
        }
    }
}

/// What to read for an interface, besides or in place of its UDP datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encapsulation {
    /// Without one, frames of ROHC's EtherType on the interface.
    pub input: Option<SocketAddr>,
    /// Without one, only whole IP packets.
    pub max_cid: Option<u16>,
}
