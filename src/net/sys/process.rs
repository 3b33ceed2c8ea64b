//! Ending a program together with those that it has started.

use std::io;
use std::process::Child;

/// Kills the process group that `child` leads. It must not have been waited for, or its ID could
/// by now be another's.
pub fn kill_group(child: &Child) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    super::check(unsafe { libc::killpg(child.id().cast_signed(), libc::SIGKILL) }).map(drop)
}
