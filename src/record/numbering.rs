//! How well a packet fits one burst. Turns may share an SSRC and even their numbers, so each has a
//! tracker of its own, and a packet goes to the one that it fits best.

use std::collections::BTreeMap;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::packet::{Leg, Packet};
use crate::model::{Fingerprints, LATEST_REPAIR, Place, SequenceTracker, Sequencing, Time};
use crate::wire::amr::FRAME;

/// How long speech may trail the floor message that ends it, and how much one leg's delay varies.
pub(super) const TRAIL: Duration = Duration::from_millis(200);
/// A longer step of the timestamp is a new start: 8 s of AMR-WB, and 1.5 s of video.
const MAX_STEP: i64 = 135_000;
/// Redundancy takes the timestamp of speech no further back.
const MAX_STEP_BACK: i64 = 3200;
const MAX_LEGS: usize = 4;
/// As many as the tracker reaches back.
const MAX_TIMESTAMPS: usize = 256;

/// From the weakest claim on a packet to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// Its number is missing, but only redundancy would explain its timestamp.
    OutOfOrder,
    /// It would have been sent before the turn began.
    BeforeTurn,
    /// It is further on, but does not come when it is due.
    OutOfStep,
    /// It would be the tail, but its leg has ended the turn. Two bearers may look like one leg.
    AfterEnd,
    /// It is further on and comes by a new leg, which may be ahead or behind.
    NewLeg,
    /// It precedes the first that came.
    Head,
    /// It would be the tail, but after a gap, or of a turn that seemed complete.
    UnlikelyTail,
    /// It is further on, and comes by a new leg when it is due.
    NewLegInStep,
    /// It follows the last that came, and was sent before the turn ended.
    Tail,
    /// It precedes the first that came, and begins a talkspurt.
    MarkedHead,
    Gap,
    Repeat,
    InStep,
}

impl Fit {
    /// A message that is played again repeats an older burst and is in step with a newer one. A
    /// duplicate can do the reverse. So between these two the newer burst decides.
    pub(super) fn rank(self) -> Self {
        self.min(Self::Repeat)
    }
}

/// What has become of a sender's latest burst.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Open,
    Ended,
    /// It has ended, and the next talker has been named but not yet heard.
    Granted,
}

pub(super) struct Numbering {
    /// It reaches back 5 s of speech.
    tracker: SequenceTracker<4>,
    prints: Fingerprints,
    newest: Newest,
    /// Those of the latest speech, by position.
    timestamps: BTreeMap<i64, u32>,
    /// Those that have brought a packet, in that order.
    legs: ArrayVec<Leg, MAX_LEGS>,
    /// When floor control ended the turn before.
    opened: Time,
    /// When floor control ended this one.
    pub ended: Option<Time>,
    /// From then on it takes only repairs.
    closes: Time,
    /// The legs that have shown that the turn is over.
    ended_on: ArrayVec<Leg, MAX_LEGS>,
    /// Whether the first leg has brought a repair after it ended the turn, and so is two bearers.
    is_leg_shared: bool,
    /// When its sender began another numbering.
    succeeded: Option<Time>,
}

struct Newest {
    /// Counted from the first packet.
    position: i64,
    timestamp: u32,
    /// The ticks since the packet before.
    step: i64,
    is_speech: bool,
    leg: Leg,
    /// How far that leg is behind the quickest.
    lag: Duration,
}

impl Numbering {
    pub(super) fn new(first: &Packet<'_>, opened: Time) -> Self {
        let (tracker, prints) = (SequenceTracker::default(), Fingerprints::default());
        tracker.begin(&first.sample, &prints);
        let newest = Newest {
            position: 0,
            timestamp: first.sample.timestamp,
            step: 0,
            is_speech: first.is_speech,
            leg: first.leg,
            lag: Duration::ZERO,
        };
        Self {
            tracker,
            prints,
            newest,
            timestamps: first
                .is_speech
                .then_some((0, first.sample.timestamp))
                .into_iter()
                .collect(),
            legs: [first.leg].into_iter().collect(),
            opened,
            ended: None,
            closes: Time::NEVER,
            ended_on: ArrayVec::new(),
            is_leg_shared: false,
            succeeded: None,
        }
    }

    /// Floor control has ended the turn, and speech may go on for `trail`.
    pub(super) fn end(&mut self, at: Time, trail: Duration, leg: Leg) {
        self.ended.get_or_insert(at);
        self.closes = self.closes.min(at + trail);
        note(&mut self.ended_on, leg);
    }

    /// It stays open, since the other numbering may be no more than a stray packet.
    pub(super) fn note_successor(&mut self, at: Time) {
        self.succeeded.get_or_insert(at);
    }

    pub(super) fn has_successor(&self) -> bool {
        self.succeeded.is_some()
    }

    /// Whether its sender has gone over to another numbering.
    pub(super) fn is_abandoned(&self) -> bool {
        self.succeeded.is_some_and(|at| self.tracker.arrived() <= at + self.newest.lag)
    }

    pub(super) fn has_leg(&self, leg: Leg) -> bool {
        self.legs.contains(&leg)
    }

    pub(super) fn position(&self, place: Place) -> i64 {
        match place {
            Place::Ahead(ahead) => self.newest.position + i64::from(ahead),
            Place::Behind(behind) => self.newest.position - i64::from(behind),
        }
    }

    /// `is_same` compares the packet with the one at a position, if that is still at hand.
    pub(super) fn fit(
        &self,
        packet: &Packet<'_>,
        turn: Turn,
        is_same: impl FnOnce(i64) -> Option<bool>,
    ) -> Option<(Fit, Place)> {
        let place = self.tracker.place(&packet.sample)?;
        let fit = match place {
            Place::Ahead(ahead) => self.fit_ahead(packet, ahead, turn),
            Place::Behind(behind) if self.tracker.has_seen(behind) == Some(false) => {
                let fit = self.fit_missing(packet, behind, turn)?;
                self.check_order(packet, self.position(place), fit)
            }
            Place::Behind(behind) => {
                let by_print = || match self.prints.matches(&packet.sample, behind) {
                    Some(is_same) => is_same && !self.is_overdue(packet),
                    None => !packet.is_speech && !self.is_overdue(packet),
                };
                let is_same = is_same(self.position(place)).unwrap_or_else(by_print);
                // A recorded message is the same each time that it is played.
                let is_first = behind >= self.tracker.span() - 1;
                (is_same && !(is_first && self.is_played_again(packet, turn)))
                    .then_some(Fit::Repeat)
            }
        };
        Some((fit?, place))
    }

    fn fit_ahead(&self, packet: &Packet<'_>, ahead: u16, turn: Turn) -> Option<Fit> {
        let (sample, step) = (&packet.sample, self.step(packet));
        let is_speech = packet.is_speech && self.newest.is_speech;
        if step.abs() > MAX_STEP || is_speech && step < -MAX_STEP_BACK {
            return None;
        }
        let is_open = sample.at < self.closes && !(self.ended.is_some() && sample.marker);
        let is_due = u128::from(self.tracker.delay_change(sample).unsigned_abs())
            <= TRAIL.as_nanos()
            || ahead == 1 && self.succeeded.is_none();
        let is_new_leg = !self.has_leg(packet.leg);
        if is_open && is_due && !is_new_leg {
            return Some(Fit::InStep);
        }
        let is_seamless = ahead == 1 && step == self.newest.step && !sample.marker;
        let slack = if is_seamless { TRAIL } else { Duration::ZERO };
        let has_ended = self.has_ended_on(packet.leg);
        // The turn was ended on a leg that is ahead of the one which brings its speech.
        let is_lagging = is_seamless
            && packet.leg == self.newest.leg
            && !has_ended
            && self.ended.is_some_and(|ended| sample.at < ended + LATEST_REPAIR);
        let end = self.ended.or(self.succeeded);
        let begins_turn = match turn {
            Turn::Open => false,
            Turn::Ended => sample.marker,
            Turn::Granted => true,
        };
        let is_tail = end.is_some_and(|end| self.due(packet) <= end + slack)
            && !self.is_overdue(packet)
            && (!has_ended || (self.succeeded.is_some() || self.is_leg_shared) && !begins_turn);
        // Floor Idle may follow the last packet by a frame's time with nothing lost.
        let margin = if packet.leg == self.newest.leg { Duration::ZERO } else { FRAME };
        let is_awaited = end.is_some_and(|end| self.due(packet) + margin <= end);
        let as_tail = (is_tail || is_lagging).then_some(match ahead {
            _ if has_ended && packet.leg == self.newest.leg => Fit::AfterEnd,
            1 if is_awaited => Fit::Tail,
            _ => Fit::UnlikelyTail,
        });
        let as_open = is_open.then_some(match (is_new_leg, is_due) {
            (true, true) => Fit::NewLegInStep,
            (true, false) => Fit::NewLeg,
            (false, _) => Fit::OutOfStep,
        });
        as_tail.max(as_open)
    }

    fn fit_missing(&self, packet: &Packet<'_>, behind: u16, turn: Turn) -> Option<Fit> {
        if behind < self.tracker.span() {
            return (packet.leg != self.newest.leg || !self.is_overdue(packet)).then_some(Fit::Gap);
        }
        // With no new talker named, what leads up to the first packet exactly is a repair.
        let is_repair =
            self.ended.is_some() && turn != Turn::Granted && self.leads_up(packet, behind);
        if self.is_overdue(packet) || !is_repair && self.may_begin_anew(packet) {
            return None;
        }
        Some(match packet.sample.marker {
            _ if self.due(packet) + TRAIL < self.opened => Fit::BeforeTurn,
            true => Fit::MarkedHead,
            false => Fit::Head,
        })
    }

    /// Whether it is one frame before the first speech for each number between them.
    fn leads_up(&self, packet: &Packet<'_>, behind: u16) -> bool {
        self.timestamps.first_key_value().is_some_and(|(&first, &timestamp)| {
            let ticks = timestamp.wrapping_sub(packet.sample.timestamp).cast_signed();
            let frames = first - self.position(Place::Behind(behind));
            packet.sample.period.nanoseconds(ticks) == frames * FRAME.as_nanos() as i64
        })
    }

    /// A number that is missing here may be in use in another turn, which the timestamp shows.
    fn check_order(&self, packet: &Packet<'_>, position: i64, fit: Fit) -> Option<Fit> {
        let apart = |(&other, &timestamp): (&i64, &u32)| {
            (other - position, timestamp.wrapping_sub(packet.sample.timestamp).cast_signed())
        };
        let after = self.timestamps.range(position..).next().map(apart);
        let before = self.timestamps.range(..position).next_back().map(apart);
        let [early, late] = [
            before.map_or(0, |(_, ticks)| ticks.into()),
            after.map_or(0, |(_, ticks)| -i64::from(ticks)),
        ];
        if !packet.is_speech || early.max(late) <= 0 {
            return Some(fit);
        }
        let ((first, from), (last, to)) = before.zip(after)?;
        let has_stepped_back = packet.sample.period.nanoseconds(to.wrapping_sub(from))
            < (last - first) * FRAME.as_nanos() as i64;
        (has_stepped_back && early.max(late) <= MAX_STEP_BACK).then_some(Fit::OutOfOrder)
    }

    /// The same first packet is only a copy if a lagging leg brings it, or a later turn goes on.
    fn is_played_again(&self, packet: &Packet<'_>, turn: Turn) -> bool {
        let may_be_copy = packet.leg != self.legs[0] || self.ended.is_some() && turn == Turn::Open;
        self.may_begin_anew(packet) && (!may_be_copy || self.is_overdue(packet))
    }

    /// Whether a packet from the start of the numbering is more likely the start of the next.
    fn may_begin_anew(&self, packet: &Packet<'_>) -> bool {
        let is_stray = || {
            let sequencing = self.tracker.clone().track(&packet.sample, &self.prints.clone());
            matches!(sequencing, Sequencing::Stray { .. })
        };
        packet.sample.at >= self.closes && self.has_ended_on(packet.leg)
            || packet.leg == self.legs[0] && is_stray()
    }

    fn has_ended_on(&self, leg: Leg) -> bool {
        self.ended_on.iter().any(|&floor| self.keeps_step(floor, leg))
    }

    /// Whether the turn goes on, and has passed from one leg of floor control to the other.
    pub(super) fn has_moved(&self, from: Leg, to: Leg) -> bool {
        self.ended.is_none()
            && self.legs[0] != self.newest.leg
            && self.keeps_step(from, self.legs[0])
            && self.keeps_step(to, self.newest.leg)
    }

    /// Floor control that has a port of its own keeps step with the media at its address.
    fn keeps_step(&self, floor: Leg, media: Leg) -> bool {
        floor == media || !self.legs.contains(&floor) && floor.has_address_of(media)
    }

    fn step(&self, packet: &Packet<'_>) -> i64 {
        packet.sample.timestamp.wrapping_sub(self.newest.timestamp).cast_signed().into()
    }

    /// How long after the quickest leg would have brought it a packet has come.
    fn lateness(&self, packet: &Packet<'_>) -> Duration {
        let change = self.tracker.delay_change(&packet.sample);
        let lateness = change.saturating_add(self.newest.lag.as_nanos() as i64);
        Duration::from_nanos(lateness.try_into().unwrap_or(0))
    }

    fn due(&self, packet: &Packet<'_>) -> Time {
        Time::START + (packet.sample.at - Time::START).saturating_sub(self.lateness(packet))
    }

    /// Telephone events hide from the tracker that this is speech.
    fn is_overdue(&self, packet: &Packet<'_>) -> bool {
        self.tracker.is_overdue(&packet.sample)
            || packet.is_speech && self.lateness(packet) > LATEST_REPAIR
    }

    /// Takes a packet that is no repeat.
    pub(super) fn accept(&mut self, packet: &Packet<'_>, place: Place) {
        if packet.is_speech {
            self.timestamps.insert(self.position(place), packet.sample.timestamp);
            if self.timestamps.len() > MAX_TIMESTAMPS {
                self.timestamps.pop_first();
            }
        }
        if let Place::Ahead(_) = place {
            let is_same_leg = packet.leg == self.newest.leg;
            let lag = if is_same_leg { self.newest.lag } else { self.lateness(packet) };
            self.newest = Newest {
                position: self.position(place),
                timestamp: packet.sample.timestamp,
                step: self.step(packet),
                is_speech: packet.is_speech,
                leg: packet.leg,
                lag: lag.min(LATEST_REPAIR),
            };
        } else if packet.leg == self.legs[0] && self.has_ended_on(packet.leg) {
            self.is_leg_shared = true;
        }
        note(&mut self.legs, packet.leg);
        self.tracker.accept(&packet.sample, place, &self.prints);
    }
}

fn note(legs: &mut ArrayVec<Leg, MAX_LEGS>, leg: Leg) {
    if !legs.contains(&leg) && !legs.is_full() {
        legs.push(leg);
    }
}
