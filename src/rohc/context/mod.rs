//! One flow of the RTP or UDP profile: its states, and what it takes from each packet
//! (RFC 3095 5.3.2, RFC 5225 5.2).

mod order;
mod repair;
mod trial;

use std::time::Duration;

use self::order::Order;
use self::trial::{Reading, Trial};
use super::fields::{Fields, Ip, Rtp};
use super::frame::Frame;
use super::header::{has_crc7, is_type_0};
use super::ir::Chains;
use super::list::Tables;
use super::steady::Template;
use super::{Error, Version};

/// Failures among the last eight packets that end Full Context, and then Static Context.
const FAILURES_IN_FULL: u32 = 3;
const FAILURES_IN_STATIC: u32 = 6;
/// Packets held back after a repair that only the CRC vouches for (RFC 3095 5.3.2.2.4).
const HELD_BACK: u8 = 2;
/// Valid UDP checksums in a row, after which an invalid one counts against a header.
const CHECKSUMS_FOR_TRUST: u8 = 2;
/// Usual intervals without a packet, after which some may have been lost unnoticed.
const OVERDUE: u32 = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// Only an IR will do.
    #[default]
    NoContext,
    /// No dynamic chain has come yet.
    StaticChainOnly,
    /// The dynamic part is in doubt, and a 3-bit CRC cannot clear it. Version 2 calls this
    /// Repair Context.
    Static,
    Full,
}

#[derive(Default)]
pub struct Context {
    /// The last packet's.
    pub fields: Fields,
    /// What to try when `fields` fails: as a rule those of the packet before (RFC 3095 5.3.2.2.5).
    fallback: Fields,
    /// The fallback is another view of what the sender holds now, so taking it is no repair.
    has_rival: bool,
    order: Order,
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

impl Context {
    pub fn takes_dynamic_chain(&self) -> bool {
        self.state != State::NoContext
    }

    /// `None` while the other version's reading of the last IR is still in the running.
    pub fn settled_version(&self) -> Option<Version> {
        Some(self.fields.version).filter(|&version| version == self.fallback.version)
    }

    /// Takes the fields of an IR without a dynamic chain.
    pub fn set_static(&mut self, fields: Fields) {
        if self.state == State::NoContext || !self.is_continued_by(&fields) {
            self.fallback = fields;
            (self.state, self.valid_checksums, self.interval_micros) =
                (State::StaticChainOnly, 0, 0);
        }
        (self.fields, self.template) = (fields, None);
    }

    /// Takes an IR or IR-DYN with a dynamic chain, which has left its tables in `scratch`.
    pub fn refresh(&mut self, chains: &Chains, scratch: &Tables, now: Duration) {
        let (fields, elapsed) = (chains.fields, now.saturating_sub(self.arrival));
        if !self.is_continued_by(&fields) {
            (self.valid_checksums, self.interval_micros, self.order) = (0, 0, Order::default());
        } else if self.failures == 0 && self.sets_aside(&fields, elapsed) {
            return;
        } else {
            self.note_step(fields.step_from(&self.fields), fields.follows(&self.fields), elapsed);
        }
        if chains.changes_tables {
            self.tables.clone_from(scratch);
        }
        match chains.payload {
            Some(payload) => self.note_delivery(payload, chains.passes_checksum, now),
            None => self.arrival = now,
        }
        if chains.passes_checksum && fields.version == Version::Two {
            // A fade may follow a single IR.
            self.valid_checksums = CHECKSUMS_FOR_TRUST;
        }
        (self.fields, self.template) = (fields, None);
        (self.fallback, self.has_rival) = (chains.rival.unwrap_or(fields), chains.rival.is_some());
        (self.state, self.failures) = (State::Full, 0);
        (self.to_hold_back, self.last_was_transient) = (0, false);
    }

    fn is_continued_by(&self, fields: &Fields) -> bool {
        fields.version == self.fields.version && fields.is_same_flow(&self.fields)
    }

    /// Decompresses a packet other than an IR or IR-DYN into `out`.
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
            State::Static if has_crc7(frame.first, &self.fields) => {}
            State::Static if self.trusts_checksum() && self.fields.rtp.is_some() => {}
            _ => return Err(Error::NoContext),
        }
        let elapsed = now.saturating_sub(self.arrival);
        if self.take_short_cut(frame, elapsed, now, out).is_some() {
            return Ok(());
        }
        let mut trial = Trial { frame, elapsed, tables: &self.tables, scratch, out };
        let (reading, is_repair) = match self.judge(&mut trial) {
            Ok(verdict) => verdict,
            Err(refusal) => {
                if refusal.shows_damage {
                    self.note_failure();
                }
                return Err(refusal.error);
            }
        };
        if reading.header.fails_control_crc {
            // The packet may go on, but the context must not learn from it (RFC 5225 6.3.7).
            self.note_failure();
            return if is_repair && !reading.is_proven() { Err(Error::Crc) } else { Ok(()) };
        }
        if (!is_repair || reading.is_proven()) && self.sets_aside(&reading.fields, elapsed) {
            return Ok(());
        }
        if reading.changes_tables {
            self.tables.clone_from(scratch);
        }
        self.accept(&reading, is_repair, elapsed, now)
    }

    /// Delivers a UO-0 or pt_0_crc3 that leaves no doubt. Otherwise it changes no field.
    #[inline]
    fn take_short_cut(
        &mut self,
        frame: &Frame,
        elapsed: Duration,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        if !is_type_0(frame.first) || !self.is_sound() || self.has_rival {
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
        let (new, old) = (&self.fields, &self.fallback);
        self.note_step(new.step_from(old), new.follows(old), elapsed);
        self.note_delivery(step.payload, step.passes_checksum, now);
        (self.failures, self.last_was_transient) = (self.failures << 1, false);
        Some(())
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
        let step = reading.fields.step_from(&self.fields);
        self.note_step(step, reading.fields.follows(&self.fields), elapsed);
        self.note_delivery(reading.header.payload, reading.passes_checksum, now);
        // An unconfirmed repair keeps the way back to the last fields that were delivered.
        if self.to_hold_back == 0 {
            self.fallback = self.fields;
        }
        // The flow may have gone back only for a run of late packets.
        self.has_rival = step < 0 && !is_repair && reading.fields.version == Version::Two;
        if reading.header.is_transient {
            self.accept_transient(reading.fields);
        } else if reading.is_unnamed != [false; 3] {
            self.accept_unnamed_lists(reading);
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

    /// A list without a generation is for its own packet only (RFC 3095 5.8.2.1 d). The view of a
    /// sender that means it to last is kept as the rival.
    #[cold]
    fn accept_unnamed_lists(&mut self, reading: &Reading) {
        let (old, mut kept) = (self.fields, reading.fields);
        let [outer, inner, csrcs] = reading.is_unnamed;
        if let (true, Some(new), Some(old)) = (outer, &mut kept.outer, old.outer) {
            new.extensions = old.extensions;
        }
        if inner {
            kept.inner.extensions = old.inner.extensions;
        }
        if let (true, Some(new), Some(old)) = (csrcs, &mut kept.rtp, old.rtp) {
            new.csrcs = old.csrcs;
        }
        (self.fields, self.last_was_transient) = (kept, false);
        if kept != reading.fields {
            (self.fallback, self.has_rival) = (reading.fields, true);
        }
    }

    #[inline]
    fn note_step(&mut self, step: i32, is_next: bool, elapsed: Duration) {
        self.order.advance(step);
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
    fn is_sound(&self) -> bool {
        self.state == State::Full && self.to_hold_back == 0
    }

    #[inline]
    pub fn trusts_checksum(&self) -> bool {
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
