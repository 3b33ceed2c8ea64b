//! The sockets for compressed and tunnelled bearers, and what a worker does with their frames.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use super::links::{LinkChanges, LinkState};
use super::memberships::explain;
use super::worker::{InputToken, Worker};
use super::{ports, sys};
use crate::decap::reassembly::{Reassembler, Skipped, UpperLayer};
use crate::decap::{Decapsulator, Framing};
use crate::forward::DropReason;
use crate::model::{Arrival, Encapsulation, Interface, InterfaceId, Time};
use crate::outside::Absent;
use crate::rohc;

/// Turns one feed's frames into datagrams.
pub(super) struct DatagramReader {
    interface: InterfaceId,
    decapsulator: Decapsulator,
    packet: Vec<u8>,
    reassembler: Reassembler,
    abandoned: u64,
}

impl DatagramReader {
    fn new(interface: Interface, encapsulation: Encapsulation) -> Box<Self> {
        let framing =
            if encapsulation.input.is_some() { Framing::Exact } else { Framing::Ethernet };
        Box::new(Self {
            interface: interface.id,
            decapsulator: Decapsulator::new(framing, encapsulation.max_cid),
            packet: Vec::new(),
            reassembler: Reassembler::default(),
            abandoned: 0,
        })
    }

    /// `reject` is told of each packet that is lost, which may be an earlier one's fragments.
    pub(super) fn unwrap<'a>(
        &'a mut self,
        frame: &'a [u8],
        at: Time,
        reject: impl Fn(DropReason),
    ) -> Option<(Arrival, &'a [u8])> {
        let now = at - Time::START;
        while self.abandoned < self.reassembler.abandoned() {
            self.abandoned += 1;
            reject(DropReason::Fragment);
        }
        let packet = self.decapsulator.ip_packet(frame, now, &mut self.packet);
        let packet = packet.map_err(|error| reject(error.into())).ok()?;
        reject(match self.reassembler.push(packet, now) {
            Ok(UpperLayer::Udp(udp)) if !udp.truncated => {
                let arrival = Arrival::captured(at, udp.source, udp.destination);
                return Some((Arrival { interface: Some(self.interface), ..arrival }, udp.payload));
            }
            // A spoilt packet is among those abandoned.
            Err(Skipped::Held | Skipped::BadFragment) => return None,
            Ok(UpperLayer::Udp(_)) | Err(Skipped::Truncated) => DropReason::Truncated,
            Ok(UpperLayer::Tcp(_)) | Err(Skipped::OtherProtocol) => DropReason::Unassociated,
            Err(Skipped::Malformed) => DropReason::Malformed,
        });
        None
    }
}

struct Open {
    socket: Arc<Socket>,
    worker: usize,
    token: InputToken,
    /// Of the device that a packet socket is bound to.
    index: Option<u32>,
    /// The kernel's running count when it was last read.
    dropped: u32,
}

pub(super) struct EncapsulatedInputs {
    encapsulated: BTreeMap<Interface, (Encapsulation, Result<Open, String>)>,
    buffer: usize,
    dropped: u64,
}

impl EncapsulatedInputs {
    pub(super) fn new(buffer: usize) -> Self {
        Self { encapsulated: BTreeMap::new(), buffer, dropped: 0 }
    }

    pub(super) fn set(
        &mut self,
        interface: Interface,
        encapsulation: Option<Encapsulation>,
        workers: &mut [Worker],
    ) {
        self.kernel_drops();
        let old = self.encapsulated.remove(&interface).and_then(|(_, open)| open.ok());
        old.as_ref().inspect(|old| workers[old.worker].remove(old.token, &old.socket));
        let Some(encapsulation) = encapsulation else { return };
        // The worker may hold the old socket a little longer, and with it the port.
        let kept = old.filter(|_| encapsulation.input.is_some());
        let dropped = kept.as_ref().map_or(0, |kept| kept.dropped);
        let socket =
            kept.map_or_else(|| self.bind(interface, encapsulation), |old| Ok((old.socket, None)));
        let open = socket.and_then(|(socket, index)| {
            let worker = (0..workers.len()).min_by_key(|&n| workers[n].inputs()).unwrap_or(0);
            let token = workers[worker].add(
                socket.clone(),
                0,
                Some(DatagramReader::new(interface, encapsulation)),
            );
            let token = token.map_err(|error| explain(&error))?;
            Ok(Open { socket, worker, token, index, dropped })
        });
        self.encapsulated.insert(interface, (encapsulation, open));
    }

    /// Follows re-created devices, and tries again what had failed.
    pub(super) fn refresh(&mut self, changes: &LinkChanges, workers: &mut [Worker]) {
        let is_replaced = |interface: &Interface, index| {
            changes.may_have_deleted(index)
                || LinkState::of(interface.name).is_ok_and(|s| s.map(|s| s.index) != Some(index))
        };
        let stale = self.encapsulated.iter().filter(|(interface, (_, open))| match open {
            Ok(open) => open.index.is_some_and(|index| is_replaced(interface, index)),
            Err(_) => true,
        });
        for (interface, encapsulation) in
            stale.map(|(&i, &(encapsulation, _))| (i, encapsulation)).collect::<Vec<_>>()
        {
            self.set(interface, Some(encapsulation), workers);
        }
    }

    pub(super) fn fault(&self, interface: Interface) -> Option<String> {
        self.encapsulated.get(&interface)?.1.as_ref().err().cloned()
    }

    pub(super) fn kernel_drops(&mut self) -> u64 {
        for open in self.encapsulated.values_mut().flat_map(|(_, open)| open) {
            let total =
                sys::receive_queue(&open.socket).map_or(open.dropped, |queue| queue.dropped);
            self.dropped += u64::from(total.wrapping_sub(open.dropped));
            open.dropped = total;
        }
        self.dropped
    }

    pub(super) fn clear(&mut self) {
        self.encapsulated.clear();
    }

    fn bind(
        &self,
        interface: Interface,
        encapsulation: Encapsulation,
    ) -> Result<(Arc<Socket>, Option<u32>), String> {
        let set_up = |socket: Socket| -> io::Result<Socket> {
            sys::enable_timestamps(&socket)?;
            sys::set_receive_buffer(&socket, self.buffer)?;
            Ok(socket)
        };
        if let Some(input) = encapsulation.input {
            let socket = ports::bind_listener(input, Absent::Fail, set_up)
                .map_err(|error| format!("cannot bind {input}: {}", explain(&error)))?;
            return Ok((socket, None));
        }
        let name = interface.name;
        let cannot = |error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                format!("reading ROHC frames on {name} needs CAP_NET_RAW; grant it, or set `input`")
            }
            _ => format!("cannot read ROHC frames on {name}: {}", explain(&error)),
        };
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None);
        let socket = socket.and_then(set_up).map_err(cannot)?;
        let state = LinkState::of(name).map_err(cannot)?;
        let index = state.ok_or_else(|| format!("interface {name} does not exist"))?.index;
        sys::bind_to_ether_type(&socket, index, rohc::ETHER_TYPE).map_err(cannot)?;
        Ok((Arc::new(socket), Some(index)))
    }
}
