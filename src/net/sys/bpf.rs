//! Maps within maps, which aya makes only for some kinds. The numbers are those of `linux/bpf.h`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use super::check;

/// An array of one value that can be mapped.
pub fn create_mappable_value(size: usize) -> io::Result<OwnedFd> {
    const ARRAY: u32 = 2;
    const MMAPABLE: u32 = 1 << 10;
    create_map([ARRAY, 4, size as u32, 1, MMAPABLE])
}

pub fn create_ring(size: usize) -> io::Result<OwnedFd> {
    const RINGBUF: u32 = 27;
    create_map([RINGBUF, 0, 0, size as u32, 0])
}

/// The type, the sizes of key and value, the number of entries, and the flags.
fn create_map(attributes: [u32; 5]) -> io::Result<OwnedFd> {
    const MAP_CREATE: libc::c_int = 0;
    let (pointer, length) = (attributes.as_ptr(), size_of_val(&attributes));
    // SAFETY: the kernel only reads `length` octets, which is the size of `attributes`.
    let descriptor = check(unsafe { libc::syscall(libc::SYS_bpf, MAP_CREATE, pointer, length) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) })
}

/// It takes effect at once, but returns only after every running program has ended.
pub fn set_inner_map(outer: BorrowedFd<'_>, index: u32, inner: BorrowedFd<'_>) -> io::Result<()> {
    const MAP_UPDATE_ELEM: libc::c_int = 2;
    #[repr(C)]
    struct Update {
        map: [RawFd; 2],
        key: u64,
        value: u64,
        flags: u64,
    }
    let inner = inner.as_raw_fd();
    let update = Update {
        map: [outer.as_raw_fd(), 0],
        key: (&raw const index).expose_provenance() as u64,
        value: (&raw const inner).expose_provenance() as u64,
        flags: 0,
    };
    // SAFETY: the kernel only reads `update`, and the four octets that each of its pointers leads to.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, MAP_UPDATE_ELEM, &raw const update, size_of::<Update>())
    })
    .map(drop)
}
