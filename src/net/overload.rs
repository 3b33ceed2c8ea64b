//! Notices a socket that receives more than its worker can forward.
//!
//! Once its buffer is full the kernel drops packets without regard to what they are. So before
//! that the worker drops ordinary media itself, which is far cheaper than sending it, and the rest
//! of the buffer stays free for floor control and emergency calls.

use std::time::Duration;

use socket2::Socket;

use super::sys;
use crate::forward::Time;

/// The buffer of a socket with one voice stream holds minutes of it, long past being of use.
const STALE_AFTER: Duration = Duration::from_secs(2);

/// For a socket with a backlog, the time of arrival before which ordinary media is shed.
pub(super) fn shed_before(socket: &Socket, now: Time) -> Time {
    match sys::receive_queue(socket) {
        Ok((used, size)) if used > size / 4 * 3 => Time::NEVER,
        _ => Time(now.0.saturating_sub(STALE_AFTER.as_nanos() as u64)),
    }
}
