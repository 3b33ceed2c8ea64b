//! The sockets that datagrams leave by.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::Datagram;
use super::scenario::{Bearer, Scenario};
use crate::model::InterfaceName;
use crate::net::{self, LinkState};

const SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// A socket for each bearer. Multicast leaves by one interface, and the rest as it is routed.
pub struct Transmitter {
    /// Each with its tunnel.
    bearers: Vec<(UdpSocket, Option<SocketAddr>)>,
    /// For IPv6 and for IPv4, if a user needs it.
    unicast: [Option<UdpSocket>; 2],
}

fn cannot(action: String, error: io::Error) -> io::Error {
    io::Error::other(format!("cannot {action}: {error}"))
}

impl Transmitter {
    pub fn open(scenario: &Scenario, interface: InterfaceName, ttl: u8) -> io::Result<Self> {
        let index = match LinkState::of(interface)? {
            Some(LinkState { index, up: true }) => index,
            Some(_) => return Err(io::Error::other(format!("interface {interface} is down"))),
            None => return Err(io::Error::other(format!("interface {interface} does not exist"))),
        };
        let bearers = scenario.bearers.iter().map(|bearer| {
            let socket = match (bearer.tunnel, bearer.rohc) {
                (Some(tunnel), _) => open_unicast(tunnel),
                (None, Some(_)) => Err(io::Error::other("with `rohc` it needs a `tunnel`")),
                (None, None) => open_socket(bearer, index, ttl),
            };
            socket.map(|socket| (socket, bearer.tunnel)).map_err(|error| {
                let from = bearer.source.map(|ip| format!(" from {ip}")).unwrap_or_default();
                cannot(format!("send bearer {}{from}", bearer.id), error)
            })
        });
        let mut unicast = [None, None];
        for to in scenario.users.iter().flat_map(|user| &user.groups).filter_map(|it| it.unicast) {
            if let slot @ None = &mut unicast[usize::from(to.is_ipv4())] {
                *slot = Some(open_unicast(to).map_err(|e| cannot(format!("send to {to}"), e))?);
            }
        }
        Ok(Self { bearers: bearers.collect::<io::Result<_>>()?, unicast })
    }

    pub fn send(&self, datagram: &Datagram) -> io::Result<()> {
        let (socket, tunnel) = match datagram.bearer.map(|bearer| &self.bearers[bearer]) {
            Some((socket, tunnel)) => (Some(socket), *tunnel),
            None => (self.unicast[usize::from(datagram.destination.is_ipv4())].as_ref(), None),
        };
        let socket = socket.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let to = tunnel.unwrap_or(datagram.destination);
        loop {
            match socket.send_to(datagram.frame.as_ref().unwrap_or(&datagram.payload), to) {
                Ok(_) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(cannot(format!("send to {to}"), error)),
            }
        }
    }
}

fn open_unicast(to: SocketAddr) -> io::Result<UdpSocket> {
    let socket = match to {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
    };
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    Ok(socket)
}

fn open_socket(bearer: &Bearer, index: u32, ttl: u8) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(bearer.pool), Type::DGRAM, None)?;
    net::set_multicast_interface(&socket, bearer.pool.is_ipv4(), index)?;
    match bearer.pool {
        SocketAddr::V4(_) => socket.set_multicast_ttl_v4(ttl.into())?,
        SocketAddr::V6(_) => socket.set_multicast_hops_v6(ttl.into())?,
    }
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    if let Some(source) = bearer.source {
        let mut address = SocketAddr::new(source, 0);
        if let SocketAddr::V6(address) = &mut address {
            // A link-local address needs it, and any other ignores it.
            address.set_scope_id(index);
        }
        socket.bind(&address.into())?;
    }
    Ok(socket.into())
}
