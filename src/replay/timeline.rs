//! Turns a capture's timestamps into steady time. They may be absent, equal, out of order, or from
//! several clocks.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::model::Time;

const SECOND: i128 = 1_000_000_000;
/// A longer step back is another clock: one that was set, or that of a second capture.
const REORDERING: i128 = SECOND;
/// After a longer silence the same clock most likely goes on.
const LONGEST_HANDOVER: i128 = 10 * SECOND;
/// Longer gaps count as this long, which is past every timer, so that time cannot run out.
const LONGEST_GAP: i128 = 3600 * SECOND;
const MAX_CLOCKS: usize = 8;

#[derive(Default)]
pub(super) struct Timeline {
    now: Time,
    /// The furthest that any clock has come, in nanoseconds.
    reached: i128,
    /// What puts each clock's stamps on the scale of `reached`. The last to be used is first.
    offsets: ArrayVec<i128, MAX_CLOCKS>,
    last_stamp: Duration,
}

impl Timeline {
    /// Each frame gets a later time than the one before, so that an interval can end between them.
    #[inline]
    pub(super) fn next(&mut self, stamp: Option<Duration>) -> Time {
        let mut step = 0;
        if let Some(stamp) = stamp {
            step = self.step_to(stamp.as_nanos() as i128).max(0);
            self.reached += step;
            self.last_stamp = stamp;
        }
        self.now = self.now + Duration::from_nanos(step.clamp(1, LONGEST_GAP) as u64);
        self.now
    }

    /// Reads a stamp by the clock that puts it nearest to the present.
    #[inline]
    fn step_to(&mut self, stamp: i128) -> i128 {
        let steps = self.offsets.iter().map(|offset| stamp + offset - self.reached).enumerate();
        let nearest = steps
            .filter(|&(_, step)| step >= -REORDERING)
            .min_by_key(|&(index, step)| (step.abs().min(LONGEST_HANDOVER), index));
        let Some((index, step)) = nearest else {
            self.offsets.truncate(MAX_CLOCKS - 1);
            self.offsets.insert(0, self.reached - stamp);
            return 0;
        };
        self.offsets[..=index].rotate_right(1);
        step
    }

    pub(super) fn capture_time(&self) -> Duration {
        self.last_stamp
    }

    pub(super) fn elapsed(&self) -> Duration {
        Duration::from_micros((self.now - Time::START).as_micros() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn elapsed_ms(stamps: impl IntoIterator<Item = u64>) -> u128 {
        let mut timeline = Timeline::default();
        for stamp in stamps {
            timeline.next(Some(Duration::from_millis(stamp)));
        }
        timeline.elapsed().as_millis()
    }

    #[test]
    fn clocks_that_take_turns_count_time_once() {
        for behind in [500, 1100, 2000, 40_000, 86_400_000] {
            let stamp = |n: u64| 200_000_000 + n * 20 - [0, behind, 0, 2 * behind][n as usize % 4];
            assert_eq!(elapsed_ms((0..=1500).map(stamp)), 30_000, "{behind}");
        }
    }

    #[test]
    fn a_pause_keeps_its_length_after_the_clock_was_set_back() {
        assert_eq!(elapsed_ms([100_000, 101_000, 61_000, 62_000, 122_000]), 62_000);
    }
}
