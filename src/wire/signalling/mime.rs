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
                headers.push((long_name(name.trim()), value.trim().into()));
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

/// A header's name in full and in lower case.
pub(super) fn long_name(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    COMPACT.iter().find(|(short, _)| *short == name).map_or(name, |(_, long)| (*long).into())
}

/// RFC 3261 25.1.
pub(super) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-.!%*_+`'~".contains(c))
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

/// A header's value in lower case, without parameters, white space or comments (RFC 2045 5.1). For a
/// `Content-Type` that is its type and subtype.
pub fn bare_value(value: &str) -> String {
    let value = without_comments(value);
    let words = value.split(';').next().unwrap_or_default().split_ascii_whitespace();
    words.collect::<String>().to_ascii_lowercase()
}

fn without_comments(value: &str) -> String {
    let (mut depth, mut quoted, mut escaped) = (0usize, false, false);
    let is_kept = |&c: &char| {
        let was_outside = depth == 0;
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted || depth > 0 => escaped = true,
            '"' if depth == 0 => quoted = !quoted,
            '(' if !quoted => depth += 1,
            ')' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        was_outside && depth == 0
    };
    value.chars().filter(is_kept).collect()
}

/// A parameter of a `Content-Type`. Parentheses are a comment only after a space, since senders leave
/// boundaries that hold them unquoted.
pub(super) fn parameter(content_type: &str, name: &str) -> Option<String> {
    let has_comments = content_type.contains(" (");
    let text = if has_comments { without_comments(content_type) } else { content_type.into() };
    let value = find_parameter(split_unquoted(&text, ';'), name)?;
    Some(unquote(value).trim_matches('"').into())
}

/// The text of a quoted string, or else the token as it is.
pub fn unquote(value: &str) -> String {
    let Some(inner) = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return value.into();
    };
    let mut characters = inner.chars();
    let next = || match characters.next()? {
        '\\' => characters.next(),
        character => Some(character),
    };
    std::iter::from_fn(next).collect()
}

/// The value of the first `name=value` with that name in either case. It keeps its quotes.
pub fn find_parameter<'a>(pairs: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    let mut pairs = pairs.filter_map(|pair| pair.split_once('='));
    pairs.find(|(have, _)| have.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}
