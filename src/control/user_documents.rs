//! Which groups the user's documents want, and what they call them.
//!
//! A document adds no table to the subscriptions. Its groups are looked up here, so replacing one
//! takes the same time however long it is, and the tables of the file and the API are never touched.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use serde::Serialize;

use super::{GroupList, Origin};
use crate::model::SubscriptionKey;
use crate::wire::signalling::user_document::DocumentKind;
use crate::wire::{GroupId, Service};

/// At most one document of each service and kind.
pub type GroupLists = BTreeMap<(Service, DocumentKind), Arc<GroupList>>;

/// A user profile or an affiliation document that is in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct UserDocument {
    /// Which of the two it is.
    pub kind: DocumentKind,
    /// The service that it is about.
    pub service: Service,
    /// `file` or `api`.
    pub origin: Origin,
    /// How many groups it lists, but for those that are being left.
    pub groups: usize,
}

impl UserDocument {
    pub(crate) fn of(list: &GroupList, origin: Origin) -> Self {
        Self { kind: list.kind, service: list.service, origin, groups: list.groups().len() }
    }
}

#[derive(Default)]
pub(super) struct UserDocuments {
    pub from_files: GroupLists,
    /// Each outranks the file of its service and kind.
    pub posted: GroupLists,
}

impl UserDocuments {
    fn get(&self, service: Service, kind: DocumentKind) -> Option<&GroupList> {
        let key = (service, kind);
        self.posted.get(&key).or(self.from_files.get(&key)).map(Arc::as_ref)
    }

    pub(super) fn in_force(&self) -> Vec<UserDocument> {
        let mut all = BTreeMap::new();
        for (lists, origin) in [(&self.from_files, Origin::File), (&self.posted, Origin::Api)] {
            all.extend(lists.iter().map(|(key, list)| (key, UserDocument::of(list, origin))));
        }
        all.into_values().collect()
    }

    /// The document that says which groups are wanted in a service.
    pub(super) fn deciding(&self, service: Service) -> Option<&GroupList> {
        self.get(service, DocumentKind::Affiliation).or(self.get(service, DocumentKind::Profile))
    }

    /// How that document spells a group, if it wants it.
    pub(super) fn wanted_as(&self, id: &GroupId, service: Service) -> Option<GroupId> {
        self.deciding(service)?.spelling_of(id)
    }

    /// From the profile of `service`, or else from any.
    pub(super) fn name(&self, id: &GroupId, service: Option<Service>) -> Option<&str> {
        let mut services = service.into_iter().chain(Service::ALL);
        services.find_map(|service| self.get(service, DocumentKind::Profile)?.name(id))
    }

    /// The first group after `last` that is wanted in a service.
    pub(super) fn next_wanted(
        &self,
        service: Service,
        last: Option<&SubscriptionKey>,
    ) -> Option<SubscriptionKey> {
        let first = match last {
            Some(last) if last.service < Some(service) => Bound::Included(&last.id),
            Some(last) => Bound::Excluded(&last.id),
            None => Bound::Unbounded,
        };
        Some(SubscriptionKey::new(self.deciding(service)?.first_from(first)?, Some(service)))
    }
}
