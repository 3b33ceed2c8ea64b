//! Turns a SIP MESSAGE, or its body alone, into what it means.

use super::mime::{Headers, bare_value, parameter};
use super::multipart::{self, Part};
use super::names::{Stem, UsageName};
use super::xml::{self, Tag};
use super::{
    Dialect, Element, Head, KeyScope, MAX_MESSAGE, MediaDescriptions, Mikey, Refusal, Sdp,
    StartLine, Status, Uri, usage_reader,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    Announcements(Announcements),
    /// For the MC client, which decides the answer. Stored bearers are not touched.
    KeyDownload(KeyDownload),
    Reports(Reports),
    /// A MESSAGE without a usage-info part.
    NotOurs,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parties {
    /// The server's public service identity (PSI), or in a report the user's public identity.
    pub sender: Option<Uri>,
    /// The user's MC service ID, unless the info part is absent or encrypted.
    pub user: Option<Uri>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcements {
    pub parties: Parties,
    /// Each with the dialect of its part, since one message may serve both systems.
    pub elements: Vec<(Dialect, Element)>,
    pub media_descriptions: Option<MediaDescriptions>,
    /// All MIKEY data in the message, for the MC client.
    pub keys: Vec<Mikey>,
    /// Not empty if the message is a key download as well, so that the answer is the MC client's.
    pub key_scopes: Vec<KeyScope>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyDownload {
    pub parties: Parties,
    pub dialect: Dialect,
    pub scopes: Vec<KeyScope>,
    pub keys: Vec<Mikey>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reports {
    pub parties: Parties,
    pub statuses: Vec<(Dialect, Status)>,
}

impl Incoming {
    /// Reads a whole request. Whether its sender is to be believed is for the caller to decide.
    pub fn from_sip(message: &[u8]) -> Result<Self, Refusal> {
        let head = Head::parse(message)?;
        if !matches!(&head.start, StartLine::Request { method } if method == "MESSAGE") {
            return Err(Refusal::Method);
        }
        let (headers, body) = (&head.headers, head.body(message)?);
        if headers.items("content-encoding").any(|name| !name.eq_ignore_ascii_case("identity")) {
            return Err(Refusal::ContentEncoding);
        }
        let sender = sender(headers);
        let is_anonymous = sender.is_none();
        match read(headers.get("content-type").unwrap_or_default(), body, sender, headers)? {
            Self::NotOurs => Ok(Self::NotOurs),
            _ if is_anonymous => Err(Refusal::Value("P-Asserted-Identity")),
            incoming => Ok(incoming),
        }
    }

    /// Reads a body without its request, from `sender` if that is known.
    pub fn from_body(
        content_type: &str,
        body: &[u8],
        sender: Option<Uri>,
    ) -> Result<Self, Refusal> {
        if body.len() > MAX_MESSAGE {
            return Err(Refusal::TooLarge);
        }
        read(content_type, body, sender, &Headers::default())
    }
}

/// Without a SIP core nobody asserts an identity, so the sender's own word is the fallback.
pub fn sender(headers: &Headers) -> Option<Uri> {
    let names = ["p-asserted-identity", "p-preferred-identity", "from"];
    let name = names.into_iter().find(|name| headers.items(name).next().is_some())?;
    headers.items(name).filter_map(Uri::from_address).min_by_key(|uri| !uri.is_sip())
}

fn read(
    content_type: &str,
    body: &[u8],
    sender: Option<Uri>,
    headers: &Headers,
) -> Result<Incoming, Refusal> {
    let parts = multipart::split(content_type, body)?;
    let typed = || parts.iter().map(|part| (bare_value(&part.content_type), part));
    let of_type =
        |name: &'static str| typed().filter(move |(have, _)| have == name).map(|(_, part)| part);
    let info = typed().find_map(|(name, part)| Some((Stem::of_info_media_type(&name)?, part)));

    let (mut elements, mut statuses, mut scopes) = (Vec::new(), Vec::new(), Vec::new());
    let mut first_dialect = None;
    for (name, part) in typed() {
        let Some(name) = UsageName::of_media_type(&name) else { continue };
        with_root(part, |root| {
            let mut dialect =
                Dialect::of(name, root.name(), root.namespace()).ok_or(Refusal::Root)?;
            dialect.misspelt.icsi = icsi_is_misspelt(headers, dialect)?;
            dialect.misspelt.info = info.is_some_and(|(stem, _)| stem.misspelt);
            first_dialect.get_or_insert(dialect);
            let announced = usage_reader::announcements(root, dialect.system)?;
            elements.extend(announced.into_iter().map(|element| (dialect, element)));
            statuses
                .extend(usage_reader::statuses(root)?.into_iter().map(|status| (dialect, status)));
            scopes.extend(usage_reader::key_scopes(root)?);
            Ok(())
        })?;
    }
    let Some(dialect) = first_dialect else { return Ok(Incoming::NotOurs) };

    let user = info.map(|(_, part)| with_root(part, |root| Ok(usage_reader::user(root))));
    let parties = Parties { sender, user: user.transpose()?.flatten() };
    let keys = of_type("application/mikey").map(|part| Mikey::parse(&part.content));
    let mut keys = keys.collect::<Result<Vec<_>, _>>()?;
    if elements.is_empty() && !(scopes.is_empty() && keys.is_empty()) {
        return Ok(Incoming::KeyDownload(KeyDownload { parties, dialect, scopes, keys }));
    }
    if elements.is_empty() && !statuses.is_empty() {
        return Ok(Incoming::Reports(Reports { parties, statuses }));
    }
    let sdp = of_type("application/sdp").find(|part| !part.content.trim_ascii().is_empty());
    let media_descriptions = sdp.map(|part| Sdp::parse(&part.content)).transpose()?.map(|sdp| {
        keys.extend(sdp.keys);
        sdp.media_descriptions
    });
    Ok(Incoming::Announcements(Announcements {
        parties,
        elements,
        media_descriptions,
        keys,
        key_scopes: scopes,
    }))
}

fn with_root<T>(
    part: &Part<'_>,
    read: impl FnOnce(Tag<'_>) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let text = xml::decode(&part.content, parameter(&part.content_type, "charset").as_deref())?;
    read(Tag(xml::parse(&text)?.root_element()))
}

/// Refuses a service that was asserted and is not the body's.
fn icsi_is_misspelt(headers: &Headers, dialect: Dialect) -> Result<bool, Refusal> {
    let named = |header| {
        headers.items(header).filter_map(Stem::of_icsi).find(|stem| stem.service == dialect.service)
    };
    let stem = match headers.get("p-asserted-service") {
        Some(_) => Some(named("p-asserted-service").ok_or(Refusal::Service)?),
        None => named("p-preferred-service"),
    };
    Ok(stem.is_some_and(|stem| stem.misspelt))
}
