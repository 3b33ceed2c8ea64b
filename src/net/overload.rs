//! Workers' events a socket that receives more than its worker can forward.
//!
//! Once its buffer is full the kernel drops packets without regard to what they are. So before
//! that the worker drops ordinary media itself, which is far cheaper than sending it, and the rest
//! of the buffer stays free for floor control and emergency calls. A backlog that has stopped
//! growing, such as a radio burst, is never shed.

use socket2::Socket;

use super::sys::{self, ReceiveQueue};

#[derive(Default)]
pub(super) struct Overload {
    /// How the queue stood after the last read, if that left more to read.
    before: Option<ReceiveQueue>,
    is_shedding: bool,
}

impl Overload {
    /// Takes note of a read, and says whether its ordinary media is to be shed.
    #[inline]
    pub(super) fn after_read(&mut self, socket: &Socket, may_have_more: bool) -> bool {
        let now = may_have_more.then(|| sys::receive_queue(socket).ok()).flatten();
        self.is_shedding =
            std::mem::replace(&mut self.before, now).zip(now).is_some_and(|(before, now)| {
                let is_growing = now.used > before.used || now.dropped != before.dropped;
                now.used > now.size / 4 * 3 && (is_growing || self.is_shedding)
            });
        self.is_shedding
    }
}
