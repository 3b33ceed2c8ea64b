//! Keeps the program's routes in line with the association table and the host.

use std::net::IpAddr;
use std::sync::Arc;

use super::clearance::Clearance;
use super::discards::Discards;
use super::entry::{entry, leaving};
use super::hops::Hops;
use super::interfaces::{self, Interfaces, NO_INTERFACE};
use super::layout::{self, RouteEntry, StreamKey};
use super::netlink::LOOPBACK_IFINDEX;
use super::plan::{Plan, Task, plans};
use super::pool::Pool;
use super::reason::SocketReason;
use super::recorded::RecordedCalls;
use super::routes::{Mirrored, Routes};
use super::yielded::Yielded;
use crate::forward::{Binding, Role, Route, Table};
use crate::model::{Filter, StreamId};
use crate::net::{Sinks, clock};

/// How many streams are reviewed in one call.
const REVIEW_STEP: usize = 32;

/// How the socket path stands with a stream.
#[derive(Clone, Copy)]
pub struct SocketSide {
    pub worker: usize,
    /// It may have packets of the stream in hand.
    pub is_receiving: bool,
    /// No other program has the port.
    pub is_bound: bool,
}

pub(super) struct Mirror {
    /// First, so that forwarding stops before anything else is taken down.
    pub interfaces: Interfaces,
    pub routes: Routes,
    pub hops: Hops,
    pub clearance: Clearance,
    pub pool: Pool,
    pub yielded: Yielded,
    pub discards: Discards,
    pub recorded: RecordedCalls,
    pub table: Arc<Table<Sinks>>,
    /// The streams that the host's policy is still to be asked about again.
    pub to_review: Vec<StreamId>,
}

impl Mirror {
    /// `stream` has the address that the packets have, also if `route` is that of any address.
    pub(super) fn write(&mut self, stream: StreamId, route: &Route<Sinks>, socket: SocketSide) {
        let old = self.routes.get(stream).to_vec();
        let is_ours =
            stream.address().is_multicast() || self.ifindex_of(stream.address()).is_some();
        let plans = if is_ours { plans(route) } else { Vec::new() };
        let interfaces =
            Vec::from_iter(plans.iter().map(|it| self.interface_for(stream, &it.filter)));
        let is_known = |(plan, &interface): (&Plan<'_>, &u16)| {
            old.iter().any(|old| old.entry.filter() == (interface, plan.filter.source))
        };
        let born = old.first().filter(|_| plans.iter().zip(&interfaces).all(is_known));
        let born = born.map(|old| old.entry.born);
        if born.is_none() {
            self.expect_first_words(stream, route);
        }
        let born = born.unwrap_or_else(|| layout::short_time(clock::now()));

        let mut new: Vec<Mirrored> = Vec::with_capacity(plans.len());
        for (plan, interface) in plans.iter().zip(interfaces) {
            let mut base = RouteEntry {
                born,
                interface,
                worker: socket.worker as u8,
                ..RouteEntry::default()
            };
            base.set_if(plan.filter.source.is_some(), RouteEntry::HAS_SOURCE);
            // Remote devices must get floor control and speech in order too.
            base.set_if(!route.repeats.is_empty(), RouteEntry::FENCES_ADDRESS);
            let earlier = old.iter().find(|old| old.entry.filter() == (interface, None));
            let sender = plan.filter.source.or_else(|| earlier?.entry.sender());
            base.source = sender.map(layout::address).unwrap_or_default();
            let position = new.iter().rev().take_while(|it| it.owner == plan.owner).count() as u8;
            let mirrored = self.mirrored(stream, route, plan, base, socket);
            new.push(Mirrored { position, ..mirrored });
        }
        if !plans.iter().any(|plan| matches!(plan.task, Task::Discard { .. })) {
            self.discards.remove(stream);
        }
        if !self.routes.set(stream, &new) {
            self.release(&new);
        }
        self.release(&old);
        let meters =
            route.bindings.iter().map(|binding| &binding.meter).chain(self.discards.get(stream));
        meters.for_each(|meter| meter.date_gate(layout::gate_for(socket.worker)));
    }

    fn mirrored(
        &mut self,
        stream: StreamId,
        route: &Route<Sinks>,
        plan: &Plan<'_>,
        mut base: RouteEntry,
        socket: SocketSide,
    ) -> Mirrored {
        let (binding, meter) = match plan.task {
            Task::Forward(binding) | Task::Leave(binding, _) => {
                (Some(binding), Some(binding.meter.clone()))
            }
            Task::Discard { .. } => (None, self.discards.meter_for(stream, route, &mut self.pool)),
            Task::Ignore | Task::FindOwner => (None, None),
        };
        if let Some((meter, number)) = meter.as_ref().and_then(|it| Some((it, it.number()?))) {
            base.meter = number;
            let has_it =
                |old: &Mirrored| old.entry.meter == number && !old.entry.has(RouteEntry::UNSERVED);
            if socket.is_receiving && !self.routes.get(stream).iter().any(has_it) {
                meter.close_gate();
            }
        }
        let has_task = matches!(plan.task, Task::Forward(_) | Task::Discard { .. });
        let ifindex = self.interfaces.get(base.interface).and_then(|it| it.ifindex);
        let outcome = match ifindex.and_then(|it| self.yielded.reason(it, stream.address())) {
            _ if !has_task => entry(plan, base, &mut self.hops).ok_or(SocketReason::NoRoom),
            Some(reason) => Err(reason.clone()),
            None if !stream.address().is_multicast() && !socket.is_bound => {
                Err(SocketReason::NotJoined)
            }
            None if meter.is_none() => Err(SocketReason::NoMeter),
            None => entry(plan, base, &mut self.hops).ok_or(SocketReason::NoRoom),
        };
        let mut mirrored = Mirrored {
            owner: plan.owner,
            position: 0,
            is_served: has_task && outcome.is_ok(),
            expects_rtp: binding
                .map_or(!matches!(plan.task, Task::Ignore), |it| it.role != Role::Control),
            entry: outcome.clone().unwrap_or_else(|_| leaving(binding, base)),
            held_by: outcome.err().map(Box::new),
        };
        if let Some(binding) = binding.filter(|_| mirrored.entry.has(RouteEntry::RECORDS)) {
            self.recorded.add_route(mirrored.entry.meter, &binding.call);
        }
        self.clear(stream, &mut mirrored);
        mirrored
    }

    fn release(&mut self, routes: &[Mirrored]) {
        for Mirrored { entry, .. } in routes {
            entry.hops().for_each(|hop| self.hops.release(hop));
            if entry.has(RouteEntry::RECORDS) {
                self.recorded.remove_route(entry.meter);
            }
        }
    }

    /// Asks the host's policy about a route.
    fn clear(&mut self, stream: StreamId, mirrored: &mut Mirrored) {
        if !mirrored.is_served {
            return;
        }
        let entry = &mut mirrored.entry;
        let ingress = self.interfaces.get(entry.interface).and_then(|it| it.ingress.as_ref());
        mirrored.held_by = self.clearance.apply(stream, entry, ingress, &self.hops).map(Box::new);
        if mirrored.held_by.is_none() && self.has_local_clones(entry) {
            self.interfaces.add_found(LOOPBACK_IFINDEX);
        }
    }

    pub(super) fn has_local_clones(&self, entry: &RouteEntry) -> bool {
        entry.hops().skip(1).any(|hop| self.hops.is_local(hop))
    }

    /// The interface that has an address of this host.
    fn ifindex_of(&self, address: IpAddr) -> Option<u32> {
        let own = self.clearance.policy.local_addresses().find(|&(own, _)| own == address);
        own.map(|(_, ifindex)| ifindex).or(address.is_loopback().then_some(LOOPBACK_IFINDEX))
    }

    /// Unicast may come by any link, and most likely does by the one that has its address.
    fn interface_for(&mut self, stream: StreamId, filter: &Filter) -> u16 {
        let ifindex = self.ifindex_of(stream.address());
        let found = || self.interfaces.add_found(ifindex?);
        filter.interface.map(interfaces::number_of).or_else(found).unwrap_or(NO_INTERFACE)
    }

    /// Lets workers use the program's early copies, if a Map has led here and the host would allow it.
    fn expect_first_words(&mut self, stream: StreamId, route: &Route<Sinks>) {
        let is_joined = |it: &&Binding<Sinks>| it.sinks.is_some() || !route.repeats.is_empty();
        let mut mapped =
            route.bindings.iter().filter(|it| it.is_open() && it.leg.mapping.is_some());
        let Some(Filter { interface: Some(id), source }) =
            mapped.rfind(is_joined).map(|it| it.filter)
        else {
            return;
        };
        let interface = interfaces::number_of(id);
        let Some(ingress) = self.interfaces.get(interface).and_then(|it| it.ingress.as_ref())
        else {
            return;
        };
        let likely = source.or(self.clearance.likely_sender(interface, stream.address()));
        let mut senders = [None].into_iter().chain(likely.map(Some));
        if let Some(sender) =
            senders.find(|&sender| self.clearance.may_take(ingress, stream, sender))
        {
            self.table.first_words.expect(stream, sender, clock::now());
        }
    }

    /// A route whose policy depends on the sender has had a packet from this one.
    pub(super) fn note_sender(&mut self, key: StreamKey, sender: IpAddr) {
        let stream = key.into();
        let mut routes = self.routes.get(stream).to_vec();
        let is_it =
            |it: &&mut Mirrored| it.key(stream) == key && it.entry.has(RouteEntry::REPORTS_SENDERS);
        let Some(mirrored) = routes.iter_mut().find(is_it) else { return };
        let old = mirrored.entry;
        mirrored.entry.source = layout::address(sender);
        self.clear(stream, mirrored);
        // A stranger whom the host shuts out must not take the server's place.
        if mirrored.held_by.is_some() && old.sender().is_some() && !old.has(RouteEntry::LEAVES_ALL)
        {
            return;
        }
        self.rewrite(stream, &routes);
        self.note_likely_sender(old.interface, sender);
    }

    pub(super) fn note_likely_sender(&mut self, interface: u16, sender: IpAddr) {
        if self.clearance.note_sender(interface, sender) {
            self.review(|entry| entry.has(RouteEntry::REPORTS_SENDERS));
        }
    }

    pub(super) fn review(&mut self, is_affected: impl Fn(&RouteEntry) -> bool) {
        let is_affected = |it: &Mirrored| it.is_served && is_affected(&it.entry);
        let affected = self.routes.iter().filter(|(_, routes)| routes.iter().any(is_affected));
        self.to_review.extend(affected.map(|(stream, _)| stream));
    }

    /// Asks the host's policy again about a few of the streams that a change has affected. Returns
    /// whether some are left.
    pub(super) fn continue_review(&mut self) -> bool {
        for stream in self.to_review.split_off(self.to_review.len().saturating_sub(REVIEW_STEP)) {
            let mut routes = self.routes.get(stream).to_vec();
            routes.iter_mut().for_each(|mirrored| self.clear(stream, mirrored));
            self.rewrite(stream, &routes);
        }
        if !self.to_review.is_empty() {
            return true;
        }
        self.to_review = Vec::new();
        // Only now does the program use a hop that has moved, or take the packets of a new device.
        self.hops.publish();
        self.interfaces.publish();
        false
    }

    /// The routes keep their hops unless the kernel refuses them.
    fn rewrite(&mut self, stream: StreamId, routes: &[Mirrored]) {
        if !self.routes.set(stream, routes) {
            self.release(routes);
        }
    }
}
