//! `sendmmsg`, where a message of several datagrams is segmented by the kernel (UDP GSO).

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::address::RawAddress;
use super::{Plain, check};

const MESSAGES: usize = 64;
const DATAGRAMS: usize = 256;

/// The control message that gives the size of each segment.
#[derive(Clone, Copy)]
#[repr(C)]
struct SegmentSize {
    header: libc::cmsghdr,
    size: u16,
}

// SAFETY: it holds only integers.
unsafe impl Plain for SegmentSize {}

/// Datagrams for one address. All but the last must be of one size, and the last no larger.
pub struct Envelope<'a, I> {
    pub to: &'a SocketAddr,
    pub datagrams: I,
}

/// Buffers for one call.
pub struct SendBatch {
    headers: Vec<libc::mmsghdr>,
    extras: Vec<(RawAddress, SegmentSize)>,
    parts: Vec<libc::iovec>,
}

impl SendBatch {
    pub fn new() -> Self {
        Self {
            headers: Vec::with_capacity(MESSAGES),
            extras: vec![(RawAddress::zeroed(), SegmentSize::zeroed()); MESSAGES],
            parts: vec![libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; DATAGRAMS],
        }
    }

    /// Sends as many of the envelopes as one call takes, without blocking, and says how many. An
    /// error is that of the first.
    #[inline]
    pub fn send<'a, I: ExactSizeIterator<Item = &'a [u8]>>(
        &mut self,
        socket: BorrowedFd<'_>,
        envelopes: impl Iterator<Item = Envelope<'a, I>>,
    ) -> io::Result<usize> {
        self.headers.clear();
        let mut free_parts = self.parts.as_mut_slice();
        for ((address, segment), envelope) in self.extras.iter_mut().zip(envelopes) {
            let Some(parts) = free_parts.split_off_mut(..envelope.datagrams.len()) else { break };
            let mut header = libc::mmsghdr::zeroed();
            let mut count = 0;
            for (part, datagram) in parts.iter_mut().zip(envelope.datagrams) {
                *part = libc::iovec {
                    iov_base: datagram.as_ptr().cast_mut().cast(),
                    iov_len: datagram.len(),
                };
                count += 1;
            }
            if count > 1 {
                segment.header.cmsg_level = libc::SOL_UDP;
                segment.header.cmsg_type = libc::UDP_SEGMENT;
                segment.header.cmsg_len =
                    (std::mem::offset_of!(SegmentSize, size) + size_of::<u16>()) as _;
                segment.size = parts[0].iov_len as u16;
                header.msg_hdr.msg_control = std::ptr::from_mut(segment).cast();
                header.msg_hdr.msg_controllen = size_of::<SegmentSize>() as _;
            }
            (*address, header.msg_hdr.msg_namelen) = RawAddress::new(envelope.to);
            header.msg_hdr.msg_name = std::ptr::from_mut(address).cast();
            header.msg_hdr.msg_iov = parts.as_mut_ptr();
            header.msg_hdr.msg_iovlen = count;
            self.headers.push(header);
        }
        let (headers, count) = (self.headers.as_mut_ptr(), self.headers.len() as _);
        // SAFETY: there are `count` headers. They point into `self` and at datagrams that are
        // borrowed for this whole call, and the kernel writes only to the headers.
        let sent = check(unsafe {
            libc::sendmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT as _)
        })?;
        Ok(sent as usize)
    }
}
