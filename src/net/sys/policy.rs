//! The calls that read the host's policy.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::c_int;
use socket2::Socket;

use super::check;

/// The most programs that the kernel allows on one hook.
const MAX_PROGRAMS: usize = 64;

/// A place where eBPF programs are attached. The numbers are those of `linux/bpf.h`.
#[derive(Clone, Copy)]
pub struct ProgramHook {
    target: u32,
    attach_type: u32,
    query_flags: u32,
}

impl ProgramHook {
    pub fn tcx_ingress(ifindex: u32) -> Self {
        Self { target: ifindex, attach_type: 46, query_flags: 0 }
    }

    /// Ingress, egress and `sendmsg` of both families, with what the cgroup inherits.
    pub fn for_udp_in_cgroup(folder: BorrowedFd<'_>) -> [Self; 4] {
        const EFFECTIVE: u32 = 1;
        let target = folder.as_raw_fd().cast_unsigned();
        [0, 1, 14, 15].map(|attach_type| Self { target, attach_type, query_flags: EFFECTIVE })
    }
}

/// The IDs of the programs on a hook, in the order in which they run.
pub fn attached_programs(hook: ProgramHook) -> io::Result<Vec<u32>> {
    const BPF_PROG_QUERY: c_int = 16;
    /// The `query` member of `union bpf_attr`.
    #[repr(C, align(8))]
    struct Query {
        target: u32,
        attach_type: u32,
        query_flags: u32,
        attach_flags: u32,
        program_ids: u64,
        count: u32,
        /// No further lists are asked for. The last two words receive a revision.
        rest: [u32; 9],
    }
    let mut ids = vec![0u32; MAX_PROGRAMS];
    let mut query = Query {
        target: hook.target,
        attach_type: hook.attach_type,
        query_flags: hook.query_flags,
        attach_flags: 0,
        program_ids: ids.as_mut_ptr().expose_provenance() as u64,
        count: MAX_PROGRAMS as u32,
        rest: [0; 9],
    };
    // SAFETY: the kernel writes only within `query`, and at most `count` IDs, for which `ids` has room.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>())
    })?;
    ids.truncate(query.count as usize);
    Ok(ids)
}

/// Reads a socket option whose buffer also holds the request. That must hold no pointer.
pub fn exchange_option(
    socket: &Socket,
    level: c_int,
    name: c_int,
    buffer: &mut [u8],
) -> io::Result<()> {
    let mut length = libc::socklen_t::try_from(buffer.len()).map_err(io::Error::other)?;
    let pointer = buffer.as_mut_ptr().cast();
    // SAFETY: the kernel reads and writes at most `length` octets, which is the size of `buffer`.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &mut length) })
        .map(drop)
}

/// The user and the group that own this process's sockets.
pub fn effective_ids() -> (u32, u32) {
    // SAFETY: the calls take nothing and cannot fail.
    unsafe { (libc::geteuid(), libc::getegid()) }
}
