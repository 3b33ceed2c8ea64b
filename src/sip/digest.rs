//! Answers digest challenges with MD5 or SHA-256 (RFC 3261 22, RFC 8760).

use std::fmt;

use rsipstack::sip::headers::auth::{Algorithm, AuthQop};
use rsipstack::sip::typed::tokenizers::AuthTokenizer;
use rsipstack::sip::{self, DigestGenerator, Method};
use rsipstack::transaction::random_text;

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

/// `None` if the challenge is of a kind that cannot be answered. The library's own challenge type
/// reads neither a list of `qop` values nor the name `SHA-256`.
pub(super) fn answer(
    challenge: &str,
    credentials: &Credentials,
    uri: &sip::Uri,
) -> Option<Authorization> {
    let challenge = AuthTokenizer::parse(challenge).ok()?;
    let parameter = |name: &str| {
        let found = challenge.params.iter().find(|(have, _)| have.eq_ignore_ascii_case(name));
        found.map(|(_, value)| *value)
    };
    let (realm, nonce) = (parameter("realm")?, parameter("nonce")?);
    let (algorithm, name) = match parameter("algorithm").map(str::to_ascii_uppercase).as_deref() {
        _ if !challenge.scheme.eq_ignore_ascii_case("digest") => return None,
        None | Some("MD5") => (Algorithm::Md5, "MD5"),
        Some("SHA-256") => (Algorithm::Sha256, "SHA-256"),
        Some(_) => return None,
    };
    let cnonce = random_text(16);
    let qop = match parameter("qop") {
        None => None,
        Some(offered) if offered.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth")) => {
            Some(AuthQop::Auth { cnonce: cnonce.clone(), nc: 1 })
        }
        Some(_) => return None,
    };
    let Credentials { username, password } = credentials;
    let method = &Method::Message;
    let digest = DigestGenerator {
        username,
        password,
        nonce,
        uri,
        realm,
        method,
        qop: qop.as_ref(),
        algorithm,
    };
    let (uri, response) = (uri.to_string(), digest.compute());
    let always = [
        ("username", &**username),
        ("realm", realm),
        ("nonce", nonce),
        ("uri", &uri),
        ("response", &response),
    ];
    let quoted: Vec<_> = (always.into_iter())
        .chain(parameter("opaque").map(|opaque| ("opaque", opaque)))
        .map(|(name, text)| {
            format!("{name}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        })
        .collect();
    let mut value = format!("Digest {}, algorithm={name}", quoted.join(", "));
    if qop.is_some() {
        value += &format!(", qop=auth, nc=00000001, cnonce=\"{cnonce}\"");
    }
    let was_stale = parameter("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
    Some(Authorization { value, was_stale })
}
