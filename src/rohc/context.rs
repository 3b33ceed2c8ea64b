//! One flow of the RTP or UDP profile: its states, and its repair after loss (RFC 3095 5.3.2).
//!
//! A 3-bit CRC passes one wrong header in eight. Two more witnesses are heard: the time of arrival,
//! which says how many packets were missed, and the UDP checksum.

use std::time::Duration;

use super::Error;
use super::compressed::{self, Header, crc_of, is_uo0, is_uor2};
use super::fields::{Fields, Ip, Rtp};
use super::frame::Frame;
use super::list::{Draft, Tables};
use super::steady::Template;

/// Failures among the last eight packets that end Full Context, and then Static Context.
const FAILURES_IN_FULL: u32 = 3;
const FAILURES_IN_STATIC: u32 = 6;
/// Packets held back after a repair that only the CRC vouches for (RFC 3095 5.3.2.2.4).
const HELD_BACK: u8 = 2;
/// Valid UDP checksums in a row, after which an invalid one counts against a header.
const CHECKSUMS_FOR_TRUST: u8 = 2;
/// Wraps of the sequence bits that are tried blindly where the checksum can tell the right one.
const BLIND_WRAPS: u16 = 8;
/// Usual intervals without a packet, after which some may have been lost unnoticed.
const OVERDUE: u32 = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// Only an IR will do.
    #[default]
    NoContext,
    /// No dynamic chain has come yet.
    StaticChainOnly,
    /// The dynamic part is in doubt, and a 3-bit CRC cannot clear it.
    Static,
    Full,
}

#[derive(Default)]
pub struct Context {
    /// The last packet's.
    pub fields: Fields,
    /// What to try when `fields` fails: as a rule those of the packet before (RFC 3095 5.3.2.2.5).
    fallback: Fields,
    /// Made from `fields` when first needed.
    template: Option<Template>,
    pub tables: Tables,
    /// The first two octets after the last RTP header, which name its extension if it has one.
    pub extension_name: Option<[u8; 2]>,
    state: State,
    /// One bit a packet, the latest lowest.
    failures: u8,
    to_hold_back: u8,
    valid_checksums: u8,
    last_was_transient: bool,
    pub payload_length: usize,
    pub arrival: Duration,
    /// The usual time between packets while the flow is steady; zero if unknown.
    interval_micros: u32,
}

/// One reading of a packet, which is left in the output buffer.
struct Reading<'a> {
    fields: Fields,
    header: Header<'a>,
    passes_crc: bool,
    passes_checksum: bool,
    changes_tables: bool,
}

impl Reading<'_> {
    /// The checksum covers RTP's sequence number and timestamp, but not the UDP profile's number.
    fn is_proven(&self) -> bool {
        self.passes_checksum && self.fields.rtp.is_some()
    }
}

/// A packet, and the room to try readings of it without touching the context.
struct Trial<'a, 'b> {
    frame: &'b Frame<'a>,
    elapsed: Duration,
    tables: &'b Tables,
    scratch: &'b mut Tables,
    out: &'b mut Vec<u8>,
}

impl<'a> Trial<'a, '_> {
    #[inline(always)]
    fn read(&mut self, reference: &Fields) -> Result<Reading<'a>, Error> {
        let Frame { first, rest, .. } = *self.frame;
        let mut lists = Draft::new(self.tables, self.scratch);
        let mut fields = *reference;
        let mut header =
            compressed::decode(first, rest, reference, self.elapsed, &mut fields, &mut lists)?;
        let passes_crc = loop {
            let crc = fields.write(header.payload, lists.tables(), crc_of(first), self.out)?;
            match &mut fields.rtp {
                // The `rohc` library means an unstated padding bit to stay. Either CRC tells one
                // wrong bit for certain.
                Some(rtp) if crc != header.crc && header.padding_was_dropped => {
                    (rtp.padding, header.padding_was_dropped) = (true, false);
                }
                _ => break crc == header.crc,
            }
        };
        let passes_checksum = passes_crc && fields.checksum_holds(header.payload, self.out);
        Ok(Reading {
            fields,
            header,
            passes_crc,
            passes_checksum,
            changes_tables: lists.is_changed,
        })
    }
}

impl Context {
    pub fn takes_dynamic_chain(&self) -> bool {
        self.state != State::NoContext
    }

    /// Takes the fields of an IR without a dynamic chain.
    pub fn set_static(&mut self, fields: Fields) {
        if self.state == State::NoContext || !fields.is_same_flow(&self.fields) {
            (self.state, self.valid_checksums, self.interval_micros) =
                (State::StaticChainOnly, 0, 0);
        }
        (self.fields, self.template) = (fields, None);
    }

    /// Takes the fields of an IR or IR-DYN that gave `packet`.
    pub fn refresh(&mut self, fields: Fields, payload: &[u8], packet: &[u8], now: Duration) {
        if fields.is_same_flow(&self.fields) {
            self.note_pace(fields.follows(&self.fields), now.saturating_sub(self.arrival));
        } else {
            (self.valid_checksums, self.interval_micros) = (0, 0);
        }
        self.note_delivery(payload, fields.checksum_holds(payload, packet), now);
        (self.fields, self.fallback, self.template) = (fields, fields, None);
        (self.state, self.failures) = (State::Full, 0);
        (self.to_hold_back, self.last_was_transient) = (0, false);
    }

    /// Decompresses a UO-0, UO-1 or UOR-2 packet into `out`.
    #[inline]
    pub fn decompress(
        &mut self,
        frame: &Frame,
        now: Duration,
        scratch: &mut Tables,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        match self.state {
            State::Full => {}
            State::Static if is_uor2(frame.first) => {}
            State::Static if self.trusts_checksum() && self.fields.rtp.is_some() => {}
            _ => return Err(Error::NoContext),
        }
        let elapsed = now.saturating_sub(self.arrival);
        if self.take_short_cut(frame, elapsed, now, out).is_some() {
            return Ok(());
        }
        let mut trial = Trial { frame, elapsed, tables: &self.tables, scratch, out };
        let mut reading = trial.read(&self.fields)?;

        let mut is_repair = false;
        if !(reading.passes_checksum || reading.passes_crc && self.crc_suffices(elapsed)) {
            match self.reconsider(&mut trial, &reading) {
                Ok(verdict) => (reading, is_repair) = verdict,
                Err(error) => {
                    self.note_failure();
                    return Err(error);
                }
            }
        }

        if reading.changes_tables {
            self.tables.clone_from(scratch);
        }
        self.accept(&reading, is_repair, elapsed, now)
    }

    /// Delivers a UO-0 that leaves no doubt. Otherwise it changes no field.
    #[inline]
    fn take_short_cut(
        &mut self,
        frame: &Frame,
        elapsed: Duration,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        if !is_uo0(frame.first) || self.state != State::Full || self.to_hold_back > 0 {
            return None;
        }
        if self.template.is_none() {
            self.template = Template::of(&self.fields, &self.tables, out);
        }
        let step = self.template.as_ref()?.restore(&self.fields, frame.first, frame.rest, out)?;
        if !step.passes_checksum && !self.crc_suffices(elapsed) {
            return None;
        }
        self.fallback = self.fields;
        step.apply(&mut self.fields);
        self.note_pace(self.fields.follows(&self.fallback), elapsed);
        self.note_delivery(step.payload, step.passes_checksum, now);
        (self.failures, self.last_was_transient) = (self.failures << 1, false);
        Some(())
    }

    /// The frame without those of its last `zeros` octets that are the link's padding.
    #[cold]
    pub fn unpadded<'a>(
        &self,
        frame: Frame<'a>,
        zeros: usize,
        now: Duration,
        scratch: &mut Tables,
        out: &mut Vec<u8>,
    ) -> Frame<'a> {
        let without = |cut: usize| {
            let mut shorter = frame;
            shorter.rest.0 = &frame.rest.0[..frame.rest.0.len() - cut];
            shorter
        };
        let (elapsed, tables) = (now.saturating_sub(self.arrival), &self.tables);
        let mut read = |cut| {
            Trial { frame: &without(cut), elapsed, tables, scratch, out }.read(&self.fields).ok()
        };
        let Some(longest) = read(0).map(|whole| whole.header.payload.len()) else { return frame };
        let most = zeros.min(longest);
        let usual = longest.checked_sub(self.payload_length).filter(|&cut| cut <= most);
        // The first of those that the most witnesses are for.
        let cuts = usual.into_iter().chain((0..=most).rev());
        let doubt =
            |&cut: &usize| read(cut).map_or((true, true), |r| (!r.passes_checksum, !r.passes_crc));
        without(cuts.min_by_key(doubt).unwrap_or(0))
    }

    /// Looks for a better reading than the `plain` one, and says whether the result is a repair.
    #[cold]
    fn reconsider<'a>(
        &self,
        trial: &mut Trial<'a, '_>,
        plain: &Reading<'a>,
    ) -> Result<(Reading<'a>, bool), Error> {
        let is_rtp = self.fields.rtp.is_some();
        let is_weak = !is_uor2(trial.frame.first);
        let is_overdue = self.is_overdue(trial.elapsed);
        let just_failed = self.failures & 1 != 0 || self.to_hold_back > 0;
        let step = plain.fields.sequence.wrapping_sub(self.fields.sequence).cast_signed();
        let shows_loss = step != 1 || just_failed;
        let span = 1 << plain.header.sequence_bits;
        let by_clock = self.missed_by_clock(trial.elapsed, step, span);

        let mut read = |reference: Fields| trial.read(&reference).ok().filter(|r| r.passes_crc);
        let wrapped = by_clock.map(|(missed, _)| self.fields.advanced(missed));
        let references = wrapped.into_iter().chain([self.fallback]);

        let repair = if self.trusts_checksum() {
            let wraps = 1..=if is_rtp { BLIND_WRAPS } else { 0 };
            let blind = wraps.map(|wraps| self.fields.advanced(wraps.wrapping_mul(span)));
            references.chain(blind).filter_map(&mut read).find(|reading| reading.passes_checksum)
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
            None if self.trusts_checksum() && (shows_loss || is_overdue) => Err(Error::Checksum),
            None => {
                Ok((trial.read(&self.fields)?, is_weak && is_overdue && self.failures & 1 != 0))
            }
        }
    }

    /// The packets, in whole wraps of `span`, that the time of arrival says were missed beyond
    /// `step` (RFC 3095 5.3.2.2.4), and whether the time fits that closely.
    fn missed_by_clock(&self, elapsed: Duration, step: i16, span: u16) -> Option<(u16, bool)> {
        let intervals = elapsed.as_micros().checked_div(self.interval_micros.into())?;
        let beyond = i32::from(i16::try_from(intervals).ok()?) - i32::from(step);
        let span = i32::from(span);
        let missed = (beyond + span / 2) / span * span;
        let is_close = (beyond - missed).abs() <= 2 + missed / 16;
        u16::try_from(missed).ok().filter(|&missed| missed > 0).map(|missed| (missed, is_close))
    }

    #[inline]
    fn accept(
        &mut self,
        reading: &Reading,
        is_repair: bool,
        elapsed: Duration,
        now: Duration,
    ) -> Result<(), Error> {
        self.template = None;
        self.note_pace(reading.fields.follows(&self.fields), elapsed);
        self.note_delivery(reading.header.payload, reading.passes_checksum, now);
        // An unconfirmed repair keeps the way back to the last fields that were delivered.
        if self.to_hold_back == 0 {
            self.fallback = self.fields;
        }
        if reading.header.is_transient {
            self.accept_transient(reading.fields);
        } else {
            (self.fields, self.last_was_transient) = (reading.fields, false);
        }
        self.failures = if self.state == State::Full { self.failures << 1 } else { 0 };
        self.state = State::Full;

        if reading.is_proven() {
            self.to_hold_back = 0;
        } else if is_repair {
            self.to_hold_back = HELD_BACK;
        } else {
            self.to_hold_back = self.to_hold_back.saturating_sub(1);
        }
        if self.to_hold_back > 0 { Err(Error::Unconfirmed) } else { Ok(()) }
    }

    /// By RFC 4815 6.2 a UO-1-ID updates only the sequence number, timestamp and IDs. The `rohc`
    /// library sends lasting changes that way all the same, several times over. So a change is
    /// taken to last once it is repeated, and the other view is kept as the fallback.
    #[cold]
    fn accept_transient(&mut self, all: Fields) {
        let old = &self.fields;
        let with_id = |old: Ip, new: Ip| Ip { id: new.id, ..old };
        let few = Fields {
            outer: old.outer.zip(all.outer).map(|(old, new)| with_id(old, new)),
            inner: with_id(old.inner, all.inner),
            rtp: old.rtp.zip(all.rtp).map(|(old, new)| Rtp {
                timestamp: new.timestamp,
                marker: new.marker,
                ..old
            }),
            ..all
        };
        (self.fields, self.fallback) = match self.last_was_transient {
            _ if few == all => (all, self.fallback),
            true => (all, few),
            false => (few, all),
        };
        self.last_was_transient = few != all;
    }

    #[inline]
    fn note_pace(&mut self, is_next: bool, elapsed: Duration) {
        if is_next {
            let sample = u32::try_from(elapsed.as_micros()).unwrap_or(u32::MAX);
            self.interval_micros = match self.interval_micros {
                0 => sample,
                // One stall must not pass for the usual pace.
                usual => usual - usual / 8 + sample.min(usual.saturating_mul(OVERDUE)) / 8,
            };
        }
    }

    #[inline]
    fn note_delivery(&mut self, payload: &[u8], passes_checksum: bool, now: Duration) {
        self.valid_checksums =
            if passes_checksum { self.valid_checksums.saturating_add(1) } else { 0 };
        self.extension_name = payload.first_chunk().copied();
        (self.payload_length, self.arrival) = (payload.len(), now);
    }

    fn note_failure(&mut self) {
        self.failures = self.failures << 1 | 1;
        match (self.state, self.failures.count_ones()) {
            (State::Full, FAILURES_IN_FULL..) => (self.state, self.failures) = (State::Static, 1),
            // While the checksum can prove a header right, there is no harm in trying on.
            (State::Static, FAILURES_IN_STATIC..) if !self.trusts_checksum() => {
                self.state = State::NoContext;
            }
            _ => {}
        }
    }

    #[inline]
    fn trusts_checksum(&self) -> bool {
        self.valid_checksums >= CHECKSUMS_FOR_TRUST
    }

    #[inline]
    fn crc_suffices(&self, elapsed: Duration) -> bool {
        !self.trusts_checksum() && !self.is_overdue(elapsed)
    }

    #[inline]
    fn is_overdue(&self, elapsed: Duration) -> bool {
        elapsed.as_micros() > u128::from(self.interval_micros) * u128::from(OVERDUE)
    }
}
