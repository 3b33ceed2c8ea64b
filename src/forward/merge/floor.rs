//! Merges floor control: each message goes out once, and a lagging leg's old one does not follow a newer.
//!
//! A server may number each leg's messages apart (TS 24.380 8.2.3.10), with counters that are close
//! or even the same. So a lower number does not make a message old. It is matched by what it says,
//! and dropped only on evidence.

use std::hash::{BuildHasher, Hash, Hasher};
use std::time::Duration;

use arrayvec::ArrayVec;
use crossbeam::atomic::AtomicCell;
use foldhash::quality::FixedState;

use super::{DedupResult, JITTER};
use crate::model::{LATEST_REPAIR, LONGEST_LAG, Time};
use crate::wire::app::{self, App};
use crate::wire::floor::{Change, Indicator, Message};

/// A message that comes later than this is news.
const REMEMBERED_FOR: Duration = LATEST_REPAIR;
/// How much a leg's lag may vary at most: a bearer may deliver only every 320 ms.
const WIDE_JITTER: Duration = Duration::from_millis(350);
/// A longer step of a leg's counter is not loss.
const MAX_LOST: u16 = 8;
/// What SRTCP adds: a tag, the index and the key ID.
const SRTCP_TRAILER: usize = 24;

/// What identifies a floor message on any leg.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::forward) struct FloorSignature {
    meaning: u32,
    sequence: Option<u16>,
    content: FloorContent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FloorContent {
    /// The floor is idle, or a talker has released it.
    Freed,
    Taken,
    /// The floor is taken for an emergency or an imminent peril.
    Urgent,
    /// Under a key that is not installed. Its meaning is then its octets, and its number the SRTCP index.
    Unreadable,
}

impl FloorSignature {
    pub(in crate::forward) fn is_numbered(self) -> bool {
        self.sequence.is_some()
    }

    pub(in crate::forward) fn takes_floor(self) -> bool {
        matches!(self.content, FloorContent::Taken | FloorContent::Urgent)
    }

    pub(in crate::forward) fn says_the_same_as(self, other: Self) -> bool {
        self.meaning == other.meaning
    }

    /// `None` for RTCP that tells of no change of the floor.
    pub(in crate::forward) fn of(rtcp: &[u8]) -> Option<Self> {
        let mut hasher = FixedState::default().build_hasher();
        let mut last = None;
        for message in app::pieces(rtcp).filter_map(|piece| Message::parse(&App::parse(piece)?)) {
            let urgency = [Indicator::EMERGENCY, Indicator::IMMINENT_PERIL]
                .map(|flag| message.indicator.is_some_and(|indicator| indicator.has(flag)));
            (message.change as u8, urgency).hash(&mut hasher);
            if message.change != Change::Idle {
                (message.user, &message.granted_users).hash(&mut hasher);
                message.ssrcs().for_each(|ssrc| hasher.write_u32(ssrc.0));
            }
            let content = match message.change {
                Change::Taken if urgency.contains(&true) => FloorContent::Urgent,
                Change::Taken => FloorContent::Taken,
                Change::Idle | Change::Released => FloorContent::Freed,
            };
            last = Some((message.sequence, content));
        }
        if let Some((sequence, content)) = last {
            return Some(Self { meaning: hasher.finish() as u32, sequence, content });
        }
        App::parse(rtcp)
            .filter(|_| app::stated_length(rtcp) == rtcp.len().checked_sub(SRTCP_TRAILER))?;
        let &[high, low, _, _, _, _] = rtcp.last_chunk()?;
        rtcp.hash(&mut hasher);
        Some(Self {
            meaning: hasher.finish() as u32,
            sequence: Some(u16::from_be_bytes([high, low])),
            content: FloorContent::Unreadable,
        })
    }
}

/// A floor message as it has come.
#[derive(Clone, Copy)]
pub(in crate::forward) struct HeardMessage {
    pub signature: FloorSignature,
    /// A hash of the datagram, which tells a copy that cannot be opened, or could not be then.
    octets: u32,
    pub leg: u8,
    pub at: Time,
}

impl HeardMessage {
    pub(in crate::forward) fn new(
        signature: FloorSignature,
        datagram: &[u8],
        leg: u8,
        at: Time,
    ) -> Self {
        Self { signature, octets: FixedState::default().hash_one(datagram) as u32, leg, at }
    }
}

/// What their speech shows of a conversation's legs.
#[derive(Default)]
pub(in crate::forward) struct LegTiming {
    /// How far each is behind, if it has had speech in common with another.
    pub lags: [Option<Duration>; 16],
    /// The leg that has brought the newest speech, and when.
    pub leader: Option<(u8, Time)>,
}

impl LegTiming {
    /// When the quickest leg would have brought it, if the lag of its own is known.
    fn due(&self, message: &HeardMessage) -> Option<Time> {
        let lag = self.lags[usize::from(message.leg & 15)]?;
        Some(Time(message.at.0.saturating_sub(lag.as_nanos() as u64)))
    }

    fn is_ahead_of(&self, leg: u8, other: u8) -> bool {
        let [own, theirs] = [leg, other].map(|leg| self.lags[usize::from(leg & 15)]);
        own.zip(theirs).is_some_and(|(own, theirs)| own + WIDE_JITTER < theirs)
    }

    fn has_led(&self, leg: u8, since: Time) -> bool {
        self.leader.is_some_and(|(leader, at)| leader == leg && at > since)
    }
}

/// What a floor message is to the conversation.
#[derive(Clone, Copy)]
pub(in crate::forward) struct FloorVerdict {
    pub result: DedupResult,
    /// It says something other than what the sink was last told.
    pub differs: bool,
}

#[derive(Clone, Copy)]
struct LoggedMessage {
    heard: HeardMessage,
    /// The number of the message that its leg had before it.
    previous: Option<u16>,
    /// One bit for each leg that has got this far.
    reached: u16,
}

impl LoggedMessage {
    /// Whether its leg lost the message with this number just before.
    fn skipped(&self, sequence: u16) -> bool {
        self.previous.zip(self.heard.signature.sequence).is_some_and(|(previous, own)| {
            let step = own.wrapping_sub(previous);
            step <= MAX_LOST && (1..step).contains(&sequence.wrapping_sub(previous))
        })
    }
}

#[derive(Default)]
struct Messages {
    /// Oldest first.
    forwarded: ArrayVec<LoggedMessage, 16>,
    last_sequences: [Option<u16>; 16],
    /// A copy has come under another number, so an equal number says nothing.
    counts_apart: bool,
}

/// The floor messages that a conversation has lately forwarded.
pub struct FloorLog(AtomicCell<Option<Box<Messages>>>);

impl Default for FloorLog {
    fn default() -> Self {
        Self(AtomicCell::new(Some(Box::default())))
    }
}

impl FloorLog {
    /// `None` if another worker is busy with this conversation's floor control at the same instant.
    pub(in crate::forward) fn admit(
        &self,
        heard: HeardMessage,
        timing: &LegTiming,
    ) -> Option<FloorVerdict> {
        let mut messages = self.0.take()?;
        let verdict = messages.admit(heard, timing);
        self.0.store(Some(messages));
        Some(verdict)
    }

    /// Whether a leg has yet to bring the latest message, and so may still be in the burst before it.
    pub(in crate::forward) fn has_leg_behind(&self, now: Time) -> bool {
        let Some(messages) = self.0.take() else { return true };
        let latest = messages.forwarded.last().filter(|it| now < it.heard.at + LONGEST_LAG);
        let mut legs = messages.last_sequences.iter().enumerate().filter(|(_, it)| it.is_some());
        let is_behind = latest.is_some_and(|it| legs.any(|(leg, _)| it.reached >> leg & 1 == 0));
        self.0.store(Some(messages));
        is_behind
    }

    /// A message that was taken for a copy goes out after all.
    pub(in crate::forward) fn note_forwarded(&self, heard: HeardMessage) {
        if let Some(mut messages) = self.0.take() {
            messages.push(heard, None);
            self.0.store(Some(messages));
        }
    }
}

impl Messages {
    fn admit(&mut self, mut heard: HeardMessage, timing: &LegTiming) -> FloorVerdict {
        self.forwarded.retain(|logged| heard.at - logged.heard.at <= REMEMBERED_FOR);
        if let Some(same) = self.forwarded.iter().find(|it| it.heard.octets == heard.octets) {
            heard.signature = same.heard.signature;
        }
        let HeardMessage { signature, leg, .. } = heard;
        let differs = self
            .forwarded
            .last()
            .is_none_or(|last| last.heard.signature.meaning != signature.meaning);
        let previous =
            std::mem::replace(&mut self.last_sequences[usize::from(leg & 15)], signature.sequence);
        self.undo_early_matches(&heard, timing);
        let reached = self
            .forwarded
            .iter()
            .rposition(|logged| logged.reached >> leg & 1 != 0)
            .map_or(0, |index| index + 1);
        let may_have_skipped = previous
            .zip(signature.sequence)
            .is_none_or(|(previous, own)| own.wrapping_sub(previous) > 1);
        if let Some(index) = self.find_original(reached, &heard, timing, may_have_skipped) {
            let original = &mut self.forwarded[reached + index];
            original.reached |= 1 << leg;
            self.counts_apart |=
                timing.due(&heard).is_some() && original.heard.signature != signature;
            return FloorVerdict { result: DedupResult::OtherLegDuplicate, differs };
        } else if self.is_outdated(reached, &heard, timing) {
            return FloorVerdict { result: DedupResult::OtherLegDuplicate, differs };
        }
        // Without a number, only the latest can be told to have come again.
        let oldest =
            if signature.sequence.is_some() { 0 } else { self.forwarded.len().saturating_sub(1) };
        let is_repeat = self.forwarded[oldest..]
            .iter()
            .any(|logged| logged.heard.leg == leg && logged.heard.signature == signature);
        // Should it be old after all, the leg's next messages now go out too, and put the sink right.
        self.push(heard, previous);
        let result = if is_repeat { DedupResult::SameLegDuplicate } else { DedupResult::First };
        FloorVerdict { result, differs }
    }

    /// Before a leg's lag was known, a message of its may have been matched with a later one that
    /// says the same.
    fn undo_early_matches(&mut self, heard: &HeardMessage, timing: &LegTiming) {
        let Some(due) = timing.due(heard) else { return };
        for logged in self.forwarded.iter_mut().filter(|logged| logged.heard.leg != heard.leg) {
            if timing.due(&logged.heard).is_some_and(|theirs| due + JITTER < theirs) {
                logged.reached &= !(1 << heard.leg);
            }
        }
    }

    fn push(&mut self, heard: HeardMessage, previous: Option<u16>) {
        if self.forwarded.is_full() {
            self.forwarded.remove(0);
        }
        self.forwarded.push(LoggedMessage { heard, previous, reached: 1 << heard.leg });
    }

    /// Whether a leading leg lost the message, and has moved on since.
    fn is_outdated(&self, reached: usize, heard: &HeardMessage, timing: &LegTiming) -> bool {
        let mut newer = self.forwarded[reached..].iter();
        let by_number = heard.signature.sequence.is_some_and(|sequence| {
            let counts_apart =
                self.forwarded.iter().any(|it| it.heard.signature.sequence == Some(sequence));
            !counts_apart && newer.clone().any(|logged| logged.skipped(sequence))
        });
        let is_behind = self
            .forwarded
            .last()
            .is_some_and(|last| !timing.has_led(heard.leg, last.heard.at + JITTER));
        let by_number = by_number && is_behind;
        let by_time = timing.due(heard).is_some_and(|due| {
            newer.any(|logged| due + JITTER < timing.due(&logged.heard).unwrap_or(logged.heard.at))
        });
        match heard.signature.content {
            FloorContent::Freed | FloorContent::Taken => by_number || by_time,
            FloorContent::Unreadable => by_number,
            FloorContent::Urgent => false,
        }
    }

    /// Which of the messages that a leg has yet to reach this one is a copy of.
    fn find_original(
        &self,
        reached: usize,
        heard: &HeardMessage,
        timing: &LegTiming,
        may_have_skipped: bool,
    ) -> Option<usize> {
        let unreached = &self.forwarded[reached..];
        let last = unreached.last()?.heard;
        let candidates = unreached.iter().map(|logged| logged.heard).enumerate();
        let mut alike =
            candidates.filter(|(_, it)| it.signature.meaning == heard.signature.meaning);
        let by_time = alike.clone().filter_map(|(index, other)| {
            let (own, theirs) = (timing.due(heard)?, timing.due(&other).unwrap_or(other.at));
            let apart = own.max(theirs) - own.min(theirs);
            // What the leg has lost may have said the same, so the time must then fit closely.
            let has_other_number = self.counts_apart || other.signature != heard.signature;
            let slack = if may_have_skipped && has_other_number { JITTER } else { WIDE_JITTER };
            (apart <= slack).then_some((has_other_number, index))
        });
        if let Some((_, index)) = by_time.min() {
            return Some(index);
        } else if timing.has_led(heard.leg, last.at + JITTER) {
            // The sink has had this leg's speech since, so the leg is not behind.
            return None;
        }
        let by_number = alike.clone().find(|(_, other)| {
            other.signature == heard.signature && !timing.is_ahead_of(heard.leg, other.leg)
        });
        // It would tell the sink what that has just been told, whichever of those alike it is.
        let is_redundant =
            timing.due(heard).is_none() && last.signature.meaning == heard.signature.meaning;
        // Another leg is in a later burst, and this one has had none of it, so it lags. If it does not,
        // its own speech will show that, and a Floor Taken is then sent after all.
        let is_behind = timing.due(heard).is_none()
            && heard.signature.content == FloorContent::Taken
            && last.signature.takes_floor()
            && timing
                .leader
                .is_some_and(|(leader, at)| leader != heard.leg && heard.at < at + JITTER);
        by_number
            .or_else(|| alike.next().filter(|_| is_redundant || is_behind))
            .map(|(index, _)| index)
    }
}
