//! Asking the kernel how it would send to an address.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::policy::Device;
use super::program::LinkType;
use super::raw_netlink::{Attributes, RawNetlink, array_at, u32_at};

/// The queueing disciplines that hold packets back.
const SHAPERS: [&str; 5] = ["tbf", "htb", "hfsc", "cake", "netem"];

/// In every network namespace.
pub(super) const LOOPBACK_IFINDEX: u32 = 1;

pub(super) struct Netlink {
    socket: netlink_sys::Socket,
    sequence: u32,
    pub raw: RawNetlink,
}

/// What routing rules can go by. A port of 0 is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RouteQuery {
    pub to: IpAddr,
    pub port: u16,
    pub source_port: u16,
    pub ifindex: Option<u32>,
    pub traffic_class: u8,
}

impl RouteQuery {
    pub(super) fn to(to: IpAddr) -> Self {
        Self { to, port: 0, source_port: 0, ifindex: None, traffic_class: 0 }
    }
}

#[derive(PartialEq, Eq)]
pub(super) struct LinkAddress {
    pub ifindex: u32,
    pub address: IpAddr,
    pub prefix: u8,
    /// It is a primary address of global scope.
    pub is_primary: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct RouteInfo {
    pub is_local: bool,
    pub ifindex: u32,
    pub source: Option<IpAddr>,
    pub gateway: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub ttl: Option<u32>,
}

pub(super) struct LinkInfo {
    pub device: Device,
    pub has_master: bool,
    /// Something other than `ip link set allmulticast` has asked for all multicast.
    pub has_all_multicast_user: bool,
    /// `None` for a kind of link that the program does not know.
    pub framing: Option<LinkType>,
    pub is_up: bool,
    pub is_shaped: bool,
    pub uses_neighbours: bool,
    pub mac: [u8; 6],
    pub mtu: u32,
}

#[derive(Default)]
pub(super) struct NeighbourInfo {
    pub mac: Option<[u8; 6]>,
    /// The kernel would confirm the address if a socket sent to it.
    pub is_stale: bool,
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn neighbour_message(ifindex: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address), ifindex);
    message.attributes.push(NeighbourAttribute::Destination(address.into()));
    message
}

impl Netlink {
    pub(super) fn new() -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // The kernel has queued its answer by the time a request has been sent.
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0, raw: RawNetlink::open(NETLINK_ROUTE)? })
    }

    fn ask(&mut self, request: Message, flags: u16) -> Option<Message> {
        let mut request = NetlinkMessage::from(request);
        self.sequence = self.sequence.wrapping_add(1);
        (request.header.flags, request.header.sequence_number) =
            (NLM_F_REQUEST | flags, self.sequence);
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0).ok()?;
        loop {
            let answer =
                NetlinkMessage::<Message>::deserialize(&self.socket.recv_from_full().ok()?.0)
                    .ok()?;
            match answer.payload {
                _ if answer.header.sequence_number != self.sequence => {}
                NetlinkPayload::InnerMessage(message) => return Some(message),
                _ => return None,
            }
        }
    }

    /// `None` if there is no route, or one that does more than choose a link and a neighbour.
    pub(super) fn route(&mut self, query: &RouteQuery) -> Option<RouteInfo> {
        let RouteQuery { to, port, source_port, ifindex, traffic_class } = *query;
        let mut request = RouteMessage::default();
        request.header.address_family = family(to);
        request.header.destination_prefix_length = if to.is_ipv4() { 32 } else { 128 };
        request.header.tos = traffic_class;
        request.attributes.push(RouteAttribute::Destination(to.into()));
        request.attributes.extend(ifindex.map(RouteAttribute::Oif));
        request.attributes.push(RouteAttribute::IpProto(libc::IPPROTO_UDP as u8));
        request.attributes.extend((source_port != 0).then_some(RouteAttribute::Sport(source_port)));
        request.attributes.extend((port != 0).then_some(RouteAttribute::Dport(port)));
        let Message::NewRoute(route) = self.ask(Message::GetRoute(request), 0)? else {
            return None;
        };
        let mut info = match route.header.kind {
            RouteType::Local => RouteInfo { is_local: true, ..RouteInfo::default() },
            RouteType::Unicast | RouteType::Multicast => RouteInfo::default(),
            _ => return None,
        };
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => info.ifindex = *ifindex,
                RouteAttribute::PrefSource(address) => info.source = ip(address),
                RouteAttribute::Gateway(address) => info.gateway = ip(address),
                RouteAttribute::Metrics(metrics) => {
                    metrics.iter().for_each(|metric| match *metric {
                        RouteMetric::Mtu(mtu) => info.mtu = Some(mtu),
                        RouteMetric::Hoplimit(ttl) => info.ttl = Some(ttl),
                        _ => {}
                    })
                }
                RouteAttribute::Via(_) | RouteAttribute::EncapType(_) => return None,
                _ => {}
            }
        }
        Some(info)
    }

    pub(super) fn link(&mut self, ifindex: u32) -> Option<LinkInfo> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        let Message::NewLink(link) = self.ask(Message::GetLink(request), 0)? else { return None };
        let flags = link.header.flags;
        let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
        let mut info = LinkInfo {
            device: Device { index: ifindex, is_ethernet, ..Device::default() },
            has_master: false,
            has_all_multicast_user: false,
            framing: match link.header.link_layer_type {
                LinkLayerType::Ether | LinkLayerType::Loopback => Some(LinkType::Ethernet),
                LinkLayerType::None | LinkLayerType::Rawip => Some(LinkType::RawIp),
                _ => None,
            },
            is_up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            uses_neighbours: !flags.intersects(LinkFlags::Noarp | LinkFlags::Loopback),
            is_shaped: false,
            mac: [0; 6],
            mtu: 0,
        };
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::Address(mac) => {
                    info.mac = mac.as_slice().try_into().unwrap_or_default()
                }
                LinkAttribute::Qdisc(kind) => info.is_shaped = SHAPERS.contains(&kind.as_str()),
                LinkAttribute::Mtu(mtu) => info.mtu = *mtu,
                LinkAttribute::IfName(name) => info.device.name.clone_from(name),
                LinkAttribute::AllMulticast(users) => {
                    info.has_all_multicast_user =
                        *users > flags.contains(LinkFlags::Allmulti).into();
                }
                LinkAttribute::Group(group) => info.device.group = *group,
                LinkAttribute::Controller(index) => info.has_master = *index != 0,
                _ => {}
            }
        }
        Some(info)
    }

    /// Whether some routing rule goes by the destination port. In doubt, it does.
    pub(super) fn has_rule_by_port(&mut self) -> bool {
        /// `struct fib_rule_hdr`.
        const HEADER: [u8; 12] = [0; 12];
        const FRA_DPORT_RANGE: u16 = 24;
        let mut has_rule = false;
        let listed = self.raw.dump(libc::RTM_GETRULE, &HEADER, |rule| {
            has_rule |= Attributes::after(HEADER.len(), rule).get(FRA_DPORT_RANGE).is_some();
        });
        has_rule || listed.is_err_and(|error| error.raw_os_error() != Some(libc::EOPNOTSUPP))
    }

    pub(super) fn addresses(&mut self) -> Vec<LinkAddress> {
        /// `struct ifaddrmsg`.
        const HEADER: [u8; 8] = [0; 8];
        let read = |message: &[u8]| {
            let [family, prefix, flags, scope] = array_at(message, 0)?;
            let attributes = Attributes::after(HEADER.len(), message);
            let octets = attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?;
            let is_secondary = u32::from(flags) & libc::IFA_F_SECONDARY != 0;
            let address = match family.into() {
                libc::AF_INET => IpAddr::from(array_at::<4>(octets, 0)?),
                libc::AF_INET6 => IpAddr::from(array_at::<16>(octets, 0)?),
                _ => return None,
            };
            let is_primary =
                scope == libc::RT_SCOPE_UNIVERSE && !(is_secondary && address.is_ipv4());
            Some(LinkAddress { ifindex: u32_at(message, 4)?, address, prefix, is_primary })
        };
        let mut addresses = Vec::new();
        // An address that is missed only makes the policy look stricter than it is.
        let _ =
            self.raw.dump(libc::RTM_GETADDR, &HEADER, |message| addresses.extend(read(message)));
        addresses
    }

    pub(super) fn neighbour(&mut self, ifindex: u32, address: IpAddr) -> Option<NeighbourInfo> {
        let request = Message::GetNeighbour(neighbour_message(ifindex, address));
        let Message::NewNeighbour(neighbour) = self.ask(request, 0)? else { return None };
        // The kernel gives the address only while it would use it itself.
        let mac = neighbour.attributes.iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.as_slice().try_into().ok(),
            _ => None,
        });
        Some(NeighbourInfo { mac, is_stale: neighbour.header.state == NeighbourState::Stale })
    }

    /// Has the kernel resolve or confirm a neighbour, as a packet from a socket would. It must
    /// not be done to a permanent entry, which would lose that standing.
    pub(super) fn use_neighbour(&mut self, ifindex: u32, address: IpAddr) {
        let mut request = neighbour_message(ifindex, address);
        request.header.flags = NeighbourFlags::Use;
        self.ask(Message::NewNeighbour(request), NLM_F_CREATE | NLM_F_ACK);
    }
}
