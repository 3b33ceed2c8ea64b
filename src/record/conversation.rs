//! One conversation's capture, and who its talk bursts belong to.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Recording;
use super::burst::Burst;
use super::index::Entry;
use super::names::{rfc3339, sanitize_file_name};
use super::store::{Store, Stored};
use crate::capture::{Format, Writer};
use crate::forward::SharedConversation;
use crate::model::{Arrival, Flow, Time};
use crate::wire::app::{self, App};
use crate::wire::floor::{Change, Indicator, MAX_TALKERS, Message};
use crate::wire::rtp::{self, Header, Kind};
use crate::wire::{GroupId, Ssrc, ip};

/// After this silence the next packet starts a new capture.
const IDLE: Duration = Duration::from_secs(60);
/// How long speech may trail the floor message that ends it.
const TRAIL: Duration = Duration::from_millis(200);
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
                if let Some(burst) = self.burst_for(call, flow, &header, arrival.at, date) {
                    burst.add(&header, payload(packet).unwrap_or_default(), arrival.at, date);
                }
            }
            (Flow::Floor, _) => {
                let apps = app::pieces(packet).filter_map(App::parse);
                apps.filter_map(|app| Message::parse(&app)).for_each(|m| self.hear(&m, arrival.at));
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

    fn burst_for(
        &mut self,
        call: &SharedConversation,
        flow: Flow,
        header: &Header,
        at: Time,
        date: Duration,
    ) -> Option<&mut Burst> {
        let is_senders = |burst: &Burst| burst.flow == flow && burst.first.ssrc == header.ssrc;
        if let Some(own) = self.bursts.iter().position(|b| is_senders(b) && b.takes(header, at)) {
            return self.bursts.get_mut(own);
        } else if self.bursts.len() == MAX_BURSTS {
            return None;
        }
        self.bursts.iter_mut().filter(|b| is_senders(b)).for_each(|b| b.closes = Time::START);
        let mut announced = call.speech.load().into_iter().flatten();
        let announced = announced.find(|&(payload_type, _)| payload_type == header.payload_type);
        let mut burst = Burst::new(flow, *header, announced.map(|(_, format)| format), at, date);
        (burst.user, burst.emergency) = (user_of(&self.talkers, header.ssrc), self.emergency);
        self.bursts.push(burst);
        self.bursts.last_mut()
    }

    fn hear(&mut self, message: &Message<'_>, at: Time) {
        self.emergency = message.indicator.map_or(self.emergency, |i| i.has(Indicator::EMERGENCY));
        let is_named = |user: Option<&str>| message.change == Change::Idle || user == message.user;
        self.talkers.retain(|(user, _)| !is_named(Some(user)));
        if message.change != Change::Taken {
            let ended = self.bursts.iter_mut().filter(|burst| is_named(burst.user.as_deref()));
            return ended.for_each(|burst| burst.closes = burst.closes.min(at + TRAIL));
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
            let user = user_of(&self.talkers, burst.first.ssrc);
            let has_changed = burst.user.is_some() && user.is_some() && burst.user != user;
            if burst.closes != Time::NEVER || has_changed {
                burst.closes = burst.closes.min(at);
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
    talkers
        .iter()
        .rfind(|(_, named)| named.is_none_or(|named| named == ssrc))
        .map(|(user, _)| user.clone())
}

fn payload(packet: &[u8]) -> Option<&[u8]> {
    let padding = if packet.first()? & 0x20 == 0 { 0 } else { usize::from(*packet.last()?) };
    packet.get(rtp::header_length(packet)?..packet.len().checked_sub(padding)?)
}
