//! What a usage-info body says (TS 24.379 F.2, TS 24.282 D.8).

use serde::{Deserialize, Serialize};

use super::Uri;
use crate::wire::hex::{self, Hex};
use crate::wire::{BearerId, GroupId, System};

/// One `<announcement>`. An MBMS body has only the LTE half; an MBS body has either or both.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Element {
    pub mbs: Option<Bearer>,
    pub lte: Option<Bearer>,
}

/// An MBMS bearer or an MBS session, as announced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    pub id: BearerId,
    /// `None` cancels the bearer.
    pub areas: Option<Vec<Area>>,
    /// The SDP line of the general purpose subchannel, from 1. A media-only bearer has none.
    pub gpms_line: Option<u32>,
    /// An EARFCN or NR-ARFCN, for the modem.
    pub frequency: Option<u64>,
    pub rohc: Option<Rohc>,
    pub technology: Technology,
}

impl Bearer {
    /// A cancellation, until areas are added.
    pub fn new(id: BearerId, technology: Technology) -> Self {
        Self { id, areas: None, gpms_line: None, frequency: None, rohc: None, technology }
    }

    pub fn system(&self) -> System {
        match self.technology {
            Technology::Lte(_) => System::Lte,
            Technology::FiveG(_) => System::FiveG,
        }
    }

    /// The TMGIs that the bearer has in other networks.
    pub fn aliases(&self) -> &[BearerId] {
        match &self.technology {
            Technology::Lte(lte) => &lte.alternatives,
            Technology::FiveG(_) => &[],
        }
    }

    /// Whether the server wants to hear of a coming suspension or deletion. Silence means yes.
    pub fn reports_warnings(&self) -> bool {
        match &self.technology {
            Technology::Lte(lte) => lte.report_suspension != Some(false),
            Technology::FiveG(mbs) => mbs.report_deletion != Some(false),
        }
    }

    /// Whether the server wants join notifications. For multicast, silence means yes.
    pub fn reports_joins(&self) -> bool {
        matches!(&self.technology, Technology::FiveG(mbs)
            if mbs.mode == Mode::Multicast && mbs.report_join != Some(false))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Technology {
    Lte(LteBearer),
    FiveG(MbsSession),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LteBearer {
    /// Only an MBS body can carry these.
    pub alternatives: Vec<BearerId>,
    pub qci: Option<u8>,
    pub report_suspension: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MbsSession {
    pub mode: Mode,
    /// A URI in the procedures and an integer in the schema.
    pub group: Option<GroupId>,
    pub report_join: Option<bool>,
    pub report_deletion: Option<bool>,
    /// Frequency selection areas, for the modem, like the fields below.
    pub selection_areas: Vec<Area>,
    pub plmns: Vec<String>,
    pub dnn: Option<String>,
    pub snssai: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Broadcast,
    Multicast,
}

/// The bearer's packets are compressed (RFC 5795).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rohc {
    pub max_cid: u16,
}

impl Rohc {
    pub(super) const LARGEST_SMALL_CID: u16 = 15;
}

/// A service area. In JSON it is a number, or hex if it is not two octets long.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "AreaText", into = "AreaText")]
pub enum Area {
    /// An MBMS service area identity, or an MBS area of two octets.
    Number(u16),
    /// An MBS area of another length.
    Opaque(Box<[u8]>),
}

impl Area {
    /// On LTE, the whole network (TS 23.003 15.3).
    pub const EVERYWHERE: Self = Self::Number(0);

    pub(super) fn from_octets(octets: &[u8]) -> Option<Self> {
        match *octets {
            [high, low] => Some(Self::Number(u16::from_be_bytes([high, low]))),
            _ => (1..=64).contains(&octets.len()).then(|| Self::Opaque(octets.into())),
        }
    }

    pub(super) fn to_hex(&self) -> String {
        match self {
            Self::Number(number) => format!("{number:04X}"),
            Self::Opaque(octets) => Hex(octets).to_string().to_uppercase(),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "a service area: a number from 0 to 65535, or a string of hex")]
enum AreaText {
    Number(u16),
    Hex(String),
}

impl TryFrom<AreaText> for Area {
    type Error = &'static str;

    fn try_from(text: AreaText) -> Result<Self, Self::Error> {
        match text {
            AreaText::Number(number) => Ok(Self::Number(number)),
            AreaText::Hex(text) => hex::decode(&text)
                .and_then(|octets| Self::from_octets(&octets))
                .ok_or("write the service area as a number, or as 1 to 64 octets of hex"),
        }
    }
}

impl From<Area> for AreaText {
    fn from(area: Area) -> Self {
        match area {
            Area::Number(number) => Self::Number(number),
            Area::Opaque(octets) => Self::Hex(Hex(&octets).to_string()),
        }
    }
}

/// One statement by a client, and as much as the schemas allow in one body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Status {
    Listening(Listening),
    /// `suspending` on LTE and `deleting` on 5G, or their withdrawal.
    Warning {
        raised: bool,
        bearer: BearerId,
        /// Bearers on the same multicast channel. Written on LTE only.
        others: Vec<BearerId>,
    },
    /// `ue-session-join` or `ue-session-leave`. 5G only.
    Join {
        joined: bool,
        bearer: BearerId,
        call: Option<Uri>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Listening {
    pub listening: bool,
    /// `None` is the general purpose subchannel.
    pub call: Option<Uri>,
    /// At least one.
    pub bearers: Vec<BearerId>,
    /// 0 to 5. Written on LTE only.
    pub quality: Option<u8>,
}

impl Status {
    /// The first bearer that it is about.
    pub fn bearer(&self) -> &BearerId {
        match self {
            Self::Listening(listening) => &listening.bearers[0],
            Self::Warning { bearer, .. } | Self::Join { bearer, .. } => bearer,
        }
    }

    /// The call that it is about, if not the bearer as a whole.
    pub fn call(&self) -> Option<&Uri> {
        match self {
            Self::Listening(Listening { call, .. }) | Self::Join { call, .. } => call.as_ref(),
            Self::Warning { .. } => None,
        }
    }

    /// The status as the specification words it.
    pub fn word(&self, system: System) -> &'static str {
        match (self, system) {
            (Self::Listening(Listening { listening: true, .. }), _) => "listening",
            (Self::Listening(_), _) => "not-listening",
            (Self::Warning { raised: true, .. }, System::Lte) => "suspending",
            (Self::Warning { .. }, System::Lte) => "not-suspending",
            (Self::Warning { raised: true, .. }, System::FiveG) => "deleting",
            (Self::Warning { .. }, System::FiveG) => "not-deleting",
            (Self::Join { joined: true, .. }, _) => "ue-session-join",
            (Self::Join { .. }, _) => "ue-session-leave",
        }
    }
}

/// The groups that a downloaded MuSiK is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
pub struct KeyScope {
    /// The key is for `groups`. Otherwise it is the default, and `groups` lose their own.
    pub explicit: bool,
    /// As the download lists them.
    pub groups: Vec<GroupId>,
}
