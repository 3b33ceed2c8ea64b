//! The `[relay]` and `[upstream]` tables.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{Config, read_token};
use crate::control::{LeaseRequest, RelaySettings, UpstreamSettings};
use crate::model::typed;
use crate::model::{InterfaceName, Refusal};

const MAX_DSCP: u8 = 63;
/// EF, CS5, AF41, AF31, AF21, AF11, best effort and CS1 (RFC 4594).
const PRIORITY_DSCP: [u8; 8] = [46, 40, 34, 26, 18, 10, 0, 8];
/// Voice is EF, video AF41, signalling CS5 and data AF21 (TS 23.203 table 6.1.7).
const QCI_DSCP: [(u8, u8); 8] =
    [(1, 46), (65, 46), (66, 46), (2, 34), (67, 34), (5, 40), (69, 40), (70, 18)];

/// The `[relay]` table: this gateway repeats bearers for remote devices.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Relay {
    /// Where the remote devices are. No bearer may arrive on it.
    pub interface: InterfaceName,
    /// Where they ask. Only the relay's routes are served there.
    #[serde(default, deserialize_with = "typed::optional")]
    pub listen: Option<SocketAddr>,
    /// The bearer token that their requests must carry.
    pub token: Option<String>,
    /// A file that holds the token.
    pub token_file: Option<PathBuf>,
    /// By default 30.
    pub max_lease_seconds: Option<u16>,
    /// The TTL or hop limit of what is repeated; by default 1.
    pub ttl: Option<u8>,
    /// The DSCP for each of the priorities 1 to 8.
    pub priority_dscp: Option<[u8; 8]>,
    /// The DSCP by QCI, for a bearer whose leases give no priority. It adds to the usual ones.
    #[serde(default)]
    pub qci_dscp: BTreeMap<String, u8>,
}

/// The `[upstream]` table: this gateway asks a relay for bearers.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Upstream {
    /// The relay's `listen`.
    #[serde(deserialize_with = "typed::required")]
    pub relay: SocketAddr,
    /// Where its copies arrive. No bearer may arrive on it.
    pub interface: InterfaceName,
    /// The relay's token.
    pub token: Option<String>,
    /// A file that holds the token.
    pub token_file: Option<PathBuf>,
    /// The device's name in its leases; by default one made up at each start.
    pub client: Option<String>,
    /// From 1, the highest, to 8. Without it the relay goes by the bearer's QCI.
    pub priority: Option<u8>,
    /// When to ask.
    #[serde(default, deserialize_with = "typed::word")]
    pub when: AskWhen,
    /// How long the device's own reception must be good before it lets go; by default 5.
    pub hold_seconds: Option<u16>,
}

/// The values of `when` in [`Upstream`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AskWhen {
    /// While the device's own reception of a bearer is bad.
    #[default]
    Bad,
    /// For every bearer, all the time.
    Always,
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relay").field("interface", &self.interface).finish_non_exhaustive()
    }
}

impl fmt::Debug for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upstream").field("relay", &self.relay).finish_non_exhaustive()
    }
}

impl Relay {
    /// A relay whose leases are taken through the library or the main API.
    pub fn new(interface: InterfaceName) -> Self {
        Self {
            interface,
            listen: None,
            token: None,
            token_file: None,
            max_lease_seconds: None,
            ttl: None,
            priority_dscp: None,
            qci_dscp: BTreeMap::new(),
        }
    }

    pub(crate) fn read_token(&self) -> Result<Option<String>, Refusal> {
        read_token("relay", &self.token, &self.token_file)
    }

    pub(super) fn settings(&self, config: &Config) -> Result<RelaySettings, Refusal> {
        check_apart("relay.interface", self.interface, config)?;
        let is_exposed = self.listen.is_some_and(|at| !at.ip().to_canonical().is_loopback());
        if self.read_token()?.is_none() && is_exposed {
            let reason = "anyone could ask for bearers; set `token` or `token_file`";
            return Err(Refusal::invalid("relay.listen", reason));
        }
        let seconds = self.max_lease_seconds.unwrap_or(30);
        if !(1..=3600).contains(&seconds) {
            return Err(Refusal::invalid("relay.max_lease_seconds", "give a value from 1 to 3600"));
        } else if self.ttl == Some(0) {
            return Err(Refusal::invalid("relay.ttl", "give a value from 1 to 255"));
        }
        let priority_dscp = self.priority_dscp.unwrap_or(PRIORITY_DSCP);
        if priority_dscp.iter().any(|&dscp| dscp > MAX_DSCP) {
            return Err(Refusal::invalid("relay.priority_dscp", "give values from 0 to 63"));
        }
        let mut qci_dscp = BTreeMap::from(QCI_DSCP);
        for (qci, &dscp) in &self.qci_dscp {
            let Some(qci) = qci.parse().ok().filter(|_| dscp <= MAX_DSCP) else {
                let reason = "write QCIs from 0 to 255 with DSCPs from 0 to 63, as in { 65 = 46 }";
                return Err(Refusal::invalid("relay.qci_dscp", reason));
            };
            qci_dscp.insert(qci, dscp);
        }
        Ok(RelaySettings {
            interface: self.interface,
            longest_lease: Duration::from_secs(seconds.into()),
            ttl: self.ttl.unwrap_or(1),
            priority_dscp,
            qci_dscp,
        })
    }
}

impl Upstream {
    /// Asks `relay` while reception is bad.
    pub fn new(relay: SocketAddr, interface: InterfaceName) -> Self {
        Self {
            relay,
            interface,
            token: None,
            token_file: None,
            client: None,
            priority: None,
            when: AskWhen::Bad,
            hold_seconds: None,
        }
    }

    pub(crate) fn read_token(&self) -> Result<Option<String>, Refusal> {
        read_token("upstream", &self.token, &self.token_file)
    }

    pub(super) fn settings(&self, config: &Config) -> Result<UpstreamSettings, Refusal> {
        check_apart("upstream.interface", self.interface, config)?;
        self.read_token()?;
        let host = self.relay.ip();
        if self.relay.port() == 0 || host.is_multicast() || host.is_unspecified() {
            return Err(Refusal::invalid(
                "upstream.relay",
                "give the relay's own address and port",
            ));
        }
        let made_up = || format!("device-{:012x}", RandomState::new().hash_one(()) >> 16);
        let client = self.client.clone().unwrap_or_else(made_up);
        LeaseRequest::validate_client("upstream.client", &client)?;
        LeaseRequest::validate_priority("upstream.priority", self.priority)?;
        Ok(UpstreamSettings {
            interface: self.interface,
            client,
            priority: self.priority,
            always: self.when == AskWhen::Always,
            hold: Duration::from_secs(self.hold_seconds.unwrap_or(5).into()),
        })
    }
}

/// A relay's copy has the address and port of the original, so only the interface tells them apart.
fn check_apart(key: &str, interface: InterfaceName, config: &Config) -> Result<(), Refusal> {
    let Some(usual) = config.receive.interface else {
        return Err(Refusal::invalid(key, "also set `interface` under [receive], to another one"));
    };
    let on_bearers = config.conversations.iter().filter(|leg| leg.bearer.is_some());
    let mut inputs = (config.bearers.iter().filter_map(|bearer| bearer.interface))
        .chain(on_bearers.filter_map(|leg| leg.interface))
        .chain([usual]);
    match inputs.any(|input| input == interface) {
        true => Err(Refusal::invalid(key, "bearers arrive on this interface; name another one")),
        false => Ok(()),
    }
}
