//! Notices a socket that receives more than its worker can forward.
//!
//! The kernel then drops packets without regard to what they are. So the worker drops ordinary
//! media itself, which is far cheaper than sending it, and the queue stays short enough for floor
//! control and emergency calls to get through. A backlog that is merely being worked off, such as
//! a radio burst, is never shed.

use std::time::Duration;

use crate::forward::Time;

/// The kernel's count of drops is read after this many full batches in a row.
const BATCHES_PER_LOOK: u32 = 2;
/// How long after the last sign of overload a backlog is still shed at once.
const WARINESS: Duration = Duration::from_millis(500);
/// While wary, a backlog of this many full batches is shed.
const SHED_FROM: u32 = 3;

#[derive(Default)]
pub(super) struct Overload {
    full_batches: u32,
    /// The kernel's count when it was last read during this backlog.
    dropped: Option<u32>,
    wary_until: Time,
}

impl Overload {
    /// Takes note of a read, and says whether its ordinary media is to be shed.
    #[inline]
    pub(super) fn after_read(
        &mut self,
        was_full: bool,
        now: Time,
        dropped: impl FnOnce() -> Option<u32>,
    ) -> bool {
        if !was_full {
            (self.full_batches, self.dropped) = (0, None);
            return false;
        }
        self.full_batches = self.full_batches.wrapping_add(1);
        if self.full_batches.is_multiple_of(BATCHES_PER_LOOK) {
            let earlier = std::mem::replace(&mut self.dropped, dropped());
            if earlier.is_some() && earlier != self.dropped {
                self.wary_until = now + WARINESS;
            }
        }
        now < self.wary_until && self.full_batches >= SHED_FROM
    }
}
