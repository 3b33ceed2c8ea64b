//! The `name=value` parts of headers, and the random tokens that go in them.

use std::io;

use ring::rand::{SecureRandom, SystemRandom};

use crate::wire::signalling::{find_parameter, split_unquoted};

/// The value of a header's parameter, as in `;branch=z9hG4bK1`.
pub(super) fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    find_parameter(split_unquoted(header, ';').skip(1), name)
}

/// Whether a header has a parameter, with or without a value.
pub(super) fn has_parameter(header: &str, name: &str) -> bool {
    split_unquoted(header, ';').skip(1).any(|parameter| is_named(parameter, name))
}

pub(super) fn is_named(parameter: &str, name: &str) -> bool {
    parameter.split('=').next().is_some_and(|have| have.trim().eq_ignore_ascii_case(name))
}

pub(super) fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Sixteen letters and digits that nobody can guess.
pub(super) fn random_token() -> io::Result<String> {
    const ALPHABET: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
    let mut octets = [0; 16];
    SystemRandom::new()
        .fill(&mut octets)
        .map_err(|_| io::Error::other("the kernel gives no random numbers"))?;
    Ok(octets.iter().map(|octet| char::from(ALPHABET[usize::from(octet % 32)])).collect())
}
