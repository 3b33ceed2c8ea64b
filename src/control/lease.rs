//! What a remote device asks of a relay, and what it is granted.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::model::Refusal;
use crate::wire::BearerId;
use crate::wire::signalling::Area;

const MAX_NAME: usize = 64;
pub(super) const MAX_AREAS: usize = 256;

/// A remote device's request for a bearer: the body of `POST /v1/relay`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LeaseRequest {
    /// Its TMGI or MBS session ID.
    pub bearer: BearerId,
    /// Tells the device from the others that ask.
    pub client: String,
    /// Where the bearer is on the air.
    #[serde(default)]
    pub service_areas: Vec<Area>,
    /// From 1, the highest, to 8.
    pub priority: Option<u8>,
    /// By default, and at most, the relay's longest lease.
    pub seconds: Option<u32>,
}

impl LeaseRequest {
    /// A request for the longest lease, with no priority.
    pub fn new(bearer: BearerId, client: impl Into<String>) -> Self {
        let (client, service_areas) = (client.into(), Vec::new());
        Self { bearer, client, service_areas, priority: None, seconds: None }
    }

    pub(crate) fn validate_client(key: &str, name: &str) -> Result<(), Refusal> {
        let is_valid = (1..=MAX_NAME).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:@".contains(&byte));
        let reason = format!("give 1 to {MAX_NAME} letters, digits and marks out of - . _ : @");
        is_valid.then_some(()).ok_or_else(|| Refusal::invalid(key, reason))
    }

    pub(crate) fn validate_priority(key: &str, priority: Option<u8>) -> Result<(), Refusal> {
        match priority {
            None | Some(1..=8) => Ok(()),
            _ => Err(Refusal::invalid(key, "give a priority from 1, the highest, to 8")),
        }
    }

    pub(super) fn validate(&self) -> Result<(), Refusal> {
        Self::validate_client("client", &self.client)?;
        Self::validate_priority("priority", self.priority)?;
        if self.service_areas.len() > MAX_AREAS {
            return Err(Refusal::invalid("service_areas", format!("give at most {MAX_AREAS}")));
        } else if self.seconds == Some(0) {
            return Err(Refusal::invalid("seconds", "give at least 1"));
        }
        Ok(())
    }
}

/// One device's hold on a bearer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Lease {
    /// As the first device to ask for it spelt it.
    pub bearer: BearerId,
    /// Who holds it.
    pub client: String,
    /// As it was asked for.
    pub priority: Option<u8>,
    /// The time left in which to renew it.
    pub lease_seconds: f64,
    /// Whether the relay knows the bearer, receives it well and is in one of the areas asked for.
    pub receiving: bool,
    /// Where the bearer's Maps are repeated.
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>, examples("239.77.1.10:46000")))]
    pub general_purpose: Option<SocketAddr>,
    /// How the bearer's datagrams are marked.
    pub dscp: u8,
}
