//! Meters in memory that the program shares, so that both paths count in one place and a
//! conversation can change path without a hand-over.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::SegQueue;

use crate::forward::{Meter, MeterSlot};
use crate::model::Time;
use crate::net::clock;
use crate::net::sys::SharedMemory;

/// Meters are mapped as they are needed, this many at a time: 192 KiB, a multiple of any page size.
const CHUNK: usize = 512;
/// The room that is asked for is rounded up to this, since ended calls keep their meters for a moment.
const ROOM_STEP: usize = 256;
/// Far longer than the program can take over a packet that it looked up before a removal.
pub(super) const QUARANTINE: Duration = Duration::from_millis(50);

/// How many meters make room for this many conversations.
pub(super) fn capacity(conversations: usize) -> u32 {
    conversations.next_multiple_of(CHUNK).try_into().unwrap_or(u32::MAX)
}

type Chunk = SharedMemory<[Meter; CHUNK]>;

struct LentMeter {
    chunk: Arc<Chunk>,
    index: u32,
    returned: Arc<SegQueue<(u32, Time)>>,
}

impl Deref for LentMeter {
    type Target = Meter;

    fn deref(&self) -> &Meter {
        &self.chunk[self.index as usize % CHUNK]
    }
}

impl Drop for LentMeter {
    fn drop(&mut self) {
        self.returned.push((self.index, clock::now() + QUARANTINE));
    }
}

pub(super) struct Meters {
    map: OwnedFd,
    capacity: u32,
    chunks: Vec<Arc<Chunk>>,
    never_used: u32,
    returned: Arc<SegQueue<(u32, Time)>>,
    /// The head of `returned`, which was still in quarantine when last looked at.
    oldest: Option<(u32, Time)>,
}

impl Meters {
    pub(super) fn new(map: OwnedFd, conversations: usize) -> Self {
        Self {
            map,
            capacity: conversations.next_multiple_of(ROOM_STEP).try_into().unwrap_or(u32::MAX),
            chunks: Vec::new(),
            never_used: 0,
            returned: Arc::default(),
            oldest: None,
        }
    }

    /// A cleared meter, or `None` if all are in use.
    pub(super) fn lease(&mut self) -> Option<MeterSlot> {
        self.oldest = self.oldest.or_else(|| self.returned.pop());
        let index = match self.oldest.take_if(|(_, free_at)| *free_at <= clock::now()) {
            Some((index, _)) => index,
            None if self.never_used < self.capacity => self.extend().ok()?,
            None => return None,
        };
        let lease = LentMeter {
            chunk: self.chunks[index as usize / CHUNK].clone(),
            index,
            returned: self.returned.clone(),
        };
        lease.clear();
        Some(MeterSlot::Shared(Arc::new(lease), index))
    }

    fn extend(&mut self) -> io::Result<u32> {
        if self.never_used as usize == self.chunks.len() * CHUNK {
            self.chunks.push(Arc::new(SharedMemory::map(self.map.as_fd(), self.chunks.len())?));
        }
        self.never_used += 1;
        Ok(self.never_used - 1)
    }
}
