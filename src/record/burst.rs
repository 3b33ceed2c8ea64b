//! One talker's turn: its packets put in order, and its speech written with the time kept.

use std::collections::BTreeMap;
use std::time::Duration;

use super::index::Entry;
use super::names::{rfc3339, sanitize_file_name};
use super::store::{Store, Stored};
use super::{OVERHEAD, Recording};
use crate::model::{Flow, Time};
use crate::wire::GroupId;
use crate::wire::amr::{Codec, Format, NO_DATA};
use crate::wire::rtp::Header;

/// How long a packet waits for repairs before it, and the silence that ends a burst.
const WINDOW: Duration = Duration::from_secs(3);
/// A longer step of the timestamp is a new start: 8 s of AMR-WB, and 1.5 s of video.
const MAX_STEP: i64 = 135_000;
/// About an hour of AMR-WB.
const MAX_TICKS: i64 = 60_000_000;

pub(super) struct Burst {
    pub flow: Flow,
    pub first: Header,
    pub user: Option<String>,
    pub emergency: bool,
    /// From then on it takes only repairs.
    pub closes: Time,
    announced: Option<Format>,
    start: Duration,
    end: Duration,
    last_heard: Time,
    /// The sequence number and ticks of the packet that is furthest on.
    newest: (u16, i64),
    packets: u64,
    /// Payloads by ticks since the first packet.
    waiting: BTreeMap<i64, (Time, Box<[u8]>)>,
    pub held: usize,
    sound: Sound,
}

enum Sound {
    Undecided,
    Unreadable,
    Speech(Speech),
}

struct Speech {
    format: Format,
    file: Stored,
    /// The ticks of the first frame.
    origin: i64,
    frames: i64,
    filled: i64,
}

impl Burst {
    pub(super) fn new(
        flow: Flow,
        first: Header,
        announced: Option<Format>,
        at: Time,
        date: Duration,
    ) -> Self {
        Self {
            flow,
            first,
            user: None,
            emergency: false,
            closes: Time::NEVER,
            announced,
            start: date,
            end: date,
            last_heard: at,
            newest: (first.sequence, 0),
            packets: 0,
            waiting: BTreeMap::new(),
            held: 0,
            sound: Sound::Undecided,
        }
    }

    fn ticks(&self, header: &Header) -> i64 {
        header.timestamp.wrapping_sub(self.first.timestamp).cast_signed().into()
    }

    fn is_repair(&self, header: &Header) -> bool {
        header.sequence.wrapping_sub(self.newest.0).cast_signed() <= 0
    }

    /// Whether a packet of its sender belongs to it.
    pub(super) fn takes(&self, header: &Header, at: Time) -> bool {
        let (ticks, step) = (self.ticks(header), self.ticks(header) - self.newest.1);
        let fits = match self.is_repair(header) {
            true => (-MAX_STEP..=0).contains(&step),
            false => at < self.closes && step.abs() <= MAX_STEP && ticks.abs() < MAX_TICKS,
        };
        fits && !self.is_over(at)
    }

    pub(super) fn add(&mut self, header: &Header, payload: &[u8], at: Time, date: Duration) {
        let ticks = self.ticks(header);
        if !self.is_repair(header) {
            (self.newest, self.end) = ((header.sequence, ticks), date);
        }
        (self.last_heard, self.packets) = (self.last_heard.max(at), self.packets + 1);
        if !matches!(self.sound, Sound::Unreadable) && !self.waiting.contains_key(&ticks) {
            self.held += payload.len() + OVERHEAD;
            self.waiting.insert(ticks, (at, payload.into()));
        }
    }

    pub(super) fn is_over(&self, now: Time) -> bool {
        now >= self.last_heard + WINDOW
    }

    /// Writes the speech that has waited long enough by `now`.
    pub(super) fn write(
        &mut self,
        now: Time,
        group: &GroupId,
        settings: &Recording,
        store: &mut Store,
    ) {
        let ripe = self.waiting.iter().rfind(|(_, (at, _))| now >= *at + WINDOW);
        let Some((&last, _)) = ripe else { return };
        if let Sound::Speech(speech) = &self.sound
            && store.has_lost(&speech.file)
        {
            // The rest of the burst goes into a new file.
            self.sound = self.begin_file(speech.format, group, store);
        }
        if matches!(self.sound, Sound::Undecided) {
            self.sound = self.decide(group, settings, store);
        }
        let later = self.waiting.split_off(&(last + 1));
        let ripe = std::mem::replace(&mut self.waiting, later);
        self.held -= ripe.values().map(|(_, payload)| payload.len() + OVERHEAD).sum::<usize>();
        if let Sound::Speech(speech) = &mut self.sound {
            speech.write(ripe.iter().map(|(&ticks, (_, payload))| (ticks, &**payload)), store);
            if store.is_full(&speech.file) {
                self.closes = Time::START;
            }
        }
    }

    fn decide(&self, group: &GroupId, settings: &Recording, store: &mut Store) -> Sound {
        let payloads: Vec<&[u8]> = self.waiting.values().map(|(_, payload)| &**payload).collect();
        let allowed = Format::ALL.into_iter().filter(|format| {
            settings.codec.is_none_or(|codec| codec == format.codec)
                && settings.octet_align.is_none_or(|aligned| aligned == format.octet_align)
        });
        let announced = Format::detect(self.announced.into_iter(), &payloads);
        let Some(format) = announced.or_else(|| Format::detect(allowed, &payloads)) else {
            return Sound::Unreadable;
        };
        self.begin_file(format, group, store)
    }

    fn begin_file(&self, format: Format, group: &GroupId, store: &mut Store) -> Sound {
        let extension = if format.codec == Codec::Amr { "amr" } else { "awb" };
        let file = store.name(self.start, &sanitize_file_name(group), extension);
        let origin = self.waiting.keys().next().copied().unwrap_or(0);
        Sound::Speech(Speech { format, file, origin, frames: 0, filled: 0 })
    }

    pub(super) fn finish(&self, group: &GroupId, store: &mut Store) {
        let speech = match &self.sound {
            Sound::Speech(speech) if speech.frames > 0 => Some(speech),
            _ => None,
        };
        let entry = Entry::Burst {
            group,
            start: rfc3339(self.start),
            end: rfc3339(self.end),
            user: self.user.as_deref(),
            ssrc: self.first.ssrc.0,
            emergency: self.emergency,
            packets: self.packets,
            file: speech.map(|speech| &*speech.file.name),
            codec: speech.map(|speech| speech.format.codec),
            frames: speech.map_or(0, |speech| speech.frames),
            filled: speech.map_or(0, |speech| speech.filled),
        };
        store.note(self.start, &entry);
    }
}

impl Speech {
    /// What the disk refuses becomes a gap, which the next write fills.
    fn write<'a>(&mut self, payloads: impl Iterator<Item = (i64, &'a [u8])>, store: &mut Store) {
        let (mut bytes, mut frames, mut filled) = (Vec::new(), self.frames, self.filled);
        let step = self.format.codec.ticks_per_frame();
        for (ticks, payload) in payloads {
            let first = (ticks - self.origin + step / 2).div_euclid(step);
            for (place, frame) in (first..).zip(self.format.frames(payload).unwrap_or_default()) {
                // An earlier place is a redundant copy, or came too late.
                let Ok(gap) = usize::try_from(place - frames) else { continue };
                bytes.extend(std::iter::repeat_n(NO_DATA, gap).chain(frame));
                (filled, frames) = (filled + place - frames, place + 1);
            }
        }
        if !bytes.is_empty() && store.append(&mut self.file, self.format.codec.magic(), &bytes) {
            (self.frames, self.filled) = (frames, filled);
        }
    }
}
