//! What about a network device keeps its packets from a socket.

use std::path::Path;

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::{Cause, procfs};
use crate::model::InterfaceName;
use crate::net::LinkState;

/// RFC 8200 5.
const LEAST_IPV6_MTU: u32 = 1280;

/// The kernel's description of one device.
struct Device(LinkMessage);

impl Device {
    fn named(name: InterfaceName) -> Option<Self> {
        Self::with_index(LinkState::of(name).ok()??.index)
    }

    fn with_index(index: u32) -> Option<Self> {
        let mut link = LinkMessage::default();
        link.header.index = index;
        let mut request = NetlinkMessage::from(RouteNetlinkMessage::GetLink(link));
        request.header.flags = NLM_F_REQUEST;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        let socket = netlink_sys::Socket::new(NETLINK_ROUTE).ok()?;
        // The kernel has queued its answer by the time the request has been sent.
        socket.set_non_blocking(true).ok()?;
        socket.send(&bytes, 0).ok()?;
        match NetlinkMessage::deserialize(&socket.recv_from_full().ok()?.0).ok()?.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) => Some(Self(link)),
            _ => None,
        }
    }

    fn name(&self) -> Option<&str> {
        self.0.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::IfName(name) => Some(name.as_str()),
            _ => None,
        })
    }

    fn mtu(&self) -> Option<u32> {
        self.0.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Mtu(mtu) => Some(*mtu),
            _ => None,
        })
    }

    fn master(&self) -> Option<Self> {
        self.0.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Controller(index) => Self::with_index(*index),
            _ => None,
        })
    }

    fn kind(&self) -> Option<&InfoKind> {
        let infos = self.0.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::LinkInfo(infos) => Some(infos),
            _ => None,
        })?;
        infos.iter().find_map(|info| match info {
            LinkInfo::Kind(kind) => Some(kind),
            _ => None,
        })
    }
}

/// A port of a bridge, bond or team gives all that arrives to that device.
fn is_a_port(name: InterfaceName) -> Option<Cause> {
    let master = Device::named(name)?.master()?;
    // A VRF leaves its devices their own packets.
    let kind = master.kind().filter(|&kind| *kind != InfoKind::Vrf)?;
    let master = master.name()?;
    Some(Cause::new(
        format!("{name} is a port of the {kind} {master}, which takes its packets"),
        format!("set `interface = \"{master}\"` in place of {name}"),
    ))
}

pub(super) fn has_no_carrier(name: InterfaceName) -> Option<Cause> {
    let flags = Device::named(name)?.0.header.flags;
    (flags.contains(LinkFlags::Up) && !flags.contains(LinkFlags::LowerUp)).then(|| {
        Cause::new(format!("{name} has no carrier"), "connect the cable, or start the modem")
    })
}

pub(super) fn has_no_ipv6(name: InterfaceName) -> Option<Cause> {
    let mtu = Device::named(name)?.mtu()?;
    // Setting it for `all` sets every interface's, which alone counts.
    let [_, (key, is_disabled)] = procfs::setting("ipv6", name, "disable_ipv6");
    if is_disabled != 0 {
        Some(Cause::new(format!("IPv6 is turned off on {name}"), format!("sysctl -w {key}=0")))
    } else if mtu < LEAST_IPV6_MTU {
        Some(Cause::new(
            format!("{name} has no IPv6, because its MTU of {mtu} is too small"),
            format!("ip link set {name} mtu {LEAST_IPV6_MTU}"),
        ))
    } else if Path::new("/proc/sys/net/ipv4").exists() && !Path::new("/proc/sys/net/ipv6").exists()
    {
        Some(Cause::new("this kernel has no IPv6", "load it, and boot without ipv6.disable=1"))
    } else {
        None
    }
}

/// Why no socket can get a family's packets from the interface.
pub(super) fn obstacle(name: InterfaceName, is_ipv6: bool) -> Option<Cause> {
    is_a_port(name).or_else(|| if is_ipv6 { has_no_ipv6(name) } else { None })
}
