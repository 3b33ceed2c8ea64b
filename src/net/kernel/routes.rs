//! The program's table of routes, and the process's own record of it.

use aya::maps::{HashMap as BpfMap, MapData};
use foldhash::HashMap;

use super::layout::{RouteEntry, StreamKey};
use super::reason::SocketReason;
use super::shortcuts::{Shortcut, Shortcuts};
use crate::model::{StreamId, Time};
use crate::net::clock;

/// One of a stream's routes.
#[derive(Clone)]
pub(super) struct Mirrored {
    pub owner: u32,
    pub position: u8,
    /// It would forward, if the host's policy let it.
    pub is_served: bool,
    /// A port for floor control seldom has RTP, and needs no shortcut.
    pub expects_rtp: bool,
    pub entry: RouteEntry,
    /// Why it leaves its packets to sockets, where the plan does not say so.
    pub held_by: Option<Box<SocketReason>>,
}

impl Mirrored {
    pub(super) fn key(&self, stream: StreamId) -> StreamKey {
        StreamKey::new(stream, self.owner, self.position.into())
    }

    fn has_key_of(&self, other: &Self) -> bool {
        (self.owner, self.position) == (other.owner, other.position)
    }
}

struct MirroredStream {
    routes: Box<[Mirrored]>,
    /// When they last changed.
    since: Time,
    /// For the first.
    shortcut: Option<Shortcut>,
}

pub(super) struct Routes {
    map: BpfMap<MapData, StreamKey, RouteEntry>,
    shortcuts: Shortcuts,
    streams: HashMap<StreamId, MirroredStream>,
}

impl Routes {
    pub(super) fn new(map: BpfMap<MapData, StreamKey, RouteEntry>, shortcuts: Shortcuts) -> Self {
        Self { map, shortcuts, streams: HashMap::default() }
    }

    pub(super) fn get(&self, stream: StreamId) -> &[Mirrored] {
        self.streams.get(&stream).map_or(&[], |mirrored| &mirrored.routes)
    }

    pub(super) fn since(&self, stream: StreamId) -> Time {
        self.streams.get(&stream).map_or(Time::START, |mirrored| mirrored.since)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (StreamId, &[Mirrored])> {
        self.streams.iter().map(|(&stream, mirrored)| (stream, &*mirrored.routes))
    }

    /// Returns whether the kernel took them all. If not, the stream has none any more.
    pub(super) fn set(&mut self, stream: StreamId, new: &[Mirrored]) -> bool {
        let (old, mut since, mut shortcut) = match self.streams.remove(&stream) {
            Some(MirroredStream { routes, since, shortcut }) => (routes, since, shortcut),
            None => (Box::default(), Time::START, None),
        };
        let is_known =
            |it: &Mirrored| old.iter().any(|old| old.has_key_of(it) && old.entry == it.entry);
        let mut is_taken = true;
        for changed in new.iter().filter(|it| !is_known(it)) {
            is_taken &= self.map.insert(changed.key(stream), changed.entry, 0).is_ok();
            since = clock::now();
        }
        let kept = if is_taken { new } else { &[] };
        if let Some(outdated) = shortcut.take_if(|_| !kept.first().is_some_and(is_known)) {
            self.shortcuts.remove(stream, outdated);
        }
        for gone in old.iter().chain(new).filter(|it| !kept.iter().any(|kept| kept.has_key_of(it)))
        {
            // It fails only if the entry is not there.
            let _ = self.map.remove(&gone.key(stream));
        }
        if let Some(first) = kept.first() {
            let add =
                || first.expects_rtp.then(|| self.shortcuts.add(stream, first.entry)).flatten();
            let shortcut = shortcut.or_else(add);
            self.streams.insert(stream, MirroredStream { routes: kept.into(), since, shortcut });
        }
        is_taken
    }
}
