//! The program's table of routes, and the process's own record of it.

use aya::maps::{HashMap as BpfMap, MapData};
use foldhash::HashMap;

use super::layout::{RouteEntry, StreamKey};
use super::reason::SocketReason;
use super::shortcuts::{Shortcut, Shortcuts};
use crate::model::{StreamId, Time};
use crate::net::clock;

pub(super) struct Mirrored {
    pub entry: RouteEntry,
    /// When `entry` last changed.
    pub since: Time,
    /// Why the host's policy keeps its packets on sockets, if it does.
    pub held_by: Option<Box<SocketReason>>,
    /// A port for floor control seldom has RTP, and needs no shortcut.
    pub expects_rtp: bool,
    shortcut: Option<Shortcut>,
}

pub(super) struct Routes {
    map: BpfMap<MapData, StreamKey, RouteEntry>,
    shortcuts: Shortcuts,
    mirrored: HashMap<StreamId, Box<Mirrored>>,
}

impl Routes {
    pub(super) fn new(map: BpfMap<MapData, StreamKey, RouteEntry>, shortcuts: Shortcuts) -> Self {
        Self { map, shortcuts, mirrored: HashMap::default() }
    }

    pub(super) fn get(&self, stream: StreamId) -> Option<&Mirrored> {
        self.mirrored.get(&stream).map(Box::as_ref)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (StreamId, &RouteEntry)> {
        self.mirrored.iter().map(|(&stream, mirrored)| (stream, &mirrored.entry))
    }

    /// Returns whether the kernel took it. If not, the stream has no route any more.
    pub(super) fn set(
        &mut self,
        stream: StreamId,
        entry: RouteEntry,
        held_by: Option<SocketReason>,
        expects_rtp: bool,
    ) -> bool {
        let held_by = held_by.map(Box::new);
        let mut old = self.mirrored.remove(&stream);
        let mut mirrored = old.take_if(|old| old.entry == entry).map_or(
            Mirrored { entry, since: Time::NEVER, held_by: None, expects_rtp, shortcut: None },
            |unchanged| *unchanged,
        );
        if let Some(outdated) = old.and_then(|old| old.shortcut) {
            self.shortcuts.remove(stream, outdated);
        }
        if mirrored.since == Time::NEVER {
            if self.map.insert(StreamKey::from(stream), entry, 0).is_err() {
                self.remove_from_map(stream);
                return false;
            }
            mirrored.since = clock::now();
        }
        if expects_rtp && mirrored.shortcut.is_none() {
            mirrored.shortcut = self.shortcuts.add(stream, entry);
        }
        self.mirrored.insert(stream, Box::new(Mirrored { held_by, expects_rtp, ..mirrored }));
        true
    }

    pub(super) fn remove(&mut self, stream: StreamId) {
        let Some(old) = self.mirrored.remove(&stream) else { return };
        if let Some(shortcut) = old.shortcut {
            self.shortcuts.remove(stream, shortcut);
        }
        self.remove_from_map(stream);
    }

    fn remove_from_map(&mut self, stream: StreamId) {
        // It fails only if the entry is not there.
        let _ = self.map.remove(&stream.into());
    }
}
