//! Text files and bodies as people's editors save them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Bytes that are not text in any encoding that can be told for certain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this is not valid {encoding} text; save it as UTF-8")]
pub struct NotText {
    pub encoding: &'static str,
    /// Counted from 1.
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Code pages are not guessed.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if had_errors {
        let line = text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .map_or(1, |good| good.split('\n').count());
        return Err(NotText { encoding: encoding.name(), line });
    }
    Ok(text)
}

/// Whether it can move a terminal's cursor, or turn the text around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shows text from elsewhere with its control characters escaped, for a terminal or a log.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut shown, c| {
        if is_unsafe(c) {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
        shown
    })
}
