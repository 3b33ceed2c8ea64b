//! The `[user_groups]` table: the user's documents, and the sinks that their groups get.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use crate::control::{Control, GroupList, GroupLists};
use crate::model::{Group, Refusal, Sink};
use crate::wire::signalling::user_document::{Listing, MAX_DOCUMENT};
use crate::wire::{GroupId, Service};

/// The `[user_groups]` table. It has the keys of a [`GroupTemplate`] too, for the services that
/// have none of their own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "these are the keys of `Group`, and the services")]
pub struct UserGroups {
    /// User profiles and affiliation documents, at most one of each kind and service.
    pub files: Vec<PathBuf>,
    pub sinks: Vec<Sink>,
    pub clock_rate: Option<u32>,
    pub reorder_ms: Option<u16>,
    pub own_ssrcs: Vec<u32>,
    pub mcptt: Option<GroupTemplate>,
    pub mcvideo: Option<GroupTemplate>,
    pub mcdata: Option<GroupTemplate>,
}

/// How the groups of the user's documents are subscribed. Sinks may have port ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "these are the keys of `Group`")]
pub struct GroupTemplate {
    pub sinks: Vec<Sink>,
    pub clock_rate: Option<u32>,
    pub reorder_ms: Option<u16>,
    pub own_ssrcs: Vec<u32>,
}

impl UserGroups {
    /// Each as a table of group `*`.
    pub(crate) fn templates(&self) -> Vec<Group> {
        let Self { sinks, clock_rate, reorder_ms, own_ssrcs, mcptt, mcvideo, mcdata, .. } =
            self.clone();
        let general = Some(GroupTemplate { sinks, clock_rate, reorder_ms, own_ssrcs })
            .filter(|general| *general != GroupTemplate::default());
        let services = [None].into_iter().chain(Service::ALL.map(Some));
        let tables = services.zip([general, mcptt, mcvideo, mcdata]).filter_map(|(service, it)| {
            let GroupTemplate { sinks, clock_rate, reorder_ms, own_ssrcs } = it?;
            let every = GroupId::EVERY.parse().expect("the constant is a valid ID");
            Some(Group { service, clock_rate, reorder_ms, own_ssrcs, ..Group::new(every, sinks) })
        });
        tables.collect()
    }

    /// Where the template of a service is in the file.
    pub(crate) fn key_of(service: Option<Service>) -> String {
        service.map_or("user_groups".into(), |service| format!("user_groups.{}", service.label()))
    }

    pub(super) fn all_sinks(&self) -> impl Iterator<Item = &Sink> {
        let own = [&self.mcptt, &self.mcvideo, &self.mcdata].into_iter().flatten();
        self.sinks.iter().chain(own.flat_map(|template| &template.sinks))
    }

    /// The sinks of each template.
    pub(super) fn sink_lists(&mut self) -> impl Iterator<Item = &mut Vec<Sink>> {
        let own = [&mut self.mcptt, &mut self.mcvideo, &mut self.mcdata].into_iter().flatten();
        let general = Some(&mut self.sinks).filter(|sinks| !sinks.is_empty());
        own.map(|template| &mut template.sinks).chain(general)
    }

    pub(crate) fn read_documents(&self) -> Result<GroupLists, Refusal> {
        let refuse = |index: usize, reason: &str| {
            let reason = format!("{}: {reason}", self.files[index].display());
            Refusal::invalid(format!("user_groups.files[{index}]"), reason)
        };
        let files = self.files.iter().enumerate();
        let listings = files.map(|(index, path)| read(path).map_err(|why| refuse(index, &why)));
        let listings = listings.collect::<Result<Vec<_>, _>>()?;
        let services: Vec<_> = listings.iter().filter_map(|listing| listing.service).collect();
        let mut lists = GroupLists::new();
        for (index, listing) in listings.into_iter().enumerate() {
            let list = GroupList::of(listing, services.iter().copied()).ok_or_else(|| {
                refuse(index, "it does not show its service; declare that service's namespace")
            })?;
            if lists.insert(list.key(), Arc::new(list)).is_some() {
                return Err(refuse(
                    index,
                    "an earlier file is of this kind and service; remove one",
                ));
            }
        }
        Ok(lists)
    }

    pub(super) fn apply(&self, control: &mut Control) -> Result<(), Refusal> {
        for template in self.templates() {
            let set = control.set_template(template.service, Some(&template));
            set.map_err(|refusal| refusal.within(&Self::key_of(template.service)))?;
        }
        let lists = self.read_documents()?;
        for list in lists.values() {
            control.view().validate_document(list, "user_groups.files")?;
        }
        control.set_file_documents(lists);
        Ok(())
    }
}

fn read(path: &Path) -> Result<Listing, String> {
    let mut bytes = Vec::new();
    let most = MAX_DOCUMENT as u64 + 1;
    let read = File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes));
    read.map_err(|error| format!("cannot be read: {error}"))?;
    Listing::read(&bytes).map_err(|unusable| unusable.to_string())
}
