//! The groups that are wanted, their sinks, and the port ranges of group `*`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};

use foldhash::{HashMap, HashSet};

use super::audience::Sinks;
use super::conversation::Subscribed;
use super::{
    Channel, Control, Event, Group, Interface, InterfaceName, Plane, Refusal, RefusalKind, Sink,
};
use crate::forward::{MeterSlot, Stream};
use crate::wire::GroupId;
use crate::wire::signalling::{InvalidUri, Uri};

const LOOP: &str =
    "a sink and an input have this address, so packets would circle; change one of them";

/// A UDP address that is sent to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Outlet {
    address: IpAddr,
    interface: Option<InterfaceName>,
}

impl Outlet {
    const LEAST: Self = Self { address: IpAddr::V4(Ipv4Addr::UNSPECIFIED), interface: None };

    /// Whether this host gets what is sent here, as far as the address shows: it is loopback, or
    /// looks like broadcast.
    fn comes_back(&self) -> bool {
        self.address.is_loopback()
            || matches!(self.address, IpAddr::V4(address) if address.octets()[3] == 255)
    }

    /// Whether what is sent here would be received on the same port of `address`.
    fn feeds(&self, address: IpAddr, interface: Option<InterfaceName>) -> bool {
        if self.address.is_multicast() {
            return address == self.address
                && self.interface.zip(interface).is_none_or(|(a, b)| a == b);
        }
        // Which addresses are this host's is not known here, so any could be.
        address == self.address
            || address.is_unspecified() && address.is_ipv4() == self.address.is_ipv4()
    }
}

/// Each UDP address of a group's sinks, with its key and its ports.
fn outlets(group: &Group) -> impl Iterator<Item = (String, Outlet, std::ops::RangeInclusive<u16>)> {
    group.sinks.iter().enumerate().flat_map(|(index, sink)| {
        sink.addresses().filter_map(move |(key, address)| {
            let (address, ports) = address.udp()?;
            let outlet = Outlet { address: address.ip().to_canonical(), interface: sink.interface };
            Some((format!("sinks[{index}].{key}"), outlet, ports))
        })
    })
}

#[derive(Default)]
pub(super) struct Subscriptions {
    pub groups: BTreeMap<GroupId, Group>,
    /// How many sinks of named groups use each port and address.
    outlets: BTreeMap<(u16, Outlet), usize>,
    /// The same for group `*`, whose ranges are not spelt out.
    outlets_of_every: Vec<(Outlet, std::ops::RangeInclusive<u16>)>,
    /// Places in the port ranges, longest free first; `None` if there are no ranges.
    free_slots: Option<VecDeque<u16>>,
    awaiting_slot: BTreeSet<GroupId>,
}

impl Subscriptions {
    pub(super) fn for_group(&self, id: &GroupId) -> Option<&Group> {
        self.groups.get(id).or_else(|| self.groups.get(GroupId::EVERY))
    }

    fn outlets_on(&self, port: u16) -> impl Iterator<Item = &Outlet> {
        let every = self.outlets_of_every.iter().filter(move |(_, ports)| ports.contains(&port));
        let named = self.outlets.range((port, Outlet::LEAST)..);
        let named = named.map_while(move |((its, outlet), _)| (*its == port).then_some(outlet));
        named.chain(every.map(|(outlet, _)| outlet))
    }

    fn insert(&mut self, group: Group) {
        self.remove(&group.id);
        for (_, outlet, ports) in outlets(&group) {
            if group.id.is_every() {
                self.outlets_of_every.push((outlet, ports));
            } else {
                *self.outlets.entry((*ports.start(), outlet)).or_default() += 1;
            }
        }
        self.groups.insert(group.id.clone(), group);
    }

    fn remove(&mut self, id: &GroupId) -> Option<Group> {
        let group = self.groups.remove(id)?;
        if id.is_every() {
            self.outlets_of_every.clear();
            return Some(group);
        }
        for (_, outlet, ports) in outlets(&group) {
            let key = (*ports.start(), outlet);
            match self.outlets.get_mut(&key) {
                Some(users @ 2..) => *users -= 1,
                _ => drop(self.outlets.remove(&key)),
            }
        }
        Some(group)
    }
}

impl<P: Plane> Control<P> {
    /// Subscribes to a group, or replaces its sinks. A call that is on the air is joined at once.
    pub fn subscribe(&mut self, group: Group) -> Result<(), Refusal> {
        self.validate_group(&group)?;
        let id = group.id.clone();
        if self.subscriptions.groups.get(&id) != Some(&group) {
            self.subscriptions.insert(group);
            self.apply_subscription(&id);
        }
        Ok(())
    }

    /// Stops forwarding a group. Its conversation stays listed.
    pub fn unsubscribe(&mut self, id: &GroupId) -> Result<(), Refusal> {
        let unknown = || Refusal::new(RefusalKind::NotFound, "id", "this group is not subscribed");
        self.subscriptions.remove(id).ok_or_else(unknown)?;
        self.apply_subscription(id);
        Ok(())
    }

    /// Whether the group has a subscription of its own.
    pub fn is_subscribed(&self, id: &GroupId) -> bool {
        self.subscriptions.groups.contains_key(id)
    }

    /// A channel to receive, unless the gateway itself sends to it.
    pub(super) fn channel(
        &self,
        key: &str,
        stream: Stream,
        interface: Option<Interface>,
        source: Option<IpAddr>,
    ) -> Result<Channel, Refusal> {
        let outlets = || self.subscriptions.outlets_on(stream.port);
        if outlets().any(|outlet| outlet.feeds(stream.address(), interface.map(|i| i.name))) {
            return Err(Refusal::invalid(key, LOOP));
        }
        let port_is_shared = outlets().any(Outlet::comes_back);
        Ok(Channel { stream, interface, source, port_is_shared })
    }

    /// Why [`subscribe`](Self::subscribe) would refuse.
    pub fn validate_group(&self, group: &Group) -> Result<(), Refusal> {
        let groups = &self.subscriptions.groups;
        if group.sinks.len() > self.limits.sinks {
            return Err(Refusal::limit("sinks", self.limits.sinks, "sinks a group"));
        } else if groups.len() >= self.limits.conversations && !groups.contains_key(&group.id) {
            return Err(Refusal::limit("id", self.limits.conversations, "groups"));
        } else if group.call.as_deref().is_some_and(|call| call.parse::<Uri>().is_err()) {
            return Err(Refusal::invalid("call", InvalidUri.to_string()));
        } else if group.clock_rate.is_some_and(|rate| !(1000..=1_000_000).contains(&rate)) {
            return Err(Refusal::invalid("clock_rate", "give a rate from 1000 to 1000000 hertz"));
        } else if group.reorder_ms.is_some_and(|window| window > 3000) {
            return Err(Refusal::invalid(
                "reorder_ms",
                "give a window from 0 to 3000 milliseconds",
            ));
        }
        let mut range_starts = HashMap::default();
        for (index, sink) in group.sinks.iter().enumerate() {
            let refuse = |refusal: Refusal| refusal.within(&format!("sinks[{index}]"));
            sink.validate().map_err(refuse)?;
            if sink.records() && !self.plane.can_record() {
                let reason =
                    "recording is not set up; add a [recording] table to the file and restart";
                return Err(refuse(Refusal::invalid("media", reason)));
            }
            for (key, first, ports) in sink.ranges() {
                if !group.id.is_every() {
                    return Err(refuse(Refusal::invalid(
                        key,
                        "a port range needs id = \"*\"; give one port",
                    )));
                }
                let slots: &mut HashMap<_, _> = range_starts.entry(first.ip()).or_default();
                if ports
                    .into_iter()
                    .enumerate()
                    .any(|(slot, port)| *slots.entry(port).or_insert(slot) != slot)
                {
                    let reason = "two conversations would get the same port; separate the ranges or set port_step";
                    return Err(refuse(Refusal::invalid(key, reason)));
                }
            }
        }
        match outlets(group)
            .find(|(_, outlet, ports)| ports.clone().any(|port| self.receives(outlet, port)))
        {
            Some((key, ..)) => Err(Refusal::invalid(key, LOOP)),
            None => Ok(()),
        }
    }

    fn receives(&self, outlet: &Outlet, port: u16) -> bool {
        let exact = Stream::new(outlet.address, port);
        [exact, exact.wildcard()].into_iter().any(|stream| {
            let lookup = self.table().lookup(stream);
            let Some(route) = lookup.route() else { return false };
            let legs = route
                .bindings
                .iter()
                .filter(|binding| binding.is_open())
                .map(|binding| &binding.filter);
            legs.chain(&route.general_purpose).any(|filter| {
                let interface = filter.interface.and_then(|id| self.interfaces.get(id));
                outlet.feeds(stream.address(), interface.map(|interface| interface.name))
            })
        })
    }

    fn apply_subscription(&mut self, id: &GroupId) {
        self.review_upstream_soon();
        if !id.is_every() {
            return self.resubscribe(id);
        }
        let ranges = self
            .subscriptions
            .groups
            .get(id)
            .into_iter()
            .flat_map(|group| &group.sinks)
            .flat_map(Sink::ranges);
        let capacity = ranges.map(|(.., ports)| ports.len() as u16).min();
        // Running conversations keep their ports where the new ranges allow it.
        let mut kept = HashSet::default();
        for subscribed in
            self.conversations.values_mut().filter_map(|live| live.subscribed.as_mut())
        {
            subscribed.slot = subscribed.slot.filter(|&slot| Some(slot) < capacity);
            kept.extend(subscribed.slot);
        }
        self.subscriptions.free_slots =
            capacity.map(|count| (0..count).filter(|slot| !kept.contains(slot)).collect());
        self.subscriptions.awaiting_slot.clear();
        let affected = self
            .conversations
            .keys()
            .filter(|group| !self.subscriptions.groups.contains_key(*group));
        for group in affected.cloned().collect::<Vec<_>>() {
            self.resubscribe(&group);
        }
    }

    /// Brings a conversation's sinks and memberships in line with the subscriptions.
    pub(super) fn resubscribe(&mut self, id: &GroupId) {
        let Some(mut live) = self.conversations.remove(id) else { return };
        let before = live.subscribed.take();
        let mut slot = before.as_ref().and_then(|subscribed| subscribed.slot);
        let subscriptions = &mut self.subscriptions;
        let uses_ranges =
            subscriptions.free_slots.is_some() && !subscriptions.groups.contains_key(id);
        let freed = if uses_ranges { None } else { slot.take() };
        subscriptions.awaiting_slot.remove(id);
        if uses_ranges && slot.is_none() {
            slot = subscriptions.free_slots.as_mut().and_then(VecDeque::pop_front);
            if slot.is_none() {
                subscriptions.awaiting_slot.insert(id.clone());
                self.plane.event(Event::PortsExhausted { group: id.clone() });
            }
        }
        live.subscribed = subscriptions.for_group(id).map(|group| Subscribed {
            sinks: Sinks::open(&mut self.plane, id, sinks_for_slot(group, slot)),
            slot,
            clock_rate: group.clock_rate,
            reorder_ms: group.reorder_ms.unwrap_or(0),
        });
        if live.subscribed.is_some() && before.is_none() {
            live.call = self.plane.open_call(id, MeterSlot::Own(self.meters.take()));
        }
        if live.subscribed.is_some() != before.is_some() {
            live.restart_merge();
            for bearer in live.legs.iter().filter_map(|leg| leg.layout.bearer.as_ref()) {
                self.follow_use_of(bearer);
            }
        }
        self.rebind(&live);
        if live.subscribed.is_some() {
            self.unwanted.remove(id);
            if before.is_none() {
                live.legs.iter().for_each(|leg| self.join_leg(&live, leg));
            }
        } else {
            self.unwanted.insert(id.clone());
            live.floor = Default::default();
            if before.is_some() {
                live.legs.iter().for_each(|leg| self.linger(None, leg.channels().collect(), true));
            }
        }
        self.watch_legs_anew(&mut live);
        self.conversations.insert(id.clone(), live);
        self.release_slot(id, freed);
    }

    /// Gives a conversation's place in the port ranges to one that is waiting, or to the pool.
    pub(super) fn release_slot(&mut self, id: &GroupId, slot: Option<u16>) {
        if !self.conversations.contains_key(id) {
            self.subscriptions.awaiting_slot.remove(id);
        }
        if let Some((slot, free)) = slot.zip(self.subscriptions.free_slots.as_mut()) {
            free.push_back(slot);
            if let Some(waiting) = self.subscriptions.awaiting_slot.pop_first() {
                self.resubscribe(&waiting);
            }
        }
    }
}

pub(super) fn sinks_for_slot(group: &Group, slot: Option<u16>) -> Vec<Sink> {
    group.sinks.iter().filter_map(|sink| sink.for_slot(slot)).collect()
}
