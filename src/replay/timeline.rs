//! Turns a capture's timestamps, which may be absent, equal or out of order, into steady time.

use std::time::Duration;

use crate::model::Time;

/// A longer step back is a clock that was set, or a second capture appended to the first.
const REORDERING: Duration = Duration::from_secs(1);
/// Longer gaps count as this long, which is past every timer, so that time cannot run out.
const LONGEST_GAP: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Timeline {
    now: Time,
    latest_stamp: Option<Duration>,
    last_stamp: Duration,
}

impl Timeline {
    /// Each frame gets a later time than the one before, so that an interval can end between them.
    #[inline]
    pub(super) fn next(&mut self, stamp: Option<Duration>) -> Time {
        let mut step = Duration::ZERO;
        if let Some(stamp) = stamp {
            let latest = self.latest_stamp.unwrap_or(stamp);
            step = stamp.saturating_sub(latest).min(LONGEST_GAP);
            self.latest_stamp = Some(if latest.saturating_sub(stamp) > REORDERING {
                stamp
            } else {
                latest.max(stamp)
            });
            self.last_stamp = stamp;
        }
        self.now = self.now + step.max(Duration::from_nanos(1));
        self.now
    }

    pub(super) fn capture_time(&self) -> Duration {
        self.last_stamp
    }

    pub(super) fn elapsed(&self) -> Duration {
        Duration::from_micros((self.now - Time::START).as_micros() as u64)
    }
}
