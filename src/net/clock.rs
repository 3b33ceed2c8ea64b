//! The time since boot, and the kernel's packet timestamps in terms of it.
//!
//! It goes on while the host is suspended, as the network's timers do: a leg that was mapped before
//! may be another group's after. The kernel path's program reads the same clock.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::unix::AsyncFd;

use super::sys;
use crate::model::Time;

/// A larger difference means that the wall clock was set.
const STEP_NS: u64 = 1_000_000;

/// The wall clock less this one. They run at the same rate, so it changes only in steps.
/// It is shared so that every worker gives one packet time the same reading.
static OFFSET: AtomicI64 = AtomicI64::new(0);

/// What a time namespace adds to this process's readings, but not to those of an eBPF program.
static NAMESPACE_OFFSET: LazyLock<i64> = LazyLock::new(|| {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    offsets.lines().find_map(boot_time_offset).unwrap_or(0)
});

/// Early kernels give the clock by its number, and later ones by name.
fn boot_time_offset(line: &str) -> Option<i64> {
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let ["boottime" | "7", seconds, nanoseconds] = words[..] else { return None };
    seconds.parse::<i64>().ok()?.checked_mul(1_000_000_000)?.checked_add(nanoseconds.parse().ok()?)
}

pub fn now() -> Time {
    Time(sys::clock(libc::CLOCK_BOOTTIME).wrapping_sub(*NAMESPACE_OFFSET) as u64)
}

/// Wakes a task by this clock, and so at once after a resume. tokio's timers stop in suspend.
pub struct Alarm {
    timer: AsyncFd<OwnedFd>,
    set_for: Option<Time>,
}

impl Alarm {
    /// It belongs to the current tokio runtime.
    pub fn new() -> io::Result<Self> {
        Ok(Self { timer: sys::watch(sys::open_boot_timer()?.as_fd())?, set_for: None })
    }

    /// It may be cancelled, and called again with any time.
    pub async fn sleep_until(&mut self, time: Time) -> io::Result<()> {
        if self.set_for != Some(time) {
            let in_namespace = time.0.saturating_add_signed(*NAMESPACE_OFFSET);
            sys::set_timer(self.timer.as_fd(), Duration::from_nanos(in_namespace))?;
            self.set_for = Some(time);
        }
        loop {
            self.timer.readable().await?.clear_ready();
            // Otherwise it was an earlier setting that rang.
            if now() >= time {
                self.set_for = None;
                return Ok(());
            }
        }
    }
}

/// A moment on both clocks.
#[derive(Clone, Copy)]
pub(super) struct ClockSample {
    pub now: Time,
    offset: i64,
}

impl ClockSample {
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
    (now, sys::wall_clock().wrapping_sub(now.0 as i64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_offset_of_the_boot_clock_is_read() {
        assert_eq!(boot_time_offset("boottime       -2  500000000"), Some(-1_500_000_000));
        assert_eq!(boot_time_offset("7 86400 0"), Some(86_400_000_000_000));
        assert_eq!(boot_time_offset("monotonic       5          0"), None);
    }

    #[tokio::test]
    async fn an_alarm_rings_no_earlier_than_its_latest_setting() {
        let (mut alarm, moment) = (Alarm::new().unwrap(), Duration::from_millis(20));
        for time in [Time::START, Time::START, now() + moment] {
            alarm.sleep_until(time).await.unwrap();
            assert!(now() >= time);
        }
        let abandoned = alarm.sleep_until(now() + moment);
        let _ = tokio::time::timeout(Duration::ZERO, abandoned).await;
        tokio::time::sleep(2 * moment).await;
        assert!(tokio::time::timeout(moment, alarm.sleep_until(Time::NEVER)).await.is_err());
    }
}
