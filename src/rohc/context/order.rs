//! Which packets of a version 2 flow are sequentially late (RFC 5225 5.2.2).

use std::time::Duration;

use super::Context;
use super::trial::{Reading, Trial};
use crate::rohc::Version;
use crate::rohc::fields::Fields;

/// No link holds a packet back for longer behind a newer one.
const MAX_DELAY: Duration = Duration::from_millis(500);
/// Late packets in a row after which it is the sender that has gone back. One that fills no gap
/// counts twice. A compressor repeats a change about this often, and then relies on it.
const LATE_IN_A_ROW: u8 = 4;

#[derive(Default)]
pub struct Order {
    /// Bit `n` is set while the packet `n` before the reference has not come.
    missing: u64,
    late_in_a_row: u8,
}

impl Order {
    /// The reference has moved by `step`.
    #[inline]
    pub fn advance(&mut self, step: i32) {
        self.late_in_a_row = 0;
        self.missing = match u32::try_from(step) {
            Ok(step) => self.missing.unbounded_shl(step) | !u64::MAX.unbounded_shl(step) & !1,
            Err(_) => 0,
        };
    }

    /// Zero for a step that is not back, or too far back.
    fn bit(step: i32) -> u64 {
        if step < 0 { 1u64.unbounded_shl(step.unsigned_abs()) } else { 0 }
    }
}

impl Context {
    /// Takes note of a good packet if it is late, and then it must not become the reference.
    pub(super) fn sets_aside(&mut self, fields: &Fields, elapsed: Duration) -> bool {
        let bit = Order::bit(fields.step_from(&self.fields));
        let is_newer = fields.rtp.zip(self.fields.rtp).is_some_and(|(rtp, before)| {
            rtp.timestamp.wrapping_sub(before.timestamp).cast_signed() > 0
        });
        if bit == 0 || is_newer || fields.version != Version::Two || !self.expects_late(elapsed) {
            return false;
        }
        self.order.late_in_a_row += if self.order.missing & bit != 0 { 1 } else { 2 };
        self.order.missing &= !bit;
        if self.order.late_in_a_row >= LATE_IN_A_ROW {
            return false;
        }
        (self.fallback, self.has_rival) = (*fields, true);
        true
    }

    fn expects_late(&self, elapsed: Duration) -> bool {
        self.fields.version == Version::Two && self.is_sound() && elapsed <= MAX_DELAY
    }

    /// The step back at which a packet that reads as `plain` would fill a gap. It may be later
    /// than the reorder ratio allows for, and so seem to be further ahead than time permits.
    pub(super) fn step_into_gap(&self, plain: &Reading, elapsed: Duration) -> Option<i32> {
        let (step, span) = (plain.fields.step_from(&self.fields), plain.span());
        let is_early = |steps| elapsed < Duration::from_micros(self.interval_micros.into()) * steps;
        let back = match u32::try_from(step) {
            Err(_) if self.interval_micros == 0 || !self.is_overdue(elapsed) => step,
            Ok(ahead) if step >= span / 2 && is_early(ahead / 2) => step - span,
            _ => return None,
        };
        (self.expects_late(elapsed) && self.order.missing & Order::bit(back) != 0).then_some(back)
    }

    /// The packet as the one at `step`. It may be from before the last change of a field.
    pub(super) fn read_late<'a>(
        &self,
        trial: &mut Trial<'a, '_>,
        step: i32,
    ) -> Option<Reading<'a>> {
        let from_fallback = step + self.fields.step_from(&self.fallback);
        [(&self.fields, 0), (&self.fields, step), (&self.fallback, from_fallback)]
            .into_iter()
            .filter_map(|(reference, steps)| trial.read_after(reference, steps))
            .filter(|reading| reading.fields.step_from(&self.fields) == step)
            .find(|reading| reading.passes_checksum || !self.trusts_checksum())
    }
}
