//! `lost` and `duplicates` are what the oracle makes them.

use super::super::*;
use super::delivery::{is_forgotten, is_too_late};
use super::evidence::{Evidence, Heard, Standing};

/// A longer gap that ends a pause may be a new numbering.
const LONGEST_GAP_BEFORE_BURST: u64 = 32;
/// A longer step is never loss.
const LONGEST_DROPOUT: u16 = 3000;
/// How closely a restart's second packet must follow its first for the gap to be known.
const RESTART_STEP: u64 = 16;
/// How much later than its neighbours a repair can come.
const LATENESS: Ms = 4000;
/// Video may send its frames out of order by so many ticks.
const VIDEO_DISORDER: i64 = 90_000;

/// A packet that the conversation has counted.
struct Counted<'a> {
    serial: usize,
    at: Ms,
    burst: &'a Burst,
    position: u64,
    offset: u16,
}

impl Counted<'_> {
    fn sequence(&self) -> u16 {
        ((self.burst.index + self.position) as u16).wrapping_add(self.offset)
    }
}

/// A numbering that its sender has left.
struct Ended<'a> {
    end: &'a Counted<'a>,
    /// How far before `end` its first packet was, and how many between them were lost.
    span: u64,
    gaps: u64,
}

#[derive(Debug, Default)]
struct Expected {
    lost: u64,
    /// By how much doubt lets `lost` be lower, or higher.
    fewer: u64,
    more: u64,
    duplicates: u64,
    more_duplicates: u64,
    /// Where the numbers first skip or begin again.
    first_break: Option<usize>,
}

pub fn judge(evidence: &Evidence) -> Result<(), Fault> {
    for counters in &evidence.history.counters {
        let is_it =
            |call: &Call| (call.group, call.is_video) == (counters.group, counters.is_video);
        let Some(call) = evidence.plan.calls.iter().position(is_it) else {
            return Property::Counters.broken(
                "a call that nobody made",
                None,
                format!("{counters:?}"),
            );
        };
        let want = expect(evidence, call, counters.run);
        let kind = match () {
            () if counters.lost + want.fewer < want.lost => "too few lost",
            () if counters.lost > want.lost + want.more => "too many lost",
            () if counters.duplicates < want.duplicates => "too few duplicates",
            () if counters.duplicates > want.duplicates + want.more_duplicates => {
                "too many duplicates"
            }
            () => continue,
        };
        return Property::Counters.broken(
            kind,
            want.first_break,
            format!("{counters:?}, {want:?}"),
        );
    }
    Ok(())
}

fn expect(evidence: &Evidence, number: usize, run: usize) -> Expected {
    let (call, sink) = (&evidence.plan.calls[number], evidence.plan.sinks()[0]);
    let (conversation, began) = evidence.last_conversations[run][number];
    let (mut want, mut counted) = (Expected::default(), Vec::new());
    let mut has_second_numbering = false;
    for (serial, packet) in evidence.media(number) {
        let Content::Media(position) = packet.content else { continue };
        let mut copies: Vec<&Heard> =
            evidence.joined(serial).filter(|h| h.conversation == conversation).collect();
        copies.sort_by_key(|heard| heard.form);
        copies.dedup_by_key(|heard| heard.form);
        for heard in copies {
            let is_own =
                |d: &&&Delivery| (d.run, d.form) == (run, Some(heard.form)) && d.at >= began;
            let times = evidence.at_sink(serial, sink).filter(is_own).count() as u64;
            let again = times.saturating_sub(1);
            if again > 0
                && evidence.joined(serial).any(|first| is_forgotten(evidence, serial, first))
            {
                want.more_duplicates += again;
            } else {
                want.duplicates += again;
            }
            let repeats = evidence.joined(serial).skip(1);
            want.more_duplicates +=
                repeats.filter(|other| is_too_late(evidence, serial, other)).count() as u64;
            // Doubt: what goes out twice for want of a merge may begin a numbering of its own.
            let is_unmapped_twin = evidence.plan.has(Feature::OneAddress) && !heard.is_twin;
            has_second_numbering |= is_unmapped_twin && evidence.joined(serial).count() > 1
                || again > 0
                    && evidence.joined(serial).any(|first| is_forgotten(evidence, serial, first));
            let is_open = !evidence.plan.decrypts(sink)
                || evidence.plan.is_readable(Protected::Media, heard.at);
            let mut owed = evidence
                .joined(serial)
                .filter(|h| h.form == heard.form && h.standing == Standing::Owed);
            // What is dropped as too late did arrive, and so did its repeats.
            if times > 0 || is_open && owed.any(|heard| is_too_late(evidence, serial, heard)) {
                let (burst, offset) = (&call.bursts[packet.burst], call.legs[heard.leg].offset);
                counted.push(Counted { serial, at: heard.at, burst, position, offset });
            } else if evidence.joined(serial).any(|heard| is_too_late(evidence, serial, heard)) {
                // Doubt: on a shared port it may have been withheld, or known and then dropped as too late.
                want.fewer += 1;
            }
        }
    }
    if has_second_numbering {
        let packets = evidence.media(number).count() as u64;
        (want.fewer, want.more) = (want.fewer + packets, want.more + packets);
        want.more_duplicates += std::mem::take(&mut want.duplicates);
    }
    counted.sort_by_key(|packet| (packet.burst.ssrc, packet.serial));
    for sender in counted.chunk_by(|a, b| a.burst.ssrc == b.burst.ssrc) {
        if sender.iter().all(|packet| packet.offset == sender[0].offset) {
            follow(call, sender, &mut want);
        } else {
            follow_two_numberings(call, sender, &mut want);
        }
    }
    want
}

/// One SSRC's packets, in the order in which they were sent.
fn follow(call: &Call, packets: &[Counted], want: &mut Expected) {
    let (mut follows_restart, mut lost_before) = (false, want.lost);
    allow_for_overtaking(packets, want);
    let (mut ends, mut start) = (Vec::new(), &packets[0]);
    for (before, next) in packets.iter().zip(&packets[1..]) {
        let step = next.sequence().wrapping_sub(before.sequence());
        let is_restart = before.burst.numbering != next.burst.numbering;
        if step != 1 || is_restart {
            want.first_break.get_or_insert(next.serial);
        }
        let gap = u64::from(step.wrapping_sub(1));
        let is_second = std::mem::replace(&mut follows_restart, is_restart);
        if !is_restart {
            want.lost += gap;
            // Doubt: a long gap between bursts may be a new numbering, and so may one after a
            // restart's first packet.
            let is_long = before.burst.start != next.burst.start && gap > LONGEST_GAP_BEFORE_BURST;
            follows_restart = is_long;
            want.fewer += if is_long || is_second && gap >= RESTART_STEP { gap } else { 0 };
            continue;
        }
        let span = before.sequence().wrapping_sub(start.sequence()).into();
        ends.push(Ended { end: before, span, gaps: want.lost - lost_before });
        start = next;
        lost_before = want.lost;
        ends.iter().for_each(|ended| allow_for_likeness(call, ended, next, want));
    }
}

/// Doubt: if a restart's first packets come after its later ones, or after the end of the numbering
/// before, the step between the two numberings may look like loss, or fill a gap.
fn allow_for_overtaking(packets: &[Counted], want: &mut Expected) {
    let numberings: Vec<_> =
        packets.chunk_by(|a, b| a.burst.numbering == b.burst.numbering).collect();
    for pair in numberings.windows(2) {
        let (old, new) = (pair[0], pair[1]);
        let first_to_come = new.iter().min_by_key(|packet| packet.at).unwrap();
        if first_to_come.serial != new[0].serial || old.iter().any(|it| it.at > first_to_come.at) {
            let steps = old.iter().map(|it| first_to_come.sequence().wrapping_sub(it.sequence()));
            let distances = steps.map(|step| step.min(step.wrapping_neg()));
            let distance = distances.filter(|&it| it <= LONGEST_DROPOUT).max().map_or(0, u64::from);
            (want.more, want.fewer) = (want.more + distance, want.fewer + distance);
        }
    }
}

/// `next` begins a numbering, and may look like part of one that has ended.
fn allow_for_likeness(call: &Call, ended: &Ended, next: &Counted, want: &mut Expected) {
    let Ended { end, span, gaps } = *ended;
    let step = next.sequence().wrapping_sub(end.sequence());
    let (gap, behind) = (u64::from(step.wrapping_sub(1)), u64::from(step.wrapping_neg()));
    let timestamp = |p: &Counted| p.burst.timestamp.wrapping_add(call.ticks(p.position));
    let ticks = i64::from(timestamp(next).wrapping_sub(timestamp(end)).cast_signed());
    if (1..=LONGEST_DROPOUT).contains(&step) {
        // Doubt: a restart a little higher looks like loss if its timestamp fits, or if it skips so
        // few that they may have been telephone events.
        let least_ticks = if call.is_video { -VIDEO_DISORDER } else { 160 * i64::from(step) };
        let has_marker = !call.is_video && next.position == next.burst.comfort_noise;
        let fits = ticks >= least_ticks && (gap <= LONGEST_GAP_BEFORE_BURST || !has_marker);
        want.more += if fits || gap <= 4 { gap } else { 0 };
    } else if behind <= span.max(63)
        && ticks <= if call.is_video { VIDEO_DISORDER } else { 0 }
        && next.at <= end.at + LATENESS
    {
        // Doubt: a restart a little lower looks like late packets. They may fill the old gaps or come
        // before the old start, and one in 256 has the fingerprint of the packet before.
        want.fewer += gaps.min(behind);
        want.more += behind.saturating_sub(span);
        want.more_duplicates += 2;
    }
}

/// Doubt: where one SSRC comes under two numberings, a gap in one may be the other's turn, and the
/// distance between them may look like loss at each change.
fn follow_two_numberings(call: &Call, packets: &[Counted], want: &mut Expected) {
    let offset = packets.iter().map(|packet| packet.offset).max().unwrap_or(0);
    for own in [0, offset] {
        let packets = packets.iter().filter(|packet| packet.offset == own);
        let mut alone = Expected::default();
        follow(call, &packets.map(|packet| Counted { ..*packet }).collect::<Vec<_>>(), &mut alone);
        want.more += alone.lost + alone.more;
        want.more_duplicates += alone.more_duplicates;
    }
    let distance = u64::from(offset.min(offset.wrapping_neg()));
    let changes = packets.chunk_by(|a, b| a.offset == b.offset).count() as u64 - 1;
    // Video's timestamps allow for any number of packets, and so do those of a restart.
    let may_fit =
        distance < 64 || distance <= LONGEST_DROPOUT.into() && (call.is_video || call.restarts());
    want.more += if may_fit { changes * distance } else { 0 };
    allow_for_overtaking(packets, want);
}
