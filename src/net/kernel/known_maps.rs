//! The Maps that the program consumes when they come again, because they would change nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use aya::maps::{HashMap as BpfMap, MapData};
use foldhash::HashMap;

use super::layout::{KnownMap, MAX_KNOWN_MAPS, SharedState};
use crate::forward::{Leg, Route};
use crate::model::{StreamId, Time};
use crate::net::Sinks;
use crate::net::sys::SharedMemory;

struct Known {
    key: KnownMap,
    leg: Arc<Leg>,
    media: StreamId,
}

pub(super) struct KnownMaps {
    map: BpfMap<MapData, KnownMap, u32>,
    shared: Arc<SharedMemory<SharedState>>,
    known: HashMap<u32, Known>,
    /// Each under the stream that it comes on, and under the one that it names.
    by_stream: BTreeSet<(StreamId, u32)>,
    /// IDs go round, so that a note which was under way finds no other Map under its own.
    last_id: u32,
}

impl KnownMaps {
    pub(super) fn new(
        map: BpfMap<MapData, KnownMap, u32>,
        shared: Arc<SharedMemory<SharedState>>,
    ) -> Self {
        Self { map, shared, known: HashMap::default(), by_stream: BTreeSet::new(), last_id: 0 }
    }

    pub(super) fn add(&mut self, key: KnownMap, leg: Arc<Leg>, media: StreamId) {
        const ONLY_IF_NEW: u64 = 1;
        let id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id = id;
        let has_room = self.known.len() < MAX_KNOWN_MAPS && !self.known.contains_key(&id);
        if has_room && self.map.insert(key, id, ONLY_IF_NEW).is_ok() {
            self.by_stream.extend([(key.stream.into(), id), (media, id)]);
            self.known.insert(id, Known { key, leg, media });
            self.shared.has_known_maps.store(1, Release);
        }
    }

    pub(super) fn note_heard(&self, id: u32, at: Time) {
        self.known.get(&id).inspect(|known| known.leg.note_map(at));
    }

    /// Forgets those that a stream's new route may have made news again.
    pub(super) fn follow(&mut self, stream: StreamId, route: &Route<Sinks>) {
        let is_outdated = |id: &u32| {
            let Known { key, leg, .. } = &self.known[id];
            let mut open = route.bindings.iter().filter(|binding| binding.is_open());
            stream == key.stream.into() || !open.any(|binding| Arc::ptr_eq(&binding.leg, leg))
        };
        let ids = self.by_stream.range((stream, 0)..=(stream, u32::MAX)).map(|&(_, id)| id);
        for id in Vec::from_iter(ids.filter(is_outdated)) {
            self.forget(id);
        }
    }

    pub(super) fn clear(&mut self) {
        self.shared.has_known_maps.store(0, Release);
        Vec::from_iter(self.known.keys().copied()).into_iter().for_each(|id| self.forget(id));
    }

    fn forget(&mut self, id: u32) {
        let Some(Known { key, leg, media }) = self.known.remove(&id) else { return };
        // It fails only if the entry is not there.
        let _ = self.map.remove(&key);
        self.by_stream.remove(&(key.stream.into(), id));
        self.by_stream.remove(&(media, id));
        leg.offer_map_again();
    }
}
