//! Which reading of a packet to believe, and the repair of a context after loss (RFC 3095 5.3.2.2).
//!
//! A 3-bit CRC passes one wrong header in eight. Two more witnesses are heard: the time of arrival,
//! which says how many packets were missed, and the UDP checksum.

use std::time::Duration;

use super::Context;
use super::trial::{Reading, Trial};
use crate::rohc::fields::{Fields, Rtp};
use crate::rohc::{Error, Version};

/// Wraps of the sequence bits that are tried blindly where the checksum can tell the right one.
const BLIND_WRAPS: i32 = 8;
/// The most packet times, of loss and of silence together, across which a timestamp is searched for.
const MAX_SEARCHED_FADE: u32 = 256;

pub struct Refusal {
    pub error: Error,
    /// Whether it counts against the context.
    pub shows_damage: bool,
}

impl Context {
    /// The reading to believe, and whether it is a repair.
    #[inline]
    pub(super) fn judge<'a>(
        &self,
        trial: &mut Trial<'a, '_>,
    ) -> Result<(Reading<'a>, bool), Refusal> {
        if self.has_rival
            && let Some(reading) = self.read_as_next_after_late(trial)
        {
            return Ok((reading, false));
        }
        let plain = match trial.read(&self.fields) {
            Ok(plain) => plain,
            Err(error) => {
                let refusal = Refusal { error, shows_damage: error == Error::Crc };
                return self.read_as_rival(trial).map(|rival| (rival, false)).ok_or(refusal);
            }
        };
        let is_in_order = self.fields.version == Version::One
            || (0..plain.span() / 2).contains(&plain.fields.step_from(&self.fields));
        if plain.passes_checksum
            || plain.passes_crc && is_in_order && self.crc_suffices(trial.elapsed)
        {
            return Ok((plain, false));
        }

        let gap = self.step_into_gap(&plain, trial.elapsed);
        let other = match gap {
            Some(step) => self.read_late(trial, step),
            None if plain.passes_crc && !self.trusts_checksum() => None,
            None => self.read_as_rival(trial),
        };
        let verdict = match other {
            Some(reading) => Ok((reading, false)),
            // A repair by the CRC alone would stake the context on a packet that is merely late.
            None if gap.is_some() && !plain.passes_crc && !self.trusts_checksum() => {
                Err(Error::Crc)
            }
            None => self.reconsider(trial, &plain),
        };
        verdict.map_err(|error| Refusal { error, shows_damage: gap.is_none() })
    }

    /// A packet that follows the last late one, and not the reference, is read by that one.
    #[cold]
    fn read_as_next_after_late<'a>(&self, trial: &mut Trial<'a, '_>) -> Option<Reading<'a>> {
        let is_late =
            self.fields.version == Version::Two && self.fallback.step_from(&self.fields) < 0;
        if !is_late || trial.read(&self.fields).ok()?.fields.step_from(&self.fields) == 1 {
            return None;
        }
        self.read_as_rival(trial).filter(|reading| reading.fields.step_from(&self.fallback) == 1)
    }

    #[cold]
    fn read_as_rival<'a>(&self, trial: &mut Trial<'a, '_>) -> Option<Reading<'a>> {
        if !self.has_rival || self.interval_micros > 0 && self.is_overdue(trial.elapsed) {
            return None;
        }
        let reading = trial.read_after(&self.fallback, 0);
        reading.filter(|reading| reading.passes_checksum || !self.trusts_checksum())
    }

    /// Looks for a better reading than the `plain` one, and says whether the result is a repair.
    #[cold]
    fn reconsider<'a>(
        &self,
        trial: &mut Trial<'a, '_>,
        plain: &Reading<'a>,
    ) -> Result<(Reading<'a>, bool), Error> {
        let is_rtp = self.fields.rtp.is_some();
        let is_weak = !plain.header.has_crc7;
        let is_overdue = self.is_overdue(trial.elapsed);
        // A co_repair can turn the checksum off.
        let trusts_checksum = self.trusts_checksum() && plain.fields.has_checksum;
        let just_failed = self.failures & 1 != 0 || self.to_hold_back > 0;
        let (step, span) = (plain.fields.step_from(&self.fields), plain.span());
        let shows_loss = step != 1 || just_failed;
        let by_clock = self.missed_by_clock(trial.elapsed, step, span);

        let mut read = |(reference, steps)| trial.read_after(reference, steps);
        let wrapped = by_clock.map(|(missed, _)| (&self.fields, missed));
        let references = wrapped.into_iter().chain([(&self.fallback, 0)]);

        let repair = if trusts_checksum {
            let late = (self.fields.version == Version::Two).then_some(-1);
            let wraps = (1..=BLIND_WRAPS).chain(late).filter(|_| is_rtp);
            let blind = wraps.map(|wraps| (&self.fields, wraps * span));
            let mut readings = references.chain(blind).filter_map(&mut read);
            let proven = readings.find(|reading| reading.passes_checksum);
            proven.or_else(|| self.read_after_pause(trial, step, span))
        } else if !plain.passes_crc {
            references.into_iter().find_map(&mut read)
        } else {
            // Without timestamp bits the sender has not paused, so the clock is the better guide.
            // It must not upset a flow that shows no loss at all, and was merely delayed.
            let is_steady = is_rtp && is_weak && !plain.header.has_timestamp;
            let is_close = by_clock.is_some_and(|(_, is_close)| is_close);
            wrapped.filter(|_| is_steady && shows_loss && is_close).and_then(&mut read)
        };
        match repair {
            Some(reading) => Ok((reading, true)),
            None if !plain.passes_crc => Err(Error::Crc),
            // With no sign of loss, it is the sender's checksum or the payload that is wrong.
            None if trusts_checksum && (shows_loss || is_overdue) => Err(Error::Checksum),
            None => {
                Ok((trial.read(&self.fields)?, is_weak && is_overdue && self.failures & 1 != 0))
            }
        }
    }

    /// If the talker paused during a fade, the clock says roughly where the timestamp is, but not
    /// how many packets were sent. The checksum picks the pair.
    fn read_after_pause<'a>(
        &self,
        trial: &mut Trial<'a, '_>,
        step: i32,
        span: i32,
    ) -> Option<Reading<'a>> {
        let rtp = self.fields.rtp.filter(|rtp| rtp.time_stride == 0)?;
        let intervals = self.intervals_in(trial.elapsed)?;
        let slack = 2 + intervals / 32;
        // A sum cannot tell one stride less of timestamp from that many more packets.
        if (intervals + slack).cast_unsigned() >= rtp.stride.min(MAX_SEARCHED_FADE) {
            return None;
        }
        let pairs = (intervals - slack..=intervals + slack).flat_map(|total| {
            let missed = (0..total - step).step_by(span as usize);
            missed.map(move |missed| (missed, total - step - missed))
        });
        let mut readings = pairs.filter_map(|(missed, pause)| {
            let rtp = Some(Rtp { timestamp: rtp.timestamp_after(pause), ..rtp });
            trial.read_after(&Fields { rtp, ..self.fields }, missed)
        });
        readings.find(|reading| reading.passes_checksum)
    }

    fn intervals_in(&self, elapsed: Duration) -> Option<i32> {
        let intervals = elapsed.as_micros().checked_div(self.interval_micros.into())?;
        i16::try_from(intervals).ok().map(i32::from)
    }

    /// The packets, in whole wraps of `span`, that the time of arrival says were missed beyond
    /// `step` (RFC 3095 5.3.2.2.4), and whether the time fits that closely.
    fn missed_by_clock(&self, elapsed: Duration, step: i32, span: i32) -> Option<(i32, bool)> {
        let beyond = self.intervals_in(elapsed)? - step;
        let missed = (beyond + span / 2) / span * span;
        (missed > 0).then(|| (missed, (beyond - missed).abs() <= 2 + missed / 16))
    }
}
