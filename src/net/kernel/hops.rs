//! The next hop of every sink address, kept as the kernel's routes and neighbours have it.
//!
//! Knowing the link and MAC address in advance spares the program a route and a neighbour lookup
//! for every packet. A hop that is not known is left out, and its packets take the socket path.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use aya::maps::{HashMap as BpfMap, MapData};
use foldhash::HashMap;

use super::layout::{self, HopEntry};
use super::netlink::Netlink;
use super::program::Framing;
use crate::net::links::{LinkChanges, LinkState};
use crate::net::outlets::{Outlet, Target, Transport};

pub(super) const MAX_HOPS: usize = 4096;
/// Only a socket learns of a narrower link beyond a router, so packets above the size that every
/// IPv6 path takes are left to it.
const SAFE_ROUTED_MTU: u32 = 1280;

/// An outlet, by its place in memory, and an address with port 0.
type Key = (usize, SocketAddr);

struct Hop {
    outlet: Arc<Outlet>,
    to: SocketAddr,
    users: usize,
    entry: Option<HopEntry>,
    /// The interface and the neighbour that it depends on.
    neighbour: Option<(u32, IpAddr)>,
}

pub(super) struct Hops {
    map: BpfMap<MapData, u32, HopEntry>,
    pub netlink: Netlink,
    hops: HashMap<u16, Hop>,
    numbers: HashMap<Key, u16>,
    /// Numbers go round, so that a packet in flight never finds another hop under its own.
    next_number: u16,
}

impl Hops {
    pub(super) fn new(map: BpfMap<MapData, u32, HopEntry>, netlink: Netlink) -> Self {
        Self { map, netlink, hops: HashMap::default(), numbers: HashMap::default(), next_number: 0 }
    }

    /// The number of a sink's hop, to be given back with [`release`](Self::release).
    pub(super) fn acquire(&mut self, target: &Target) -> Option<u16> {
        let mut to = target.address;
        to.set_port(0);
        let key = (Arc::as_ptr(&target.outlet).addr(), to);
        if let Some(&number) = self.numbers.get(&key) {
            self.hops.get_mut(&number)?.users += 1;
            return Some(number);
        } else if self.hops.len() >= MAX_HOPS {
            return None;
        }
        let number = (0..=u16::MAX)
            .map(|step| self.next_number.wrapping_add(step))
            .find(|n| !self.hops.contains_key(n))?;
        self.next_number = number.wrapping_add(1);
        self.numbers.insert(key, number);
        self.hops.insert(
            number,
            Hop { outlet: target.outlet.clone(), to, users: 1, entry: None, neighbour: None },
        );
        self.update(number, true);
        Some(number)
    }

    pub(super) fn release(&mut self, number: u16) {
        let Some(hop) = self.hops.get_mut(&number) else { return };
        hop.users -= 1;
        if hop.users == 0 {
            self.numbers.remove(&(Arc::as_ptr(&hop.outlet).addr(), hop.to));
            self.hops.remove(&number);
            // It fails only if the hop was not known.
            let _ = self.map.remove(&number.into());
        }
    }

    /// `None` while the program cannot use the hop.
    pub(super) fn is_local(&self, number: u16) -> Option<bool> {
        Some(self.hops.get(&number)?.entry?.flags & HopEntry::LOCAL != 0)
    }

    /// `in_use` says that packets have been forwarded, which would have made the kernel confirm
    /// its neighbours had they come from a socket.
    pub(super) fn refresh(&mut self, changes: &LinkChanges, in_use: bool) {
        let is_affected = |hop: &Hop| {
            changes.affects_routes() || hop.neighbour.is_some_and(|n| changes.names_neighbour(n))
        };
        let affected: Vec<u16> = self
            .hops
            .iter()
            .filter(|(_, hop)| is_affected(hop))
            .map(|(&number, _)| number)
            .collect();
        affected.into_iter().for_each(|number| self.update(number, in_use));
    }

    fn update(&mut self, number: u16, confirm: bool) {
        let Some(hop) = self.hops.get_mut(&number) else { return };
        hop.neighbour = None;
        let entry = hop.resolve(&mut self.netlink, confirm);
        if entry != hop.entry {
            hop.entry = entry.filter(|entry| self.map.insert(u32::from(number), entry, 0).is_ok());
            if hop.entry.is_none() {
                let _ = self.map.remove(&number.into());
            }
        }
    }
}

impl Hop {
    fn resolve(&mut self, netlink: &mut Netlink, confirm: bool) -> Option<HopEntry> {
        let (Transport::Udp(options), Some(socket)) =
            (&self.outlet.transport, self.outlet.socket())
        else {
            return None;
        };
        let (to, traffic_class) = (self.to.ip(), options.dscp.unwrap_or(0) << 2);
        // The program cannot give listeners on this host their copy of a multicast packet.
        if to.is_multicast() && (options.loopback || options.ttl == Some(0)) {
            return None;
        }
        let ifindex = match (options.interface, self.to) {
            (_, SocketAddr::V6(to)) if to.scope_id() != 0 => Some(to.scope_id()),
            (Some(name), _) => Some(LinkState::of(name).ok()??.index),
            (None, _) => None,
        };
        let route = netlink.route(to, ifindex, traffic_class)?;
        // Only a socket feels a shaper's queue, counts what is lost and keeps room for the urgent.
        let link = netlink.link(route.ifindex).filter(|link| link.is_up && !link.is_shaped)?;
        let destination_mac = match (link.framing?, to) {
            (Framing::RawIp, _) => [0; 6],
            (Framing::Ethernet, _) if route.is_local => [0; 6],
            (Framing::Ethernet, _) if !link.uses_neighbours => return None,
            (Framing::Ethernet, _) if to.is_multicast() => multicast_mac(to),
            (Framing::Ethernet, _) => {
                let next = route.gateway.unwrap_or(to);
                self.neighbour = Some((route.ifindex, next));
                let known = netlink.neighbour(route.ifindex, next);
                if confirm && known.as_ref().is_none_or(|neighbour| neighbour.is_stale) {
                    netlink.use_neighbour(route.ifindex, next);
                }
                known?.mac?
            }
        };
        let default_ttl = match to {
            _ if to.is_multicast() => Some(1),
            IpAddr::V4(_) => route.ttl.or(socket.ttl_v4().ok()),
            IpAddr::V6(_) => route.ttl.or(socket.unicast_hops_v6().ok()),
        };
        let mtu = route
            .mtu
            .unwrap_or(link.mtu)
            .min(link.mtu)
            .min(route.gateway.map_or(u32::MAX, |_| SAFE_ROUTED_MTU));
        let source = route.source.or(route.is_local.then_some(to))?;
        Some(HopEntry {
            ifindex: route.ifindex,
            priority: socket.priority().unwrap_or(0),
            address_sum: layout::address_sum(source, to),
            mtu: mtu.try_into().unwrap_or(u16::MAX),
            source_port: socket.local_addr().ok()?.as_socket()?.port().to_be_bytes(),
            source: layout::address(source),
            destination: layout::address(to),
            destination_mac,
            source_mac: link.mac,
            ttl: options.ttl.or(default_ttl?.try_into().ok())?,
            traffic_class,
            flags: if to.is_ipv6() { HopEntry::IPV6 } else { 0 }
                | if route.is_local { HopEntry::LOCAL } else { 0 },
        })
    }
}

/// RFC 1112 6.4 and RFC 2464 7.
fn multicast_mac(group: IpAddr) -> [u8; 6] {
    let [.., a, b, c, d] = layout::address(group);
    if group.is_ipv4() { [0x01, 0x00, 0x5e, b & 0x7f, c, d] } else { [0x33, 0x33, a, b, c, d] }
}
