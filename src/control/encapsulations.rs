//! Bearers that a UDP socket cannot receive: those with compressed headers, and tunnelled ones.
//!
//! An `input` stands in for an interface. So its bearer's legs take only what comes through it, and
//! a Map that names an unknown bearer is served by the input that it came through.

use std::collections::BTreeMap;

use super::Action;
use super::bearers::BearerEntry;
use super::joins::JoinTable;
use super::pending::Pending;
use crate::model::{Encapsulation, Interface};
use crate::rohc::MAX_SMALL_CID;
use crate::wire::BearerId;

/// By interface, what each of its bearers needs.
#[derive(Default)]
pub(super) struct Encapsulations(BTreeMap<Option<Interface>, InterfaceNeeds>);

#[derive(Default)]
struct InterfaceNeeds {
    bearers: BTreeMap<BearerId, Encapsulation>,
    /// An interface is one ROHC channel, however many bearers are on it.
    shared: Option<Encapsulation>,
}

impl Encapsulations {
    pub(super) fn on(&self, interface: Option<Interface>) -> Option<Encapsulation> {
        self.0.get(&interface)?.shared
    }

    pub(super) fn interfaces(&self) -> impl Iterator<Item = Interface> {
        self.0.keys().flatten().copied()
    }

    /// Follows a change to a bearer that is or was on `interface`.
    pub(super) fn update(
        &mut self,
        id: &BearerId,
        entry: Option<&BearerEntry>,
        interface: Option<Interface>,
        pending: &mut Pending,
    ) {
        let needs = self.0.entry(interface).or_default();
        match entry
            .filter(|entry| entry.interface == interface)
            .and_then(BearerEntry::encapsulation)
        {
            Some(encapsulation) => needs.bearers.insert(id.clone(), encapsulation),
            None => needs.bearers.remove(id),
        };
        let before = needs.shared;
        needs.shared = needs.bearers.values().copied().max_by_key(|need| need.max_cid);
        if let Some(interface) = interface.filter(|_| needs.shared != before) {
            pending.actions.push_back(Action::SetEncapsulation(interface, needs.shared));
        }
    }

    /// Why a compressed or tunnelled bearer cannot be received.
    pub(super) fn error<'a>(&self, entry: &BearerEntry, joins: &'a JoinTable) -> Option<&'a str> {
        let needs = self.0.get(&entry.interface)?;
        let own = needs.bearers.get(&entry.spec.id)?;
        if let (Some(own), Some(shared)) = (own.max_cid, needs.shared?.max_cid)
            && (own > MAX_SMALL_CID) != (shared > MAX_SMALL_CID)
        {
            return Some("another bearer with ROHC arrives the same way, with large CIDs");
        }
        joins.encapsulation_error(entry.interface)
    }
}
