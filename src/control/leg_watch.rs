//! Tells from a leg's counters what it has missed: which gaps are loss, and when it must be heard next.

use std::time::Duration;

use super::keys::MediaKeys;
use super::map_spacing::MapSpacing;
use super::muting::{Delivery, MuteCause, Muting};
use crate::model::Time;
use crate::signalling::{SILENCE, Sample, Tally};

/// How late a Map may be, beyond a quarter of the spacing.
const MAP_LATENESS: Duration = Duration::from_millis(500);
/// The spacing of Maps that is allowed for until one has been learnt.
const WIDEST_SPACING: Duration = Duration::from_secs(10);
/// More packets of speech than lie between two looks.
const LONGEST_SHORT_GAP: u64 = 50;
/// Longer than a server lets anyone talk (T2), so the Floor Idle was missed.
const LONGEST_BURST: Duration = Duration::from_secs(35);

/// Counts that wrap, of which only the growth matters.
#[derive(Clone, Copy, Default)]
pub(super) struct WatchedCounts {
    /// RTP packets of the whole conversation, and of its unicast leg.
    pub delivered: u16,
    pub unicast: u16,
    /// Floor control, whether or not it can be read.
    pub floor: u16,
    pub unknown_talker: u16,
    pub unopened: u16,
}

impl WatchedCounts {
    fn since(self, before: Self) -> Self {
        // A sum falls when one of its legs ends.
        let growth = |now: u16, then| now.wrapping_sub(then).cast_signed().max(0).cast_unsigned();
        Self {
            delivered: growth(self.delivered, before.delivered),
            unicast: growth(self.unicast, before.unicast),
            floor: growth(self.floor, before.floor),
            unknown_talker: growth(self.unknown_talker, before.unknown_talker),
            unopened: growth(self.unopened, before.unopened),
        }
    }
}

/// A leg and its conversation as they are now.
pub(super) struct Reading {
    pub rtp: u64,
    pub lost: u64,
    pub counts: WatchedCounts,
    pub last_packet: Option<Time>,
    /// `None` for a standing leg, which may be idle for ever.
    pub last_map: Option<Time>,
    pub has_other_legs: bool,
    /// Its Maps come on the bearer that has its media, and so show that this is received.
    pub is_mapped_on_own_bearer: bool,
    pub has_talker: bool,
    /// Its packets are MCData, of which each may be the last for a long time.
    pub is_sparse: bool,
    pub needs_key: bool,
}

/// What a look at a leg needs to know of the rest of the gateway.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub now: Time,
    pub keys: MediaKeys,
    /// Its bearer is bad, so the server may be sending elsewhere.
    pub is_bearer_bad: bool,
    /// That of other calls on the subchannel that maps it.
    pub usual_spacing: Option<Duration>,
}

#[derive(Default)]
pub(super) struct LegWatch {
    tally: Tally,
    counts: WatchedCounts,
    maps: MapSpacing,
    muting: Option<Box<Muting>>,
    /// Since when someone has been talking with no RTP on this leg; `START` if nobody has.
    starved_since: Time,
    /// The gap before the first packet after this time is no loss; `START` for none.
    excused: Time,
    /// The last look found RTP, and floor control.
    had_rtp: bool,
    had_floor: bool,
    /// RTP has come, and nothing has ended it.
    is_in_burst: bool,
    is_talker_new: bool,
    /// The end of the talker's burst may have gone another way.
    doubts_talker: bool,
}

impl LegWatch {
    /// Counts from here on.
    pub(super) fn begin(&mut self, reading: &Reading) {
        self.tally.advance(reading.rtp, reading.lost);
        self.counts = reading.counts;
        self.starved_since = Time::START;
        // The leg that named the talker may have lost the Floor Idle.
        self.doubts_talker = reading.has_other_legs;
    }

    /// A server need not pass on every packet between two bursts.
    pub(super) fn note_floor_change(&mut self, now: Time) {
        (self.excused, self.is_talker_new, self.doubts_talker) = (now, true, false);
        self.is_in_burst = false;
        self.had_floor = true;
    }

    pub(super) fn mute_cause(&self) -> Option<MuteCause> {
        self.muting.as_ref()?.cause
    }

    pub(super) fn is_undecided(&self, now: Time) -> bool {
        self.muting.as_ref().is_some_and(|muting| muting.is_undecided(now))
    }

    /// Whether RTP is expected and has not come. Only then does the state of its bearer matter.
    pub(super) fn is_paused_in_talk(&self, reading: &Reading) -> bool {
        let is_expected =
            self.had_rtp || reading.has_talker || reading.counts.delivered != self.counts.delivered;
        is_expected && !self.tally.has_received(reading.rtp)
    }

    pub(super) fn map_spacing(&self) -> Option<Duration> {
        self.maps.usual()
    }

    pub(super) fn look(&mut self, reading: &Reading, around: Circumstances) -> Sample {
        let now = around.now;
        let (received, lost) = self.tally.advance(reading.rtp, reading.lost);
        let news = reading.counts.since(std::mem::replace(&mut self.counts, reading.counts));
        let (has_rtp, has_floor) = (received > 0, news.floor > 0);
        let has_map = reading.last_map.is_some_and(|at| self.maps.note(at));

        let delivery = Delivery {
            is_delivered: has_rtp,
            unknown_talker: news.unknown_talker,
            unopened: news.unopened,
            is_talker_named: std::mem::take(&mut self.is_talker_new) && reading.has_talker,
            needs_key: reading.needs_key,
        };
        Muting::update(&mut self.muting, now, delivery, around.keys);
        // What the server has been asked to send by unicast is not missed here.
        let is_diverted = !has_rtp && (around.is_bearer_bad || self.mute_cause().is_some());
        // A server that sends both ways at once leaves copies, and then a gap is loss.
        let went_by_unicast =
            news.unicast > 0 && u64::from(news.unicast) + received <= u64::from(news.delivered);
        // Floor control that cannot be read still shows that a pause is between bursts.
        let is_between_bursts = has_floor && !(has_rtp && self.had_rtp);
        // No fade is so short, so it is the step to the next talker's numbers.
        let is_step = (has_floor || self.had_floor) && self.had_rtp && lost > LONGEST_SHORT_GAP;
        let is_excused = is_between_bursts || is_step || self.excused != Time::START;
        if is_diverted || went_by_unicast || is_between_bursts && !has_rtp {
            self.excused = now;
        } else if has_rtp && reading.last_packet > Some(self.excused) {
            self.excused = Time::START;
        }
        let lost = if is_excused || went_by_unicast { 0 } else { lost };

        self.doubts_talker = is_diverted || self.doubts_talker && !has_rtp;
        self.is_in_burst = match has_rtp {
            // The last packets of a burst may trail its Floor Idle.
            true => !has_floor && !self.had_floor && !reading.is_sparse,
            false => self.is_in_burst && !has_floor && !has_map && !is_diverted,
        };
        // Maps and floor control may come by another bearer than the media. While someone talks,
        // only media shows that this leg is received.
        let is_talking = reading.has_talker && !self.doubts_talker
            || reading.has_other_legs && news.delivered > 0;
        // A server may choose unicast for a burst. Once the call is silent, though, it has been asked to.
        let is_silent = self.starved_since != Time::START && now >= self.starved_since + SILENCE;
        let is_by_choice = went_by_unicast && reading.is_mapped_on_own_bearer && !is_silent;
        let is_talking = is_talking && !is_by_choice;
        self.follow_starvation(is_talking && !has_rtp && !is_diverted, reading, now);
        (self.had_rtp, self.had_floor) = (has_rtp, has_floor);

        let last_muted = self.muting.as_ref().map(|muting| muting.last_muted);
        let heard = reading
            .last_map
            .map(|at| reading.last_packet.max(last_muted).map_or(at, |other| other.max(at)));
        let Some(heard) = heard else { return Sample { received, lost, heard: None, due: None } };
        let (heard, due) = match self.starved_since {
            Time::START if is_talking || self.is_in_burst => (heard, heard + SILENCE),
            Time::START => (heard, self.next_map_due(heard, around.usual_spacing)),
            since => (heard.min(since), since + SILENCE),
        };
        Sample { received, lost, heard: Some(heard), due: Some(due) }
    }

    fn follow_starvation(&mut self, is_starved: bool, reading: &Reading, now: Time) {
        if !is_starved {
            self.starved_since = Time::START;
        } else if self.starved_since == Time::START {
            // It began with the last speech, or with a Floor Taken on this leg.
            let last = reading.last_packet.filter(|&at| self.had_rtp || now < at + SILENCE / 4);
            self.starved_since = last.unwrap_or(now);
        } else if now >= self.starved_since + LONGEST_BURST {
            self.doubts_talker = true;
        }
    }

    fn next_map_due(&self, heard: Time, usual: Option<Duration>) -> Time {
        let spacing = self.maps.usual().or(usual).unwrap_or(WIDEST_SPACING);
        heard + SILENCE.max(spacing * 5 / 4 + MAP_LATENESS)
    }
}
