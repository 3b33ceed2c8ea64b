//! The scenario file. The fields are its keys, and times are in seconds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::config::ConfigError;
use crate::config::file::{deserialize, read_text};
use crate::control::spec::typed;
use crate::wire::{BearerId, GroupId, Service, System};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// Chooses SSRCs, sequence numbers and losses.
    #[serde(default)]
    pub seed: u64,
    /// When every call is released. Only Unmaps come later.
    #[serde(default = "millis::<30_000>", deserialize_with = "seconds")]
    pub seconds: Duration,
    /// How many groups to run: the first so many tables, or all of them and then numbered copies.
    #[serde(rename = "groups")]
    pub group_count: Option<usize>,
    #[serde(default)]
    pub timers: Timers,
    #[serde(rename = "bearer")]
    pub bearers: Vec<Bearer>,
    #[serde(rename = "group")]
    pub groups: Vec<Group>,
}

/// The timers of TS 24.380 clause 11, used for all three services.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timers {
    /// The silence that ends a conversation.
    #[serde(deserialize_with = "seconds")]
    pub t15: Duration,
    /// Between Maps.
    #[serde(deserialize_with = "seconds")]
    pub t16: Duration,
    /// Between Unmaps.
    #[serde(deserialize_with = "seconds")]
    pub t17: Duration,
    /// How many Unmaps are sent.
    pub c17: usize,
    /// From a first Map to the floor being granted, in which receivers join.
    #[serde(deserialize_with = "seconds")]
    pub setup: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        let [t15, t16, t17, setup] = [30_000, 500, 200, 300].map(Duration::from_millis);
        Self { t15, t16, t17, c17: 3, setup }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bearer {
    pub id: BearerId,
    #[serde(default = "lte")]
    pub system: System,
    #[serde(deserialize_with = "typed::required")]
    pub general_purpose: SocketAddr,
    /// The first subchannel; the others have the addresses that follow. Floor control, audio and
    /// FEC are 2, 4 and 6 ports above this one.
    #[serde(deserialize_with = "typed::required")]
    pub pool: SocketAddr,
    /// The size of the pool; by default a subchannel for each group.
    pub subchannels: Option<usize>,
    /// On 5G, how many MCPTT groups put their voice and floor control on one port.
    #[serde(default = "count::<1>")]
    pub groups_per_port: usize,
    /// The server's address. On an interface it must be one of the host's.
    #[serde(default, deserialize_with = "typed::optional")]
    pub source: Option<IpAddr>,
    /// The fraction of datagrams, of any kind, that are lost on the air.
    #[serde(default)]
    pub loss: f64,
}

impl Bearer {
    /// The sender that a capture shows: `source`, or else an address for documentation.
    pub fn captured_source(&self) -> SocketAddr {
        let example = match self.pool {
            SocketAddr::V4(_) => Ipv4Addr::new(192, 0, 2, 10).into(),
            SocketAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x10).into(),
        };
        SocketAddr::new(self.source.unwrap_or(example), 49_152)
    }
}

/// A group has `turns` turns of `talk` with a `pause` between them, then a `rest`, and so on.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub id: GroupId,
    pub bearer: BearerId,
    #[serde(default = "mcptt")]
    pub service: Service,
    /// Who takes the turns. Without any, the talker's identity is withheld.
    #[serde(default)]
    pub talkers: Arc<[String]>,
    #[serde(default, deserialize_with = "seconds")]
    pub start: Duration,
    #[serde(default = "millis::<2000>", deserialize_with = "seconds")]
    pub talk: Duration,
    #[serde(default = "millis::<500>", deserialize_with = "seconds")]
    pub pause: Duration,
    #[serde(default = "count::<4>")]
    pub turns: usize,
    #[serde(default = "millis::<5000>", deserialize_with = "seconds")]
    pub rest: Duration,
    #[serde(default)]
    pub emergency: bool,
}

impl Scenario {
    pub fn built_in() -> Result<Self, ConfigError> {
        Self::parse(include_str!("default.toml"))
    }

    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&read_text(path)?).map_err(|error| error.in_file(path))
    }

    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let scenario: Self = deserialize(text)?;
        scenario.plan().map_err(|refusal| ConfigError::refused(text, refusal))?;
        Ok(scenario)
    }
}

/// A time as a scenario or a flag gives it.
pub fn duration(seconds: f64) -> Result<Duration, &'static str> {
    (0.0..=86_400.0)
        .contains(&seconds)
        .then(|| Duration::from_micros((seconds * 1e6).round() as u64))
        .ok_or("give a number of seconds from 0 to 86400")
}

fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration(f64::deserialize(deserializer).unwrap_or(f64::NAN)).map_err(D::Error::custom)
}

fn millis<const N: u64>() -> Duration {
    Duration::from_millis(N)
}

fn count<const N: usize>() -> usize {
    N
}

fn lte() -> System {
    System::Lte
}

fn mcptt() -> Service {
    Service::Mcptt
}
