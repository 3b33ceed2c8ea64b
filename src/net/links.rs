//! Which interfaces exist, and news of when that changes.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use netlink_packet_core::{NetlinkBuffer, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::sys;
use crate::model::{InterfaceId, InterfaceName};

/// What a bind, a join without an interface, and a sink's link and source address depend on.
const ROUTE_GROUPS: [u32; 6] = [
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
];
/// What else the kernel path depends on.
const HOP_GROUPS: [u32; 4] =
    [libc::RTNLGRP_NEIGH, libc::RTNLGRP_TC, libc::RTNLGRP_IPV4_NETCONF, libc::RTNLGRP_IPV6_NETCONF];
/// News of more neighbours than this is taken as news of all.
const MAX_NEIGHBOURS: usize = 64;

/// An interface as the kernel has it at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    pub index: u32,
    pub up: bool,
}

impl LinkState {
    /// `Ok(None)` if there is no such interface.
    pub fn of(name: InterfaceName) -> io::Result<Option<Self>> {
        match sys::interface(UnixDatagram::unbound()?.as_fd(), name.as_str()) {
            Ok((index, up)) => Ok(Some(Self { index, up })),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// The kernel's index of each [`InterfaceId`], for workers to read.
pub struct InterfaceIndexes {
    indexes: Box<[AtomicU32]>,
    used: AtomicUsize,
}

impl Default for InterfaceIndexes {
    fn default() -> Self {
        let indexes = std::iter::repeat_with(AtomicU32::default).take(InterfaceId::COUNT).collect();
        Self { indexes, used: AtomicUsize::new(0) }
    }
}

impl InterfaceIndexes {
    pub(super) fn set(&self, id: InterfaceId, index: Option<u32>) {
        let number = usize::from(id.0.get());
        self.indexes[number - 1].store(index.unwrap_or(0), Ordering::Release);
        self.used.fetch_max(number, Ordering::Release);
    }

    #[inline]
    pub(super) fn id(&self, index: u32) -> Option<InterfaceId> {
        let used = &self.indexes[..self.used.load(Ordering::Acquire)];
        let position = used.iter().position(|known| known.load(Ordering::Acquire) == index)?;
        (position as u16 + 1).try_into().ok().map(InterfaceId)
    }
}

/// What the kernel has announced. How things stand is best asked afresh; only a deletion needs
/// remembering, because a new device can have the old index.
#[derive(Debug, Default)]
pub struct LinkChanges {
    deleted: Vec<u32>,
    neighbours: Vec<(u32, IpAddr)>,
    links: bool,
    routes: bool,
    overrun: bool,
    periodic: bool,
}

impl LinkChanges {
    /// No news, but time to look at everything in case some was lost.
    pub fn periodic() -> Self {
        Self { links: true, periodic: true, ..Self::default() }
    }

    pub fn is_periodic(&self) -> bool {
        self.periodic
    }

    pub fn affects_links(&self) -> bool {
        self.links || self.overrun
    }

    pub fn affects_routes(&self) -> bool {
        self.routes || self.affects_links()
    }

    pub(super) fn names_neighbour(&self, neighbour: (u32, IpAddr)) -> bool {
        self.neighbours.contains(&neighbour)
    }

    pub(super) fn may_have_deleted(&self, index: u32) -> bool {
        self.overrun || self.deleted.contains(&index)
    }

    fn note(&mut self, datagram: &[u8]) {
        let Ok(message) = NetlinkBuffer::new_checked(datagram) else { return };
        match (message.message_type(), message.payload()) {
            // This is `struct ifinfomsg`. A bridge says under its own family that a port has left.
            (libc::RTM_DELLINK, &[0, _, _, _, a, b, c, d, ..]) => {
                self.links = true;
                self.deleted.push(u32::from_ne_bytes([a, b, c, d]));
            }
            (libc::RTM_NEWLINK | libc::RTM_DELLINK, _) => self.links = true,
            (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH, _)
                if self.neighbours.len() < MAX_NEIGHBOURS =>
            {
                self.neighbours.extend(neighbour(datagram));
            }
            _ => self.routes = true,
        }
    }
}

fn neighbour(datagram: &[u8]) -> Option<(u32, IpAddr)> {
    let NetlinkPayload::InnerMessage(
        RouteNetlinkMessage::NewNeighbour(message) | RouteNetlinkMessage::DelNeighbour(message),
    ) = NetlinkMessage::deserialize(datagram).ok()?.payload
    else {
        return None;
    };
    let address = message.attributes.iter().find_map(|attribute| match *attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => Some(address.into()),
        NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => Some(address.into()),
        _ => None,
    });
    Some((message.header.ifindex, address?))
}

/// Readable when a link or a route has changed, or if asked for, a neighbour, a part of tc or an
/// interface's setting.
pub struct LinkMonitor {
    links: netlink_sys::Socket,
    /// Apart, because losing news of a link costs a rejoin and this one is far busier.
    routes: netlink_sys::Socket,
}

impl LinkMonitor {
    pub fn new(with_hops: bool) -> io::Result<Self> {
        let subscribe = |groups: &[u32]| -> io::Result<_> {
            let mut socket = netlink_sys::Socket::new(NETLINK_ROUTE)?;
            socket.bind_auto()?;
            groups.iter().try_for_each(|&group| socket.add_membership(group))?;
            socket.set_rx_buf_sz(1 << 20)?;
            socket.set_non_blocking(true)?;
            Ok(socket)
        };
        let routes = [&ROUTE_GROUPS[..], if with_hops { &HOP_GROUPS } else { &[] }].concat();
        Ok(Self { links: subscribe(&[libc::RTNLGRP_LINK])?, routes: subscribe(&routes)? })
    }

    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.links.as_fd(), self.routes.as_fd()]
    }

    /// Takes all that is waiting.
    pub fn changes(&self) -> LinkChanges {
        let (mut changes, mut buffer) = (LinkChanges::default(), Vec::with_capacity(1 << 14));
        let mut overran = |socket: &netlink_sys::Socket| {
            let mut overran = false;
            loop {
                buffer.clear();
                match socket.recv(&mut buffer, 0) {
                    Ok(_) => changes.note(&buffer),
                    Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => overran = true,
                    Err(_) => return overran,
                }
            }
        };
        let (overrun, routes) = (overran(&self.links), overran(&self.routes));
        LinkChanges { overrun, routes: routes || changes.routes, ..changes }
    }
}
