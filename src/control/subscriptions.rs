//! The groups that are wanted, and their sinks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;

use foldhash::HashMap;

use super::Event;
use super::loops::SinkPorts;
use super::pending::Pending;
use super::ports::PortPool;
use crate::model::{
    Group, Interface, JoinSpec, Limits, PackedGroup, Refusal, RefusalKind, Sink, StreamId,
};
use crate::wire::GroupId;
use crate::wire::signalling::{InvalidUri, Uri};

/// The subscription that serves one conversation.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Assignment {
    pub group: PackedGroup,
    /// Its place in the port ranges of group `*`.
    pub slot: Option<u16>,
}

impl Assignment {
    /// With the conversation's own ports in place of any range.
    pub(super) fn sinks(&self) -> Vec<Sink> {
        self.group.sinks().filter_map(|sink| sink.for_slot(self.slot)).collect()
    }
}

pub(super) struct Subscriptions {
    groups: BTreeMap<GroupId, PackedGroup>,
    sink_ports: SinkPorts,
    /// `None` unless group `*` has port ranges.
    pool: Option<PortPool>,
    limits: Limits,
    can_record: bool,
}

impl Subscriptions {
    pub(super) fn new(limits: Limits, can_record: bool) -> Self {
        Self {
            groups: BTreeMap::new(),
            sink_ports: SinkPorts::default(),
            pool: None,
            limits,
            can_record,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.groups.len()
    }

    /// The group's own subscription.
    pub(super) fn get(&self, id: &GroupId) -> Option<&PackedGroup> {
        self.groups.get(id)
    }

    /// In order of ID.
    pub(super) fn after(
        &self,
        last: Option<&GroupId>,
    ) -> impl Iterator<Item = &PackedGroup> + use<'_> {
        let rest = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.groups.range::<GroupId, _>(rest).map(|(_, group)| group)
    }

    pub(super) fn wants(&self, id: &GroupId) -> bool {
        self.groups.contains_key(id) || self.groups.contains_key(GroupId::EVERY)
    }

    /// See [`SinkPorts::join_spec`].
    pub(super) fn join_spec(
        &self,
        key: &str,
        stream: StreamId,
        interface: Option<Interface>,
        source: Option<IpAddr>,
    ) -> Result<JoinSpec, Refusal> {
        self.sink_ports.join_spec(key, stream, interface, source)
    }

    /// Checks all but whether a sink would feed an input.
    pub(super) fn validate(&self, group: &Group) -> Result<(), Refusal> {
        if group.sinks.len() > self.limits.sinks {
            return Err(Refusal::limit("sinks", self.limits.sinks, "sinks a group"));
        } else if self.groups.len() >= self.limits.conversations
            && !self.groups.contains_key(&group.id)
        {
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
        let mut slot_of_port = HashMap::default();
        for (index, sink) in group.sinks.iter().enumerate() {
            self.validate_sink(sink, &group.id, &mut slot_of_port)
                .map_err(|refusal| refusal.within(&format!("sinks[{index}]")))?;
        }
        Ok(())
    }

    /// `slot_of_port` has the ranges of the group's earlier sinks.
    fn validate_sink(
        &self,
        sink: &Sink,
        group: &GroupId,
        slot_of_port: &mut HashMap<(IpAddr, u16), usize>,
    ) -> Result<(), Refusal> {
        sink.validate()?;
        if sink.records() && !self.can_record {
            let reason = "recording is not set up; add a [recording] table to the file and restart";
            return Err(Refusal::invalid("media", reason));
        }
        for (key, first, ports) in sink.ranges() {
            if !group.is_every() {
                return Err(Refusal::invalid(key, "a port range needs id = \"*\"; give one port"));
            }
            for (slot, port) in ports.into_iter().enumerate() {
                if *slot_of_port.entry((first.ip(), port)).or_insert(slot) != slot {
                    let reason = "two conversations would get the same port; separate the ranges or set port_step";
                    return Err(Refusal::invalid(key, reason));
                }
            }
        }
        Ok(())
    }

    /// Returns whether anything changed.
    pub(super) fn insert(&mut self, group: &Group) -> bool {
        let packed = PackedGroup::from(group);
        if self.get(&group.id) == Some(&packed) {
            return false;
        }
        if let Some(old) = self.groups.insert(packed.id().clone(), packed) {
            self.sink_ports.remove(&old.to_group());
        }
        self.sink_ports.add(group);
        true
    }

    pub(super) fn remove(&mut self, id: &GroupId) -> Result<(), Refusal> {
        let unknown = || Refusal::new(RefusalKind::NotFound, "id", "this group is not subscribed");
        let old = self.groups.remove(id).ok_or_else(unknown)?;
        self.sink_ports.remove(&old.to_group());
        Ok(())
    }

    /// Call it when group `*` has changed, and then [`assign`](Self::assign) for all that it served.
    pub(super) fn share_out_ports_anew(&mut self, held: impl Iterator<Item = u16>) {
        let sinks = self.groups.get(GroupId::EVERY).into_iter().flat_map(PackedGroup::sinks);
        let sinks: Vec<Sink> = sinks.collect();
        let capacity =
            sinks.iter().flat_map(Sink::ranges).map(|(.., ports)| ports.len() as u16).min();
        self.pool = capacity.map(|capacity| PortPool::new(capacity, held));
    }

    /// What serves a conversation that holds `slot`. If that is a subscription of its own, the slot
    /// must be [given back](Self::give_back).
    pub(super) fn assign(
        &mut self,
        id: &GroupId,
        slot: Option<u16>,
        pending: &mut Pending,
    ) -> Option<Assignment> {
        if let Some(own) = self.groups.get(id) {
            return Some(Assignment { group: own.clone(), slot: None });
        }
        let group = self.groups.get(GroupId::EVERY)?.clone();
        let Some(pool) = &mut self.pool else { return Some(Assignment { group, slot: None }) };
        let slot = pool.take(id, slot);
        if slot.is_none() {
            pending.event(Event::PortsExhausted { group: id.clone() });
        }
        Some(Assignment { group, slot })
    }

    /// See [`PortPool::give_back`].
    pub(super) fn give_back(&mut self, id: &GroupId, slot: Option<u16>) -> Option<GroupId> {
        self.pool.as_mut()?.give_back(id, slot)
    }
}
