//! Which conversations have legs on which bearers, known or not.

use std::collections::BTreeMap;

use super::conversation::ConversationId;
use crate::signalling::NameIndex;
use crate::wire::BearerId;

#[derive(Default)]
pub(super) struct BearerUse {
    /// For each spelling of a bearer that some leg has, each conversation's number of legs on it.
    legs: BTreeMap<BearerId, BTreeMap<ConversationId, usize>>,
    spellings: NameIndex<()>,
}

impl BearerUse {
    /// In order.
    pub(super) fn bearers(&self) -> impl Iterator<Item = &BearerId> {
        self.legs.keys()
    }

    /// The conversations with a leg under this very spelling.
    pub(super) fn spelling(&self, id: &BearerId) -> impl Iterator<Item = ConversationId> + use<'_> {
        self.legs.get(id).into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub(super) fn count_spelling(&self, id: &BearerId) -> usize {
        self.legs.get(id).map_or(0, BTreeMap::len)
    }

    /// The conversations with a leg under any spelling of `id`.
    pub(super) fn on(&self, id: &BearerId) -> impl Iterator<Item = ConversationId> + use<'_> {
        self.spellings.find(id).flat_map(|(spelling, ())| self.spelling(spelling))
    }

    pub(super) fn add_leg(&mut self, bearer: &BearerId, conversation: ConversationId) {
        *self.legs.entry(bearer.clone()).or_default().entry(conversation).or_default() += 1;
        self.spellings.insert(bearer, ());
    }

    pub(super) fn remove_leg(&mut self, bearer: &BearerId, conversation: ConversationId) {
        let Some(conversations) = self.legs.get_mut(bearer) else { return };
        match conversations.get_mut(&conversation) {
            Some(legs @ 2..) => *legs -= 1,
            _ => drop(conversations.remove(&conversation)),
        }
        if conversations.is_empty() {
            self.legs.remove(bearer);
            self.spellings.remove(bearer, ());
        }
    }
}
