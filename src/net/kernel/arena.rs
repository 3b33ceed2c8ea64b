//! Memory that the program shares for merging. It is added as needed, since a merge is large and most
//! gateways have few or none.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use foldhash::HashMap;

use super::layout::{CHUNK_SIZE, CHUNKS};
use super::outer_map::OuterMap;
use super::quarantine::Quarantine;
use crate::forward::Slot;
use crate::net::sys::{self, Atomic, Chunk, ChunkPart};

/// Places are counted in cache lines, through all chunks. Chunk 0 does not exist, so 0 is no place.
const LINE: usize = 64;
const LINES_A_CHUNK: usize = CHUNK_SIZE / LINE;

pub(super) struct Arena {
    outer: OuterMap,
    chunks: Vec<Arc<Chunk>>,
    /// How many lines at the end of the last chunk have never been used.
    unused: usize,
    /// By their size in lines.
    returned: HashMap<usize, Quarantine>,
}

impl Arena {
    pub(super) fn new(outer: OuterMap) -> Self {
        Self { outer, chunks: Vec::new(), unused: 0, returned: HashMap::default() }
    }

    /// A value that is all zeros, or `None` if the kernel has no more memory.
    pub(super) fn lease<T: Atomic + Send + 'static>(&mut self) -> Option<Slot<T>> {
        let lines = size_of::<T>().div_ceil(LINE);
        let place = match self.returned.entry(lines).or_default().take_rested() {
            Some(place) => place as usize,
            None => self.extend(lines).ok()?,
        };
        let chunk = self.chunks[place / LINES_A_CHUNK - 1].clone();
        let part = ChunkPart::cleared(chunk, place % LINES_A_CHUNK * LINE)?;
        Some(self.returned[&lines].lend(place as u32, part))
    }

    fn extend(&mut self, lines: usize) -> io::Result<usize> {
        if self.unused < lines {
            if self.chunks.len() + 1 == CHUNKS {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let map = sys::create_mappable_value(CHUNK_SIZE)?;
            self.chunks.push(Arc::new(Chunk::map(map.as_fd(), 0)?));
            self.outer.add(self.chunks.len(), map);
            self.unused = LINES_A_CHUNK;
        }
        let place = (self.chunks.len() + 1) * LINES_A_CHUNK - self.unused;
        self.unused -= lines;
        Ok(place)
    }
}
