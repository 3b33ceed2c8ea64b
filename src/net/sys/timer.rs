//! A timer that counts the time for which the host is suspended, as those of epoll do not.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use super::{Plain, check};

pub fn open_boot_timer() -> io::Result<OwnedFd> {
    let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
    // SAFETY: the call takes no pointers.
    let fd = check(unsafe { libc::timerfd_create(libc::CLOCK_BOOTTIME, flags) })?;
    // SAFETY: the descriptor is new and has no other owner.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Makes the timer readable once its clock reads `at`, in place of any earlier setting.
pub fn set_timer(timer: BorrowedFd<'_>, at: Duration) -> io::Result<()> {
    // Zero would turn it off.
    let at = at.max(Duration::from_nanos(1));
    let mut setting = libc::itimerspec::zeroed();
    setting.it_value.tv_sec = i32::try_from(at.as_secs()).unwrap_or(i32::MAX).into();
    setting.it_value.tv_nsec = at.subsec_nanos() as _;
    let (fd, no_old_setting) = (timer.as_raw_fd(), std::ptr::null_mut());
    // SAFETY: the kernel only reads `setting`, and accepts null for the old one.
    check(unsafe { libc::timerfd_settime(fd, libc::TFD_TIMER_ABSTIME, &setting, no_old_setting) })
        .map(drop)
}
