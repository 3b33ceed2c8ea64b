//! The user's documents that the API has given. Only their groups and names are saved.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::owner::Addressee;
use super::{Edit, EntryKey, StateFolder};
use crate::control::GroupList;
use crate::wire::signalling::user_document::DocumentKind;
use crate::wire::{GroupId, Service};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "DocumentRecord", into = "DocumentRecord")]
pub(in crate::driver) struct OwnedDocument {
    pub list: Arc<GroupList>,
    owner: Addressee,
}

/// The names here are on users' disks.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DocumentRecord {
    kind: DocumentKind,
    service: Service,
    groups: Vec<(GroupId, Option<String>)>,
    #[serde(default, skip_serializing_if = "Addressee::is_unknown")]
    owner: Addressee,
}

impl From<DocumentRecord> for OwnedDocument {
    fn from(DocumentRecord { kind, service, groups, owner }: DocumentRecord) -> Self {
        Self { list: Arc::new(GroupList::new(kind, service, groups)), owner }
    }
}

impl From<OwnedDocument> for DocumentRecord {
    fn from(OwnedDocument { list, owner }: OwnedDocument) -> Self {
        let groups = list.groups().map(|(id, name)| (id.clone(), name.clone())).collect();
        Self { kind: list.kind, service: list.service, groups, owner }
    }
}

impl OwnedDocument {
    pub(super) fn key(&self) -> EntryKey {
        EntryKey::UserDocument { service: self.list.service, kind: self.list.kind }
    }

    /// `None` if it is someone else's.
    pub(super) fn inherited_by(&self, heir: &Addressee) -> Option<Self> {
        let owner = heir.succeeding(&self.owner, self.list.service)?;
        Some(Self { list: self.list.clone(), owner })
    }
}

impl StateFolder {
    pub(in crate::driver) fn posting(&self, list: &Arc<GroupList>) -> Edit {
        let owner = self.owner.in_service(list.service);
        Edit::UserDocument(OwnedDocument { list: list.clone(), owner })
    }

    pub(in crate::driver) fn forgetting_documents(
        &self,
        is_meant: impl Fn(&(Service, DocumentKind)) -> bool,
    ) -> Vec<Edit> {
        let keys = self.saved.edits.keys().filter(|key| {
            matches!(key, &&EntryKey::UserDocument { service, kind } if is_meant(&(service, kind)))
        });
        keys.cloned().map(Edit::Forgotten).collect()
    }
}
