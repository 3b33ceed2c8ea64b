//! Where packets arrive.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

use super::Time;

/// A destination address and port: the key of the table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, packed(4))] // A dozen tables have one for each conversation.
pub struct StreamId {
    /// The halves of the address, with IPv4 in its mapped form. Unlike octets they stay in registers.
    high: u64,
    low: u64,
    pub port: u16,
}

impl StreamId {
    #[inline]
    pub fn new(address: IpAddr, port: u16) -> Self {
        let bits = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        };
        Self { high: (bits >> 64) as u64, low: bits as u64, port }
    }

    /// The address, with IPv4 in its mapped form.
    pub fn octets(self) -> [u8; 16] {
        (u128::from(self.high) << 64 | u128::from(self.low)).to_be_bytes()
    }

    pub fn address(self) -> IpAddr {
        Ipv6Addr::from(self.octets()).to_canonical()
    }

    /// The first of a block of 32 addresses by 32 ports, and this stream's place in it.
    #[inline(always)]
    pub(crate) fn block_and_offset(self) -> ((u128, u16), usize) {
        let block = (u128::from(self.high) << 64 | u128::from(self.low & !31), self.port & !31);
        (block, (self.low & 31) as usize | usize::from(self.port & 31) << 5)
    }

    /// The same port on the unspecified address of the family.
    pub fn wildcard(self) -> Self {
        match self.address() {
            IpAddr::V4(_) => Self::new(Ipv4Addr::UNSPECIFIED.into(), self.port),
            IpAddr::V6(_) => Self::new(Ipv6Addr::UNSPECIFIED.into(), self.port),
        }
    }
}

impl From<SocketAddr> for StreamId {
    fn from(address: SocketAddr) -> Self {
        Self::new(address.ip(), address.port())
    }
}

impl From<StreamId> for SocketAddr {
    fn from(stream: StreamId) -> Self {
        Self::new(stream.address(), stream.port)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(f)
    }
}

impl fmt::Debug for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Stands for an interface name. Unlike the kernel's index it outlives a re-created device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub NonZeroU16);

impl InterfaceId {
    /// How many there can be. They are numbered from 1.
    pub const COUNT: usize = 4096;
}

/// The interface and source that a packet must have; `None` admits any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Filter {
    pub interface: Option<InterfaceId>,
    pub source: Option<IpAddr>,
}

impl Filter {
    #[inline(always)]
    pub fn admits(&self, arrival: &Arrival) -> bool {
        (self.interface.is_none() || self.interface == arrival.interface)
            && self.source.is_none_or(|source| source == arrival.source)
    }

    /// Whether every packet that passes `other` passes this too.
    pub fn covers(&self, other: &Self) -> bool {
        (self.interface.is_none() || self.interface == other.interface)
            && (self.source.is_none() || self.source == other.source)
    }

    /// Whether some packet would pass both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.interface.zip(other.interface).is_none_or(|(a, b)| a == b)
            && self.source.zip(other.source).is_none_or(|(a, b)| a == b)
    }
}

/// Where and when a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub at: Time,
    pub stream: StreamId,
    pub source: IpAddr,
    pub source_port: u16,
    /// `None` for an interface that nothing is configured on, and in a capture.
    pub interface: Option<InterfaceId>,
    pub carriage: Carriage,
}

/// How a datagram has reached a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carriage {
    /// From a socket or a capture.
    Read,
    /// From a socket, at a time when the kernel path was making early copies.
    MaybeCopied,
    /// The kernel path has copied it, since it came so soon after a Map that no socket may be there.
    EarlyCopy,
    /// The kernel path has forwarded and counted it, and some sinks need a worker.
    ForwardedCopy,
    /// The kernel path has dropped it as another leg's copy. Sinks that decrypt judge that themselves.
    DuplicateCopy,
}

impl Arrival {
    /// An arrival in a capture, where there are no interfaces.
    pub fn captured(at: Time, source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            at,
            stream: destination.into(),
            source: source.ip(),
            source_port: source.port(),
            interface: None,
            carriage: Carriage::Read,
        }
    }
}
