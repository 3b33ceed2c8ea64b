//! Answers digest challenges (RFC 3261 22, RFC 7616, RFC 8760).

use std::collections::VecDeque;
use std::{fmt, io};

use ring::digest::{SHA256, SHA512_256, digest};

use super::parameters::{quote, random_token};
use crate::wire::hex::Hex;
use crate::wire::signalling::{Head, Outgoing, find_parameter, split_unquoted, unquote};

/// Proxies and servers whose challenges one request answers.
const MAX_REALMS: usize = 8;
/// Nonces whose uses are counted. A server gives the same one for many requests.
const MAX_NONCES: usize = 64;
const MAX_CHALLENGE: usize = 4096;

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

/// A challenge of a kind that can be answered.
pub(super) struct Challenge {
    /// The header that answers it.
    header: &'static str,
    realm: String,
    nonce: String,
    opaque: Option<String>,
    algorithm: String,
    hash: fn(&[u8]) -> String,
    is_session: bool,
    qop: Option<&'static str>,
    /// The server says that only the nonce was wrong last time.
    is_stale: bool,
}

impl Challenge {
    /// The topmost for each realm (RFC 8760 2.4). A proxy that forks gathers both kinds in one
    /// response (RFC 3261 16.7).
    pub(super) fn all_in(response: &Head) -> Vec<Self> {
        let mut challenges: Vec<Self> = Vec::new();
        for (name, header) in
            [("proxy-authenticate", "Proxy-Authorization"), ("www-authenticate", "Authorization")]
        {
            for new in response.headers.all(name).filter_map(|text| Self::parse(header, text)) {
                if challenges.len() < MAX_REALMS && !challenges.iter().any(|c| c.replaces(&new)) {
                    challenges.push(new);
                }
            }
        }
        challenges
    }

    fn parse(header: &'static str, text: &str) -> Option<Self> {
        let (scheme, pairs) = text.split_once(' ').filter(|_| text.len() <= MAX_CHALLENGE)?;
        let parameter = |name| find_parameter(split_unquoted(pairs, ','), name).map(unquote);
        let algorithm = parameter("algorithm").unwrap_or("MD5".into()).to_ascii_uppercase();
        let base = algorithm.strip_suffix("-SESS");
        let hash: fn(&[u8]) -> String = match base.unwrap_or(&algorithm) {
            _ if !scheme.eq_ignore_ascii_case("digest") => return None,
            "MD5" => |bytes| format!("{:x}", md5::compute(bytes)),
            "SHA-256" => |bytes| Hex(digest(&SHA256, bytes).as_ref()).to_string(),
            "SHA-512-256" => |bytes| Hex(digest(&SHA512_256, bytes).as_ref()).to_string(),
            _ => return None,
        };
        let qop = match parameter("qop") {
            None => None,
            Some(offered) => Some(["auth", "auth-int"].into_iter().find(|known| {
                offered.split(',').any(|qop| qop.trim().eq_ignore_ascii_case(known))
            })?),
        };
        Some(Self {
            header,
            realm: parameter("realm")?,
            nonce: parameter("nonce")?,
            opaque: parameter("opaque"),
            is_session: base.is_some(),
            algorithm: algorithm.replace("-SESS", "-sess"),
            hash,
            qop,
            is_stale: parameter("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
        })
    }

    fn replaces(&self, other: &Self) -> bool {
        (self.header, &self.realm) == (other.header, &other.realm)
    }

    /// RFC 7616 3.4, and without `qop` RFC 2617 3.2.2.1.
    fn answer(&self, credentials: &Credentials, uri: &str, body: &[u8], used: &NonceUse) -> String {
        let (Self { realm, nonce, algorithm, .. }, NonceUse { count, cnonce, .. }) = (self, used);
        let hash = |text: String| (self.hash)(text.as_bytes());
        let mut secret = hash(format!("{}:{realm}:{}", credentials.username, credentials.password));
        if self.is_session {
            secret = hash(format!("{secret}:{nonce}:{cnonce}"));
        }
        let request = hash(match self.qop {
            Some("auth-int") => format!("MESSAGE:{uri}:{}", (self.hash)(body)),
            _ => format!("MESSAGE:{uri}"),
        });
        let response = hash(match self.qop {
            Some(qop) => format!("{secret}:{nonce}:{count:08x}:{cnonce}:{qop}:{request}"),
            None => format!("{secret}:{nonce}:{request}"),
        });
        let always = [
            ("username", &*credentials.username),
            ("realm", realm),
            ("nonce", nonce),
            ("uri", uri),
            ("response", &response),
        ];
        let quoted: Vec<_> = (always.into_iter())
            .chain(self.opaque.as_deref().map(|opaque| ("opaque", opaque)))
            .map(|(name, text)| format!("{name}={}", quote(text)))
            .collect();
        let mut value = format!("Digest {}, algorithm={algorithm}", quoted.join(", "));
        if let Some(qop) = self.qop {
            value += &format!(", qop={qop}, nc={count:08x}");
        }
        if self.qop.is_some() || self.is_session {
            value += &format!(", cnonce=\"{cnonce}\"");
        }
        value
    }
}

struct NonceUse {
    realm: String,
    nonce: String,
    count: u32,
    /// The same at each use, since a session key is made from the first (RFC 7616 3.4.2).
    cnonce: String,
}

/// How many requests have been sent with each recent nonce, the latest first.
#[derive(Default)]
pub(super) struct NonceCounts(VecDeque<NonceUse>);

impl NonceCounts {
    fn count(&mut self, Challenge { realm, nonce, .. }: &Challenge) -> io::Result<&NonceUse> {
        let place = self.0.iter().position(|used| (&used.realm, &used.nonce) == (realm, nonce));
        let used = match place.and_then(|index| self.0.remove(index)) {
            Some(used) => NonceUse { count: used.count.saturating_add(1), ..used },
            None => {
                let cnonce = random_token()?;
                NonceUse { realm: realm.clone(), nonce: nonce.clone(), count: 1, cnonce }
            }
        };
        self.0.truncate(MAX_NONCES - 1);
        self.0.push_front(used);
        Ok(&self.0[0])
    }
}

/// The challenges that one request has met on its way.
#[derive(Default)]
pub(super) struct Challenges {
    earlier: Vec<Challenge>,
    latest: Vec<Challenge>,
}

impl Challenges {
    /// Returns whether the request is worth sending again. Whoever refuses the answer to the challenge
    /// that it has just made refuses the password. An earlier nonce may merely have been for one use.
    pub(super) fn meet(&mut self, new: Vec<Challenge>) -> bool {
        let is_refusal =
            |new: &Challenge| !new.is_stale && self.latest.iter().any(|old| new.replaces(old));
        if new.iter().all(is_refusal) {
            return false;
        }
        self.earlier.append(&mut self.latest);
        self.earlier.retain(|old| !new.iter().any(|new| new.replaces(old)));
        self.latest = new;
        self.earlier.len() + self.latest.len() <= MAX_REALMS
    }

    /// The request with an answer to each, which counts as one more use of its nonce.
    pub(super) fn authorize(
        &self,
        request: &Outgoing,
        credentials: &Credentials,
        counts: &mut NonceCounts,
    ) -> io::Result<Outgoing> {
        let mut authorized = request.clone();
        for challenge in self.earlier.iter().chain(&self.latest) {
            let used = counts.count(challenge)?;
            let value =
                challenge.answer(credentials, request.to.as_str(), &request.body.bytes, used);
            authorized.headers.push((challenge.header, value));
        }
        Ok(authorized)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The responses were worked out with Python's hashlib.
    #[test]
    fn each_algorithm_and_quality_of_protection_gives_its_response() {
        let credentials = Credentials { username: "unit".into(), password: "secret".into() };
        for (parameters, count, response) in [
            (r#"algorithm=sha-256, qop="auth""#, 1, "f09089f11d466a9c1eb413886a426807a7cb"),
            (r#"algorithm=SHA-512-256, qop="auth""#, 26, "4c6c7f13f20a3cd36866164199470f06"),
            (r#"algorithm=MD5-sess, qop="auth-int""#, 2, "a95dfdaf820e955c531aa4e35dcf1a17"),
        ] {
            let text = format!(r#"digest REALM="a, \"b\"",nonce = "7", {parameters}"#);
            let used = NonceUse { realm: "".into(), nonce: "".into(), count, cnonce: "c".into() };
            let challenge = Challenge::parse("Authorization", &text).unwrap();
            let value = challenge.answer(&credentials, "sip:x", b"body", &used);
            assert!(value.contains(r#"realm="a, \"b\"""#), "{value}");
            assert!(value.contains(&format!("response=\"{response}")), "{value}");
        }
    }
}
