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

use super::DedupResult;
use crate::model::{LONGEST_LAG, Time};
use crate::wire::app::{self, App};
use crate::wire::floor::{Change, Indicator, Message};

/// A little more than legs may be apart. A message that comes later than this is news.
const REMEMBERED_FOR: Duration = LONGEST_LAG.saturating_add(Duration::from_millis(500));
/// How much more than its speech a leg's floor control may lag, and how much less.
const MORE_LAG: Duration = Duration::from_millis(350);
const LESS_LAG: Duration = Duration::from_millis(100);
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
    Ordinary,
    /// The floor is taken for an emergency or an imminent peril.
    Urgent,
    /// Under a key that is not installed. Its meaning is then its octets, and its number the SRTCP index.
    Unreadable,
}

impl FloorSignature {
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
            let is_urgent = message.change == Change::Taken && urgency.contains(&true);
            last = Some((
                message.sequence,
                if is_urgent { FloorContent::Urgent } else { FloorContent::Ordinary },
            ));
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

/// What its speech shows of the leg that a floor message came on.
#[derive(Clone, Copy, Default)]
pub(in crate::forward) struct LegTiming {
    pub leg: u8,
    /// How far it is behind, if it has had speech in common with another.
    pub lag: Option<Duration>,
    /// When the latest speech came, if this leg brought it.
    pub led: Option<Time>,
}

#[derive(Clone, Copy)]
struct LoggedMessage {
    signature: FloorSignature,
    /// A hash of the datagram, which tells a copy that cannot be opened, or could not be then.
    octets: u32,
    /// The number of the message that its leg had before it.
    previous: Option<u16>,
    at: Time,
    leg: u8,
    /// One bit for each leg that has got this far.
    reached: u16,
}

impl LoggedMessage {
    /// Whether its leg lost the message with this number just before.
    fn skipped(&self, sequence: u16) -> bool {
        self.previous.zip(self.signature.sequence).is_some_and(|(previous, own)| {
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
        signature: FloorSignature,
        datagram: &[u8],
        timing: LegTiming,
        at: Time,
    ) -> Option<DedupResult> {
        let mut messages = self.0.take()?;
        let octets = FixedState::default().hash_one(datagram) as u32;
        let result = messages.admit(signature, octets, timing, at);
        self.0.store(Some(messages));
        Some(result)
    }
}

impl Messages {
    fn admit(
        &mut self,
        signature: FloorSignature,
        octets: u32,
        timing: LegTiming,
        at: Time,
    ) -> DedupResult {
        let LegTiming { leg, lag, .. } = timing;
        self.forwarded.retain(|message| at - message.at <= REMEMBERED_FOR);
        let same_octets = self.forwarded.iter().find(|message| message.octets == octets);
        let signature = same_octets.map_or(signature, |message| message.signature);
        let previous =
            std::mem::replace(&mut self.last_sequences[usize::from(leg & 15)], signature.sequence);
        let reached = self
            .forwarded
            .iter()
            .rposition(|message| message.reached >> leg & 1 != 0)
            .map_or(0, |index| index + 1);
        let has_skipped = previous
            .zip(signature.sequence)
            .is_some_and(|(previous, own)| own.wrapping_sub(previous) > 1);
        // What the leg has lost may have said the same, so the time must then fit closely.
        let slack = if has_skipped { LESS_LAG } else { MORE_LAG };
        if let Some(index) = find_original(&self.forwarded[reached..], signature, timing, slack, at) {
            self.forwarded[reached + index].reached |= 1 << leg;
            return DedupResult::OtherLegDuplicate;
        } else if self.is_outdated(reached, signature, lag, at) {
            return DedupResult::OtherLegDuplicate;
        }
        // Without a number, only the latest can be told to have come again.
        let oldest =
            if signature.sequence.is_some() { 0 } else { self.forwarded.len().saturating_sub(1) };
        let is_repeat = self.forwarded[oldest..]
            .iter()
            .any(|message| message.leg == leg && message.signature == signature);
        if self.forwarded.is_full() {
            self.forwarded.remove(0);
        }
        // Should it be old after all, the leg's next messages now go out too, and put the sink right.
        self.forwarded.push(LoggedMessage { signature, octets, previous, at, leg, reached: 1 << leg });
        if is_repeat { DedupResult::SameLegDuplicate } else { DedupResult::First }
    }

    /// Whether a leading leg lost the message, and has moved on since.
    fn is_outdated(
        &self,
        reached: usize,
        signature: FloorSignature,
        lag: Option<Duration>,
        at: Time,
    ) -> bool {
        let mut newer = self.forwarded[reached..].iter();
        let by_number = signature.sequence.is_some_and(|sequence| {
            let counts_apart =
                self.forwarded.iter().any(|message| message.signature.sequence == Some(sequence));
            !counts_apart && newer.clone().any(|message| message.skipped(sequence))
        });
        let by_time = lag.is_some_and(|lag| newer.any(|message| at - message.at + LESS_LAG < lag));
        match signature.content {
            FloorContent::Ordinary => by_number || by_time,
            FloorContent::Unreadable => by_number,
            FloorContent::Urgent => false,
        }
    }
}

/// Which of the messages that a leg has yet to reach this one is a copy of.
fn find_original(
    unreached: &[LoggedMessage],
    signature: FloorSignature,
    timing: LegTiming,
    slack: Duration,
    at: Time,
) -> Option<usize> {
    let says_the_same = |message: &LoggedMessage| message.signature.meaning == signature.meaning;
    unreached.iter().position(|message| message.signature == signature).or_else(|| match timing.lag {
        Some(lag) => unreached
            .iter()
            .position(|message| says_the_same(message) && at - message.at <= lag + slack),
        // It would tell the sink what that has just been told, with none of the leg's speech since.
        None => {
            let last = unreached.last().filter(|last| timing.led < Some(last.at + MORE_LAG));
            last.is_some_and(says_the_same).then(|| unreached.len() - 1)
        }
    })
}
