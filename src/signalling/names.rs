//! Finds things by any spelling of a bearer's ID, without a scan.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;

use crate::wire::BearerId;

/// What all spellings of one bearer have in common.
#[derive(Debug, PartialEq, Eq, Hash)]
enum Stem {
    ServiceId([u8; 3]),
    SourceAndGroup((IpAddr, IpAddr)),
    Opaque(BearerId),
}

impl Stem {
    fn of(id: &BearerId) -> Self {
        (id.tmgi().map(|tmgi| Self::ServiceId(tmgi.service_id)))
            .or_else(|| id.source_specific().map(Self::SourceAndGroup))
            .unwrap_or_else(|| Self::Opaque(id.clone()))
    }
}

#[derive(Debug)]
pub struct NameIndex<T>(HashMap<Stem, BTreeSet<(BearerId, T)>>);

impl<T> Default for NameIndex<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T: Ord> NameIndex<T> {
    pub fn insert(&mut self, name: &BearerId, value: T) {
        self.0.entry(Stem::of(name)).or_default().insert((name.clone(), value));
    }

    pub fn remove(&mut self, name: &BearerId, value: T) {
        let stem = Stem::of(name);
        if let Some(entries) = self.0.get_mut(&stem) {
            entries.remove(&(name.clone(), value));
            if entries.is_empty() {
                self.0.remove(&stem);
            }
        }
    }

    pub fn find(&self, name: &BearerId) -> impl Iterator<Item = &(BearerId, T)> + use<'_, T> {
        let entries = self.0.get(&Stem::of(name)).into_iter().flatten();
        let name = name.clone();
        entries.filter(move |(have, _)| have.names_same_bearer(&name))
    }
}
