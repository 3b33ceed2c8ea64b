//! A conversation's counters, sequence tracking and jitter (RFC 3550 A.1 and A.8).

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Counter;
use crate::model::Time;
use crate::wire::rtp::Header;

/// A longer step forward is a restart of the sender rather than loss.
const MAX_DROPOUT: u16 = 3000;
/// How far back it is known which packets were seen.
const WINDOW: u16 = 64;
/// How far back a packet that is known to be no repeat still counts as a repair.
pub(super) const MAX_REPAIR: u16 = 30_000;
/// And how far its timestamp may be from the latest: 11 s of video. Further off is a restart.
const MAX_REPAIR_TICKS: u32 = 1 << 20;
/// A larger change of delay is a pause between talk bursts and not jitter.
const MAX_DELAY_STEP_NS: u64 = 1_000_000_000;
/// The most senders that are followed at once; a new one replaces the longest silent.
pub(super) const SENDERS: usize = 4;

/// Set in a packet's time if the kernel path forwarded it.
const BY_KERNEL: u64 = 1;

/// The length of one RTP timestamp unit, in 1/256 ns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockPeriod(pub u32);

impl ClockPeriod {
    /// AMR-WB, the codec that MCPTT requires.
    pub const VOICE: Self = Self::of(16_000);
    pub const VIDEO: Self = Self::of(90_000);

    pub const fn of(hertz: u32) -> Self {
        Self((256_000_000_000 / if hertz < 100 { 100 } else { hertz as u64 }) as u32)
    }

    /// The static payload types of RFC 3551 have rates of their own.
    #[inline]
    fn for_payload(self, payload_type: u8) -> Self {
        match payload_type {
            35.. => self,
            0..=5 | 7..=9 | 12 | 13 | 15 | 18 => Self::of(8000),
            14 | 25..=34 => Self::VIDEO,
            _ => self,
        }
    }
}

/// The state of one conversation. A steady stream from its first sender touches one cache line.
///
/// The kernel path's program works on the same memory; see `bpf/maps.h` and `bpf/meter.h`.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Meter {
    packets: Counter,
    bytes: Counter,
    /// Nanoseconds, times 16.
    jitter: AtomicU64,
    /// The kernel path leaves packets to the workers until they have sent the one stamped so.
    gate: AtomicU64,
    senders: [Sender; SENDERS],
    missed: Counter,
    recovered: Counter,
    late: Counter,
    duplicates: Counter,
    restarts: Counter,
    floor: Counter,
    data: Counter,
    last_other: AtomicU64,
    /// Only the kernel path's program writes the rest.
    detour: AtomicU64,
    wait_settled: AtomicU64,
    wait_began: AtomicU64,
    sender_reported: AtomicU64,
}

#[derive(Debug, Default)]
#[repr(C)]
struct Sender {
    key: AtomicU32,
    timestamp: AtomicU32,
    highest: AtomicU16,
    /// How many numbers, up to `highest`, have been followed; 0 marks an unused entry.
    span: AtomicU16,
    /// One more than the number that would confirm a restart, or 0.
    probation: AtomicU32,
    /// Bit n is set if `highest - n` was seen.
    window: AtomicU64,
    /// A time whose lowest bit is [`BY_KERNEL`].
    arrived: AtomicU64,
}

/// What one packet changed in the count of missing sequence numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gaps {
    /// How many numbers were skipped, from `first_missed` on.
    pub missed: u16,
    pub first_missed: u16,
    /// It came after a later packet.
    pub is_late: bool,
    /// It had been counted as missed.
    pub recovered: bool,
}

/// What a [`Meter`] has seen of one sender.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SenderHistory {
    key: u32,
    highest: u16,
    span: u16,
    window: u64,
}

impl SenderHistory {
    /// Packets too old for the window are taken to have been seen.
    pub(super) fn has_seen(&self, key: u32, sequence: u16) -> bool {
        let behind = self.highest.wrapping_sub(sequence);
        key == self.key
            && behind < self.span.min(MAX_REPAIR)
            && (behind >= WINDOW || self.window >> behind & 1 != 0)
    }
}

/// The figures of a [`Meter`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MeterSnapshot {
    pub rtp: u64,
    pub rtp_bytes: u64,
    pub floor: u64,
    pub data: u64,
    pub lost: u64,
    pub late: u64,
    pub duplicates: u64,
    pub restarts: u64,
    pub jitter: Duration,
    pub last_packet: Option<Time>,
}

/// The part of a [`MeterSnapshot`] that is read for every conversation several times a second.
#[derive(Clone, Copy)]
pub struct RtpCounts {
    pub packets: u64,
    pub lost: u64,
    pub duplicates: u64,
}

impl Meter {
    /// Accounts for an RTP packet of the sender `key`. `unique` vouches that it is no repeat.
    #[inline(always)]
    pub(super) fn record_rtp(
        &self,
        key: u32,
        header: &Header,
        length: usize,
        at: Time,
        clock_period: ClockPeriod,
        unique: bool,
    ) -> Gaps {
        self.packets.add(1);
        self.bytes.add(length as u64);
        let known = |s: &&Sender| s.key.load(Relaxed) == key && s.span.load(Relaxed) != 0;
        let Some(sender) = self.senders.iter().find(known) else {
            self.add_sender(key, header, at);
            return Gaps::default();
        };
        let ahead = header.sequence.wrapping_sub(sender.highest.load(Relaxed));
        if !(1..=MAX_DROPOUT).contains(&ahead) {
            return self.record_out_of_order(sender, header, at, unique);
        }
        let window = sender.window.load(Relaxed).checked_shl(ahead.into()).unwrap_or(0);
        let ticks = header.timestamp.wrapping_sub(sender.timestamp.load(Relaxed)) as i32;
        let sent_apart =
            (i64::from(ticks) * i64::from(clock_period.for_payload(header.payload_type).0)) >> 8;
        let step = (at.0.wrapping_sub(sender.arrived.load(Relaxed)) as i64).abs_diff(sent_apart);
        if step < MAX_DELAY_STEP_NS {
            let jitter = self.jitter.load(Relaxed);
            self.jitter.store(jitter + step - (jitter >> 4), Relaxed);
        }
        sender.advance(header, at, window | 1, sender.span.load(Relaxed).saturating_add(ahead));
        if ahead > 1 {
            self.missed.add(u64::from(ahead - 1));
        }
        Gaps {
            missed: ahead - 1,
            first_missed: header.sequence.wrapping_sub(ahead - 1),
            ..Gaps::default()
        }
    }

    #[cold]
    fn add_sender(&self, key: u32, header: &Header, at: Time) {
        let age = |s: &&Sender| (s.span.load(Relaxed) != 0, s.arrived.load(Relaxed));
        if let Some(sender) = self.senders.iter().min_by_key(age) {
            sender.key.store(key, Relaxed);
            sender.advance(header, at, 1, 1);
        }
    }

    #[cold]
    fn record_out_of_order(
        &self,
        sender: &Sender,
        header: &Header,
        at: Time,
        unique: bool,
    ) -> Gaps {
        let behind = sender.highest.load(Relaxed).wrapping_sub(header.sequence);
        let ticks = header.timestamp.wrapping_sub(sender.timestamp.load(Relaxed)) as i32;
        let may_repair = unique && ticks.unsigned_abs() < MAX_REPAIR_TICKS;
        if behind >= if may_repair { MAX_REPAIR } else { WINDOW } {
            // A stray packet, unless the next one follows it.
            if sender.probation.load(Relaxed) == u32::from(header.sequence) + 1 {
                self.restarts.add(1);
                sender.advance(header, at, 0b11, 2);
            } else {
                sender.probation.store(u32::from(header.sequence.wrapping_add(1)) + 1, Relaxed);
            }
            return Gaps::default();
        }
        let (window, bit) =
            (sender.window.load(Relaxed), 1u64.checked_shl(behind.into()).unwrap_or(0));
        if window & bit != 0 {
            self.duplicates.add(1);
            return Gaps::default();
        }
        sender.window.store(window | bit, Relaxed);
        self.late.add(1);
        let span = sender.span.load(Relaxed);
        if behind < span {
            self.recovered.add(1);
            return Gaps { is_late: true, recovered: true, ..Gaps::default() };
        }
        // Older than the first packet seen, so what lies between the two is missing.
        sender.span.store(behind + 1, Relaxed);
        self.missed.add(u64::from(behind - span));
        Gaps {
            missed: behind - span,
            first_missed: header.sequence.wrapping_add(1),
            is_late: true,
            recovered: false,
        }
    }

    pub(super) fn record_floor(&self, at: Time) {
        self.floor.add(1);
        self.touch(at);
    }

    pub(super) fn record_data(&self, at: Time) {
        self.data.add(1);
        self.touch(at);
    }

    /// Notes traffic without counting it.
    pub fn touch(&self, at: Time) {
        self.last_other.store(at.0, Relaxed);
    }

    /// Makes the kernel path wait until the workers have sent what they hold of this conversation.
    pub fn close_gate(&self) {
        self.gate.store(u64::MAX, Relaxed);
    }

    /// When the latest RTP arrived, if a worker forwarded it.
    pub fn last_rtp_by_worker(&self) -> Option<Time> {
        let latest = self.senders.iter().map(|sender| sender.arrived.load(Relaxed)).max()?;
        (latest != 0 && latest & BY_KERNEL == 0).then_some(Time(latest))
    }

    /// When and why the kernel path last left RTP to a worker.
    pub fn detour(&self) -> u64 {
        self.detour.load(Relaxed)
    }

    /// Makes it ready for another conversation.
    pub fn clear(&self) {
        let Self {
            packets,
            bytes,
            jitter,
            gate,
            senders,
            missed,
            recovered,
            late,
            duplicates,
            restarts,
            floor,
            data,
            last_other,
            detour,
            wait_settled,
            wait_began,
            sender_reported,
        } = self;
        for counter in [packets, bytes, missed, recovered, late, duplicates, restarts, floor, data]
        {
            counter.add(counter.get().wrapping_neg());
        }
        for word in [jitter, gate, last_other, detour, wait_settled, wait_began, sender_reported]
            .into_iter()
            .chain(senders.iter().map(|sender| &sender.arrived))
        {
            word.store(0, Relaxed);
        }
        senders.iter().for_each(|sender| sender.span.store(0, Relaxed));
    }

    pub(super) fn histories(&self) -> [SenderHistory; SENDERS] {
        self.senders.each_ref().map(|sender| SenderHistory {
            key: sender.key.load(Relaxed),
            highest: sender.highest.load(Relaxed),
            span: sender.span.load(Relaxed),
            window: sender.window.load(Relaxed),
        })
    }

    /// Whether the latest sender here is another stream than any that `other` follows: one that
    /// it has never had, or has had with numbers further off than `lag` explains.
    pub fn is_foreign_to(&self, other: &Self, lag: u16) -> bool {
        let latest = self
            .senders
            .iter()
            .zip(self.histories())
            .max_by_key(|(sender, _)| sender.arrived.load(Relaxed));
        let Some((_, own)) = latest.filter(|(_, history)| history.span != 0) else { return false };
        let is_near = |theirs: &SenderHistory| {
            (theirs.highest.wrapping_sub(own.highest) as i16).unsigned_abs() <= lag
        };
        !other
            .histories()
            .iter()
            .any(|theirs| theirs.span != 0 && theirs.key == own.key && is_near(theirs))
    }

    /// No later than [`last_packet`](Self::last_packet), and in the first cache line.
    #[inline(always)]
    pub(super) fn first_sender_heard(&self) -> Time {
        Time(self.senders[0].arrived.load(Relaxed))
    }

    pub fn last_packet(&self) -> Option<Time> {
        let times = self.senders.iter().map(|sender| &sender.arrived).chain([&self.last_other]);
        times.map(|time| Time(time.load(Relaxed))).max().filter(|&time| time != Time::START)
    }

    #[inline]
    pub fn rtp_counts(&self) -> RtpCounts {
        RtpCounts {
            packets: self.packets.get(),
            lost: self.missed.get().saturating_sub(self.recovered.get()),
            duplicates: self.duplicates.get(),
        }
    }

    pub fn read(&self) -> MeterSnapshot {
        let RtpCounts { packets, lost, duplicates } = self.rtp_counts();
        MeterSnapshot {
            rtp: packets,
            rtp_bytes: self.bytes.get(),
            floor: self.floor.get(),
            data: self.data.get(),
            lost,
            late: self.late.get(),
            duplicates,
            restarts: self.restarts.get(),
            jitter: Duration::from_nanos(self.jitter.load(Relaxed) >> 4),
            last_packet: self.last_packet(),
        }
    }
}

impl Sender {
    #[inline]
    fn advance(&self, header: &Header, at: Time, window: u64, span: u16) {
        self.highest.store(header.sequence, Relaxed);
        self.timestamp.store(header.timestamp, Relaxed);
        self.arrived.store(at.0 & !BY_KERNEL, Relaxed);
        self.window.store(window, Relaxed);
        self.span.store(span, Relaxed);
        self.probation.store(0, Relaxed);
    }
}

/// A [`Meter`] and the memory that it lives in.
#[derive(Clone)]
pub enum MeterSlot {
    Own(Arc<Meter>),
    /// Shared with the kernel path, which knows it by this index.
    Shared(Arc<dyn Deref<Target = Meter> + Send + Sync>, u32),
}

impl Default for MeterSlot {
    fn default() -> Self {
        Self::Own(Arc::default())
    }
}

impl Deref for MeterSlot {
    type Target = Meter;

    #[inline]
    fn deref(&self) -> &Meter {
        match self {
            Self::Own(meter) => meter,
            Self::Shared(lease, _) => lease,
        }
    }
}

#[cfg(test)]
pub(crate) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    [
        c_layout!(Meter = "meter" {
            packets, bytes, jitter, gate, senders, missed, recovered, late, duplicates, restarts,
            floor = "for_the_process[0]", data = "for_the_process[1]", last_other = "for_the_process[2]",
            detour, wait_settled, wait_began, sender_reported,
        }),
        c_layout!(Sender = "sender" { key, timestamp, highest, span, probation, window, arrived }),
        vec![("SENDERS".into(), SENDERS)],
    ]
    .concat()
}
