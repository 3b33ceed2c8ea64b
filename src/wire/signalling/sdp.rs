//! The SDP of an announcement: a catalogue of media formats and general purpose subchannels.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::Refusal;
use super::multipart::decode_base64;
use super::refusal::cause;

/// A Map cites a line in four bits.
const CITABLE_LINES: usize = 15;
/// Each stored bearer keeps the citable lines, so their text is bounded.
const MAX_CATALOGUE_TEXT: usize = 8192;
const MAX_FORMATS: usize = 32;
const MAX_FILTERS: usize = 256;
/// The discard port, which marks a template.
pub(super) const TEMPLATE_PORT: u16 = 9;

/// A MIKEY message (RFC 3830), which only the MC client can open.
#[derive(Clone, PartialEq, Eq)]
pub struct Mikey {
    /// The CSB ID, which comes back as the MKI of protected packets.
    pub key_id: u32,
    /// As it arrived.
    pub message: Arc<[u8]>,
}

impl Serialize for Mikey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Mikey", 2)?;
        fields.serialize_field("key_id", &format!("{:08x}", self.key_id))?;
        fields.serialize_field("mikey", &STANDARD.encode(&self.message))?;
        fields.end()
    }
}

impl Mikey {
    #[doc(hidden)]
    pub fn parse(message: &[u8]) -> Result<Self, Refusal> {
        let id =
            message.get(4..).and_then(<[u8]>::first_chunk).ok_or(Refusal::Value("MIKEY data"))?;
        Ok(Self { key_id: u32::from_be_bytes(*id), message: message.into() })
    }
}

impl std::fmt::Debug for Mikey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Mikey({:08x})", self.key_id)
    }
}

/// A general purpose subchannel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gpms {
    /// Always multicast.
    pub address: SocketAddr,
    pub source: Option<IpAddr>,
    /// The ID of the MSCCK, if the subchannel is protected.
    pub key_id: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// Such as `AMR-WB`. A static payload type may have none.
    pub encoding: Option<String>,
    pub clock_rate: Option<u32>,
    pub channels: Option<u8>,
    pub fmtp: Option<String>,
}

/// One `m=` line with its attributes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MediaLine {
    /// `audio`, `video` or `application`.
    pub media: String,
    /// Such as `RTP/AVP` or `udp`.
    pub protocol: String,
    /// Empty unless the protocol is RTP.
    pub formats: Vec<Format>,
    /// Floor control shares the media port.
    pub rtcp_mux: bool,
    /// `None` for a template.
    pub gpms: Option<Gpms>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MediaDescriptions(pub Vec<MediaLine>);

impl MediaDescriptions {
    /// The line that a Map cites, counting every line from 1.
    pub fn line(&self, number: usize) -> Option<&MediaLine> {
        self.0.get(number.checked_sub(1)?)
    }

    /// The cited line if it describes RTP, or else the first such line of this `kind`.
    pub fn playable(&self, cited: Option<usize>, kind: &str) -> Option<&MediaLine> {
        let cited = cited.and_then(|number| self.line(number));
        let others = self.0.iter().filter(|line| line.media == kind);
        cited.into_iter().chain(others).find(|line| !line.formats.is_empty())
    }

    /// What `<GPMS>` names. The specification does not say which lines count, so every line is
    /// tried first, and then `m=application` lines alone.
    pub fn gpms(&self, number: u32) -> Option<Gpms> {
        let index = usize::try_from(number).ok()?.checked_sub(1)?;
        let mut applications = self.0.iter().filter(|line| line.media == "application");
        self.0.get(index).and_then(|line| line.gpms).or_else(|| applications.nth(index)?.gpms)
    }

    /// The lines that a Map can cite.
    pub fn citable(&self) -> Self {
        Self(self.0.iter().take(CITABLE_LINES).cloned().collect())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sdp {
    pub media_descriptions: MediaDescriptions,
    pub keys: Vec<Mikey>,
}

impl Sdp {
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let text: String = String::from_utf8_lossy(bytes)
            .trim_start_matches('\u{feff}')
            .lines()
            .map(|line| line.replace(char::is_control, " "))
            .filter(|line| !line.trim().is_empty())
            .map(|line| format!("{}\r\n", line.trim()))
            .collect();
        let session = sdp_types::Session::parse(text.as_bytes())
            .map_err(|error| Refusal::Sdp(cause(error)))?;
        let mut sdp = Self::default();
        let session_key = sdp.add_key(&session.attributes)?;
        let session_filters = source_filters(&session.attributes);
        for media in &session.medias {
            let key_id = sdp.add_key(&media.attributes)?.or(session_key);
            let kind = media.media.to_ascii_lowercase();
            let connection = media.connections.first().or(session.connection.as_ref());
            let gpms = connection
                .and_then(|c| c.connection_address.split('/').next()?.parse::<IpAddr>().ok())
                .filter(|group| group.is_multicast() && kind == "application")
                .filter(|_| ![0, TEMPLATE_PORT].contains(&media.port))
                .map(|group| {
                    let filters = source_filters(&media.attributes);
                    let source = filters.iter().chain(&session_filters).find(|(to, source)| {
                        to.is_none_or(|to| to == group) && source.is_ipv4() == group.is_ipv4()
                    });
                    Gpms {
                        address: (group, media.port).into(),
                        source: source.map(|f| f.1),
                        key_id,
                    }
                });
            // `rtp-mux` is a misprint in TS 24.379.
            let is_mux =
                |a: &sdp_types::Attribute| ["rtcp-mux", "rtp-mux"].contains(&&*a.attribute);
            sdp.media_descriptions.0.push(MediaLine {
                media: kind,
                protocol: media.proto.clone(),
                formats: formats(media)?,
                rtcp_mux: media.attributes.iter().any(is_mux),
                gpms,
            });
        }
        if sdp.media_descriptions.0.iter().take(CITABLE_LINES).map(text_length).sum::<usize>()
            > MAX_CATALOGUE_TEXT
        {
            return Err(Refusal::Limit("bytes of media formats", MAX_CATALOGUE_TEXT));
        }
        Ok(sdp)
    }

    /// RFC 4567 3.1.
    fn add_key(&mut self, attributes: &[sdp_types::Attribute]) -> Result<Option<u32>, Refusal> {
        let mut offers = values(attributes, "key-mgmt").filter_map(|value| value.split_once(' '));
        let Some((_, data)) = offers.find(|(protocol, _)| protocol.eq_ignore_ascii_case("mikey"))
        else {
            return Ok(None);
        };
        let key = Mikey::parse(&decode_base64(data.as_bytes()).unwrap_or_default())?;
        let id = key.key_id;
        self.keys.push(key);
        Ok(Some(id))
    }
}

fn values<'a>(attributes: &'a [sdp_types::Attribute], name: &str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |a| a.attribute.eq_ignore_ascii_case(name));
    named.filter_map(|attribute| attribute.value.as_deref()).map(str::trim)
}

/// The group, or `None` for any, and the first source of each inclusive filter (RFC 4570).
fn source_filters(attributes: &[sdp_types::Attribute]) -> Vec<(Option<IpAddr>, IpAddr)> {
    let read = |value: &str| {
        let mut words = value.split_ascii_whitespace();
        words.next().filter(|mode| mode.eq_ignore_ascii_case("incl"))?;
        let group = match words.nth(2)?.split('/').next()? {
            "*" => None,
            group => Some(group.parse().ok()?),
        };
        let mut sources = words.filter_map(|source| source.parse::<IpAddr>().ok());
        Some((group, sources.find(|source| !source.is_multicast() && !source.is_unspecified())?))
    };
    values(attributes, "source-filter").filter_map(read).take(MAX_FILTERS).collect()
}

fn formats(media: &sdp_types::Media) -> Result<Vec<Format>, Refusal> {
    if !media.proto.to_ascii_uppercase().contains("RTP/") {
        return Ok(Vec::new());
    }
    let read = |payload_type: u8| {
        let attribute = |name| {
            let mut values = values(&media.attributes, name).filter_map(|v| v.split_once(' '));
            Some(values.find(|(number, _)| number.parse() == Ok(payload_type))?.1.trim())
        };
        let mut rtpmap = attribute("rtpmap").into_iter().flat_map(|value| value.split('/'));
        Format {
            payload_type,
            encoding: rtpmap.next().map(String::from),
            clock_rate: (rtpmap.next().and_then(|rate| rate.parse().ok()).filter(|&rate| rate > 0))
                .or(static_clock_rate(payload_type)),
            channels: rtpmap.next().and_then(|channels| channels.parse().ok()),
            fmtp: attribute("fmtp").map(String::from),
        }
    };
    let types = media.fmt.split_ascii_whitespace().filter_map(|number| number.parse().ok());
    let formats: Vec<_> = types.filter(|&n| n < 128).take(MAX_FORMATS + 1).map(read).collect();
    if formats.len() > MAX_FORMATS {
        return Err(Refusal::Limit("formats on one media line", MAX_FORMATS));
    }
    Ok(formats)
}

/// RFC 3551 6.
fn static_clock_rate(payload_type: u8) -> Option<u32> {
    match payload_type {
        0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18 => Some(8000),
        6 => Some(16_000),
        10 | 11 => Some(44_100),
        16 => Some(11_025),
        17 => Some(22_050),
        14 | 25 | 26 | 28 | 31..=34 => Some(90_000),
        _ => None,
    }
}

fn text_length(line: &MediaLine) -> usize {
    let formats = line.formats.iter().flat_map(|format| [&format.encoding, &format.fmtp]).flatten();
    [&line.media, &line.protocol].into_iter().chain(formats).map(String::len).sum()
}
