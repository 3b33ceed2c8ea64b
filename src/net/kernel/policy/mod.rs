//! What the host's own policy would do to packets that the program forwards past it.
//!
//! It is worked out from the host's rules and routes, so the answer is there before the first packet
//! and can name the rule.

mod datagram;
mod firewall;
mod ipsec;
mod rules;
mod watcher;

use std::io;
use std::net::{IpAddr, SocketAddr};

pub(super) use datagram::Device;
pub use datagram::Interference;
pub(super) use rules::Rules;
pub(super) use watcher::{News, Watcher};

use self::datagram::{Datagram, Direction, PolicyAction, RouteBack, octets, share_prefix};
use super::netlink::{LOOPBACK_IFINDEX, LinkAddress, LinkInfo, Netlink, RouteInfo, RouteQuery};

/// An interface that packets arrive on, with the settings that decide what becomes of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ingress {
    device: Device,
    is_port: bool,
    has_all_multicast_user: bool,
    /// 0 for off, 1 for strict and 2 for loose.
    reverse_path_filter: u32,
    routes_multicast_v4: bool,
    routes_multicast_v6: bool,
    lacks_ipv6: bool,
}

/// How one of the gateway's sockets reaches a sink's host, whatever the sink's port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SinkRoute {
    pub query: RouteQuery,
    pub route: RouteInfo,
    pub device: Device,
    pub source: IpAddr,
    pub ttl: Option<u8>,
}

pub(super) struct HostPolicy {
    netlink: Netlink,
    pub rules: Rules,
    routes_by_port: bool,
    addresses: Vec<LinkAddress>,
}

/// A number under `/proc/sys/net`, or 0.
pub(super) fn setting(path: &str) -> u32 {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{path}")).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

impl Ingress {
    pub(super) fn of(link: &LinkInfo) -> Self {
        let name = &link.device.name;
        Self {
            device: link.device.clone(),
            is_port: link.has_master,
            has_all_multicast_user: link.has_all_multicast_user,
            reverse_path_filter: setting("ipv4/conf/all/rp_filter")
                .max(setting(&format!("ipv4/conf/{name}/rp_filter"))),
            routes_multicast_v4: setting(&format!("ipv4/conf/{name}/mc_forwarding")) != 0,
            routes_multicast_v6: setting(&format!("ipv6/conf/{name}/mc_forwarding")) != 0,
            lacks_ipv6: setting(&format!("ipv6/conf/{name}/disable_ipv6")) != 0,
        }
    }

    fn own_interference(&self, to: IpAddr) -> Option<Interference> {
        let (name, is_ipv4) = (&self.device.name, to.is_ipv4());
        let routes_multicast =
            if is_ipv4 { self.routes_multicast_v4 } else { self.routes_multicast_v6 };
        if self.is_port {
            let policy = format!("the bridge, bond or VRF that {name} belongs to");
            Some(Interference::certain(policy, PolicyAction::Handle))
        } else if !is_ipv4 && self.lacks_ipv6 {
            Some(Interference::certain(format!("disable_ipv6 on {name}"), PolicyAction::Drop))
        } else if !to.is_multicast() {
            None
        } else if routes_multicast {
            Some(Interference::certain(
                format!("multicast routing on {name}"),
                PolicyAction::Handle,
            ))
        } else if self.has_all_multicast_user {
            let policy =
                format!("what takes all multicast from {name}, such as a bridge on a macvlan,");
            Some(Interference::certain(policy, PolicyAction::Copy))
        } else {
            None
        }
    }
}

impl SinkRoute {
    /// `None` if there is no route, or one that does more than choose a link and a neighbour.
    pub(super) fn find(netlink: &mut Netlink, query: RouteQuery) -> Option<(Self, LinkInfo)> {
        let route = netlink.route(&query)?;
        let link = netlink.link(route.ifindex)?;
        let source = route.source.or(route.is_local.then_some(query.to))?;
        Some((Self { query, route, device: link.device.clone(), source, ttl: None }, link))
    }
}

impl HostPolicy {
    pub fn new(rules: Rules) -> io::Result<Self> {
        let netlink = Netlink::new()?;
        let mut policy = Self { netlink, rules, routes_by_port: false, addresses: Vec::new() };
        policy.follow_routing();
        Ok(policy)
    }

    /// Looks at routing rules and addresses again, and returns whether they have changed.
    pub(super) fn follow_routing(&mut self) -> bool {
        let hashes_ports = |family| setting(&format!("{family}/fib_multipath_hash_policy")) != 0;
        let routes_by_port =
            self.netlink.has_rule_by_port() || hashes_ports("ipv4") || hashes_ports("ipv6");
        let addresses = self.netlink.addresses();
        let has_changed = routes_by_port != self.routes_by_port || addresses != self.addresses;
        self.routes_by_port = routes_by_port;
        self.addresses = addresses;
        has_changed
    }

    /// Every address of this host, with the index of its interface.
    pub(super) fn local_addresses(&self) -> impl Iterator<Item = (IpAddr, u32)> {
        self.addresses.iter().map(|own| (own.address, own.ifindex))
    }

    /// Whether any change of a route may change what [`on_sending`](Self::on_sending) says.
    pub(super) fn routes_by_port(&self) -> bool {
        self.routes_by_port
    }

    /// The kinds of policy that the host has at all.
    pub(super) fn kinds(&self) -> Vec<&'static str> {
        let mut kinds = self.rules.kinds();
        kinds.extend(self.routes_by_port.then_some("routing by port"));
        kinds
    }

    /// Without a `sender`, the answer is what the host may do for some sender.
    pub(super) fn on_receiving(
        &mut self,
        ingress: &Ingress,
        group: SocketAddr,
        sender: Option<IpAddr>,
    ) -> Option<Interference> {
        if let Some(interference) = ingress.own_interference(group.ip()) {
            return Some(interference);
        }
        // Unicast on the loopback interface is from this host, and has its route already.
        let is_looped = ingress.device.index == LOOPBACK_IFINDEX && !group.ip().is_multicast();
        let route_back = sender.map(|sender| self.route_back(ingress, sender));
        let datagram = Datagram {
            source: sender,
            source_port: None,
            destination: group,
            traffic_class: None,
            ttl: None,
            device: &ingress.device,
            direction: if is_looped { Direction::Looped } else { Direction::In { route_back } },
        };
        let reverse_path = (group.is_ipv4() && !is_looped)
            .then(|| self.reverse_path(ingress, route_back))
            .flatten();
        reverse_path
            .or_else(|| self.rules.firewall_interference(&datagram))
            .or_else(|| self.rules.ipsec_interference(&datagram))
    }

    pub(super) fn on_sending(&mut self, egress: &SinkRoute, port: u16) -> Option<Interference> {
        let by_port = RouteQuery { port, ..egress.query };
        if self.routes_by_port && self.netlink.route(&by_port).as_ref() != Some(&egress.route) {
            return Some(Interference::certain("a routing rule by port", PolicyAction::Reroute));
        }
        let is_local = egress.route.is_local;
        let masquerades_as_itself =
            !is_local && self.masquerade_address(egress) == Some(egress.source);
        let datagram = Datagram {
            source: Some(egress.source),
            source_port: Some(egress.query.source_port).filter(|&port| port != 0),
            destination: SocketAddr::new(egress.query.to, port),
            traffic_class: Some(egress.query.traffic_class),
            ttl: egress.ttl,
            device: &egress.device,
            direction: Direction::Out { is_local, masquerades_as_itself },
        };
        let is_exempt_from_ipsec =
            || is_local && egress.source.is_ipv4() && setting("ipv4/conf/lo/disable_xfrm") != 0;
        let looped = Datagram { direction: Direction::Looped, ..datagram };
        (self.rules.ipsec_interference(&datagram).filter(|_| !is_exempt_from_ipsec()))
            .or_else(|| self.rules.firewall_interference(&datagram))
            .or_else(|| is_local.then(|| self.rules.firewall_interference(&looped)).flatten())
    }

    fn route_back(&mut self, ingress: &Ingress, sender: IpAddr) -> RouteBack {
        match self.netlink.route(&RouteQuery::to(sender)) {
            Some(route) if route.ifindex == ingress.device.index => RouteBack::SameDevice,
            Some(_) => RouteBack::OtherDevice,
            None => RouteBack::Nowhere,
        }
    }

    /// As `fib_validate_source`. Loose mode is strict on an interface without an address.
    fn reverse_path(
        &self,
        ingress: &Ingress,
        route_back: Option<RouteBack>,
    ) -> Option<Interference> {
        let is_loose = || {
            ingress.reverse_path_filter != 1 && self.addresses_of(&ingress.device, true).count() > 0
        };
        let is_certain = match route_back {
            _ if ingress.reverse_path_filter == 0 => return None,
            Some(RouteBack::SameDevice) => return None,
            Some(RouteBack::OtherDevice) if is_loose() => return None,
            Some(_) => true,
            None => false,
        };
        let policy = format!("reverse-path filtering on {}", ingress.device.name);
        Some(Interference { policy, action: PolicyAction::Drop, is_certain })
    }

    /// As `inet_select_addr`. IPv6 has its own rules for choosing among several.
    fn masquerade_address(&self, egress: &SinkRoute) -> Option<IpAddr> {
        let next_hop = egress.route.gateway.unwrap_or(egress.query.to);
        let candidates: Vec<_> = self.addresses_of(&egress.device, next_hop.is_ipv4()).collect();
        let chosen = match candidates[..] {
            [only] => only,
            [first, ..] if next_hop.is_ipv4() => {
                let is_on_link = |own: &&LinkAddress| {
                    share_prefix(&octets(own.address), &octets(next_hop), own.prefix)
                };
                candidates.iter().copied().find(is_on_link).unwrap_or(first)
            }
            _ => return None,
        };
        Some(chosen.address)
    }

    fn addresses_of(&self, device: &Device, is_ipv4: bool) -> impl Iterator<Item = &LinkAddress> {
        let index = device.index;
        self.addresses.iter().filter(move |own| {
            own.is_primary && own.ifindex == index && own.address.is_ipv4() == is_ipv4
        })
    }
}
