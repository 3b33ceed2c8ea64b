//! Listening on an address that the host may not have yet.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 1024;

/// What to do about an address that no interface has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absent {
    Fail,
    /// The port is taken at once, and the socket works whenever the address is assigned.
    Wait,
}

pub fn listen_tcp(address: SocketAddr, absent: Absent) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // The last run's closed connections must not keep the port.
    socket.set_reuse_address(true)?;
    bind(&socket, address, absent)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Makes the socket non-blocking, and binds it.
pub fn bind(socket: &Socket, address: SocketAddr, absent: Absent) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable && absent == Absent::Wait => {
            // `IP_FREEBIND` serves IPv6 sockets too.
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into())
        }
        bound => bound,
    }
}

/// Whether an interface has the address, and has finished checking that no other host has it.
pub fn is_assigned(mut address: SocketAddr) -> bool {
    address.set_port(0);
    // TCP, because a UDP socket might for a moment hold a port that a Map names.
    let probe = Socket::new(Domain::for_address(address), Type::STREAM, None);
    let bound = probe.and_then(|probe| probe.bind(&address.into()));
    !bound.is_err_and(|error| error.kind() == ErrorKind::AddrNotAvailable)
}
