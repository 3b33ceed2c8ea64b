//! Finds a sink that would feed one of the gateway's own inputs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::model::{
    Group, Interface, InterfaceName, Interned, JoinSpec, PackedGroup, Refusal, SharedTable,
    StreamId,
};

const LOOP: &str =
    "a sink and an input have this address, so packets would circle; change one of them";

/// A UDP address that is sent to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct SinkHost {
    address: IpAddr,
    interface: Option<InterfaceName>,
}

impl SinkHost {
    /// Whether this host gets what is sent here, as far as the address shows: it is loopback, or
    /// looks like broadcast.
    fn comes_back(&self) -> bool {
        self.address.is_loopback()
            || matches!(self.address, IpAddr::V4(address) if address.octets()[3] == 255)
    }

    /// Whether what is sent here would be received on the same port of `address`.
    fn feeds(&self, address: IpAddr, interface: Option<Interface>) -> bool {
        if self.address.is_multicast() {
            let is_same_link =
                self.interface.zip(interface).is_none_or(|(own, input)| own == input.name);
            return address == self.address && is_same_link;
        }
        // Which addresses are this host's is not known here, so any could be.
        address == self.address
            || address.is_unspecified() && address.is_ipv4() == self.address.is_ipv4()
    }
}

/// Each UDP address of a group's sinks, with its sink's index, its key and its ports.
fn sink_hosts(
    group: &Group,
) -> impl Iterator<Item = (usize, &'static str, SinkHost, RangeInclusive<u16>)> {
    group.sinks.iter().enumerate().flat_map(|(index, sink)| {
        sink.addresses().filter_map(move |(key, address)| {
            let (address, ports) = address.udp()?;
            let host = SinkHost { address: address.ip().to_canonical(), interface: sink.interface };
            Some((index, key, host, ports))
        })
    })
}

/// Every UDP address and port that a subscription sends to.
#[derive(Default)]
pub(super) struct SinkPorts {
    /// How many sinks of named groups use each port of each of `hosts`.
    named: BTreeMap<(u16, u32), u32>,
    hosts: Interned<SinkHost>,
    /// Those of tables that serve many groups, whose ranges are not spelt out.
    of_every: Vec<(SharedTable, SinkHost, RangeInclusive<u16>)>,
}

impl SinkPorts {
    pub(super) fn add(&mut self, table: &PackedGroup) {
        let group = &table.to_group();
        for (.., host, ports) in sink_hosts(group) {
            if group.id.is_every() {
                self.of_every.push((table.shared_table(), host, ports));
            } else {
                *self.named.entry((*ports.start(), self.hosts.acquire(host))).or_default() += 1;
            }
        }
    }

    pub(super) fn remove(&mut self, table: &PackedGroup) {
        let group = &table.to_group();
        if group.id.is_every() {
            return self.of_every.retain(|(other, ..)| *other != table.shared_table());
        }
        for (.., host, ports) in sink_hosts(group) {
            let Some(host) = self.hosts.number_of(&host) else { continue };
            self.hosts.release(host);
            let key = (*ports.start(), host);
            match self.named.get_mut(&key) {
                Some(users @ 2..) => *users -= 1,
                _ => drop(self.named.remove(&key)),
            }
        }
    }

    fn hosts_on(&self, port: u16) -> impl Iterator<Item = &SinkHost> {
        let named =
            self.named.range((port, 0)..=(port, u32::MAX)).map(|(&(_, host), _)| &self.hosts[host]);
        let of_every = self.of_every.iter().filter(move |(.., ports)| ports.contains(&port));
        named.chain(of_every.map(|(_, host, _)| host))
    }

    /// Something to receive, unless the gateway itself sends to it. `key` names it in a refusal.
    pub(super) fn join_spec(
        &self,
        key: &str,
        stream: StreamId,
        interface: Option<Interface>,
        source: Option<IpAddr>,
    ) -> Result<JoinSpec, Refusal> {
        if self.hosts_on(stream.port).any(|host| host.feeds(stream.address(), interface)) {
            return Err(Refusal::invalid(key, LOOP));
        }
        let port_is_shared = self.hosts_on(stream.port).any(SinkHost::comes_back);
        Ok(JoinSpec { stream, interface, source, port_is_shared })
    }
}

/// Refuses a group with a sink at something that the gateway receives. `inputs_at` lists that.
pub(super) fn check_sinks(
    group: &Group,
    inputs_at: impl Fn(StreamId) -> Vec<JoinSpec>,
) -> Result<(), Refusal> {
    for (index, key, host, ports) in sink_hosts(group) {
        for exact in ports.map(|port| StreamId::new(host.address, port)) {
            let mut inputs = [exact, exact.wildcard()].into_iter().flat_map(&inputs_at);
            if inputs.any(|input| host.feeds(input.stream.address(), input.interface)) {
                return Err(Refusal::invalid(format!("sinks[{index}].{key}"), LOOP));
            }
        }
    }
    Ok(())
}
