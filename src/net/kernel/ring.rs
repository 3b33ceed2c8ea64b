//! A ring in which the program leaves copies of packets.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use aya::maps::{Map, MapData, RingBuf};

use super::layout::{self, CopyHeader, RING_SIZE};
use super::outer_map::OuterMap;
use crate::model::{Arrival, Carriage, Time};
use crate::net::clock::ClockSample;
use crate::net::sys;

pub(super) struct CopyRing {
    descriptor: OwnedFd,
    /// From its first use, since the mapping counts twice as resident memory.
    mapped: Option<RingBuf<MapData>>,
}

impl CopyRing {
    pub(super) fn add_to(rings: &mut OuterMap, index: usize) -> io::Result<Self> {
        let descriptor = sys::create_ring(RING_SIZE)?;
        rings.add(index, descriptor.try_clone()?);
        Ok(Self { descriptor, mapped: None })
    }

    /// Hands the oldest copy to `take`. `None` if there is none.
    pub(super) fn pop<T>(&mut self, take: impl FnOnce(&CopyHeader, &[u8]) -> T) -> Option<T> {
        if self.mapped.is_none() {
            // If it fails, the ring fills and the program leaves the packets to sockets.
            let map = MapData::from_fd(self.descriptor.try_clone().ok()?).ok()?;
            self.mapped = RingBuf::try_from(Map::RingBuf(map)).ok();
        }
        let entry = self.mapped.as_mut()?.next()?;
        sys::split_pod(&entry).map(|(header, payload)| take(&header, payload))
    }
}

impl AsRawFd for CopyRing {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}

/// It has the time that a socket would have given the packet, and no interface.
pub(super) fn arrival_of(header: &CopyHeader, moment: ClockSample) -> Arrival {
    let stamped = (header.timestamp != 0).then(|| moment.arrival(header.timestamp.cast_signed()));
    Arrival {
        at: stamped.map_or(Time(header.at), |stamped| stamped.min(Time(header.at))),
        stream: header.stream.into(),
        source: layout::ip(header.source),
        source_port: u16::from_be_bytes(header.source_port),
        interface: None,
        carriage: match header.kind {
            layout::COPY_OF_EARLY => Carriage::EarlyCopy,
            layout::COPY_OF_DUPLICATE => Carriage::DuplicateCopy,
            _ => Carriage::ForwardedCopy,
        },
    }
}
