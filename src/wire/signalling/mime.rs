//! The header syntax that SIP messages and MIME parts share.

use super::Refusal;

const MAX_HEADERS: usize = 256;

/// RFC 3261 7.3.3 and RFC 3841.
const COMPACT: [(&str, &str); 8] = [
    ("a", "accept-contact"),
    ("c", "content-type"),
    ("e", "content-encoding"),
    ("f", "from"),
    ("i", "call-id"),
    ("l", "content-length"),
    ("t", "to"),
    ("v", "via"),
];

/// Unfolded headers, found by their long name in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// Lines that are not headers are skipped, and control characters become spaces.
    pub(super) fn parse(block: &[u8]) -> Result<Self, Refusal> {
        let mut headers: Vec<(String, String)> = Vec::new();
        for line in String::from_utf8_lossy(block).lines() {
            let line = line.replace(char::is_control, " ");
            if line.starts_with(' ') {
                if let Some((_, value)) = headers.last_mut() {
                    value.push(' ');
                    value.push_str(line.trim());
                }
            } else if let Some((name, value)) = line.split_once(':') {
                if headers.len() == MAX_HEADERS {
                    return Err(Refusal::HeadersTooLarge);
                }
                let name = name.trim().to_ascii_lowercase();
                let long = COMPACT.iter().find(|(short, _)| *short == name);
                headers.push((long.map_or(name, |(_, long)| (*long).into()), value.trim().into()));
            }
        }
        Ok(Self(headers))
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(have, _)| have == name).map(|(_, value)| value.trim())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The items of a comma-separated header, however they are spread over lines.
    pub fn items<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| split_unquoted(value, ',')).filter(|item| !item.is_empty())
    }
}

/// Where the first empty line ends, looking at line ends from `from` on. A bare LF ends a line.
pub(super) fn end_of_headers(bytes: &[u8], from: usize) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes.get(from..)?).map(|at| from + at + 1).find_map(|next| {
        match bytes[next..] {
            [b'\n', ..] => Some(next + 1),
            [b'\r', b'\n', ..] => Some(next + 2),
            _ => None,
        }
    })
}

/// Splits at `separator` outside quotes and angle brackets, and trims each piece.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    text.split(move |c| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            _ => return c == separator && !quoted && !bracketed,
        }
        false
    })
    .map(str::trim)
}

/// The type and subtype of a `Content-Type`, in lower case.
pub(super) fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub(super) fn parameter<'a>(content_type: &'a str, name: &str) -> Option<&'a str> {
    find_parameter(split_unquoted(content_type, ';'), name).map(|value| value.trim_matches('"'))
}

/// The value of the first `name=value` with that name in either case. It keeps its quotes.
pub fn find_parameter<'a>(pairs: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    let mut pairs = pairs.filter_map(|pair| pair.split_once('='));
    pairs.find(|(have, _)| have.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}
