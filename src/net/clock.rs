//! The monotonic clock, and the kernel's packet timestamps in terms of it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::sys;
use crate::forward::Time;

/// A larger difference means that the wall clock was set.
const STEP_NS: u64 = 1_000_000;

/// The wall clock less the monotonic one. They run at the same rate, so it changes only in steps.
/// It is shared so that every worker gives one packet time the same reading.
static OFFSET: AtomicI64 = AtomicI64::new(0);

pub fn now() -> Time {
    Time(sys::clock(libc::CLOCK_MONOTONIC) as u64)
}

/// A moment on both clocks.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: Time,
    offset: i64,
}

impl Moment {
    pub(super) fn now() -> Self {
        let (now, rough) = sample_offset();
        let mut offset = OFFSET.load(Relaxed);
        if rough.abs_diff(offset) > STEP_NS {
            // An interruption between the two readings only ever makes a sample too large.
            let best = (0..8).map(|_| sample_offset().1).min().unwrap_or(rough);
            if best.abs_diff(offset) > STEP_NS / 2 {
                offset = best;
                OFFSET.store(best, Relaxed);
            }
        }
        Self { now, offset }
    }

    /// The timestamp of a packet that arrived at `time`.
    pub(super) fn timestamp(self, time: Time) -> u64 {
        time.0.wrapping_add_signed(self.offset)
    }

    /// When a packet with this timestamp arrived.
    #[inline]
    pub(super) fn arrival(self, timestamp: i64) -> Time {
        Time(timestamp.saturating_sub(self.offset).max(0) as u64)
    }
}

fn sample_offset() -> (Time, i64) {
    let now = now();
    (now, sys::clock(libc::CLOCK_REALTIME).wrapping_sub(now.0 as i64))
}
