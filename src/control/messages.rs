//! Announcements, reports and key material as users see them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::model::Rejection;
use crate::signalling::{self, Announcement};
use crate::wire::signalling::{
    Announcements, Area, BodyPart, FurtherHeaders, Incoming, KeyScope, Mikey, Outgoing, Technology,
    Uri, location,
};
use crate::wire::{BearerId, GroupId, Service, System};

/// What a server has announced of one bearer for one service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Announced {
    /// Its TMGI or MBS session ID.
    pub bearer: BearerId,
    /// Its TMGIs in other networks.
    pub aliases: Vec<BearerId>,
    /// The service that announced it.
    pub service: Service,
    /// LTE or 5G.
    pub system: System,
    /// Where it is on the air.
    pub areas: Vec<Area>,
    /// The QoS class of an LTE bearer.
    pub qci: Option<u8>,
    /// An EARFCN or NR-ARFCN.
    pub frequency: Option<u64>,
    /// The group that a 5G session is for.
    pub group: Option<GroupId>,
    /// Where its Maps arrive. A media-only bearer has none.
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub general_purpose: Option<SocketAddr>,
    /// The only sender of those Maps.
    #[cfg_attr(feature = "internals", schema(value_type = Option<String>))]
    pub source: Option<IpAddr>,
    /// The ID of the key that protects those Maps, in hex.
    pub key_id: Option<String>,
    /// The highest context ID, if its headers are compressed with ROHC.
    pub rohc_max_cid: Option<u16>,
    /// The server's identity, to which reports are addressed.
    pub psi: Option<String>,
}

impl Announced {
    pub(super) fn of(announcement: &Announcement) -> Self {
        let Announcement { bearer, dialect, psi, gpms, .. } = announcement;
        let gpms = gpms.as_ref();
        let (qci, group) = match &bearer.technology {
            Technology::Lte(lte) => (lte.qci, None),
            Technology::FiveG(mbs) => (None, mbs.group.clone()),
        };
        Self {
            bearer: bearer.id.clone(),
            aliases: bearer.aliases().to_vec(),
            service: dialect.service,
            system: dialect.system,
            areas: announcement.areas().to_vec(),
            qci,
            frequency: bearer.frequency,
            group,
            general_purpose: gpms.map(|gpms| gpms.address),
            source: announcement.source(),
            key_id: gpms.and_then(|gpms| gpms.key_id).map(|id| format!("{id:08x}")),
            rohc_max_cid: bearer.rohc.map(|rohc| rohc.max_cid),
            psi: psi.as_ref().map(Uri::to_string),
        }
    }
}

/// A report to the server, with all that a SIP stack needs to send it as a MESSAGE.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub(super) report: signalling::StatusReport,
    pub(super) public_identity: Option<Uri>,
    pub(super) headers: Arc<FurtherHeaders>,
}

impl Report {
    /// The status in the specification's words, such as `listening` or `ue-session-join`.
    pub fn status(&self) -> &'static str {
        self.report.status.word(self.report.dialect.system)
    }

    /// The bearer that it is about.
    pub fn bearer(&self) -> &BearerId {
        self.report.status.bearer()
    }

    /// The call that it is about, if not the bearer as a whole.
    pub fn call(&self) -> Option<&str> {
        self.report.status.call().map(Uri::as_str)
    }

    /// The Request-URI. It is unknown if the announcement came as a body alone.
    pub fn psi(&self) -> Option<&str> {
        self.report.psi.as_ref().map(Uri::as_str)
    }

    /// The headers to add, `Content-Type` among them, and the body.
    pub fn content(&self) -> (Vec<(&'static str, String)>, String) {
        let body = self.report.body();
        let mut headers = body.report_headers(self.public_identity.as_ref());
        headers.extend(self.headers.iter());
        headers.push(("Content-Type", body.content_type));
        (headers, String::from_utf8_lossy(&body.bytes).into_owned())
    }

    pub(crate) fn request(&self) -> Option<Outgoing> {
        Some(self.report.request(self.public_identity.as_ref()?)?.with(&self.headers))
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Shown<'a> {
            status: &'a str,
            bearer: &'a BearerId,
            call: Option<&'a str>,
            service: Service,
            system: System,
            psi: Option<&'a str>,
            headers: BTreeMap<&'a str, String>,
            body: String,
        }
        let (headers, body) = self.content();
        let shown = Shown {
            status: self.status(),
            bearer: self.bearer(),
            call: self.call(),
            service: self.report.dialect.service,
            system: self.report.dialect.system,
            psi: self.psi(),
            headers: headers.into_iter().collect(),
            body,
        };
        shown.serialize(serializer)
    }
}

/// The MIKEY data or encrypted XML of a message, for the MC client to open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct KeyMaterial {
    /// Set if the server is waiting for the answer; see
    /// [`Handle::answer_key_download`](crate::Handle::answer_key_download).
    pub id: Option<u64>,
    /// The server's identity, which must be the MIKEY sender's.
    pub psi: Option<String>,
    /// The groups of a MuSiK download. Empty for the key of a general purpose subchannel.
    pub scopes: Vec<KeyScope>,
    /// Unchanged.
    pub keys: Vec<Mikey>,
    /// The message's other parts if its XML is encrypted, in whole or in part. Groups that are
    /// encrypted are missing from `scopes`.
    pub encrypted_body: Vec<BodyPart>,
}

/// A message, split into what is for the gateway and what is for the MC client.
#[derive(Default)]
pub(crate) struct Parts {
    pub announcements: Option<Announcements>,
    pub keys: Option<KeyMaterial>,
    pub is_key_download: bool,
    /// Only if the message is about nothing else.
    pub location: Option<location::Message>,
}

impl TryFrom<Incoming> for Parts {
    type Error = Rejection;

    fn try_from(incoming: Incoming) -> Result<Self, Rejection> {
        let material = |psi: &Option<Uri>, scopes, keys, encrypted_body| KeyMaterial {
            id: None,
            psi: psi.as_ref().map(Uri::to_string),
            scopes,
            keys,
            encrypted_body,
        };
        let for_client = |keys| Self { keys: Some(keys), is_key_download: true, ..Self::default() };
        match incoming {
            Incoming::Announcements(message) => {
                let (scopes, keys) = (message.key_scopes.clone(), message.keys.clone());
                let is_key_download = !scopes.is_empty();
                let body = message.encrypted_body.clone();
                let keys = (is_key_download || !keys.is_empty() || !body.is_empty())
                    .then(|| material(&message.parties.sender, scopes, keys, body));
                Ok(Self { announcements: Some(message), keys, is_key_download, location: None })
            }
            Incoming::KeyDownload(it) => {
                Ok(for_client(material(&it.parties.sender, it.scopes, it.keys, it.encrypted_body)))
            }
            Incoming::Encrypted(it) => {
                Ok(for_client(material(&it.parties.sender, Vec::new(), it.keys, it.body)))
            }
            Incoming::Location(message) => Ok(Self { location: Some(message), ..Self::default() }),
            Incoming::Reports(_) => Err(Rejection::new(403, "a report is for the server")),
            Incoming::NotOurs => Err(Rejection::new(415, "the message has no usage-info part")),
        }
    }
}
