//! The sockets that receive, and which worker reads each.
//!
//! Voice is many slow streams, so one socket takes all the groups on a port and a worker gets a
//! batch from one call. Where another socket has the port, each group gets one bound to its own
//! address, which takes nothing that was meant for the other.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;
use socket2::{Domain, Socket, Type};

use super::encapsulated::EncapsulatedInputs;
use super::kernel::SocketSide;
use super::links::{LinkChanges, LinkState};
use super::memberships::explain;
use super::ports::{self, Share};
use super::sys;
use super::worker::{InputToken, Worker};
use crate::model::{Encapsulation, Interface, InterfaceName, JoinSpec, StreamId};

/// For the media and the floor control of one call.
const SPARES: usize = 2;

struct BoundSocket {
    socket: Arc<Socket>,
    token: InputToken,
    /// The kernel's running count when it was last read.
    dropped: u32,
    _share: Option<Share>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PortKey {
    is_ipv4: bool,
    number: u16,
}

impl From<StreamId> for PortKey {
    fn from(stream: StreamId) -> Self {
        Self { is_ipv4: stream.address().is_ipv4(), number: stream.port }
    }
}

/// The sockets on one port of one family. They all belong to one worker.
#[derive(Clone, Copy)]
struct Port {
    worker: u8,
    /// Whether the socket on the unspecified address takes multicast too.
    takes_every_group: bool,
    streams: u32,
}

impl Port {
    fn bound_address(&self, stream: StreamId) -> StreamId {
        if self.takes_every_group && stream.address().is_multicast() {
            stream.wildcard()
        } else {
            stream
        }
    }
}

pub struct Inputs {
    workers: Vec<Worker>,
    ports: HashMap<PortKey, Port>,
    /// How many joins each stream has.
    users: HashMap<StreamId, u32>,
    /// By the address that each is bound to.
    inputs: HashMap<StreamId, Result<BoundSocket, Box<str>>>,
    /// The link-local addresses among those, each with its interface and the index that had.
    scopes: HashMap<StreamId, (InterfaceName, u32)>,
    /// Not yet bound, for IPv6 and for IPv4, once that family is in use.
    spares: [Option<Vec<Socket>>; 2],
    encapsulated: EncapsulatedInputs,
    buffer: usize,
    granted_buffer: Option<usize>,
    dropped: u64,
}

impl Inputs {
    /// `buffer` is the receive buffer to ask for, in bytes.
    pub fn new(buffer: usize) -> Self {
        Self {
            workers: Vec::new(),
            ports: HashMap::default(),
            users: HashMap::default(),
            inputs: HashMap::default(),
            scopes: HashMap::default(),
            spares: [None, None],
            encapsulated: EncapsulatedInputs::new(buffer),
            buffer,
            granted_buffer: None,
            dropped: 0,
        }
    }

    /// There must be one before anything is opened.
    pub fn add_worker(&mut self, worker: Worker) {
        self.workers.push(worker);
    }

    pub fn workers(&self) -> &[Worker] {
        &self.workers
    }

    /// The receive buffer that the kernel gave, once a socket has been opened.
    pub fn granted_buffer(&self) -> Option<usize> {
        self.granted_buffer
    }

    /// `scope` is the index of the join's interface, which a link-local address needs.
    pub fn open(&mut self, spec: &JoinSpec, scope: u32, near: StreamId) {
        let (stream, wildcard) = (spec.stream, spec.stream.wildcard());
        let mut port = self.ports.get(&stream.into()).copied().unwrap_or_else(|| {
            let least_busy = (0..self.workers.len())
                .min_by_key(|&index| self.workers[index].inputs())
                .unwrap_or(0);
            let worker = self.ports.get(&near.into()).map_or(least_busy, |port| port.worker.into());
            let takes_all = stream.address().is_multicast() && !spec.port_is_shared;
            let whole = takes_all.then(|| self.bind(worker, wildcard, true).ok()).flatten();
            let takes_every_group = whole.is_some();
            self.inputs.extend(whole.map(|input| (wildcard, Ok(input))));
            Port { worker: worker as u8, takes_every_group, streams: 0 }
        });
        let users = self.users.entry(stream).or_default();
        port.streams += u32::from(*users == 0);
        *users += 1;
        self.ports.insert(stream.into(), port);
        let address = port.bound_address(stream);
        if !self.inputs.contains_key(&address) {
            if let Some(interface) = spec.interface.filter(|_| is_link_scoped(address.address())) {
                self.scopes.insert(address, (interface.name, scope));
            }
            self.bind_own(address);
        }
    }

    pub fn close(&mut self, spec: &JoinSpec) {
        let (stream, wildcard) = (spec.stream, spec.stream.wildcard());
        let (Some(port), Some(users)) =
            (self.ports.get_mut(&stream.into()), self.users.get_mut(&stream))
        else {
            return;
        };
        *users -= 1;
        if *users > 0 {
            return;
        }
        self.users.remove(&stream);
        port.streams -= 1;
        let port = *port;
        if !port.takes_every_group || port.bound_address(stream) != wildcard {
            self.unbind(port.worker.into(), stream);
            self.scopes.remove(&stream);
        }
        if port.streams == 0 {
            self.ports.remove(&stream.into());
            self.unbind(port.worker.into(), wildcard);
        }
    }

    fn unbind(&mut self, worker: usize, address: StreamId) {
        if let Some(Ok(mut input)) = self.inputs.remove(&address) {
            self.dropped += input.newly_dropped();
            self.workers[worker].remove(input.token, &input.socket);
        }
    }

    fn worker_of(&self, stream: StreamId) -> usize {
        self.ports.get(&stream.into()).map_or(0, |port| port.worker.into())
    }

    pub fn side(&self, stream: StreamId) -> SocketSide {
        let (port, is_receiving) =
            (self.ports.get(&stream.into()), self.users.contains_key(&stream));
        let is_bound =
            |port: &Port| self.inputs.get(&port.bound_address(stream)).is_some_and(Result::is_ok);
        SocketSide {
            worker: self.worker_of(stream),
            is_receiving,
            is_bound: is_receiving && port.is_some_and(is_bound),
        }
    }

    pub fn fault(&self, spec: &JoinSpec) -> Option<String> {
        let port = self.ports.get(&spec.stream.into())?;
        self.inputs
            .get(&port.bound_address(spec.stream))?
            .as_ref()
            .err()
            .map(|error| error.to_string())
    }

    pub fn set_encapsulation(
        &mut self,
        interface: Interface,
        encapsulation: Option<Encapsulation>,
    ) {
        self.encapsulated.set(interface, encapsulation, &mut self.workers);
    }

    pub fn encapsulation_error(&self, interface: Interface) -> Option<String> {
        self.encapsulated.fault(interface)
    }

    /// Tries again the sockets that could not be opened, and those whose device has gone.
    pub fn retry(&mut self, changes: &LinkChanges) {
        self.encapsulated.refresh(changes, &mut self.workers);
        let failed = self.inputs.iter().filter(|(_, input)| input.is_err());
        let mut stale: Vec<StreamId> = failed.map(|(&address, _)| address).collect();
        for (&address, (name, index)) in &mut self.scopes {
            if let Ok(Some(link)) = LinkState::of(*name)
                && std::mem::replace(index, link.index) != link.index
            {
                stale.push(address);
            }
        }
        for address in stale {
            self.unbind(self.worker_of(address), address);
            self.bind_own(address);
        }
    }

    /// How many datagrams the kernel has dropped at these sockets, closed ones included.
    pub fn kernel_drops(&mut self) -> u64 {
        self.dropped +=
            self.inputs.values_mut().flatten().map(BoundSocket::newly_dropped).sum::<u64>();
        self.dropped + self.encapsulated.kernel_drops()
    }

    /// Lets the workers finish what has arrived, and ends them.
    pub fn stop(&mut self) {
        self.kernel_drops();
        self.workers.iter_mut().for_each(Worker::stop);
        self.ports.clear();
        self.users.clear();
        self.inputs.clear();
        self.scopes.clear();
        self.spares = [None, None];
        self.encapsulated.clear();
    }

    /// Makes sockets ahead of the next Map, since speech may be right behind it.
    pub fn make_spares(&mut self) {
        for is_ipv4 in [false, true] {
            let Some(mut spares) = self.spares[usize::from(is_ipv4)].take() else { continue };
            spares.extend((spares.len()..SPARES).map_while(|_| self.new_socket(is_ipv4).ok()));
            self.spares[usize::from(is_ipv4)] = Some(spares);
        }
    }

    fn new_socket(&mut self, is_ipv4: bool) -> io::Result<Socket> {
        let domain = if is_ipv4 { Domain::IPV4 } else { Domain::IPV6 };
        let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
        if !is_ipv4 {
            socket.set_only_v6(true)?;
        }
        sys::enable_arrival_details(&socket, is_ipv4)?;
        self.granted_buffer = Some(sys::set_receive_buffer(&socket, self.buffer)?);
        Ok(socket)
    }

    fn bind_own(&mut self, address: StreamId) {
        let input = self.bind(self.worker_of(address), address, false);
        let explained = |error| format!("cannot bind {address}: {}", explain(&error)).into();
        self.inputs.insert(address, input.map_err(explained));
    }

    fn bind(
        &mut self,
        worker: usize,
        stream: StreamId,
        every_group: bool,
    ) -> io::Result<BoundSocket> {
        let mut address = SocketAddr::from(stream);
        let spare = self.spares[usize::from(address.is_ipv4())].get_or_insert_default().pop();
        let socket = spare.map_or_else(|| self.new_socket(address.is_ipv4()), Ok)?;
        if let SocketAddr::V6(address) = &mut address {
            address.set_scope_id(self.scopes.get(&stream).map_or(0, |&(_, index)| index));
        }
        let share = if every_group {
            Some(ports::bind_first(&socket, address)?)
        } else if address.ip().is_multicast() {
            Some(ports::bind_group(&socket, address)?)
        } else {
            ports::bind_unicast(&socket, address)?;
            None
        };
        let socket = Arc::new(socket);
        let token = self.workers[worker].add(socket.clone(), stream.port, None)?;
        Ok(BoundSocket { socket, token, dropped: 0, _share: share })
    }
}

fn is_link_scoped(address: IpAddr) -> bool {
    let IpAddr::V6(address) = address else { return false };
    address.is_unicast_link_local() || address.is_multicast() && address.segments()[0] & 0xf <= 2
}

impl BoundSocket {
    fn newly_dropped(&mut self) -> u64 {
        let total = sys::receive_queue(&self.socket).map_or(self.dropped, |queue| queue.dropped);
        total.wrapping_sub(std::mem::replace(&mut self.dropped, total)).into()
    }
}
