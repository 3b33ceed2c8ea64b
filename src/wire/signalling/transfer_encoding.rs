//! The `Content-Transfer-Encoding` of a body or a part (RFC 2045 6).

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::Refusal;
use super::mime::{Headers, bare_value};

/// Any encoding but the two that change the bytes leaves them as they are.
pub(super) fn decode<'a>(headers: &Headers, content: &'a [u8]) -> Result<Cow<'a, [u8]>, Refusal> {
    let is = |name| headers.all("content-transfer-encoding").any(|have| bare_value(have) == name);
    Ok(if is("base64") {
        decode_base64(content).ok_or(Refusal::Multipart("invalid base64"))?.into()
    } else if is("quoted-printable") {
        decode_quoted_printable(content).into()
    } else {
        content.into()
    })
}

/// Decodes with or without padding and white space.
pub(super) fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let digits: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    LENIENT.decode(digits).ok()
}

/// An `=` that starts no escape stands for itself, as RFC 2045 6.7 advises.
fn decode_quoted_printable(text: &[u8]) -> Vec<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let mut decoded = Vec::with_capacity(text.len());
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        // White space at the end of a line was added on the way.
        let content = line.trim_ascii_end();
        let before_soft_break = content.strip_suffix(b"=");
        let mut rest = before_soft_break.unwrap_or(content);
        while let [first, after @ ..] = rest {
            let escaped = after.split_first_chunk().filter(|_| *first == b'=');
            let escaped = escaped
                .and_then(|(&[high, low], after)| Some((digit(high)? << 4 | digit(low)?, after)));
            let (byte, after) = escaped.unwrap_or((*first, after));
            decoded.push(byte);
            rest = after;
        }
        if before_soft_break.is_none() && line.ends_with(b"\n") {
            decoded.extend(b"\r\n");
        }
    }
    decoded
}
