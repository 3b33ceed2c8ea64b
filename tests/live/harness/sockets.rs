//! Senders, sinks and a packet tap. Each belongs to the namespace in which it was made.

use std::fmt;
use std::io::{ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicU16, Ordering};

use etherparse::{SlicedPacket, TransportSlice};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use super::{PATIENCE, sys, wait_until};
use crate::air::address;

const BUFFER: i32 = 16 << 20;

/// A loopback address that no other test or process has: the host is made from the process ID,
/// and the port is below those that the kernel hands out.
pub fn unused_address() -> SocketAddr {
    static PORT: AtomicU16 = AtomicU16::new(24_380);
    let host = Ipv4Addr::from(0x7f40_0000 | std::process::id());
    (host, PORT.fetch_add(16, Ordering::Relaxed)).into()
}

pub struct Sender(UdpSocket);

impl Sender {
    pub fn loopback() -> Self {
        Self::from_address(Ipv4Addr::LOCALHOST.into())
    }

    /// IPv4 multicast leaves by the interface that has `source`.
    pub fn from_address(source: IpAddr) -> Self {
        Self(UdpSocket::bind((source, 0)).unwrap())
    }

    pub fn options(&self) -> SockRef<'_> {
        SockRef::from(&self.0)
    }

    pub fn send(&self, to: impl ToString, datagram: &[u8]) {
        self.0.send_to(datagram, address(to)).unwrap();
    }

    /// Sends without a pause.
    pub fn burst(&self, to: impl ToString, datagrams: &[Vec<u8>]) {
        let to = address(to);
        for datagram in datagrams {
            self.0.send_to(datagram, to).unwrap();
        }
    }
}

/// A sink. It displays as its address in a configuration.
pub struct Listener {
    socket: Socket,
    name: String,
}

impl Listener {
    pub fn loopback() -> Self {
        Self::bind("127.0.0.1:0")
    }

    pub fn bind(local: impl ToString) -> Self {
        Self::udp(address(local), false)
    }

    /// As another program would listen to a group, on the interface that has `interface`.
    pub fn joining(local: impl ToString, group: impl ToString, interface: &str) -> Self {
        let (listener, group) = (Self::udp(address(local), true), address(group).ip());
        let IpAddr::V4(group) = group else { panic!("only IPv4 groups are joined by address") };
        listener.socket.join_multicast_v4(&group, &interface.parse().unwrap()).unwrap();
        listener
    }

    pub fn unix(path: &Path) -> Self {
        let socket = open(Domain::UNIX, None);
        socket.bind(&SockAddr::unix(path).unwrap()).unwrap();
        Self { socket, name: format!("unix:{}", path.display()) }
    }

    fn udp(local: SocketAddr, shares_port: bool) -> Self {
        let socket = open(Domain::for_address(local), None);
        socket.set_reuse_address(shares_port).unwrap();
        // A process that another test is starting keeps a closed socket for a moment.
        wait_until(&format!("{local} to be free"), || socket.bind(&local.into()).is_ok());
        Self { name: socket.local_addr().unwrap().as_socket().unwrap().to_string(), socket }
    }

    pub fn options(&self) -> &Socket {
        &self.socket
    }

    #[track_caller]
    pub fn recv(&self) -> Vec<u8> {
        read(&self.socket).unwrap_or_else(|| panic!("nothing came to {self}"))
    }

    pub fn try_recv(&self) -> Option<Vec<u8>> {
        self.socket.set_nonblocking(true).unwrap();
        let datagram = read(&self.socket);
        self.socket.set_nonblocking(false).unwrap();
        datagram
    }

    /// Where the next datagram came from. It stays to be received.
    pub fn next_source(&self) -> SocketAddr {
        self.socket.peek_sender().unwrap().as_socket().unwrap()
    }

    /// The next datagrams are exactly these, in this order.
    #[track_caller]
    pub fn expect(&self, datagrams: &[Vec<u8>]) {
        let summary = |bytes: &[u8]| (bytes.len(), bytes[..bytes.len().min(12)].to_vec());
        for (index, expected) in datagrams.iter().enumerate() {
            let found = read(&self.socket);
            assert!(
                found.as_ref() == Some(expected),
                "datagram {index} at {self} is {:02x?}, not {:02x?}",
                found.as_deref().map(summary),
                summary(expected),
            );
        }
    }

    #[track_caller]
    pub fn assert_quiet(&self) {
        assert_eq!(self.try_recv(), None, "a datagram came to {self}");
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Sees the IP packets on every interface of a namespace.
pub struct Tap(Socket);

impl Tap {
    pub fn open() -> Self {
        Self(open(Domain::PACKET, Some((libc::ETH_P_ALL as u16).to_be().into())))
    }

    /// The record type and group of each record in the next IGMPv3 report.
    pub fn next_report(&self) -> Vec<(u8, Ipv4Addr)> {
        // The header has a Router Alert option.
        let is_report = |p: &Vec<u8>| p.len() > 32 && (p[0], p[9], p[24]) == (0x46, 2, 0x22);
        let report = std::iter::from_fn(|| read(&self.0)).find(is_report).expect("a report");
        let (mut rest, mut records) = (&report[32..], Vec::new());
        while let &[kind, _, _, sources, a, b, c, d, ..] = rest {
            records.push((kind, Ipv4Addr::new(a, b, c, d)));
            rest = &rest[8 + 4 * usize::from(sources)..];
        }
        records
    }

    /// The next IP packet with a whole UDP datagram for `port`.
    pub fn next_to(&self, port: u16) -> Vec<u8> {
        let is_wanted = |packet: &Vec<u8>| {
            let transport = SlicedPacket::from_ip(packet).ok().and_then(|packet| packet.transport);
            matches!(transport, Some(TransportSlice::Udp(udp)) if udp.destination_port() == port)
        };
        std::iter::from_fn(|| read(&self.0)).find(is_wanted).expect("a packet on the wire")
    }
}

fn open(domain: Domain, protocol: Option<i32>) -> Socket {
    let socket = Socket::new(domain, Type::DGRAM, protocol.map(Into::into)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    if !sys::force_receive_buffer(&socket, BUFFER) {
        socket.set_recv_buffer_size(BUFFER as usize).unwrap();
    }
    socket
}

fn read(mut socket: &Socket) -> Option<Vec<u8>> {
    let mut buffer = [0; 1 << 16];
    loop {
        match socket.read(&mut buffer) {
            Ok(length) => return Some(buffer[..length].to_vec()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => assert_eq!(error.kind(), ErrorKind::Interrupted),
        }
    }
}
