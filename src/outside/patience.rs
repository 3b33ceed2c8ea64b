//! Waiting for a thread that may never come back from a system call.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Tells slow work from hung work. The thread that works and the one that waits each have a clone.
#[derive(Clone)]
pub struct Patience(Arc<Shared>);

struct Shared {
    steps: AtomicU64,
    limit_ms: AtomicU64,
}

impl Patience {
    /// `limit` is how long one step of the work may take.
    pub fn new(limit: Duration) -> Self {
        let limit_ms = AtomicU64::new(limit.as_millis() as u64);
        Self(Arc::new(Shared { steps: AtomicU64::new(0), limit_ms }))
    }

    /// It applies to waits that have begun, too.
    pub fn set_limit(&self, limit: Duration) {
        self.0.limit_ms.store(limit.as_millis() as u64, Relaxed);
    }

    pub fn note_progress(&self) {
        self.0.steps.fetch_add(1, Relaxed);
    }

    /// Receives from the working thread, unless that stops making progress.
    pub fn recv<T>(&self, outcome: &Receiver<T>) -> Result<T, RecvTimeoutError> {
        let (mut steps_seen, mut since) = (self.0.steps.load(Relaxed), Instant::now());
        loop {
            match outcome.recv_timeout(LOOK_EVERY) {
                Err(RecvTimeoutError::Timeout) => {}
                received => return received,
            }
            let steps = self.0.steps.load(Relaxed);
            if steps != steps_seen {
                (steps_seen, since) = (steps, Instant::now());
            } else if since.elapsed() > Duration::from_millis(self.0.limit_ms.load(Relaxed)) {
                return Err(RecvTimeoutError::Timeout);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    #[test]
    fn work_that_goes_on_is_waited_for_past_the_limit_and_hung_work_is_not() {
        let (patience, (done, outcome)) = (Patience::new(LOOK_EVERY * 20), mpsc::channel());
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..30 {
                    thread::sleep(LOOK_EVERY);
                    patience.note_progress();
                }
                done.send(7).unwrap();
            });
            assert_eq!(patience.recv(&outcome), Ok(7));
        });
        patience.set_limit(Duration::ZERO);
        assert_eq!(patience.recv(&outcome), Err(RecvTimeoutError::Timeout));
    }
}
