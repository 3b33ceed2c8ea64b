//! Copies of routes that the program finds without hashing.
//!
//! A lookup in the kernel's hash table misses the cache three times in a row, which was half of
//! what the program cost. The table still has every route, for a stream whose place here is taken.

use std::collections::VecDeque;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use aya::maps::{Array, MapData};

use super::layout::{RouteCopy, RouteEntry, SharedState};
use super::quarantine::QUARANTINE;
use crate::model::{StreamId, Time};
use crate::net::clock;
use crate::net::sys::SharedMemory;

pub(super) struct Shortcuts {
    copies: Array<MapData, RouteCopy>,
    shared: Arc<SharedMemory<SharedState>>,
    /// The highest index so far. Index 0 stands for none.
    highest: u16,
    /// An array's entry is not replaced atomically, so it rests until no packet can be reading it.
    resting: VecDeque<(u16, Time)>,
}

/// A stream's copy, to be given back with [`Shortcuts::remove`].
pub(super) struct Shortcut(NonZeroU16);

impl Shortcuts {
    pub(super) fn new(
        copies: Array<MapData, RouteCopy>,
        shared: Arc<SharedMemory<SharedState>>,
    ) -> Self {
        Self { copies, shared, highest: 0, resting: VecDeque::new() }
    }

    /// `None` if another stream has the place, or no entry is free.
    pub(super) fn add(&mut self, stream: StreamId, route: RouteEntry) -> Option<Shortcut> {
        let place = self.shared.shortcut(stream);
        if place.load(Relaxed) != 0 {
            return None;
        }
        let rested = self.resting.front().filter(|(_, until)| *until <= clock::now());
        let index = rested.map_or(self.highest.checked_add(1), |(index, _)| Some(*index))?;
        let copy = RouteCopy { stream: stream.into(), route, padding: [0; 8] };
        // This fails past the end of the array.
        self.copies.set(index.into(), copy, 0).ok()?;
        match rested {
            Some(_) => drop(self.resting.pop_front()),
            None => self.highest = index,
        }
        place.store(index, Release);
        NonZeroU16::new(index).map(Shortcut)
    }

    pub(super) fn remove(&mut self, stream: StreamId, Shortcut(index): Shortcut) {
        self.shared.shortcut(stream).store(0, Release);
        self.resting.push_back((index.get(), clock::now() + QUARANTINE));
    }
}
