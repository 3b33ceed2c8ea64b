//! Addresses and fixed words as people type them, with errors that show the right form.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};

pub trait Address: FromStr {
    const HINT: &str;
}

impl Address for SocketAddr {
    const HINT: &str =
        "write an IP address and port, such as \"239.77.1.10:46000\" or \"[ff15::1]:46000\"";
}

impl Address for IpAddr {
    const HINT: &str = "write an IP address without a port, such as \"192.0.2.44\"";
}

fn parse<T: Address, E: Error>(text: &str) -> Result<T, E> {
    text.trim().parse().map_err(|_| E::custom(T::HINT))
}

pub fn required<'de, D: Deserializer<'de>, T: Address>(deserializer: D) -> Result<T, D::Error> {
    parse(&String::deserialize(deserializer)?)
}

pub fn optional<'de, D: Deserializer<'de>, T: Address>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Option::<String>::deserialize(deserializer)?.as_deref().map(parse).transpose()
}

fn parse_word<T: DeserializeOwned, E: Error>(text: &str) -> Result<T, E> {
    T::deserialize(text.trim().to_lowercase().into_deserializer())
}

pub fn word<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<T, D::Error> {
    parse_word(&String::deserialize(deserializer)?)
}

pub fn optional_word<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Option::<String>::deserialize(deserializer)?.as_deref().map(parse_word).transpose()
}
