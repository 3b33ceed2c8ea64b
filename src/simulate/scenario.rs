//! The scenario file. The fields are its keys, and times are in seconds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::config::file::{deserialize, read_text};
use crate::config::{ConfigError, SipTransport};
use crate::model::typed;
use crate::srtp::{Key, parse_keys_file};
use crate::wire::signalling::{Area, Mode, Uri};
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
    #[serde(default)]
    pub sip: Sip,
    #[serde(default, rename = "user")]
    pub users: Vec<User>,
    #[serde(default, rename = "step")]
    pub steps: Vec<Step>,
    /// [`load`](Self::load) reads it into `keys`.
    pub keys_file: Option<PathBuf>,
    /// An MSCCK protects subchannel control, a MuSiK floor control, and a GMK the RTP.
    #[serde(skip)]
    pub keys: Vec<Key>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sip {
    /// Where reports arrive, on UDP and TCP.
    #[serde(deserialize_with = "typed::required")]
    pub listen: SocketAddr,
    /// The server's public service identity.
    pub psi: Uri,
    /// How announcements are sent.
    pub transport: SipTransport,
}

impl Default for Sip {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 5060).into(),
            psi: "sip:mbms@example.org".parse().expect("it is a URI"),
            transport: SipTransport::Auto,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// The MC service ID.
    pub id: Uri,
    /// The identity that is bound to it; by default the same.
    pub public_identity: Option<Uri>,
    /// Where the device, or a proxy in front of it, takes SIP.
    #[serde(deserialize_with = "typed::required")]
    pub address: SocketAddr,
    pub groups: Vec<Membership>,
}

impl User {
    pub fn public_identity(&self) -> &Uri {
        self.public_identity.as_ref().unwrap_or(&self.id)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Membership {
    pub id: GroupId,
    /// Where the user's own copy goes, with the other flows above it as in a bearer's `pool`.
    #[serde(default, deserialize_with = "typed::optional")]
    pub unicast: Option<SocketAddr>,
}

/// Something that is done to a bearer.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    #[serde(deserialize_with = "seconds")]
    pub at: Duration,
    pub action: Action,
    pub bearer: BearerId,
    /// The only user to tell; by default all.
    pub user: Option<Uri>,
    /// The service areas from now on.
    pub areas: Option<Vec<Area>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Announces the bearer, or updates its announcement.
    Announce,
    Cancel,
    /// Loses all that is sent on the bearer, and tells nobody.
    Cut,
    Restore,
}

/// Header compression in U-mode.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Compression {
    /// Above 15 the CIDs are large.
    pub max_cid: u16,
    /// Between the IR packets of a flow.
    #[serde(default = "millis::<1000>", deserialize_with = "seconds")]
    pub refresh: Duration,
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
    /// How long everything takes to cross it.
    #[serde(default, deserialize_with = "seconds")]
    pub delay: Duration,
    /// Whether it is announced and in use from the start, or only after a step.
    #[serde(default = "yes")]
    pub announced: bool,
    #[serde(default = "everywhere")]
    pub areas: Vec<Area>,
    /// On 5G, whether devices join the session.
    #[serde(default)]
    pub mode: Mode,
    pub rohc: Option<Compression>,
    /// A UDP address that gets its IP packets or ROHC frames, in place of the interface.
    #[serde(default, deserialize_with = "typed::optional")]
    pub tunnel: Option<SocketAddr>,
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
    /// It is carried on all of them at once.
    #[serde(rename = "bearer", deserialize_with = "one_or_more")]
    pub bearers: Vec<BearerId>,
    /// The URI by which reports name its call; by default its ID.
    pub call: Option<Uri>,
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

impl Group {
    pub fn call(&self) -> &str {
        self.call.as_ref().map_or(self.id.as_str(), Uri::as_str)
    }
}

impl Scenario {
    pub fn built_in() -> Result<Self, ConfigError> {
        Self::parse(include_str!("default.toml"))
    }

    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut scenario = Self::parse(&read_text(path)?).map_err(|error| error.in_file(path))?;
        if let Some(name) = &scenario.keys_file {
            let path = path.parent().unwrap_or(path).join(name);
            scenario.keys = parse_keys_file(&read_text(&path)?).map_err(|error| {
                ConfigError { reason: error.to_string(), ..ConfigError::default() }.in_file(&path)
            })?;
        }
        Ok(scenario)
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

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<BearerId>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "give a bearer's ID in quoted hex, or a list of them")]
    enum Ids {
        One(BearerId),
        More(Vec<BearerId>),
    }
    Ok(match Ids::deserialize(deserializer)? {
        Ids::One(id) => vec![id],
        Ids::More(ids) => ids,
    })
}

fn yes() -> bool {
    true
}

fn everywhere() -> Vec<Area> {
    vec![Area::EVERYWHERE]
}

fn lte() -> System {
    System::Lte
}

fn mcptt() -> Service {
    Service::Mcptt
}
