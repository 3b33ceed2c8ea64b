//! Merges floor control, so that a lagging leg's old message never follows a newer one.
//!
//! Legs may number their messages alike or, as unicast and multicast can, apart. Numbers that are
//! close are compared. Otherwise a message is matched by what it says.

use std::hash::BuildHasher;
use std::time::Duration;

use arrayvec::ArrayVec;
use crossbeam::atomic::AtomicCell;
use foldhash::quality::FixedState;

use super::DedupResult;
use crate::model::LONGEST_LAG;
use crate::model::Time;
use crate::wire::app::{self, App};
use crate::wire::floor::{Change, Message};

/// A little more than legs may be apart. A message that comes later than this is news.
const REMEMBERED_FOR: Duration = LONGEST_LAG.saturating_add(Duration::from_millis(500));
/// Numbers further apart than this are of different counters.
const SAME_COUNTER: u16 = 32;
/// What SRTCP adds: a tag, the index and the key ID.
const SRTCP_TRAILER: usize = 24;

/// What identifies a floor message on any leg.
#[derive(Clone, Copy)]
pub(in crate::forward) struct Signature {
    meaning: u32,
    sequence: Option<u16>,
}

impl Signature {
    /// That of the last floor message in some RTCP. Of SRTCP only the type and index can be read.
    pub(in crate::forward) fn of(rtcp: &[u8]) -> Option<Self> {
        let hasher = FixedState::default();
        if let Some(message) =
            app::pieces(rtcp).filter_map(|piece| Message::parse(&App::parse(piece)?)).last()
        {
            let talker =
                (message.change != Change::Idle).then_some((message.user, message.audio_ssrc));
            return Some(Self {
                meaning: hasher.hash_one((message.change as u8, talker)) as u32,
                sequence: message.sequence,
            });
        }
        let app = App::parse(rtcp)
            .filter(|_| app::stated_length(rtcp) == rtcp.len().checked_sub(SRTCP_TRAILER))?;
        let &[high, low, _, _, _, _] = rtcp.last_chunk()?;
        Some(Self {
            meaning: (app.subtype & 15).into(),
            sequence: Some(u16::from_be_bytes([high, low])),
        })
    }
}

#[derive(Clone, Copy)]
struct LoggedMessage {
    signature: Signature,
    at: Time,
    leg: u8,
    /// One bit for each leg that has got this far.
    reached: u16,
}

/// The floor messages that a conversation has lately forwarded, oldest first.
pub struct FloorLog(AtomicCell<Option<Box<ArrayVec<LoggedMessage, 8>>>>);

impl Default for FloorLog {
    fn default() -> Self {
        Self(AtomicCell::new(Some(Box::default())))
    }
}

impl FloorLog {
    /// `lags` says that the leg's media is behind another's. `None` if another worker is busy with
    /// this conversation's floor control at the same instant.
    pub(in crate::forward) fn admit(
        &self,
        signature: Signature,
        leg: u8,
        lags: bool,
        at: Time,
    ) -> Option<DedupResult> {
        let mut log = self.0.take()?;
        log.retain(|entry| at - entry.at <= REMEMBERED_FOR);
        let (result, reached) = judge(&log, signature, leg, lags);
        log[..reached].iter_mut().for_each(|entry| entry.reached |= 1 << leg);
        if result == DedupResult::First {
            if log.is_full() {
                log.remove(0);
            }
            log.push(LoggedMessage { signature, at, leg, reached: 1 << leg });
        }
        self.0.store(Some(log));
        Some(result)
    }
}

/// What a message is, and how many of the log's entries its leg has now passed.
fn judge(log: &[LoggedMessage], signature: Signature, leg: u8, lags: bool) -> (DedupResult, usize) {
    let Some(newest) = log.last() else { return (DedupResult::First, 0) };
    let ahead = signature
        .sequence
        .zip(newest.signature.sequence)
        .map(|(own, newest)| own.wrapping_sub(newest) as i16);
    let says_the_same = |entry: &LoggedMessage| entry.signature.meaning == signature.meaning;
    let is_unreached = |entry: &LoggedMessage| entry.reached >> leg & 1 == 0;
    match ahead.filter(|ahead| ahead.unsigned_abs() <= SAME_COUNTER) {
        Some(1..) => (DedupResult::First, log.len()),
        Some(0) if !says_the_same(newest) => (DedupResult::First, log.len()),
        Some(0) => (
            if newest.leg == leg {
                DedupResult::SameLegDuplicate
            } else {
                DedupResult::OtherLegDuplicate
            },
            log.len(),
        ),
        // A leg's own disorder is passed on, unless another leg has delivered the message.
        Some(_) if newest.leg == leg => {
            let is_copy = |entry: &LoggedMessage| {
                entry.leg != leg && entry.signature.sequence == signature.sequence
            };
            (
                if log.iter().any(is_copy) {
                    DedupResult::OtherLegDuplicate
                } else {
                    DedupResult::SameLegDuplicate
                },
                0,
            )
        }
        Some(_) => (DedupResult::OtherLegDuplicate, 0),
        None => match log.iter().position(|entry| is_unreached(entry) && says_the_same(entry)) {
            Some(index) => (DedupResult::OtherLegDuplicate, index + 1),
            // The leading leg lost it, and has moved on since.
            None if lags && is_unreached(newest) => (DedupResult::OtherLegDuplicate, 0),
            None => (DedupResult::First, log.len()),
        },
    }
}
