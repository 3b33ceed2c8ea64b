//! Which interfaces exist, and news of when that changes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use netlink_packet_core::NetlinkBuffer;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::sys;
use crate::control::InterfaceName;
use crate::forward::InterfaceId;

/// An interface as the kernel has it at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    pub index: u32,
    pub up: bool,
}

impl LinkState {
    /// `Ok(None)` if there is no such interface.
    pub fn of(name: InterfaceName) -> io::Result<Option<Self>> {
        match sys::interface(UnixDatagram::unbound()?.as_fd(), name.as_str()) {
            Ok((index, up)) => Ok(Some(Self { index, up })),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// The kernel's index of each [`InterfaceId`], for workers to read.
pub struct InterfaceIndexes {
    indexes: Box<[AtomicU32]>,
    used: AtomicUsize,
}

impl Default for InterfaceIndexes {
    fn default() -> Self {
        let indexes = std::iter::repeat_with(AtomicU32::default).take(InterfaceId::COUNT).collect();
        Self { indexes, used: AtomicUsize::new(0) }
    }
}

impl InterfaceIndexes {
    pub(super) fn set(&self, id: InterfaceId, index: Option<u32>) {
        let number = usize::from(id.0.get());
        self.indexes[number - 1].store(index.unwrap_or(0), Ordering::Release);
        self.used.fetch_max(number, Ordering::Release);
    }

    #[inline]
    pub(super) fn id(&self, index: u32) -> Option<InterfaceId> {
        let used = &self.indexes[..self.used.load(Ordering::Acquire)];
        let position = used.iter().position(|known| known.load(Ordering::Acquire) == index)?;
        (position as u16 + 1).try_into().ok().map(InterfaceId)
    }
}

/// What the kernel has announced. Whether a link is there or up is best asked afresh; only a
/// deletion needs remembering, because a new device can have the old index.
#[derive(Debug, Default)]
pub struct LinkChanges {
    deleted: Vec<u32>,
    overrun: bool,
}

impl LinkChanges {
    pub(super) fn may_have_deleted(&self, index: u32) -> bool {
        self.overrun || self.deleted.contains(&index)
    }
}

/// Readable when a link has changed.
pub struct LinkMonitor(netlink_sys::Socket);

impl LinkMonitor {
    pub fn new() -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.add_membership(libc::RTNLGRP_LINK)?;
        socket.set_rx_buf_sz(1 << 20)?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Takes all that is waiting.
    pub fn changes(&self) -> LinkChanges {
        let (mut changes, mut buffer) = (LinkChanges::default(), Vec::with_capacity(1 << 14));
        loop {
            buffer.clear();
            match self.0.recv(&mut buffer, 0) {
                Ok(_) => changes.deleted.extend(deleted_index(&buffer)),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => changes.overrun = true,
                Err(_) => return changes,
            }
        }
    }
}

fn deleted_index(datagram: &[u8]) -> Option<u32> {
    let message = NetlinkBuffer::new_checked(datagram)
        .ok()
        .filter(|m| m.message_type() == libc::RTM_DELLINK)?;
    // This is `struct ifinfomsg`. A bridge announces under its own family that a port has left it.
    let &[0, _, _, _, a, b, c, d] = message.payload().first_chunk()? else { return None };
    Some(u32::from_ne_bytes([a, b, c, d]))
}

impl AsFd for LinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
