//! `recvmmsg`, with the destination, interface and arrival time of each datagram.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::address::RawAddress;
use super::{Plain, check, nanoseconds};

/// Datagrams taken from a socket in one call.
pub const RECEIVE_BATCH: usize = 32;
/// Room for any UDP datagram. Pages that no datagram reaches are never resident.
pub const MAX_DATAGRAM: usize = 1 << 16;
/// Not a power of two, so that the buffers do not compete for the same cache sets.
const STRIDE: usize = MAX_DATAGRAM + 192;

/// Room for a timestamp and `in6_pktinfo`, aligned for `cmsghdr`.
pub(super) type Ancillary = [u64; 12];

#[derive(Clone, Copy)]
struct ReceiveSlot {
    source: RawAddress,
    buffer: libc::iovec,
    ancillary: Ancillary,
}

/// Buffers for one call. The headers point into the other vectors, which never grow.
pub struct ReceiveBatch {
    headers: Vec<libc::mmsghdr>,
    slots: Vec<ReceiveSlot>,
    buffers: Vec<u8>,
    /// How many headers the last call filled in.
    filled: usize,
}

pub struct ReceivedDatagram<'a> {
    pub payload: &'a [u8],
    pub truncated: bool,
    pub source: (IpAddr, u16),
    pub destination: Option<IpAddr>,
    pub interface_index: u32,
    /// Nanoseconds of `CLOCK_REALTIME`.
    pub timestamp: Option<i64>,
}

impl ReceiveBatch {
    pub fn new() -> Self {
        let empty = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: MAX_DATAGRAM };
        let mut batch = Self {
            headers: vec![libc::mmsghdr::zeroed(); RECEIVE_BATCH],
            slots: vec![
                ReceiveSlot {
                    source: RawAddress::zeroed(),
                    buffer: empty,
                    ancillary: [0; 12]
                };
                RECEIVE_BATCH
            ],
            buffers: vec![0; RECEIVE_BATCH * STRIDE],
            filled: RECEIVE_BATCH,
        };
        batch.reset();
        batch
    }

    /// Restores what the kernel overwrote.
    #[inline]
    fn reset(&mut self) {
        let used =
            self.headers.iter_mut().zip(&mut self.slots).zip(self.buffers.chunks_mut(STRIDE));
        for ((header, slot), buffer) in used.take(std::mem::take(&mut self.filled)) {
            slot.buffer.iov_base = buffer.as_mut_ptr().cast();
            let header = &mut header.msg_hdr;
            header.msg_name = (&raw mut slot.source).cast();
            header.msg_namelen = size_of::<RawAddress>() as _;
            header.msg_iov = &raw mut slot.buffer;
            header.msg_iovlen = 1;
            header.msg_control = (&raw mut slot.ancillary).cast();
            header.msg_controllen = size_of::<Ancillary>() as _;
        }
    }

    /// Takes what is waiting on a socket, without blocking: a batch, or else one datagram.
    #[inline]
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        as_batch: bool,
    ) -> io::Result<impl ExactSizeIterator<Item = ReceivedDatagram<'_>> + use<'_>> {
        self.reset();
        let (headers, count) =
            (self.headers.as_mut_ptr(), if as_batch { RECEIVE_BATCH } else { 1 } as _);
        // SAFETY: there are at least `count` headers, and each points at a slot and a buffer of the sizes
        // that it states, which live as long as `self`.
        let filled = check(unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers,
                count,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        })?;
        self.filled = filled as usize;
        let this = &*self;
        Ok((0..this.filled).map(|index| this.received(index)))
    }

    #[inline]
    fn received(&self, index: usize) -> ReceivedDatagram<'_> {
        let libc::mmsghdr { msg_hdr: header, msg_len } = &self.headers[index];
        // SAFETY: the kernel has just written the chain within the slot, which has room for all
        // that is enabled.
        let Details { destination, interface_index, timestamp } = unsafe { Details::read(header) };
        ReceivedDatagram {
            payload: &self.buffers[index * STRIDE..][..MAX_DATAGRAM.min(*msg_len as usize)],
            truncated: header.msg_flags & libc::MSG_TRUNC != 0,
            source: self.slots[index].source.ip_and_port(),
            destination,
            interface_index,
            timestamp,
        }
    }
}

/// What a datagram's control messages say.
#[derive(Default)]
pub(super) struct Details {
    pub destination: Option<IpAddr>,
    interface_index: u32,
    timestamp: Option<i64>,
}

impl Details {
    /// # Safety
    ///
    /// The header must point at a whole chain of control messages that the kernel has written.
    #[inline]
    pub(super) unsafe fn read(header: &libc::msghdr) -> Self {
        let mut received = Self::default();
        // SAFETY: the caller vouches for the chain; each message is read as the type that its tag
        // names.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(header);
            while let Some(message) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                match (message.cmsg_level, message.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        received.timestamp =
                            Some(nanoseconds(data.cast::<libc::timespec>().read_unaligned()));
                    }
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                        received.destination = Some(info.ipi_addr.s_addr.to_ne_bytes().into());
                        received.interface_index = info.ipi_ifindex as u32;
                    }
                    (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                        let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                        received.destination = Some(info.ipi6_addr.s6_addr.into());
                        received.interface_index = info.ipi6_ifindex as _;
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(header, next);
            }
        }
        received
    }
}
