//! One of the user's documents in the form in which it is kept. It is made before anything is locked.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use super::spellings::Spellings;
use crate::wire::signalling::user_document::{DocumentKind, Listing};
use crate::wire::{GroupId, Service};

#[derive(Debug, PartialEq)]
pub struct GroupList {
    pub kind: DocumentKind,
    pub service: Service,
    names: BTreeMap<GroupId, Option<String>>,
    spellings: Spellings,
}

impl GroupList {
    /// Of a group that comes twice, the first spelling and the first name are kept.
    pub fn new(
        kind: DocumentKind,
        service: Service,
        groups: Vec<(GroupId, Option<String>)>,
    ) -> Self {
        let mut list =
            Self { kind, service, names: BTreeMap::new(), spellings: Spellings::default() };
        for (id, name) in groups {
            let id = list.spelling_of(&id).unwrap_or_else(|| {
                list.spellings.insert(&id);
                id
            });
            let kept = list.names.entry(id).or_default();
            *kept = kept.take().or(name);
        }
        list
    }

    /// A document that does not show its service is taken to be of the only one among `others`.
    pub fn of(listing: Listing, others: impl IntoIterator<Item = Service>) -> Option<Self> {
        let others = BTreeSet::from_iter(others);
        let service = listing.service.or(others.first().copied().filter(|_| others.len() == 1))?;
        Some(Self::new(listing.kind, service, listing.groups))
    }

    pub fn key(&self) -> (Service, DocumentKind) {
        (self.service, self.kind)
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&GroupId, &Option<String>)> {
        self.names.iter()
    }

    pub(super) fn first_from(&self, first: Bound<&GroupId>) -> Option<&GroupId> {
        self.names.range::<GroupId, _>((first, Bound::Unbounded)).next().map(|(id, _)| id)
    }

    /// How it spells a group, if it has it.
    pub(super) fn spelling_of(&self, id: &GroupId) -> Option<GroupId> {
        self.spellings.of(id).find(|id| self.names.contains_key(id))
    }

    pub(super) fn name(&self, id: &GroupId) -> Option<&str> {
        self.names.get(&self.spelling_of(id)?)?.as_deref()
    }
}
