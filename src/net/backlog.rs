//! Sending to Unix sockets, whose queues are too short for one radio burst.
//!
//! A Unix datagram socket holds only `max_dgram_qlen` datagrams, 10 by default. What does not fit
//! waits here, in memory that was reserved when the worker started.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry};

use super::clock;
use super::outlets::{Outlet, Transport};
use super::sys::MAX_DATAGRAM;
use super::worker::WRITABLE;
use crate::forward::{DropReason, Time};

/// How many sinks can be behind at once, and by how much each.
const QUEUES: usize = 16;
const QUEUE_BYTES: usize = 256 << 10;
/// The part of a queue that only floor control and emergencies may use.
const RESERVE: usize = QUEUE_BYTES / 4;
/// Speech that is later than this is of no use.
const STALE_AFTER: Duration = Duration::from_secs(1);
/// Floor control and emergencies are better late than never.
const URGENT_STALE_AFTER: Duration = Duration::from_secs(5);
/// A length and an expiry time precede each datagram.
const HEADER: usize = 4 + 8;

struct Queue {
    outlet: Option<Arc<Outlet>>,
    bytes: VecDeque<u8>,
}

impl Queue {
    /// The length and expiry of the first datagram.
    fn front(&self) -> Option<(usize, Time)> {
        let header: [u8; HEADER] =
            std::array::from_fn(|index| self.bytes.get(index).copied().unwrap_or(0));
        let (length, expiry) = (header.first_chunk()?, header.last_chunk()?);
        (!self.bytes.is_empty())
            .then(|| (u32::from_ne_bytes(*length) as usize, Time(u64::from_ne_bytes(*expiry))))
    }
}

pub(super) struct Backlog {
    queues: Vec<Queue>,
    stalled: usize,
    registry: Registry,
    datagram: Vec<u8>,
    pub writable: bool,
}

impl Backlog {
    pub(super) fn new(registry: Registry) -> Self {
        let queue = || Queue { outlet: None, bytes: VecDeque::with_capacity(QUEUE_BYTES) };
        let queues = std::iter::repeat_with(queue).take(QUEUES).collect();
        Self { queues, stalled: 0, registry, datagram: vec![0; MAX_DATAGRAM], writable: false }
    }

    /// Sends a datagram, now or as soon as the sink has room.
    pub(super) fn send(
        &mut self,
        outlet: &Arc<Outlet>,
        datagram: &[u8],
        is_urgent: bool,
    ) -> Result<(), DropReason> {
        let own = |queue: &Queue| queue.outlet.as_ref().is_some_and(|its| Arc::ptr_eq(its, outlet));
        let index = match (self.stalled > 0).then(|| self.queues.iter().position(own)).flatten() {
            Some(index) => index,
            None => match send_now(outlet, datagram) {
                Err(DropReason::SinkFull) => self.stall(outlet).ok_or(DropReason::SinkFull)?,
                result => return result,
            },
        };
        let bytes = &mut self.queues[index].bytes;
        if bytes.len() + HEADER + datagram.len() > QUEUE_BYTES - if is_urgent { 0 } else { RESERVE }
        {
            return Err(DropReason::SinkFull);
        }
        bytes.extend((datagram.len() as u32).to_ne_bytes());
        let patience = if is_urgent { URGENT_STALE_AFTER } else { STALE_AFTER };
        bytes.extend((clock::now() + patience).0.to_ne_bytes());
        bytes.extend(datagram);
        Ok(())
    }

    fn stall(&mut self, outlet: &Arc<Outlet>) -> Option<usize> {
        let index = self.queues.iter().position(|queue| queue.outlet.is_none())?;
        self.registry
            .register(&mut SourceFd(&outlet.socket()?.as_raw_fd()), WRITABLE, Interest::WRITABLE)
            .ok()?;
        self.queues[index].outlet = Some(outlet.clone());
        self.stalled += 1;
        Some(index)
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        let queues = self.queues.iter().take(if self.stalled > 0 { QUEUES } else { 0 });
        queues.filter_map(Queue::front).map(|(_, expiry)| expiry).min().unwrap_or(Time::NEVER)
    }

    /// Sends what the sinks now have room for, and drops what has gone stale.
    pub(super) fn drain(&mut self) {
        if self.stalled == 0 {
            return;
        }
        let now = clock::now();
        if !std::mem::take(&mut self.writable) && now < self.deadline() {
            return;
        }
        for queue in &mut self.queues {
            let Some(outlet) = queue.outlet.take() else { continue };
            while let Some((length, expiry)) = queue.front() {
                let (front, back) = queue.bytes.as_slices();
                let record = &mut self.datagram[..MAX_DATAGRAM.min(length)];
                let mut stored = front.chain(back);
                let read =
                    stored.read_exact(&mut [0; HEADER]).and_then(|()| stored.read_exact(record));
                let is_fresh = read.is_ok() && now < expiry;
                match if is_fresh { send_now(&outlet, record) } else { Err(DropReason::SinkFull) } {
                    Err(DropReason::SinkFull) if is_fresh => break,
                    Err(reason) => outlet.count_drop(reason),
                    Ok(()) => {}
                }
                queue.bytes.drain(..HEADER + length);
            }
            if !queue.bytes.is_empty() {
                queue.outlet = Some(outlet);
            } else if let Some(socket) = outlet.socket() {
                // Starting again at the front keeps the rest of the queue's memory untouched.
                queue.bytes.clear();
                let _ = self.registry.deregister(&mut SourceFd(&socket.as_raw_fd()));
                self.stalled -= 1;
            }
        }
    }
}

fn send_now(outlet: &Outlet, datagram: &[u8]) -> Result<(), DropReason> {
    let (Some(socket), Transport::Unix(address)) = (outlet.socket(), &outlet.transport) else {
        return Err(DropReason::SinkUnreachable);
    };
    // Only a connected socket says when its peer has room. A peer that restarts is a new socket.
    let sent = socket.send(datagram).or_else(|error| match error.kind() {
        io::ErrorKind::WouldBlock => Err(error),
        _ => socket.connect(address).and_then(|()| socket.send(datagram)),
    });
    sent.map(drop).map_err(|error| super::egress::reason_for(&error))
}
