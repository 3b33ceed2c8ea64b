//! What one worker and the program tell each other.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use super::layout::SharedState;
use super::ring::{CopyRing, arrival_of};
use crate::model::{Arrival, Time};
use crate::net::InterfaceIndexes;
use crate::net::clock::ClockSample;
use crate::net::sys::SharedMemory;

/// Longer than a worker holds packets for the control thread. A Map that takes longer has not reached it.
const FENCE_PATIENCE: Duration = Duration::from_millis(200);
/// How much later than the program a socket can date the same packet.
const CLOCK_SLACK: Duration = Duration::from_millis(5);

pub struct WorkerLink {
    pub(super) shared: Arc<SharedMemory<SharedState>>,
    pub(super) ring: CopyRing,
    pub(super) worker: usize,
    pub(super) workers: usize,
}

impl WorkerLink {
    /// Every packet stamped up to `timestamp` has been sent or acted on. That lowers any fence
    /// before it, except those that wait for another worker.
    #[inline]
    pub(in crate::net) fn settle(&self, timestamp: u64) {
        let SharedState { settled, settled_by_worker, fenced_by_worker, .. } = &**self.shared;
        settled_by_worker[self.worker].store(timestamp, Release);
        let oldest = timestamp.saturating_sub(FENCE_PATIENCE.as_nanos() as u64);
        let others = (0..self.workers).filter(|&other| other != self.worker);
        let behind = others.filter_map(|other| {
            let done = settled_by_worker[other].load(Acquire);
            (fenced_by_worker[other].load(Acquire) > done.max(oldest)).then_some(done.max(oldest))
        });
        settled.store(behind.fold(timestamp, u64::min), Release);
    }

    /// A packet that a socket dates no later than this may have an early copy too.
    #[inline]
    pub(in crate::net) fn copied_until(&self) -> Time {
        Time(self.shared.last_early.load(Acquire)) + CLOCK_SLACK
    }

    /// Hands the oldest copy to `take`. False if there is none.
    #[inline]
    pub(in crate::net) fn next_copy(
        &mut self,
        moment: ClockSample,
        interfaces: &InterfaceIndexes,
        take: impl FnOnce(Arrival, &[u8]),
    ) -> bool {
        let take = |header: &_, payload: &[u8]| {
            let arrival = arrival_of(header, moment);
            take(Arrival { interface: interfaces.id(header.ifindex), ..arrival }, payload);
        };
        self.shared.ring_is_used[self.worker].load(Acquire) != 0 && self.ring.pop(take).is_some()
    }
}

/// It is readable when there is a copy.
impl AsRawFd for WorkerLink {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}
