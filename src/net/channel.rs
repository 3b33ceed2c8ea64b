//! The in-process sink. Its buffers are made beforehand, so a worker allocates only when more large
//! packets wait than there are large buffers.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use crossbeam::queue::ArrayQueue;

use super::sys::{EventFd, MAX_DATAGRAM};
use crate::forward::{DropReason, SharedConversation};
use crate::model::Flow;
use crate::wire::{GroupId, Service};

/// Room for any packet that was not fragmented on an ordinary link.
const SMALL: usize = 2048;
const LARGE_BUFFERS: usize = 32;
/// Buffers beyond the capacity, which only floor control and emergencies may use.
const RESERVE: usize = 64;

/// A packet for an in-process sink, exactly as it arrived unless the sink decrypts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    /// Whose conversation it belongs to.
    pub group: GroupId,
    /// Which of the group's calls that is.
    pub service: Service,
    /// What sort of packet it is.
    pub flow: Flow,
    /// The UDP payload.
    pub data: Bytes,
}

/// Why no packet was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecvError {
    /// None came in time.
    #[error("no packet has arrived")]
    Empty,
    /// The gateway has stopped and every packet has been taken.
    #[error("the gateway has stopped")]
    Closed,
}

struct ChannelState {
    small: ArrayQueue<BytesMut>,
    large: ArrayQueue<BytesMut>,
    filled: ArrayQueue<Filled>,
    readable: EventFd,
    closed: AtomicBool,
}

struct Filled {
    group: GroupId,
    service: Service,
    flow: Flow,
    buffer: BytesMut,
    /// Which pool the buffer goes back to.
    is_large: bool,
}

pub(super) struct PacketSender(Arc<ChannelState>);

/// The receiving end of an in-process sink.
///
/// A receiver that falls behind loses only its own packets. To wait in an event loop, poll the
/// descriptor from [`AsFd`] and then call [`try_recv`](Self::try_recv) until it fails.
pub struct PacketReceiver(Arc<ChannelState>);

pub(super) fn pair(capacity: usize) -> io::Result<(PacketSender, PacketReceiver)> {
    let pool = |count, size| {
        let pool = ArrayQueue::new(count);
        while pool.push(BytesMut::with_capacity(size)).is_ok() {}
        pool
    };
    let shared = Arc::new(ChannelState {
        small: pool(capacity + RESERVE, SMALL),
        large: pool(LARGE_BUFFERS, MAX_DATAGRAM),
        filled: ArrayQueue::new(capacity + RESERVE + LARGE_BUFFERS),
        readable: EventFd::new()?,
        closed: AtomicBool::new(false),
    });
    Ok((PacketSender(shared.clone()), PacketReceiver(shared)))
}

impl PacketSender {
    /// Queues a packet. The receiver is not woken until [`ring`](Self::ring).
    pub(super) fn send(
        &self,
        call: &SharedConversation,
        flow: Flow,
        packet: &[u8],
        is_urgent: bool,
    ) -> Result<(), DropReason> {
        if self.is_closed() {
            return Err(DropReason::SinkUnreachable);
        } else if !is_urgent && self.0.small.len() <= RESERVE {
            return Err(DropReason::SinkFull);
        }
        let large = if packet.len() > SMALL { self.0.large.pop() } else { None };
        let is_large = large.is_some();
        let mut buffer = large.or_else(|| self.0.small.pop()).ok_or(DropReason::SinkFull)?;
        buffer.extend_from_slice(packet);
        let filled =
            Filled { group: call.group.clone(), service: call.service, flow, buffer, is_large };
        self.0.filled.push(filled).map_err(|_| DropReason::SinkFull)
    }

    pub(super) fn ring(&self) {
        self.0.readable.ring();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.0.closed.load(Ordering::Acquire)
    }

    pub(super) fn close(&self) {
        self.0.closed.store(true, Ordering::Release);
        self.ring();
    }
}

impl PacketReceiver {
    /// The next packet, if one is waiting.
    pub fn try_recv(&mut self) -> Result<Packet, RecvError> {
        let closed = self.0.closed.load(Ordering::Acquire);
        let next = self.0.filled.pop().or_else(|| {
            // A packet queued between the first look and this would otherwise be slept on.
            self.0.readable.clear();
            self.0.filled.pop().inspect(|_| self.0.readable.ring())
        });
        let Some(Filled { group, service, flow, mut buffer, is_large }) = next else {
            if self.0.closed.load(Ordering::Acquire) {
                self.0.readable.ring();
            }
            return Err(if closed { RecvError::Closed } else { RecvError::Empty });
        };
        let data = Bytes::copy_from_slice(&buffer);
        buffer.clear();
        if !is_large && data.len() > SMALL {
            buffer = BytesMut::with_capacity(SMALL);
        }
        if is_large { &self.0.large } else { &self.0.small }.force_push(buffer);
        Ok(Packet { group, service, flow, data })
    }

    /// Waits for the next packet, for at most `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Packet, RecvError> {
        let start = Instant::now();
        loop {
            match (self.try_recv(), timeout.checked_sub(start.elapsed())) {
                (Err(RecvError::Empty), Some(left)) => self.0.readable.wait(left),
                (result, _) => return result,
            }
        }
    }
}

impl AsFd for PacketReceiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.readable.as_fd()
    }
}

impl Drop for PacketReceiver {
    fn drop(&mut self) {
        self.0.closed.store(true, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_capacity_holds_for_large_packets_too() {
        let (sender, mut receiver) = pair(200).unwrap();
        let group: GroupId = "sip:crew@example.org".parse().unwrap();
        let call = SharedConversation::new(&group, Service::Mcptt, Default::default());
        let packet = |number: u8| vec![number; 3 * SMALL];
        for _ in 0..2 {
            for number in 0..200 {
                assert_eq!(sender.send(&call, Flow::Media, &packet(number), false), Ok(()));
            }
            for number in 0..200 {
                assert_eq!(receiver.try_recv().unwrap().data, packet(number));
            }
            assert_eq!(sender.0.small.len(), 200 + RESERVE);
            assert_eq!(sender.0.large.len(), LARGE_BUFFERS);
        }
    }
}
