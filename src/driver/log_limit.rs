//! Keeps what the air can provoke from swamping the log.

use std::time::{Duration, Instant};

const LINES: u32 = 10;
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct LogLimit {
    period_start: Option<Instant>,
    lines: u32,
}

impl LogLimit {
    /// Whether one more line may be written.
    pub(super) fn allows(&mut self) -> bool {
        if self.period_start.is_none_or(|start| start.elapsed() > PERIOD) {
            (self.period_start, self.lines) = (Some(Instant::now()), 0);
        }
        self.lines = self.lines.saturating_add(1);
        if self.lines == LINES + 1 {
            tracing::warn!("further messages of this kind are left out for a minute");
        }
        self.lines <= LINES
    }
}
