//! Which groups have legs on which bearers, known or not.

use std::collections::BTreeMap;

use crate::signalling::NameIndex;
use crate::wire::{BearerId, GroupId};

#[derive(Default)]
pub(super) struct BearerUse {
    /// For each spelling of a bearer that some leg has, each group's number of legs on it.
    legs: BTreeMap<BearerId, BTreeMap<GroupId, usize>>,
    spellings: NameIndex<()>,
}

impl BearerUse {
    /// In order.
    pub(super) fn bearers(&self) -> impl Iterator<Item = &BearerId> {
        self.legs.keys()
    }

    /// The groups with a leg under this very spelling.
    pub(super) fn groups_spelling(
        &self,
        id: &BearerId,
    ) -> impl Iterator<Item = &GroupId> + use<'_> {
        self.legs.get(id).into_iter().flat_map(BTreeMap::keys)
    }

    pub(super) fn count_groups_spelling(&self, id: &BearerId) -> usize {
        self.legs.get(id).map_or(0, BTreeMap::len)
    }

    /// The groups with a leg under any spelling of `id`.
    pub(super) fn groups_on(&self, id: &BearerId) -> impl Iterator<Item = &GroupId> + use<'_> {
        self.spellings.find(id).flat_map(|(spelling, ())| self.groups_spelling(spelling))
    }

    pub(super) fn add_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        *self.legs.entry(bearer.clone()).or_default().entry(group.clone()).or_default() += 1;
        self.spellings.insert(bearer, ());
    }

    pub(super) fn remove_leg(&mut self, bearer: &BearerId, group: &GroupId) {
        let Some(groups) = self.legs.get_mut(bearer) else { return };
        match groups.get_mut(group) {
            Some(legs @ 2..) => *legs -= 1,
            _ => drop(groups.remove(group)),
        }
        if groups.is_empty() {
            self.legs.remove(bearer);
            self.spellings.remove(bearer, ());
        }
    }
}
