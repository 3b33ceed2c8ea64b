//! Lets the gateway's own UDP sockets have a port in common, since a Map may name any.
//!
//! Linux gives a port to two sockets only if both have `SO_REUSEADDR` when the second is bound. It
//! copies multicast to all of them. Unicast goes to the one with the exact address, or among equals
//! to the one bound last.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use socket2::{Domain, SockRef, Socket, Type};

use crate::outside::{self, Absent};

/// It is for the whole process, because sockets are bound on several threads.
static PORTS: Mutex<Ports> = Mutex::new(Ports { shares: BTreeMap::new(), listeners: Vec::new() });

struct Ports {
    /// How many of each port's sockets want no unicast.
    shares: BTreeMap<u16, usize>,
    listeners: Vec<Listener>,
}

struct Listener {
    port: u16,
    socket: Weak<dyn AsFd + Send + Sync>,
}

fn lock() -> MutexGuard<'static, Ports> {
    PORTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Kept beside a socket that wants no unicast, and so lets a listener have its port.
pub(super) struct Share(u16);

impl Ports {
    fn share(&mut self, socket: &Socket) -> io::Result<Share> {
        let port = port_of(socket)?;
        *self.shares.entry(port).or_default() += 1;
        Ok(Share(port))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let shares = &mut lock().shares;
        match shares.get_mut(&self.0) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(shares.remove(&self.0)),
        }
    }
}

fn port_of(socket: &Socket) -> io::Result<u16> {
    Ok(socket.local_addr()?.as_socket().map_or(0, |address| address.port()))
}

/// Binds a port that nobody has, so that the socket takes nothing from anyone, and lets others in
/// later.
pub(super) fn bind_first(socket: &Socket, address: SocketAddr) -> io::Result<Share> {
    let mut ports = lock();
    socket.bind(&address.into())?;
    socket.set_reuse_address(true)?;
    ports.share(socket)
}

/// Binds a multicast address, also beside the gateway's own listeners.
pub(super) fn bind_group(socket: &Socket, group: SocketAddr) -> io::Result<Share> {
    let mut ports = lock();
    let on_port = ports.listeners.iter().filter(|listener| listener.port == group.port());
    let listeners: Vec<_> = on_port.filter_map(|listener| listener.socket.upgrade()).collect();
    // Only for this moment, or any program on the host could take their packets.
    let admit_others = |admits| {
        listeners.iter().try_for_each(|own| SockRef::from(&own.as_fd()).set_reuse_address(admits))
    };
    socket.set_reuse_address(true)?;
    let bound = admit_others(true).and_then(|()| socket.bind(&group.into()));
    admit_others(false).and(bound)?;
    ports.share(socket)
}

/// Binds the address of a unicast leg.
pub(super) fn bind_unicast(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    // Waits until no listener admits others.
    let _turn = lock();
    refuse_multicast(socket);
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())
}

/// A non-blocking socket that alone gets the unicast to `address`, as SIP and a tunnel need.
/// `finish` makes it into what the caller keeps.
pub fn bind_listener<S: AsFd + Send + Sync + 'static>(
    address: SocketAddr,
    absent: Absent,
    finish: impl FnOnce(Socket) -> io::Result<S>,
) -> io::Result<Arc<S>> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    refuse_multicast(&socket);
    let mut ports = lock();
    let is_shared = ports.shares.contains_key(&address.port());
    match outside::bind(&socket, address, absent) {
        Err(error) if error.kind() == ErrorKind::AddrInUse && is_shared => {
            socket.set_reuse_address(true)?;
            outside::bind(&socket, address, absent)?;
            socket.set_reuse_address(false)?;
        }
        bound => bound?,
    }
    let port = port_of(&socket)?;
    let socket = Arc::new(finish(socket)?);
    ports.listeners.retain(|listener| listener.socket.strong_count() > 0);
    ports.listeners.push(Listener { port, socket: Arc::<S>::downgrade(&socket) });
    Ok(socket)
}

/// The address from which a socket on `any` would send to `remote`. Nothing is sent.
pub fn source_towards(any: IpAddr, remote: SocketAddr) -> io::Result<IpAddr> {
    // The probe has a port for a moment, which must not be when a Map names it.
    let _turn = lock();
    let probe = UdpSocket::bind((any, 0))?;
    probe.connect(remote)?;
    Ok(probe.local_addr()?.ip().to_canonical())
}

/// By default a socket on the unspecified address hears every group that the host has joined.
pub(super) fn refuse_multicast(socket: &Socket) {
    // An IPv6 socket may hear both families. An IPv4 one lacks the second option, as does Linux
    // before 4.20, where the socket then gets copies that it has no use for.
    let _ = socket.set_multicast_all_v4(false);
    let _ = socket.set_multicast_all_v6(false);
}
