//! The next hop of every sink address, kept as the kernel's routes and neighbours have it.
//!
//! Knowing the link and MAC address in advance spares the program a route and a neighbour lookup
//! for every packet. A hop that is not known is left out, and its packets take the socket path.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use aya::maps::{HashMap as BpfMap, MapData};
use foldhash::HashMap;

use super::layout::{self, HopEntry};
use super::netlink::{Netlink, RouteQuery};
use super::policy::{SinkRoute, setting};
use super::program::LinkType;
use super::reason::HopFault;
use super::yielded::Yielded;
use crate::model::InterfaceName;
use crate::net::links::{LinkChanges, LinkState};
use crate::net::sink_sockets::{SinkSocket, Target, Transport};

pub(super) const MAX_HOPS: usize = 4096;
/// Only a socket learns of a narrower link beyond a router, so packets above the size that every
/// IPv6 path takes are left to it.
const SAFE_ROUTED_MTU: u32 = 1280;

/// An sink socket, by its place in memory, and an address with port 0.
type HopKey = (usize, SocketAddr);

struct Hop {
    sink_socket: Arc<SinkSocket>,
    to: SocketAddr,
    users: usize,
    entry: Result<HopEntry, HopFault>,
    /// What the program has.
    published: Option<HopEntry>,
    /// It is for a multicast group that something on this host has joined.
    has_member: bool,
    egress: Option<SinkRoute>,
    /// The interface and the neighbour that it depends on.
    neighbour: Option<(u32, IpAddr)>,
}

pub(super) struct Hops {
    map: BpfMap<MapData, u32, HopEntry>,
    netlink: Netlink,
    hops: HashMap<u16, Hop>,
    numbers: HashMap<HopKey, u16>,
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
        let key = (Arc::as_ptr(&target.sink_socket).addr(), to);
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
        let mut hop = Hop {
            sink_socket: target.sink_socket.clone(),
            to,
            users: 1,
            entry: Err(HopFault::NoRoute),
            published: None,
            has_member: false,
            egress: None,
            neighbour: None,
        };
        hop.resolve(&mut self.netlink, true);
        hop.publish(number, &mut self.map);
        self.hops.insert(number, hop);
        Some(number)
    }

    pub(super) fn release(&mut self, number: u16) {
        let Some(hop) = self.hops.get_mut(&number) else { return };
        hop.users -= 1;
        if hop.users == 0 {
            self.numbers.remove(&(Arc::as_ptr(&hop.sink_socket).addr(), hop.to));
            self.hops.remove(&number);
            // It fails only if the hop was not known.
            let _ = self.map.remove(&number.into());
        }
    }

    pub(super) fn is_local(&self, number: u16) -> bool {
        self.egress(number).is_some_and(|egress| egress.route.is_local)
    }

    /// The interface of a multicast hop whose listeners on this host only a socket can serve.
    pub(super) fn needs_socket_to_loop(&self, number: u16) -> Option<String> {
        let flags =
            self.hops.get(&number)?.published?.flags & (HopEntry::LOOPS | HopEntry::TAKES_OWN);
        Some(self.egress(number).filter(|_| flags == HopEntry::LOOPS)?.device.name.clone())
    }

    /// `None` while there is no route.
    pub(super) fn egress(&self, number: u16) -> Option<&SinkRoute> {
        self.hops.get(&number)?.egress.as_ref()
    }

    /// The sink's host and why the program cannot send to it, if it cannot.
    pub(super) fn fault(&self, number: u16) -> Option<(IpAddr, HopFault)> {
        let hop = self.hops.get(&number)?;
        let fault = hop.entry.err().unwrap_or(HopFault::NoMemory);
        hop.published.is_none().then_some((hop.to.ip(), fault))
    }

    /// Returns whether some hop now leaves in another way, which the host's policy may treat
    /// otherwise. The program has no such hop until [`publish`](Self::publish) is called.
    ///
    /// `in_use` says that packets have been forwarded, which would have made the kernel confirm
    /// its neighbours had they come from a socket.
    pub(super) fn refresh(&mut self, changes: &LinkChanges, in_use: bool) -> bool {
        let mut has_moved = false;
        for (&number, hop) in &mut self.hops {
            if !changes.affects_routes()
                && !hop.neighbour.is_some_and(|n| changes.names_neighbour(n))
            {
                continue;
            }
            let before = hop.egress.take();
            hop.resolve(&mut self.netlink, in_use);
            if hop.egress == before {
                hop.publish(number, &mut self.map);
            } else {
                hop.withdraw(number, &mut self.map);
                has_moved = true;
            }
        }
        has_moved
    }

    pub(super) fn follow_members(&mut self, yielded: &Yielded) {
        for (&number, hop) in self.hops.iter_mut().filter(|(_, hop)| hop.to.ip().is_multicast()) {
            let ifindex = hop.egress.as_ref().map(|egress| egress.route.ifindex);
            hop.has_member = ifindex.is_some_and(|it| yielded.reason(it, hop.to.ip()).is_some());
            if hop.published.is_some() {
                hop.publish(number, &mut self.map);
            }
        }
    }

    pub(super) fn publish(&mut self) {
        for (&number, hop) in &mut self.hops {
            hop.publish(number, &mut self.map);
        }
    }
}

impl Hop {
    fn publish(&mut self, number: u16, map: &mut BpfMap<MapData, u32, HopEntry>) {
        let member = if self.has_member { HopEntry::HAS_MEMBER } else { 0 };
        match self.entry.map(|entry| HopEntry { flags: entry.flags | member, ..entry }) {
            entry if entry.ok() == self.published => {}
            Ok(entry) if map.insert(u32::from(number), entry, 0).is_ok() => {
                self.published = Some(entry)
            }
            _ => self.withdraw(number, map),
        }
    }

    fn withdraw(&mut self, number: u16, map: &mut BpfMap<MapData, u32, HopEntry>) {
        if self.published.take().is_some() {
            // It fails only if the hop is not there.
            let _ = map.remove(&number.into());
        }
    }

    fn resolve(&mut self, netlink: &mut Netlink, confirm: bool) {
        self.neighbour = None;
        self.entry = self.find_entry(netlink, confirm);
    }

    /// Sets `egress` and `neighbour` as far as it gets.
    fn find_entry(&mut self, netlink: &mut Netlink, confirm: bool) -> Result<HopEntry, HopFault> {
        let (Transport::Udp(options), Some(socket)) =
            (&self.sink_socket.transport, self.sink_socket.socket())
        else {
            return Err(HopFault::NoSocket);
        };
        let to = self.to.ip();
        if to.is_multicast() && options.ttl == Some(0) {
            return Err(HopFault::StaysOnHost);
        }
        let bound = socket.local_addr().ok().and_then(|address| address.as_socket());
        let query = RouteQuery {
            source_port: bound.ok_or(HopFault::NoSocket)?.port(),
            traffic_class: options.dscp.unwrap_or(0) << 2,
            ifindex: scope(self.to, options.interface).ok_or(HopFault::NoRoute)?,
            ..RouteQuery::to(to)
        };
        let (mut egress, link) = SinkRoute::find(netlink, query).ok_or(HopFault::NoRoute)?;
        let default_ttl = match to {
            _ if to.is_multicast() => Some(1),
            IpAddr::V4(_) => egress.route.ttl.or(socket.ttl_v4().ok()),
            IpAddr::V6(_) => egress
                .route
                .ttl
                .or(Some(setting(&format!("ipv6/conf/{}/hop_limit", link.device.name)))),
        };
        egress.ttl = options.ttl.or(default_ttl.and_then(|ttl| ttl.try_into().ok()));
        let SinkRoute { route, source, ttl, .. } = &*self.egress.insert(egress);
        if !link.is_up {
            return Err(HopFault::LinkDown);
        }
        // Only a socket feels a shaper's queue, counts what is lost and keeps room for the urgent.
        if link.is_shaped {
            return Err(HopFault::Shaped);
        }
        let destination_mac = match link.framing.ok_or(HopFault::UnknownFraming)? {
            LinkType::RawIp => [0; 6],
            LinkType::Ethernet if route.is_local => [0; 6],
            LinkType::Ethernet if !link.uses_neighbours => return Err(HopFault::UnknownFraming),
            LinkType::Ethernet if to.is_multicast() => multicast_mac(to),
            LinkType::Ethernet => {
                let next = route.gateway.unwrap_or(to);
                self.neighbour = Some((route.ifindex, next));
                let known = netlink.neighbour(route.ifindex, next);
                if confirm && known.as_ref().is_none_or(|neighbour| neighbour.is_stale) {
                    netlink.use_neighbour(route.ifindex, next);
                }
                known.and_then(|known| known.mac).ok_or(HopFault::NoNeighbour)?
            }
        };
        let mtu = route
            .mtu
            .unwrap_or(link.mtu)
            .min(link.mtu)
            .min(route.gateway.map_or(u32::MAX, |_| SAFE_ROUTED_MTU));
        let loops = to.is_multicast() && options.loopback;
        // A socket's copy for this host has a route, but the program's must pass the check of its source.
        let accepts_local = |name: &str| setting(&format!("ipv4/conf/{name}/accept_local")) != 0;
        let takes_own =
            loops && (to.is_ipv6() || accepts_local("all") || accepts_local(&link.device.name));
        Ok(HopEntry {
            ifindex: route.ifindex,
            priority: socket.priority().unwrap_or(0),
            address_sum: layout::address_sum(*source, to),
            mtu: mtu.try_into().unwrap_or(u16::MAX),
            source_port: query.source_port.to_be_bytes(),
            source: layout::address(*source),
            destination: layout::address(to),
            destination_mac,
            source_mac: link.mac,
            ttl: ttl.ok_or(HopFault::NoSocket)?,
            traffic_class: query.traffic_class,
            flags: if to.is_ipv6() { HopEntry::IPV6 } else { 0 }
                | if route.is_local { HopEntry::LOCAL } else { 0 }
                | if loops { HopEntry::LOOPS } else { 0 }
                | if takes_own { HopEntry::TAKES_OWN } else { 0 },
        })
    }
}

/// The index of the interface that a sink is tied to, if any. `None` while that is missing.
pub(super) fn scope(to: SocketAddr, interface: Option<InterfaceName>) -> Option<Option<u32>> {
    match (to, interface) {
        (SocketAddr::V6(to), _) if to.scope_id() != 0 => Some(Some(to.scope_id())),
        (_, Some(name)) => Some(Some(LinkState::of(name).ok()??.index)),
        (_, None) => Some(None),
    }
}

/// RFC 1112 6.4 and RFC 2464 7.
pub(super) fn multicast_mac(group: IpAddr) -> [u8; 6] {
    let [.., a, b, c, d] = layout::address(group);
    if group.is_ipv4() { [0x01, 0x00, 0x5e, b & 0x7f, c, d] } else { [0x33, 0x33, a, b, c, d] }
}
