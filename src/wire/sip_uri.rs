//! Whether two SIP URIs name the same thing (RFC 3261 19.1.4, RFC 5954 4.2).

use std::fmt::Write;
use std::net::Ipv6Addr;

/// Their escaped forms mean something else than they do (RFC 2396 2.2).
const RESERVED: &[u8] = b";/?:@&=+$,%";
/// A URI with one of these never equals a URI without it.
const SIGNIFICANT_PARAMETERS: [&str; 5] = ["maddr", "method", "transport", "ttl", "user"];

/// Other text is equal only to itself. It allocates nothing.
pub fn are_equal(a: &str, b: &str) -> bool {
    a == b || SipUri::parse(a).zip(SipUri::parse(b)).is_some_and(|(a, b)| a.equals(&b))
}

/// What all equal URIs have in common, which for most is the URI itself.
pub fn stem(text: &str) -> String {
    let Some(uri) = SipUri::parse(text) else { return text.into() };
    let mut stem = String::from(if uri.is_secure { "sips:" } else { "sip:" });
    // Writing to a string cannot fail.
    for octet in uri.userinfo.into_iter().flat_map(unescaped) {
        let _ = match octet {
            Octet::Plain(plain) if plain.is_ascii_graphic() => stem.write_char(plain.into()),
            Octet::Plain(value) | Octet::Escaped(value) => write!(stem, "%{value:02X}"),
        };
    }
    stem.extend(uri.userinfo.map(|_| '@'));
    let _ = match uri.ipv6() {
        Some(address) => write!(stem, "[{address}]"),
        None => stem.write_str(&uri.host.to_ascii_lowercase()),
    };
    stem.extend(uri.port.map(|port| format!(":{port}")));
    stem
}

struct SipUri<'a> {
    is_secure: bool,
    userinfo: Option<&'a str>,
    host: &'a str,
    port: Option<u16>,
    parameters: &'a str,
    headers: &'a str,
}

impl<'a> SipUri<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let is_secure = scheme.eq_ignore_ascii_case("sips");
        if !is_secure && !scheme.eq_ignore_ascii_case("sip") {
            return None;
        }
        let (userinfo, rest) = rest.split_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        let (rest, headers) = rest.split_once('?').unwrap_or((rest, ""));
        let (place, parameters) = rest.split_once(';').unwrap_or((rest, ""));
        let (host, port) = match place.rsplit_once(':') {
            Some((host, port)) if !place.ends_with(']') => (host, Some(port.parse().ok()?)),
            _ => (place, None),
        };
        Some(Self { is_secure, userinfo, host, port, parameters, headers })
    }

    fn ipv6(&self) -> Option<Ipv6Addr> {
        self.host.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
    }

    fn equals(&self, other: &Self) -> bool {
        let has_same_user = match (self.userinfo, other.userinfo) {
            (Some(own), Some(theirs)) => unescaped(own).eq(unescaped(theirs)),
            (own, theirs) => own == theirs,
        };
        let has_same_host = self.host.eq_ignore_ascii_case(other.host)
            || self.ipv6().is_some_and(|own| Some(own) == other.ipv6());
        (self.is_secure, self.port) == (other.is_secure, other.port)
            && has_same_user
            && has_same_host
            && self.is_borne_out_by(other)
            && other.is_borne_out_by(self)
    }

    /// Whether its own parameters and headers allow the two to be equal.
    fn is_borne_out_by(&self, other: &Self) -> bool {
        let parameters_agree = pairs(self.parameters, ';').all(|(name, value)| {
            match pairs(other.parameters, ';').find(|theirs| are_alike(theirs.0, name)) {
                Some((_, theirs)) => are_alike(value, theirs),
                None => !SIGNIFICANT_PARAMETERS.iter().any(|it| are_alike(it, name)),
            }
        });
        parameters_agree
            && pairs(self.headers, '&').all(|(name, value)| {
                pairs(other.headers, '&')
                    .any(|theirs| are_alike(theirs.0, name) && are_alike(theirs.1, value))
            })
    }
}

fn pairs(list: &str, separator: char) -> impl Iterator<Item = (&str, &str)> {
    let given = list.split(separator).filter(|pair| !pair.is_empty());
    given.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// Equal but for case and escapes.
fn are_alike(a: &str, b: &str) -> bool {
    let lower = |octet| match octet {
        Octet::Plain(plain) => Octet::Plain(u8::to_ascii_lowercase(&plain)),
        escaped => escaped,
    };
    unescaped(a).map(lower).eq(unescaped(b).map(lower))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Octet {
    Plain(u8),
    Escaped(u8),
}

fn unescaped(text: &str) -> impl Iterator<Item = Octet> {
    let mut rest = text.as_bytes();
    std::iter::from_fn(move || {
        let digit = |octet: u8| char::from(octet).to_digit(16);
        if let [b'%', high, low, after @ ..] = rest
            && let Some((high, low)) = digit(*high).zip(digit(*low))
        {
            rest = after;
            let value = (high << 4 | low) as u8;
            return Some(if RESERVED.contains(&value) {
                Octet::Escaped(value)
            } else {
                Octet::Plain(value)
            });
        }
        rest.split_off_first().copied().map(Octet::Plain)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spellings_of_one_uri_are_equal_and_share_a_stem() {
        for (a, b) in [
            ("sip:%65ngine@FIRE.example;transport=TCP", "SIP:engine@fire.example;Transport=tcp"),
            ("sip:engine@fire.example", "sip:engine@fire.example;shift=2"),
            ("sip:engine@fire.example;crew=1", "sip:engine@fire.example;shift=2"),
            ("sip:fire.example;ttl=1;user=ip?a=b", "sip:fire.example;user=ip;ttl=1?a=b"),
            ("sip:engine@fire.example?a=1&b=x%20y", "sip:engine@fire.example?b=x%20y&a=1"),
            ("sip:engine@[2001:DB8:0::1]:5060", "sip:engine@[2001:db8::1]:5060"),
            ("sip:l%C3%B6schzug@fire.example", "sip:l\u{f6}schzug@fire.example"),
        ] {
            assert!(are_equal(a, b) && are_equal(b, a), "{a} and {b}");
            assert_eq!(stem(a), stem(b));
        }
        assert_eq!(stem("sip:engine-7@example.org"), "sip:engine-7@example.org");
    }

    #[test]
    fn other_uris_differ() {
        for other in [
            "sip:Engine@fire.example;crew=1",
            "sips:engine@fire.example;crew=1",
            "sip:engine@fire.example:5060;crew=1",
            "sip:engine@fire.example;crew=2",
            "sip:engine@fire.example;crew=1;transport=udp",
            "sip:engine@fire.example;crew=1;user=phone",
            "sip:engine@fire.example;crew=1?subject=x",
            "sip:engine:secret@fire.example;crew=1",
            "sip:fire.example;crew=1",
            "engine@fire.example;crew=1",
        ] {
            let one = "sip:engine@fire.example;crew=1";
            assert!(!are_equal(one, other) && !are_equal(other, one), "{other}");
        }
        assert!(!are_equal("sip:a%3Bb@x", "sip:a;b@x") && !are_equal("Engine", "engine"));
    }

    proptest! {
        #[test]
        fn equal_texts_share_a_stem(
            a in "(sip|SIP|sips):[aA%416@:;=?&\\[\\]\u{f6}]{0,6}",
            b in "(sip|SIP|sips):[aA%416@:;=?&\\[\\]\u{f6}]{0,6}",
        ) {
            prop_assert_eq!(are_equal(&a, &b), are_equal(&b, &a));
            prop_assert!(stem(&a) == stem(&b) || !are_equal(&a, &b));
        }
    }
}
