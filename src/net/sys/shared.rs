//! Memory and plain values that are shared with the kernel path's program.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;

use crate::forward::Meter;
use crate::net::kernel::layout::{
    HopEntry, KernelCounters, RouteCopy, RouteEntry, SharedState, StreamKey,
};

macro_rules! pod {
    ($($name:ty: $size:literal),*) => {$(
        // SAFETY: it is `repr(C)` and made of integers, and its size below is that of its fields,
        // so it has no padding.
        unsafe impl aya::Pod for $name {}
        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

pod!(StreamKey: 20, RouteEntry: 100, RouteCopy: 128, HopEntry: 64, KernelCounters: 40);

/// A type that others may write to at any time.
///
/// # Safety
///
/// It must be made of atomic integers alone, and need no more than page alignment.
pub unsafe trait Atomic: Sync {}

// SAFETY: every field is an atomic integer or an array of them.
unsafe impl Atomic for SharedState {}
// SAFETY: every field is an atomic integer, or a structure of nothing else.
unsafe impl<const N: usize> Atomic for [Meter; N] {}
const _: () = assert!(size_of::<Meter>() == 384);

/// Part of a BPF array, mapped into this process.
pub struct SharedMemory<T: Atomic>(NonNull<T>);

// SAFETY: it gives only shared access to a `Sync` value, and any thread may unmap it.
unsafe impl<T: Atomic> Send for SharedMemory<T> {}
// SAFETY: as above.
unsafe impl<T: Atomic> Sync for SharedMemory<T> {}

impl<T: Atomic> SharedMemory<T> {
    /// Maps the `index`th value of this size. The kernel refuses a range outside the array.
    pub fn map(array: BorrowedFd<'_>, index: usize) -> io::Result<Self> {
        let offset = (index * size_of::<T>()).try_into().map_err(io::Error::other)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choosing disturbs nothing.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                size_of::<T>(),
                access,
                libc::MAP_SHARED,
                array.as_raw_fd(),
                offset,
            )
        };
        NonNull::new(start.cast())
            .filter(|_| start != libc::MAP_FAILED)
            .map(Self)
            .ok_or_else(io::Error::last_os_error)
    }
}

impl<T: Atomic> Deref for SharedMemory<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned, large enough and lasts as long as `self`; whatever
        // the program writes there is a valid `T`.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Atomic> Drop for SharedMemory<T> {
    fn drop(&mut self) {
        // SAFETY: this is the range that `map` made, and no reference into it outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of::<T>()) };
    }
}
