//! The keys in force, and which of them may map and unmap on which bearer.

use foldhash::{HashMap, HashSet};

use super::Table;
use crate::model::{Arrival, Filter, StreamId};
use crate::srtp::{KeyId, Keyring};
use crate::wire::BearerId;

/// It never changes: the control plane publishes a new one.
#[derive(Default)]
pub struct Policy {
    pub keyring: Keyring,
    everywhere: HashSet<KeyId>,
    /// By the service ID of the TMGI, which every spelling of one has in common.
    bearers: HashMap<Option<[u8; 3]>, Vec<(BearerId, KeyId)>>,
    general_purpose: HashMap<StreamId, Vec<(Filter, KeyId)>>,
}

fn service_id(bearer: &BearerId) -> Option<[u8; 3]> {
    bearer.tmgi().map(|tmgi| tmgi.service_id)
}

impl Policy {
    /// Keys that cover nothing yet.
    pub fn new(keyring: Keyring) -> Self {
        Self { keyring, ..Self::default() }
    }

    pub fn cover_every_bearer(&mut self, key: KeyId) {
        self.everywhere.insert(key);
    }

    pub fn cover_bearer(&mut self, key: KeyId, bearer: &BearerId) {
        self.bearers.entry(service_id(bearer)).or_default().push((bearer.clone(), key));
    }

    pub fn cover_general_purpose(&mut self, key: KeyId, stream: StreamId, filter: Filter) {
        self.general_purpose.entry(stream).or_default().push((filter, key));
    }

    /// Whether no bearer is covered, so that every message may be clear.
    pub fn is_open(&self) -> bool {
        self.everywhere.is_empty() && self.bearers.is_empty()
    }

    /// Whether a message under `key`, or without one in clear, may change a leg on `bearer`.
    pub fn permits(&self, key: Option<KeyId>, bearer: Option<&BearerId>) -> bool {
        self.is_open() || self.judge(key, bearer.into_iter().flat_map(|id| self.keys_of(id)))
    }

    /// The same for the channel that a message arrived on, which several bearers may share.
    pub(super) fn permits_on<S>(
        &self,
        key: Option<KeyId>,
        arrival: &Arrival,
        table: &Table<S>,
    ) -> bool {
        let (lookup, is_relayed) =
            (table.lookup(arrival.stream), table.is_relayed(arrival.interface));
        let signalling = self.general_purpose.get(&arrival.stream).into_iter().flatten();
        let signalling = signalling.filter(|(filter, _)| is_relayed || filter.admits(arrival));
        let bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
        let bearers =
            bindings.filter(|b| b.filter.admits(arrival)).filter_map(|b| b.leg.bearer.as_ref());
        let keys = signalling.map(|&(_, key)| key).chain(bearers.flat_map(|id| self.keys_of(id)));
        self.judge(key, keys)
    }

    fn judge(&self, key: Option<KeyId>, covering: impl Iterator<Item = KeyId>) -> bool {
        let mut covering = covering.peekable();
        self.everywhere.is_empty() && covering.peek().is_none()
            || key.is_some_and(|key| self.everywhere.contains(&key) || covering.any(|k| k == key))
    }

    fn keys_of(&self, bearer: &BearerId) -> impl Iterator<Item = KeyId> {
        let entries = self.bearers.get(&service_id(bearer)).into_iter().flatten();
        entries.filter(|(id, _)| id.names_same_bearer(bearer)).map(|&(_, key)| key)
    }
}
