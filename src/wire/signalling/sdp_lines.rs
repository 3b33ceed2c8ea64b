//! Cuts SDP into its media sections, connections and attributes (RFC 8866 5).
//!
//! No other line bears on reception, so none is checked. Libraries that check them refuse valid SDP, such
//! as an origin whose numbers pass 64 bits.

use std::net::IpAddr;

use super::Refusal;

/// The lines of the session, or of one media section.
#[derive(Default)]
pub(super) struct Section<'a> {
    /// The address in its first `c=` line, which may also be a host name.
    pub connection: Option<&'a str>,
    attributes: Vec<(&'a str, &'a str)>,
}

impl<'a> Section<'a> {
    /// The value of each attribute of that name. A flag's is empty.
    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.attributes.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name));
        named.map(|&(_, value)| value)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    /// The rest of the first attribute of that name whose value begins with `number`.
    pub(super) fn numbered(&self, name: &str, number: u8) -> Option<&'a str> {
        self.values(name).find_map(|value| {
            let (own, rest) = value.split_once([' ', ';']).unwrap_or((value, ""));
            (own.parse() == Ok(number)).then(|| rest.trim())
        })
    }
}

pub(super) struct MediaSection<'a> {
    pub media: &'a str,
    pub port: u16,
    pub protocol: &'a str,
    pub formats: std::str::SplitAsciiWhitespace<'a>,
    pub lines: Section<'a>,
}

impl<'a> MediaSection<'a> {
    fn parse(value: &'a str) -> Option<Self> {
        let mut words = value.split_ascii_whitespace();
        let (media, port) = (words.next()?, before_slash(words.next()?).parse().ok()?);
        Some(Self {
            media,
            port,
            protocol: words.next()?,
            formats: words,
            lines: Section::default(),
        })
    }
}

/// An address or port without the TTL and count that may follow it.
fn before_slash(word: &str) -> &str {
    word.split_once('/').map_or(word, |(first, _)| first)
}

pub(super) fn address(word: &str) -> Option<IpAddr> {
    before_slash(word).trim_matches(['[', ']']).parse().ok()
}

/// The text, with a line feed after each line and no other control character.
pub(super) fn clean(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    let lines = text.trim_start_matches('\u{feff}').lines();
    lines.map(|line| line.replace(char::is_control, " ") + "\n").collect()
}

pub(super) fn sections(text: &str) -> Result<(Section<'_>, Vec<MediaSection<'_>>), Refusal> {
    let (mut session, mut media) = (Section::default(), Vec::<MediaSection<'_>>::new());
    let mut is_sdp = false;
    for (index, line) in text.lines().enumerate() {
        let Some((kind, value)) = line.trim().split_once('=') else { continue };
        let section = media.last_mut().map_or(&mut session, |media| &mut media.lines);
        is_sdp |= matches!(kind, "v" | "m");
        match kind {
            "c" => {
                section.connection = section.connection.or(value.split_ascii_whitespace().nth(2))
            }
            "a" => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                section.attributes.push((name.trim(), value.trim()));
            }
            "m" => media.push(MediaSection::parse(value).ok_or_else(|| {
                Refusal::Sdp(format!("line {} needs a medium, a port and a protocol", index + 1))
            })?),
            _ => {}
        }
    }
    if is_sdp { Ok((session, media)) } else { Err(Refusal::Sdp("it has no v= line".into())) }
}
