//! Membership reports that the gateway sends itself, which needs `CAP_NET_RAW`.
//!
//! The kernel reports a group only when the host's first member joins, or when it is asked. These
//! say the same as it does then, with no leave before them and whoever else is a member.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use etherparse::checksum::Sum16BitWords;
use socket2::{Domain, Socket, Type};

use super::memberships::Join;
use super::{host, ports, sys};
use crate::model::InterfaceName;

const IGMP_3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);
const MLD_2_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
/// The types of message.
const IGMP_1_REPORT: u8 = 0x12;
const IGMP_2_REPORT: u8 = 0x16;
const IGMP_3_REPORT: u8 = 0x22;
const MLD_1_REPORT: u8 = 131;
const MLD_2_REPORT: u8 = 143;
/// The types of record (RFC 3376 4.2.12, RFC 3810 5.2.12).
const CHANGE_TO_EXCLUDE: u8 = 4;
const ALLOW_NEW_SOURCES: u8 = 5;
/// So many fit the least MTU of either family, each with a source.
const RECORDS: usize = 32;
/// Internetwork control, as the kernel marks its own.
const IGMP_TOS: u32 = 0xc0;

/// Reports `joins`, which are all of one family, on an interface.
pub(super) fn send(name: InterfaceName, index: u32, joins: &[Join]) -> io::Result<()> {
    let Some(is_ipv4) = joins.first().map(|join| join.group.is_ipv4()) else { return Ok(()) };
    let socket = open(is_ipv4, index)?;
    let send = |to: IpAddr, mut message: Vec<u8>| {
        // The kernel fills in that of ICMPv6.
        if is_ipv4 {
            let checksum = Sum16BitWords::new().add_slice(&message).ones_complement();
            message[2..4].copy_from_slice(&checksum.to_ne_bytes());
        }
        socket.send_to(&message, &SocketAddr::new(to, 0).into()).map(drop)
    };
    let older_type = match (is_ipv4, host::forced_membership_version(name, is_ipv4)) {
        (true, Some(1)) => Some(IGMP_1_REPORT),
        (true, Some(2)) => Some(IGMP_2_REPORT),
        (false, Some(1)) => Some(MLD_1_REPORT),
        _ => None,
    };
    if let Some(kind) = older_type {
        return joins.iter().try_for_each(|join| send(join.group, older_report(kind, join.group)));
    }
    let (kind, to) = if is_ipv4 {
        (IGMP_3_REPORT, IGMP_3_ROUTERS.into())
    } else {
        (MLD_2_REPORT, MLD_2_ROUTERS.into())
    };
    joins.chunks(RECORDS).try_for_each(|joins| send(to, report(kind, joins)))
}

fn open(is_ipv4: bool, index: u32) -> io::Result<Socket> {
    let raw = Type::from(libc::SOCK_RAW).nonblocking();
    let socket = if is_ipv4 {
        let socket = Socket::new(Domain::IPV4, raw, Some(libc::IPPROTO_IGMP.into()))?;
        socket.set_tos_v4(IGMP_TOS)?;
        socket.set_multicast_loop_v4(false)?;
        socket
    } else {
        let socket = Socket::new(Domain::IPV6, raw, Some(libc::IPPROTO_ICMPV6.into()))?;
        socket.set_multicast_loop_v6(false)?;
        socket.bind(&link_local_address(index)?.into())?;
        socket
    };
    sys::enable_router_alert(&socket, is_ipv4)?;
    sys::set_multicast_interface(&socket, is_ipv4, index)?;
    Ok(socket)
}

/// MLD from any other source is ignored (RFC 3810 5.2.13).
fn link_local_address(index: u32) -> io::Result<SocketAddrV6> {
    // Nothing is sent, so any port will do.
    let routers = SocketAddrV6::new(MLD_2_ROUTERS, 1, 0, index);
    match ports::source_towards(Ipv6Addr::UNSPECIFIED.into(), routers.into())? {
        IpAddr::V6(own) if own.is_unicast_link_local() => Ok(SocketAddrV6::new(own, 0, 0, index)),
        _ => Err(io::Error::other("the interface has no link-local address")),
    }
}

/// IGMPv3 and MLDv2 differ only in the length of their addresses.
fn report(kind: u8, joins: &[Join]) -> Vec<u8> {
    let mut message = vec![kind, 0, 0, 0, 0, 0, 0, joins.len() as u8];
    for join in joins {
        let record = if join.source.is_some() { ALLOW_NEW_SOURCES } else { CHANGE_TO_EXCLUDE };
        message.extend([record, 0, 0, join.source.is_some().into()]);
        append(&mut message, join.group);
        if let Some(source) = join.source {
            append(&mut message, source);
        }
    }
    message
}

/// RFC 2236 2 and RFC 2710 3.
fn older_report(kind: u8, group: IpAddr) -> Vec<u8> {
    let mut message = vec![0; if group.is_ipv4() { 4 } else { 8 }];
    message[0] = kind;
    append(&mut message, group);
    message
}

fn append(message: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => message.extend(address.octets()),
        IpAddr::V6(address) => message.extend(address.octets()),
    }
}
