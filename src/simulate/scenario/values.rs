//! Reads the values that serde cannot by itself, and gives the defaults.

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::rohc::Version;
use crate::wire::signalling::Area;
use crate::wire::{BearerId, Service, System};

/// A time as a scenario or a flag gives it.
pub fn duration(seconds: f64) -> Result<Duration, &'static str> {
    (0.0..=86_400.0)
        .contains(&seconds)
        .then(|| Duration::from_micros((seconds * 1e6).round() as u64))
        .ok_or("give a number of seconds from 0 to 86400")
}

pub(super) fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration(f64::deserialize(deserializer).unwrap_or(f64::NAN)).map_err(D::Error::custom)
}

pub(super) fn times<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Duration>, D::Error> {
    let times = Vec::<f64>::deserialize(deserializer)?.into_iter().map(duration);
    times.collect::<Result<_, _>>().map_err(D::Error::custom)
}

pub(super) fn version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
    match u8::deserialize(deserializer) {
        Ok(1) => Ok(Version::One),
        Ok(2) => Ok(Version::Two),
        _ => Err(D::Error::custom("give 1 or 2")),
    }
}

pub(super) fn version_two() -> Version {
    Version::Two
}

pub(super) fn millis<const N: u64>() -> Duration {
    Duration::from_millis(N)
}

pub(super) fn count<const N: usize>() -> usize {
    N
}

pub(super) fn one_or_more<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<BearerId>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "give a bearer's ID in quoted hex, or a list of them")]
    enum Ids {
        One(BearerId),
        More(Vec<BearerId>),
    }
    Ok(match Ids::deserialize(deserializer)? {
        Ids::One(id) => vec![id],
        Ids::More(ids) => ids,
    })
}

pub(super) fn yes() -> bool {
    true
}

pub(super) fn everywhere() -> Vec<Area> {
    vec![Area::EVERYWHERE]
}

pub(super) fn lte() -> System {
    System::Lte
}

pub(super) fn mcptt() -> Service {
    Service::Mcptt
}
