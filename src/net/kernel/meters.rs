//! Meters in memory that the program shares, so that both paths count in one place and a
//! conversation can change path without a hand-over.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::quarantine::Quarantine;
use crate::forward::{Meter, MeterSlot};
use crate::net::sys::SharedMemory;

/// Meters are mapped as they are needed, this many at a time: 192 KiB, a multiple of any page size.
const CHUNK: usize = 512;
/// The room that is asked for is rounded up to this, since ended calls keep their meters for a moment.
const ROOM_STEP: usize = 256;

/// How many meters make room for this many conversations.
pub(super) fn capacity(conversations: usize) -> u32 {
    conversations.next_multiple_of(CHUNK).try_into().unwrap_or(u32::MAX)
}

type Chunk = SharedMemory<[Meter; CHUNK]>;

struct MeterInChunk {
    chunk: Arc<Chunk>,
    index: u32,
}

impl Deref for MeterInChunk {
    type Target = Meter;

    fn deref(&self) -> &Meter {
        &self.chunk[self.index as usize % CHUNK]
    }
}

pub(super) struct Meters {
    map: OwnedFd,
    capacity: u32,
    chunks: Vec<Arc<Chunk>>,
    never_used: u32,
    returned: Quarantine,
}

impl Meters {
    pub(super) fn new(map: OwnedFd, conversations: usize) -> Self {
        Self {
            map,
            capacity: conversations.next_multiple_of(ROOM_STEP).try_into().unwrap_or(u32::MAX),
            chunks: Vec::new(),
            never_used: 0,
            returned: Quarantine::default(),
        }
    }

    /// A cleared meter, or `None` if all are in use.
    pub(super) fn lease(&mut self) -> Option<MeterSlot> {
        let index = match self.returned.take_rested() {
            Some(index) => index,
            None if self.never_used < self.capacity => self.extend().ok()?,
            None => return None,
        };
        let meter = MeterInChunk { chunk: self.chunks[index as usize / CHUNK].clone(), index };
        meter.clear();
        Some(self.returned.lend(index, meter))
    }

    fn extend(&mut self) -> io::Result<u32> {
        if self.never_used as usize == self.chunks.len() * CHUNK {
            self.chunks.push(Arc::new(SharedMemory::map(self.map.as_fd(), self.chunks.len())?));
        }
        self.never_used += 1;
        Ok(self.never_used - 1)
    }
}
