//! Notices a socket that receives more than its worker can forward.
//!
//! Once its buffer is full the kernel drops packets without regard to what they are. So before
//! that the worker drops ordinary media itself, which is far cheaper than sending it, and the rest
//! of the buffer stays free for floor control and emergency calls. A backlog that the worker is gaining
//! on, such as a radio burst or what a stall has left, is never shed.

use std::time::Duration;

use super::sys::{RECEIVE_BATCH, ReceiveQueue};

/// Fewer reads than this say more of the sender's bursts than of its rate.
const READS: u8 = 4;
/// The kernel charges a socket more than this for any packet.
const LEAST_CHARGE: u32 = 512;

/// The trend of a backlog. It is dropped when the socket is drained.
pub(super) struct Overload {
    /// How the queue stood after the last read.
    before: ReceiveQueue,
    /// Since the trend was last judged: how long packets had waited then, and how many came.
    waited_us: u32,
    arrivals: u32,
    reads: u8,
    is_losing: bool,
    is_shedding: bool,
}

/// Every socket has room for an [`Overload`], so it is kept small.
fn microseconds(time: Duration) -> u32 {
    time.as_micros().try_into().unwrap_or(u32::MAX)
}

impl Overload {
    pub(super) fn new(queue: ReceiveQueue, waited: Duration) -> Self {
        Self {
            before: queue,
            waited_us: microseconds(waited),
            arrivals: 0,
            reads: 0,
            is_losing: false,
            is_shedding: false,
        }
    }

    /// Takes note of a full read, and says whether its ordinary media is to be shed. `waited` is how
    /// long the packets of the read before had been queued.
    pub(super) fn after_read(&mut self, queue: ReceiveQueue, waited: Duration) -> bool {
        // The kernel takes what has been read off `used` only a quarter of the buffer at a time. So
        // that grows with every arrival, however fast the worker is, and shows their rate.
        let before = std::mem::replace(&mut self.before, queue);
        let queued = queue.used.saturating_sub(before.used) / LEAST_CHARGE;
        self.arrivals = self
            .arrivals
            .saturating_add(queued)
            .saturating_add(queue.dropped.wrapping_sub(before.dropped));
        self.reads += 1;
        if self.reads == READS {
            let is_busy = self.arrivals >= u32::from(READS) * RECEIVE_BATCH as u32;
            self.is_losing = is_busy && microseconds(waited) > self.waited_us;
            (self.waited_us, self.arrivals, self.reads) = (microseconds(waited), 0, 0);
        }
        self.is_shedding = queue.used > queue.size / 4 * 3 && (self.is_losing || self.is_shedding);
        self.is_shedding
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a nearly full buffer is shed, with so many arrivals and such a change of delay a read.
    fn sheds(arrivals: u32, microseconds: i32) -> bool {
        let queue = |read| ReceiveQueue {
            used: 7_000_000 + read * arrivals * 768,
            size: 8 << 20,
            dropped: 0,
        };
        let waited = |read| Duration::from_micros((20_000 + read as i32 * microseconds) as u64);
        let mut overload = Overload::new(queue(0), waited(0));
        (1..20).any(|read| overload.after_read(queue(read), waited(read)))
    }

    #[test]
    fn only_a_backlog_that_outruns_the_worker_is_shed() {
        assert!(sheds(40, 30));
        assert!(!sheds(28, -15), "the worker gains on it");
        assert!(!sheds(2, 150), "a burst that came all at once only gets older");
    }
}
