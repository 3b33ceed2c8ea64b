//! Answers digest challenges with MD5 or SHA-256 (RFC 3261 22, RFC 8760).

use std::fmt;

use super::parameters::{quote, unquote};
use crate::wire::hex::Hex;
use crate::wire::signalling::{find_parameter, split_unquoted};

#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

pub(super) struct Authorization {
    pub value: String,
    /// The server says that only the nonce was wrong last time.
    pub was_stale: bool,
}

fn md5_hex(text: &str) -> String {
    format!("{:x}", md5::compute(text))
}

fn sha256_hex(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    Hex(digest.as_ref()).to_string()
}

/// `None` if the challenge is of a kind that cannot be answered.
pub(super) fn answer(
    challenge: &str,
    credentials: &Credentials,
    uri: &str,
    cnonce: &str,
) -> Option<Authorization> {
    let (scheme, pairs) = challenge.split_once([' ', '\t'])?;
    let parameter = |name| find_parameter(split_unquoted(pairs, ','), name).map(unquote);
    let (realm, nonce) = (parameter("realm")?, parameter("nonce")?);
    let algorithm = parameter("algorithm").unwrap_or("MD5".into()).to_ascii_uppercase();
    let hash = match algorithm.as_str() {
        _ if !scheme.eq_ignore_ascii_case("digest") => return None,
        "MD5" => md5_hex,
        "SHA-256" => sha256_hex,
        _ => return None,
    };
    let has_qop = match parameter("qop") {
        None => false,
        Some(offered) if offered.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth")) => {
            true
        }
        Some(_) => return None,
    };
    // RFC 7616 3.4.1, and without `qop` RFC 2617 3.2.2.1. Each nonce is used once.
    let Credentials { username, password } = credentials;
    let secret = hash(&format!("{username}:{realm}:{password}"));
    let request = hash(&format!("MESSAGE:{uri}"));
    let response = hash(&match has_qop {
        true => format!("{secret}:{nonce}:00000001:{cnonce}:auth:{request}"),
        false => format!("{secret}:{nonce}:{request}"),
    });
    let opaque = parameter("opaque");
    let always = [
        ("username", &**username),
        ("realm", &realm),
        ("nonce", &nonce),
        ("uri", uri),
        ("response", &response),
    ];
    let quoted: Vec<_> = (always.into_iter())
        .chain(opaque.as_deref().map(|opaque| ("opaque", opaque)))
        .map(|(name, text)| format!("{name}={}", quote(text)))
        .collect();
    let mut value = format!("Digest {}, algorithm={algorithm}", quoted.join(", "));
    if has_qop {
        value += &format!(", qop=auth, nc=00000001, cnonce=\"{cnonce}\"");
    }
    let was_stale = parameter("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
    Some(Authorization { value, was_stale })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sha_256_with_qop_and_a_quoted_comma() {
        let credentials = Credentials { username: "unit".into(), password: "secret".into() };
        let challenge = r#"digest REALM="a, \"b\"",nonce = "7", algorithm=sha-256, qop="auth""#;
        let value = answer(challenge, &credentials, "sip:x", "c").unwrap().value;
        assert!(value.contains(r#"realm="a, \"b\"""#), "{value}");
        // Worked out with Python's hashlib.
        assert!(
            value.contains("f09089f11d466a9c1eb413886a426807a7cb1558af75925bf57c398939a8a642"),
            "{value}"
        );
    }
}
