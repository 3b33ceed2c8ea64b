//! Headers that the operator adds to every report.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::Uri;
use super::mime::{is_token, long_name};

const MAX_HEADERS: usize = 32;
const MAX_NAME: usize = 64;
const MAX_VALUE: usize = 1024;
/// Written for each report, as is everything that starts with `content-`.
const OWN: [&str; 11] = [
    "accept-contact",
    "authorization",
    "call-id",
    "cseq",
    "from",
    "max-forwards",
    "p-preferred-identity",
    "p-preferred-service",
    "proxy-authorization",
    "to",
    "via",
];

/// None of them can end its line, repeat another header or change how the body is read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FurtherHeaders(Vec<(String, String)>);

impl FurtherHeaders {
    /// A preloaded route set (RFC 3261 8.1.1.1), on one line so that JSON can hold it.
    pub fn with_route(route: &[Uri]) -> Self {
        let hops: Vec<_> = route.iter().map(|hop| format!("<{hop}>")).collect();
        Self(Vec::from_iter((!hops.is_empty()).then(|| ("Route".into(), hops.join(", ")))))
    }

    /// The error says what to write instead.
    pub fn add(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        let (long, value) = (long_name(name), value.trim_matches(' '));
        let faults = [
            (
                !is_token(name) || name.len() > MAX_NAME,
                "name the header by one word of at most 64 characters, without a colon",
            ),
            (long == "route", "give the route under the key `route`"),
            (
                OWN.contains(&&*long) || long.starts_with("content-"),
                "remove this header, which the gateway writes itself",
            ),
            (
                self.0.iter().any(|(have, _)| long_name(have) == long),
                "give each header once, with commas between its values",
            ),
            (
                value.len() > MAX_VALUE || value.contains(char::is_control),
                "write one line of at most 1024 bytes, without control characters",
            ),
            (self.0.len() >= MAX_HEADERS, "give at most 32 headers, counting the route"),
        ];
        if let Some((_, reason)) = faults.into_iter().find(|(applies, _)| *applies) {
            return Err(reason);
        }
        self.0.push((name.into(), value.into()));
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.0.iter().map(|(name, value)| (lasting(name), value.clone()))
    }
}

/// The library gives header names as `&'static str`. Each is kept once, and only when a running
/// gateway has reported with it.
fn lasting(name: &str) -> &'static str {
    static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    let name = names.get(name).copied().unwrap_or_else(|| String::from(name).leak());
    names.insert(name);
    name
}
