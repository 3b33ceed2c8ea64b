//! The system calls of the harness.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::process::Child;

use libc::c_int;

#[track_caller]
fn check(result: c_int, call: &str) {
    assert!(result >= 0, "{call}: {}", io::Error::last_os_error());
}

/// Moves the calling thread, and what it starts from now on, to a new network namespace.
pub fn unshare_network() {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::unshare(libc::CLONE_NEWNET) }, "unshare");
}

pub fn unshare_mounts() {
    // SAFETY: the call takes no pointers.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNS) }, 0, "a mount namespace needs root");
}

pub fn enter_network(namespace: &File) {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }, "setns");
}

pub fn signal(child: &Child, signal: c_int) {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::kill(child.id() as _, signal) }, "kill");
}

/// Returns once every thread of the child has stopped.
pub fn stop(child: &Child) {
    signal(child, libc::SIGSTOP);
    let mut status = 0;
    // SAFETY: `status` is writable.
    check(unsafe { libc::waitpid(child.id() as _, &mut status, libc::WUNTRACED) }, "waitpid");
    assert!(libc::WIFSTOPPED(status), "the process ended");
}

/// Keeps the calling thread on one of the processors that it may use, counting round and round.
pub fn pin_to_processor(number: usize) {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: a set holds only integers, has `size` octets, and has room for each index used.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        check(libc::sched_getaffinity(0, size, &mut set), "sched_getaffinity");
        let allowed = (0..8 * size).filter(|&index| libc::CPU_ISSET(index, &set));
        let chosen = allowed.cycle().nth(number).unwrap();
        libc::CPU_ZERO(&mut set);
        libc::CPU_SET(chosen, &mut set);
        check(libc::sched_setaffinity(0, size, &set), "sched_setaffinity");
    }
}

/// Goes past `rmem_max`, which only root may.
pub fn force_receive_buffer(socket: &impl AsRawFd, bytes: c_int) -> bool {
    let (value, length) = ((&raw const bytes).cast(), size_of::<c_int>() as _);
    // SAFETY: the kernel only reads `length` octets, which is the size of `bytes`.
    unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, value, length)
            == 0
    }
}

/// Sets the `ARPHRD_` type of a TUN device that is down.
pub fn set_link_type(tun: &File, kind: u16) {
    // SAFETY: the request takes a number.
    let result =
        unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETLINK, libc::c_ulong::from(kind)) };
    check(result, "TUNSETLINK");
}

/// A TUN or TAP device that lasts as long as the file.
pub fn open_tun(name: &str, kind: c_int) -> File {
    let file = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    // SAFETY: an `ifreq` holds only integers and raw pointers.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as _);
    request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as _;
    // SAFETY: the request takes an `ifreq`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) }, "TUNSETIFF");
    file
}
