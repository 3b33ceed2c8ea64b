//! One talker's turn: its packets held for repairs, written in order, and entered in the index.

use std::collections::BTreeMap;
use std::time::Duration;

use super::formats::Formats;
use super::index::Entry;
use super::names::rfc3339;
use super::numbering::{Fit, Numbering, Turn};
use super::packet::Packet;
use super::sound::Sound;
use super::store::Store;
use super::{OVERHEAD, Recording};
use crate::model::{Flow, LATEST_REPAIR, Place, Time};
use crate::wire::amr::{Codec, Format};
use crate::wire::{GroupId, Ssrc};

/// How long a packet waits for repairs before it, and the silence that ends a burst.
pub(super) const WINDOW: Duration = Duration::from_secs(3);
/// Comfort noise comes every 160 ms, and a bearer may deliver only every 320 ms.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST: Duration = Duration::from_secs(3600);

pub(super) struct Burst {
    pub flow: Flow,
    pub ssrc: Ssrc,
    pub user: Option<String>,
    pub emergency: bool,
    pub numbering: Numbering,
    /// Until then, Floor Taken corrects a `user` that was only carried over from the burst before.
    pub user_is_sure: Time,
    /// It began with speech that another burst holds, and may miss the end of that turn.
    pub is_copy: bool,
    began: Time,
    start: Duration,
    end: Duration,
    last_heard: Time,
    packets: u64,
    unstored: u64,
    /// By position in the numbering.
    waiting: BTreeMap<i64, Held>,
    /// The position of the last packet that has stopped waiting.
    written: i64,
    pub held: usize,
    formats: Formats,
    /// One for each codec.
    sounds: Vec<Sound>,
    is_full: bool,
}

/// A packet that waits for repairs before it.
pub(super) struct Held {
    pub at: Time,
    date: Duration,
    pub timestamp: u32,
    pub payload_type: u8,
    pub announced: Option<Format>,
    pub has_content: bool,
    /// Empty if its content is not speech, so that video takes little room.
    pub payload: Box<[u8]>,
}

impl Burst {
    /// `opened` is when floor control ended the turn before.
    pub(super) fn new(first: &Packet<'_>, opened: Time) -> Self {
        let mut burst = Self {
            flow: first.flow,
            ssrc: first.header.ssrc,
            user: None,
            emergency: false,
            numbering: Numbering::new(first, opened),
            user_is_sure: Time::START,
            is_copy: false,
            began: first.sample.at,
            start: first.date,
            end: first.date,
            last_heard: first.sample.at,
            packets: 1,
            unstored: 0,
            waiting: BTreeMap::new(),
            written: i64::MIN,
            held: 0,
            formats: Formats::default(),
            sounds: Vec::new(),
            is_full: false,
        };
        burst.hold(0, first);
        burst
    }

    pub(super) fn is_from_sender_of(&self, packet: &Packet<'_>) -> bool {
        self.flow == packet.flow && self.ssrc == packet.header.ssrc
    }

    /// How well a packet would belong to it, and where.
    pub(super) fn fit(&self, packet: &Packet<'_>, turn: Turn) -> Option<(Fit, Place)> {
        if !self.is_from_sender_of(packet) || self.is_over(packet.sample.at) {
            return None;
        }
        let is_same = |position| {
            let held = self.waiting.get(&position).filter(|held| !held.payload.is_empty())?;
            Some(held.timestamp == packet.header.timestamp && *held.payload == *packet.payload)
        };
        let has_room = !self.is_full && packet.sample.at < self.began + LONGEST;
        // What suits a gap that is in the file already may be of a later burst with the same numbers.
        let is_too_late = |&(fit, place): &(Fit, Place)| {
            fit == Fit::Gap
                && self.numbering.has_successor()
                && self.numbering.position(place) <= self.written
        };
        let fit = self.numbering.fit(packet, turn, is_same).filter(|fit| !is_too_late(fit));
        fit.filter(|(_, place)| has_room || matches!(place, Place::Behind(_)))
    }

    /// Whether it holds the same speech with the same timestamp, from a leg that counts apart.
    pub(super) fn has_original_of(&self, packet: &Packet<'_>) -> bool {
        let is_same = |held: &Held| {
            held.timestamp == packet.header.timestamp && *held.payload == *packet.payload
        };
        packet.is_speech
            && self.is_from_sender_of(packet)
            && !self.numbering.has_leg(packet.leg)
            && self.waiting.values().any(is_same)
    }

    pub(super) fn add(&mut self, packet: &Packet<'_>, fit: Fit, place: Place, store: &Store) {
        (self.last_heard, self.packets) = (self.last_heard.max(packet.sample.at), self.packets + 1);
        if fit == Fit::Repeat {
            return;
        }
        let position = self.numbering.position(place);
        self.numbering.accept(packet, place);
        if let Place::Ahead(_) = place {
            self.end = packet.date;
        }
        if position > self.written && !self.waiting.contains_key(&position) {
            self.hold(position, packet);
        } else {
            self.count_unstored(packet.has_content.into(), store);
        }
    }

    fn hold(&mut self, position: i64, packet: &Packet<'_>) {
        let payload = if packet.has_content && !packet.is_speech { &[] } else { packet.payload };
        self.held += payload.len() + OVERHEAD;
        let held = Held {
            at: packet.sample.at,
            date: packet.date,
            timestamp: packet.header.timestamp,
            payload_type: packet.header.payload_type,
            announced: packet.announced,
            has_content: packet.has_content,
            payload: payload.into(),
        };
        self.waiting.insert(position, held);
    }

    pub(super) fn count_unstored(&mut self, packets: u64, store: &Store) {
        self.unstored += packets;
        store.count_unstored(packets);
    }

    /// Whether a Floor Taken that comes now may be that of this speech.
    pub(super) fn is_heard(&self, now: Time) -> bool {
        now < self.last_heard + LONGEST_PAUSE
    }

    /// A lagging leg may bring the last words after a pause.
    pub(super) fn is_over(&self, now: Time) -> bool {
        let ended = self.numbering.ended;
        now >= self.last_heard + WINDOW && ended.is_none_or(|ended| now >= ended + LATEST_REPAIR)
    }

    /// Writes the speech that has waited long enough by `now`.
    pub(super) fn write(
        &mut self,
        now: Time,
        group: &GroupId,
        settings: &Recording,
        store: &mut Store,
    ) {
        let ripe = self.waiting.iter().rfind(|(_, held)| now >= held.at + WINDOW);
        let Some((&last, _)) = ripe else { return };
        self.formats.learn(self.waiting.values(), settings);
        let later = self.waiting.split_off(&(last + 1));
        let ripe = std::mem::replace(&mut self.waiting, later);
        self.written = last;
        let (mut narrow, mut wide) = (Vec::new(), Vec::new());
        for held in ripe.values() {
            self.held -= held.payload.len() + OVERHEAD;
            match self.formats.read(held) {
                Some((Codec::Amr, frames)) => narrow.push((held, frames)),
                Some((Codec::AmrWb, frames)) => wide.push((held, frames)),
                None => self.count_unstored(held.has_content.into(), store),
            }
        }
        let mut by_codec = [(Codec::Amr, narrow), (Codec::AmrWb, wide)];
        by_codec.sort_by_key(|(_, packets)| packets.first().map(|(held, _)| held.at));
        for (codec, packets) in by_codec {
            self.write_sound(codec, &packets, group, store);
        }
    }

    fn write_sound(
        &mut self,
        codec: Codec,
        packets: &[(&Held, Vec<Vec<u8>>)],
        group: &GroupId,
        store: &mut Store,
    ) {
        let Some((first, _)) = packets.first() else { return };
        let index =
            self.sounds.iter().position(|sound| sound.codec == codec).unwrap_or_else(|| {
                let start = if self.sounds.is_empty() { self.start } else { first.date };
                self.sounds.push(Sound::new(codec, start, group, store));
                self.sounds.len() - 1
            });
        let sound = &mut self.sounds[index];
        if store.has_lost(&sound.file) {
            // The rest of the burst goes into a new file.
            *sound = Sound::new(codec, sound.start, group, store);
        }
        let is_stored = sound.write(packets, store);
        self.is_full |= store.is_full(&sound.file);
        if !is_stored {
            let refused = packets.iter().filter(|(held, _)| held.has_content).count();
            self.count_unstored(refused as u64, store);
        }
    }

    /// A line names one file, so a second codec has a line of its own.
    pub(super) fn finish(&self, group: &GroupId, store: &mut Store) {
        let mut sounds = self.sounds.iter().filter(|sound| sound.written.frames > 0);
        let (first, second) = (sounds.next(), sounds.next());
        let mut note = |sound: Option<&Sound>, start, packets, unstored| {
            let entry = Entry::Burst {
                group,
                start: rfc3339(start),
                end: rfc3339(self.end),
                user: self.user.as_deref(),
                ssrc: self.ssrc.0,
                emergency: self.emergency,
                packets,
                file: sound.map(|sound| &*sound.file.name),
                codec: sound.map(|sound| sound.codec),
                frames: sound.map_or(0, |sound| sound.written.frames),
                filled: sound.map_or(0, |sound| sound.written.filled),
                unstored: Some(unstored).filter(|&count| count > 0),
            };
            store.note(start, &entry);
        };
        let own = self.packets - second.map_or(0, |sound| sound.packets);
        note(first, self.start, own, self.unstored);
        if let Some(sound) = second {
            note(second, sound.start, sound.packets, 0);
        }
    }
}
