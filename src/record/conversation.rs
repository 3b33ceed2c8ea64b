//! One conversation's capture, and who its talk bursts belong to.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Recording;
use super::burst::Burst;
use super::index::Entry;
use super::names::{rfc3339, sanitize_file_name};
use super::numbering::{Fit, TRAIL, Turn};
use super::packet::{Leg, Packet};
use super::store::{Store, Stored};
use crate::capture::{Format, Writer};
use crate::forward::SharedConversation;
use crate::model::{Arrival, Flow, LATEST_REPAIR, Time};
use crate::wire::app::{self, App};
use crate::wire::floor::{Change, Indicator, MAX_TALKERS, Message};
use crate::wire::rtp::{self, Kind};
use crate::wire::{GroupId, Ssrc, ip};

/// After this silence the next packet starts a new capture.
const IDLE: Duration = Duration::from_secs(60);
/// How many floor messages can overtake one that a lagging leg brings.
const MAX_OVERTAKEN: u16 = 8;
const MAX_BURSTS: usize = 2 * MAX_TALKERS;

pub(super) struct RecordedConversation {
    pub group: GroupId,
    call: Weak<SharedConversation>,
    last_heard: Time,
    capture: Option<Stored>,
    /// Packets as pcapng blocks, how many they are, and the date of the first.
    blocks: Vec<u8>,
    packets: u64,
    since: Duration,
    talkers: Vec<(String, Option<Ssrc>)>,
    emergency: bool,
    /// The number, leg and time of the newest floor message.
    floor: Option<(u16, Leg, Time)>,
    /// The talker of a Floor Taken that seemed late, in case speech follows it on its leg.
    late_talker: Option<(Option<String>, Leg, Time)>,
    /// Oldest first.
    bursts: Vec<Burst>,
}

impl RecordedConversation {
    pub(super) fn new(call: &Arc<SharedConversation>) -> Self {
        Self {
            group: call.group.clone(),
            call: Arc::downgrade(call),
            last_heard: Time::START,
            capture: None,
            blocks: Vec::new(),
            packets: 0,
            since: Duration::ZERO,
            talkers: Vec::new(),
            emergency: false,
            floor: None,
            late_talker: None,
            bursts: Vec::new(),
        }
    }

    pub(super) fn add(
        &mut self,
        call: &SharedConversation,
        flow: Flow,
        arrival: &Arrival,
        date: Duration,
        packet: &[u8],
        store: &mut Store,
    ) {
        self.last_heard = self.last_heard.max(arrival.at);
        self.capture(arrival, date, packet, store);
        match (flow, rtp::classify(packet)) {
            (Flow::Media | Flow::Audio, Kind::Rtp(header)) => {
                self.add_media(&Packet::new(call, flow, header, arrival, date, packet), store);
            }
            (Flow::Floor, _) => {
                let apps = app::pieces(packet).filter_map(App::parse);
                apps.filter_map(|app| Message::parse(&app)).for_each(|m| self.hear(&m, arrival));
            }
            _ => {}
        }
    }

    fn capture(&mut self, arrival: &Arrival, date: Duration, payload: &[u8], store: &mut Store) {
        let source = SocketAddr::new(arrival.source.to_canonical(), arrival.source_port);
        let mut packet = Vec::new();
        if ip::write_udp(source, arrival.stream.into(), payload, &mut packet).is_err()
            || Writer::resume(&mut self.blocks, Format::PcapNg).write(date, &packet).is_err()
        {
            return store.count_lost(1);
        }
        if self.packets == 0 {
            self.since = date;
        }
        self.packets += 1;
        if self.blocks.len() as u64 >= store.file_size() / 4 {
            self.write_capture(store);
        }
    }

    fn add_media(&mut self, packet: &Packet<'_>, store: &Store) {
        let turn = self.turn_of(packet);
        // A copy under another number is its original's talker's, whatever else that number suits.
        let original = self
            .bursts
            .iter()
            .rfind(|burst| turn != Turn::Granted && burst.has_original_of(packet));
        let talker = original.map(|burst| (burst.user.clone(), burst.emergency));
        let fits =
            self.bursts.iter_mut().filter_map(|burst| Some((burst.fit(packet, turn)?, burst)));
        let fits = fits.filter(|((fit, _), burst)| {
            let is_sure = *fit == Fit::Repeat || *fit == Fit::InStep && !burst.is_copy;
            is_sure
                || talker
                    .as_ref()
                    .is_none_or(|(user, _)| *user == burst.user && !burst.has_original_of(packet))
        });
        // Of equals this is the newest.
        if let Some(((fit, place), burst)) = fits.max_by_key(|&((fit, _), _)| fit.rank()) {
            return burst.add(packet, fit, place, store);
        }
        let (at, is_full) = (packet.sample.at, self.bursts.len() == MAX_BURSTS);
        let before = self.bursts.iter_mut().rfind(|burst| burst.is_from_sender_of(packet));
        if is_full {
            return match before {
                Some(before) => before.count_unstored(packet.has_content.into(), store),
                None => store.count_unstored(packet.has_content.into()),
            };
        }
        let ended = before.as_ref().and_then(|before| before.numbering.ended);
        let mut burst = Burst::new(packet, ended.unwrap_or(Time::START));
        (burst.user, burst.emergency) = (user_of(&self.talkers, burst.ssrc), self.emergency);
        if let Some((user, leg, heard)) = self.late_talker.take()
            && leg == packet.leg
            && at < heard + LATEST_REPAIR
        {
            burst.user = user;
        }
        burst.is_copy = talker.is_some();
        if let Some(talker) = talker.filter(|(user, _)| user.is_some() && *user != burst.user) {
            (burst.user, burst.emergency) = talker;
        } else if before.is_some() && ended.is_none() {
            burst.user_is_sure = at + TRAIL;
        }
        let earlier = self.bursts.iter_mut().filter(|burst| burst.is_from_sender_of(packet));
        earlier.for_each(|burst| burst.numbering.note_successor(at));
        self.bursts.push(burst);
    }

    fn turn_of(&self, packet: &Packet<'_>) -> Turn {
        let latest = self.bursts.iter().rfind(|burst| burst.is_from_sender_of(packet));
        if latest.is_some_and(|burst| burst.numbering.ended.is_none()) {
            Turn::Open
        } else if talker_of(&self.talkers, packet.header.ssrc).is_some() {
            Turn::Granted
        } else {
            Turn::Ended
        }
    }

    /// Takes a floor message that a lagging leg has brought after a newer one, if it is such.
    fn hear_late(&mut self, message: &Message<'_>, leg: Leg, at: Time) -> bool {
        let is_behind =
            self.floor.zip(message.sequence).is_some_and(|((newest, by, heard), own)| {
                let behind = newest.wrapping_sub(own);
                // A leg that brings the newest speech is past the messages of earlier turns.
                let has_caught_up =
                    self.bursts.iter().any(|burst| burst.numbering.has_moved(by, leg));
                by != leg
                    && at < heard + LATEST_REPAIR
                    && (1..=MAX_OVERTAKEN).contains(&behind)
                    && !has_caught_up
            });
        if !is_behind || message.change != Change::Taken {
            return is_behind;
        }
        // Legs may be numbered apart, so Floor Taken is old only if it suits a turn that is over.
        let suits = |burst: &&mut Burst| {
            burst.numbering.ended.is_some()
                && burst.user.as_deref().is_none_or(|user| Some(user) == message.user)
        };
        let Some(burst) = self.bursts.iter_mut().rfind(suits) else { return false };
        burst.user = message.user.map(String::from);
        self.late_talker = Some((burst.user.clone(), leg, at));
        burst.emergency |= message.indicator.is_some_and(|i| i.has(Indicator::EMERGENCY));
        true
    }

    fn hear(&mut self, message: &Message<'_>, arrival: &Arrival) {
        let (leg, at) = (Leg::of(arrival), arrival.at);
        if self.hear_late(message, leg, at) {
            return;
        }
        self.late_talker = None;
        self.floor = message.sequence.map(|sequence| (sequence, leg, at));
        self.emergency = message.indicator.map_or(self.emergency, |i| i.has(Indicator::EMERGENCY));
        let is_named = |user: Option<&str>| message.change == Change::Idle || user == message.user;
        self.talkers.retain(|(user, _)| !is_named(Some(user)));
        if message.change != Change::Taken {
            let ended = self.bursts.iter_mut().filter(|burst| is_named(burst.user.as_deref()));
            return ended.for_each(|burst| burst.numbering.end(at, TRAIL, leg));
        }
        let ssrcs = message.granted_ssrcs.iter().copied().map(Some).chain(std::iter::repeat(None));
        let granted = message.granted_users.iter().copied().zip(ssrcs);
        let own = [message.audio_ssrc, message.video_ssrc].map(|ssrc| Some((message.user?, ssrc)));
        // A talker without an SSRC is known only for as long as it is the latest.
        self.talkers.retain(|(_, ssrc)| ssrc.is_some());
        let is_anonymous = message.ssrcs().next().is_none();
        let named = granted.chain(own.into_iter().flatten());
        let named = named.filter(|(_, ssrc)| ssrc.is_some() || is_anonymous);
        self.talkers.extend(named.map(|(user, ssrc)| (user.into(), ssrc)));
        self.talkers.drain(..self.talkers.len().saturating_sub(MAX_BURSTS));
        for burst in &mut self.bursts {
            let user = user_of(&self.talkers, burst.ssrc);
            let is_named = burst.user.is_some() && at >= burst.user_is_sure;
            let has_changed = is_named && user.is_some() && burst.user != user;
            let is_over = burst.numbering.ended.is_some()
                || burst.numbering.is_abandoned()
                || burst.user.is_none() && !burst.is_heard(at);
            if is_over || has_changed {
                burst.numbering.end(at, Duration::ZERO, leg);
            } else if user.is_some() {
                // Speech can overtake Floor Taken, and a late joiner hears only its repeat.
                (burst.user, burst.emergency) = (user, burst.emergency || self.emergency);
            }
        }
    }

    pub(super) fn held(&self) -> usize {
        self.bursts.iter().map(|burst| burst.held).sum()
    }

    /// With `is_short` of memory, nothing waits for repairs.
    pub(super) fn write(
        &mut self,
        now: Time,
        is_short: bool,
        settings: &Recording,
        store: &mut Store,
    ) {
        self.write_capture(store);
        for burst in &mut self.bursts {
            burst.write(if is_short { Time::NEVER } else { now }, &self.group, settings, store);
        }
        for burst in self.bursts.extract_if(.., |burst| burst.is_over(now)) {
            burst.finish(&self.group, store);
        }
    }

    fn write_capture(&mut self, store: &mut Store) {
        let (blocks, packets) =
            (std::mem::take(&mut self.blocks), std::mem::take(&mut self.packets));
        if packets == 0 {
            return;
        }
        let current = self.capture.take().filter(|file| store.can_continue(file));
        let is_new = current.is_none();
        let mut file = current
            .unwrap_or_else(|| store.name(self.since, &sanitize_file_name(&self.group), "pcapng"));
        let header = Writer::new(Vec::new(), Format::PcapNg).and_then(Writer::finish);
        if !header.is_ok_and(|header| store.append(&mut file, &header, &blocks)) {
            store.count_lost(packets);
        } else if is_new {
            let (group, start) = (&self.group, rfc3339(self.since));
            store.note(self.since, &Entry::Capture { group, start, file: &file.name });
        }
        self.capture = Some(file);
    }

    pub(super) fn is_over(&self, now: Time) -> bool {
        self.bursts.is_empty() && (self.call.strong_count() == 0 || now >= self.last_heard + IDLE)
    }
}

fn user_of(talkers: &[(String, Option<Ssrc>)], ssrc: Ssrc) -> Option<String> {
    talker_of(talkers, ssrc).cloned()
}

fn talker_of(talkers: &[(String, Option<Ssrc>)], ssrc: Ssrc) -> Option<&String> {
    talkers.iter().rfind(|(_, named)| named.is_none_or(|named| named == ssrc)).map(|(user, _)| user)
}
