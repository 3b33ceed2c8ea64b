//! The groups that are wanted, and their sinks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;

use foldhash::HashMap;

use super::Event;
use super::loops::SinkPorts;
use super::pending::Pending;
use super::ports::PortPool;
use super::spellings::Spellings;
use crate::model::{
    ConversationKey, Group, Interface, JoinSpec, Limits, PackedGroup, Refusal, RefusalKind, Sink,
    StreamId, SubscriptionKey,
};
use crate::wire::signalling::{InvalidUri, Uri};
use crate::wire::{GroupId, Service};

const MAX_OWN_SSRCS: usize = 16;
pub(super) const MAX_NAME: usize = 255;

/// The subscription that serves one conversation.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Assignment {
    pub group: PackedGroup,
    /// Its place in the port ranges, if that is a table of group `*`.
    pub slot: Option<u16>,
}

impl Assignment {
    /// With the conversation's own ports in place of any range.
    pub(super) fn sinks(&self) -> Vec<Sink> {
        self.group.sinks().filter_map(|sink| sink.for_slot(self.slot)).collect()
    }
}

pub(super) struct Subscriptions {
    groups: BTreeMap<SubscriptionKey, PackedGroup>,
    spellings: Spellings,
    /// The ID `*`.
    every: GroupId,
    sink_ports: SinkPorts,
    /// One for each table of group `*` that has port ranges, by its service.
    pools: BTreeMap<Option<Service>, PortPool>,
    limits: Limits,
    can_record: bool,
}

impl Subscriptions {
    pub(super) fn new(limits: Limits, can_record: bool) -> Self {
        Self {
            groups: BTreeMap::new(),
            spellings: Spellings::default(),
            sink_ports: SinkPorts::default(),
            every: GroupId::EVERY.parse().expect("the constant is a valid ID"),
            pools: BTreeMap::new(),
            limits,
            can_record,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.groups.len()
    }

    pub(super) fn get(&self, key: &SubscriptionKey) -> Option<&PackedGroup> {
        self.groups.get(key)
    }

    /// In order of ID, and then of service.
    pub(super) fn after(
        &self,
        last: Option<&SubscriptionKey>,
    ) -> impl Iterator<Item = &PackedGroup> + use<'_> {
        let rest = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.groups.range::<SubscriptionKey, _>(rest).map(|(_, group)| group)
    }

    /// The group's own tables come before those of `*`, and of each the one for the service first.
    pub(super) fn serving(&self, key: &ConversationKey) -> Option<&PackedGroup> {
        let table = |id: &GroupId, service| self.get(&SubscriptionKey::new(id, service));
        let mut ids = self.spellings.of(&key.group).chain([self.every.clone()]);
        ids.find_map(|id| table(&id, Some(key.service)).or_else(|| table(&id, None)))
    }

    /// Whether a subscription has this very spelling.
    pub(super) fn has(&self, id: &GroupId) -> bool {
        SubscriptionKey::named(id, None).any(|key| self.groups.contains_key(&key))
    }

    /// The spelling under which a group is subscribed, if it is.
    pub(super) fn spelling_of(&self, id: &GroupId) -> Option<GroupId> {
        self.spellings.of(id).find(|id| self.has(id))
    }

    pub(super) fn wants(&self, key: &ConversationKey) -> bool {
        self.serving(key).is_some()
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
            && !self.groups.contains_key(&group.key())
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
        } else if group.own_ssrcs.len() > MAX_OWN_SSRCS {
            return Err(Refusal::invalid("own_ssrcs", format!("give at most {MAX_OWN_SSRCS}")));
        } else if group
            .name
            .as_deref()
            .is_some_and(|name| name.len() > MAX_NAME || name.contains(char::is_control))
        {
            let reason = format!("give at most {MAX_NAME} bytes without control characters");
            return Err(Refusal::invalid("name", reason));
        }
        let mut slot_of_port = HashMap::default();
        for (index, sink) in group.sinks.iter().enumerate() {
            self.validate_sink(sink, &group.id, &mut slot_of_port)
                .map_err(|refusal| refusal.within(&format!("sinks[{index}]")))?;
        }
        if group.id.is_every() && self.has_ranges_in_the_way_of(group) {
            let reason = "another table of \"*\" has some of these ports; give each its own ranges";
            return Err(Refusal::invalid("sinks", reason));
        }
        Ok(())
    }

    fn has_ranges_in_the_way_of(&self, group: &Group) -> bool {
        let others = SubscriptionKey::named(&self.every, None).filter(|key| *key != group.key());
        others.filter_map(|key| self.get(&key)).any(|other| group.ranges_overlap(&other.to_group()))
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
        if self.get(&group.key()) == Some(&packed) {
            return false;
        }
        match self.groups.insert(packed.key(), packed) {
            Some(old) => self.sink_ports.remove(&old.to_group()),
            None => self.spellings.insert(&group.id),
        }
        self.sink_ports.add(group);
        true
    }

    pub(super) fn remove(&mut self, key: &SubscriptionKey) -> Result<(), Refusal> {
        let unknown = || match key.service {
            None => Refusal::new(RefusalKind::NotFound, "id", "this group is not subscribed"),
            Some(_) => {
                let reason = "this group has no subscription for this service alone";
                Refusal::new(RefusalKind::NotFound, "service", reason)
            }
        };
        let old = self.groups.remove(key).ok_or_else(unknown)?;
        self.spellings.remove(&key.id);
        self.sink_ports.remove(&old.to_group());
        Ok(())
    }

    /// Call it when a table of group `*` has changed, and then [`assign`](Self::assign) for all that
    /// `*` served. `assignments` are those of all conversations.
    pub(super) fn share_out_ports_anew<'a>(
        &mut self,
        table: &SubscriptionKey,
        assignments: impl Iterator<Item = &'a Assignment>,
    ) {
        let sinks: Vec<Sink> = self.get(table).into_iter().flat_map(PackedGroup::sinks).collect();
        let capacity =
            sinks.iter().flat_map(Sink::ranges).map(|(.., ports)| ports.len() as u16).min();
        let own = assignments.filter(|it| it.group.service() == table.service);
        match capacity {
            Some(capacity) => {
                let pool = PortPool::new(capacity, own.filter_map(|it| it.slot));
                self.pools.insert(table.service, pool)
            }
            None => self.pools.remove(&table.service),
        };
    }

    /// What now serves a conversation. If that is another table than that of `old`, the old
    /// assignment must be [given back](Self::give_back).
    pub(super) fn assign(
        &mut self,
        key: &ConversationKey,
        old: Option<&Assignment>,
        pending: &mut Pending,
    ) -> Option<Assignment> {
        let group = self.serving(key)?.clone();
        let Some(pool) = self.pool_of(&group) else {
            return Some(Assignment { group, slot: None });
        };
        let held = old.filter(|old| old.group.key() == group.key()).and_then(|old| old.slot);
        let slot = pool.take(key, held);
        if slot.is_none() {
            pending.event(Event::PortsExhausted { group: key.group.clone(), service: key.service });
        }
        Some(Assignment { group, slot })
    }

    /// See [`PortPool::give_back`].
    pub(super) fn give_back(
        &mut self,
        key: &ConversationKey,
        old: &Assignment,
    ) -> Option<ConversationKey> {
        self.pool_of(&old.group)?.give_back(key, old.slot)
    }

    fn pool_of(&mut self, table: &PackedGroup) -> Option<&mut PortPool> {
        self.pools.get_mut(&table.service()).filter(|_| table.id().is_every())
    }
}
