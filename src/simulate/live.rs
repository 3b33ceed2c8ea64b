//! Running a [`Server`] in real time, on real sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::scenario::Bearer;
use super::{Datagram, Server};
use crate::control::InterfaceName;
use crate::net::{self, LinkState};

/// Lateness beyond this is not made up for, so that a stall is not followed by a flood.
const MAX_CATCH_UP: Duration = Duration::from_millis(100);
/// The caller gets a turn at least this often.
const MAX_SLEEP: Duration = Duration::from_millis(20);
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

pub enum Step {
    Send(Datagram),
    Waited,
    Finished,
}

/// Hands out a server's datagrams as they fall due.
pub struct Pacer {
    started: Instant,
    limit: Option<Duration>,
    /// How far the server's time is behind the clock.
    slip: Duration,
}

impl Pacer {
    /// The calls are released after `limit` by the clock, even if the host cannot keep up.
    pub fn start(limit: Option<Duration>) -> Self {
        Self { started: Instant::now(), limit, slip: Duration::ZERO }
    }

    /// Releases the calls now.
    pub fn stop(&mut self) {
        self.limit = Some(Duration::ZERO);
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// How much of the scenario the host was too busy for.
    pub fn slip(&self) -> Duration {
        self.slip
    }

    pub fn step(&mut self, server: &mut Server) -> Step {
        let Some(due) = server.deadline() else { return Step::Finished };
        let elapsed = self.elapsed();
        self.slip = self.slip.max(elapsed.saturating_sub(due + MAX_CATCH_UP));
        let now = elapsed - self.slip;
        if self.limit.take_if(|limit| elapsed >= *limit).is_some() {
            server.release(now);
        } else if let Some(datagram) = server.poll(now) {
            return Step::Send(datagram);
        } else {
            std::thread::sleep(due.saturating_sub(now).min(MAX_SLEEP));
        }
        Step::Waited
    }
}

/// A socket for each bearer, all on one interface.
pub struct Transmitter {
    interface: InterfaceName,
    sockets: Vec<UdpSocket>,
}

fn cannot(action: String, error: io::Error) -> io::Error {
    io::Error::other(format!("cannot {action}: {error}"))
}

impl Transmitter {
    pub fn open(bearers: &[Bearer], interface: InterfaceName, ttl: u8) -> io::Result<Self> {
        let index = match LinkState::of(interface)? {
            Some(LinkState { index, up: true }) => index,
            Some(_) => return Err(io::Error::other(format!("interface {interface} is down"))),
            None => return Err(io::Error::other(format!("interface {interface} does not exist"))),
        };
        let sockets = bearers.iter().map(|bearer| {
            open_socket(bearer, index, ttl).map_err(|error| {
                let from = bearer.source.map(|ip| format!(" from {ip}")).unwrap_or_default();
                cannot(format!("send bearer {}{from}", bearer.id), error)
            })
        });
        Ok(Self { interface, sockets: sockets.collect::<io::Result<_>>()? })
    }

    pub fn send(&self, Datagram { bearer, destination, payload, .. }: &Datagram) -> io::Result<()> {
        loop {
            match self.sockets[*bearer].send_to(payload, destination) {
                Ok(_) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    return Err(cannot(
                        format!("send to {destination} on {}", self.interface),
                        error,
                    ));
                }
            }
        }
    }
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
