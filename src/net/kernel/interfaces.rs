//! The interfaces that the program runs on, and the numbers by which its routes name them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::Mode;
use super::attachment::{Attachment, remove_leftovers};
use super::layout::{INTERFACES, SharedState};
use super::netlink::{LOOPBACK_IFINDEX, Netlink};
use super::program::Program;
use crate::model::{Interface, InterfaceId, InterfaceName};
use crate::net::links::LinkChanges;
use crate::net::sys::SharedMemory;

/// No packet has this one.
pub(super) const NO_INTERFACE: u16 = u16::MAX;

pub(super) fn number_of(id: InterfaceId) -> u16 {
    id.0.get() - 1
}

pub(super) struct Interfaces {
    /// First, so that forwarding stops before the program is taken down.
    attachments: BTreeMap<InterfaceName, Attachment>,
    /// An interface has two numbers if it was found for a unicast leg, and then named.
    names: BTreeMap<u16, InterfaceName>,
    program: Program,
    netlink: Netlink,
    mode: Mode,
    shared: Arc<SharedMemory<SharedState>>,
}

/// What a look at the interfaces has found.
#[derive(Default)]
pub(super) struct Findings {
    /// Why the program is not on interfaces that the configuration names.
    pub faults: Vec<String>,
    /// Those on which the host's policy may now be another.
    pub changed: Vec<u16>,
}

impl Interfaces {
    pub(super) fn new(
        program: Program,
        netlink: Netlink,
        mode: Mode,
        shared: Arc<SharedMemory<SharedState>>,
    ) -> Self {
        Self {
            attachments: BTreeMap::new(),
            names: BTreeMap::new(),
            program,
            netlink,
            mode,
            shared,
        }
    }

    pub(super) fn get(&self, number: u16) -> Option<&Attachment> {
        self.attachments.get(self.names.get(&number)?)
    }

    pub(super) fn has(&self, name: InterfaceName) -> bool {
        self.attachments.contains_key(&name)
    }

    /// Runs the program on an interface from now on, or from when that appears. `None` if it did already.
    pub(super) fn add_named(&mut self, Interface { id, name }: Interface) -> Option<Findings> {
        self.names.insert(number_of(id), name).is_none().then(|| {
            self.attachments.entry(name).or_insert_with(|| Attachment::new(name));
            let mut findings = Findings { changed: vec![number_of(id)], ..Findings::default() };
            self.refresh_one(name, &LinkChanges::default(), &mut findings);
            findings
        })
    }

    /// The same for the interface that has this index now. Returns its number, unless all are taken.
    pub(super) fn add_found(&mut self, ifindex: u32) -> Option<u16> {
        if let Some(number) = self.number_at(ifindex) {
            return Some(number);
        }
        let name = self.netlink.link(ifindex)?.device.name.parse().ok()?;
        let known = self.names.iter().find(|(_, known)| **known == name).map(|(&number, _)| number);
        let mut free = (InterfaceId::COUNT..INTERFACES).map(|number| number as u16);
        let number = known.or_else(|| free.find(|number| !self.names.contains_key(number)))?;
        if self.names.insert(number, name).is_none() {
            remove_leftovers(name);
            self.attachments.insert(name, Attachment::new(name));
            self.refresh_one(name, &LinkChanges::default(), &mut Findings::default());
            self.publish_one(number);
        }
        Some(number)
    }

    fn number_at(&self, ifindex: u32) -> Option<u16> {
        let is_there =
            |&number: &u16| self.get(number).is_some_and(|it| it.ifindex == Some(ifindex));
        self.names.keys().copied().find(is_there)
    }

    /// Whether clones for local sinks reach the program, and no filter before it.
    pub(super) fn has_loopback(&self) -> bool {
        let loopback = self.number_at(LOOPBACK_IFINDEX).and_then(|number| self.get(number));
        loopback.is_some_and(|it| it.fault().is_none() && !it.is_behind_filters)
    }

    pub(super) fn refresh(&mut self, changes: &LinkChanges) -> Findings {
        let mut findings = Findings::default();
        for name in Vec::from_iter(self.attachments.keys().copied()) {
            self.refresh_one(name, changes, &mut findings);
        }
        findings
    }

    fn refresh_one(&mut self, name: InterfaceName, changes: &LinkChanges, findings: &mut Findings) {
        let Some(attachment) = self.attachments.get_mut(&name) else { return };
        let (ingress, ifindex) = (attachment.ingress.clone(), attachment.ifindex);
        let fence_all = |ahead| self.shared.fence_all(ahead);
        let outcome =
            attachment.refresh(&mut self.program, &mut self.netlink, self.mode, changes, fence_all);
        for (&number, _) in self.names.iter().filter(|(_, known)| **known == name) {
            if attachment.ifindex != ifindex {
                self.shared.ifindexes[usize::from(number)].store(0, Release);
            }
            findings.changed.extend((attachment.ingress != ingress).then_some(number));
            let is_named = usize::from(number) < InterfaceId::COUNT;
            findings.faults.extend(outcome.clone().err().filter(|_| is_named));
        }
        self.shared.has_loopback.store(self.has_loopback().into(), Release);
    }

    /// Lets the program take the packets of new devices.
    pub(super) fn publish(&self) {
        self.names.keys().for_each(|&number| self.publish_one(number));
    }

    fn publish_one(&self, number: u16) {
        let ifindex = self.get(number).and_then(|attachment| attachment.ifindex);
        self.shared.ifindexes[usize::from(number)].store(ifindex.unwrap_or(0), Release);
    }

    /// Leaves every packet to the socket path from now on. Clones that are under way need loopback last.
    pub(super) fn detach(&mut self) {
        self.shared.has_loopback.store(0, Release);
        self.attachments.retain(|_, attachment| attachment.ifindex == Some(LOOPBACK_IFINDEX));
        self.attachments.clear();
    }
}
