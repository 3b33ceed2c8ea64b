//! Memory and plain values that are shared with the kernel path's program.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::forward::{FastSets, Meter, SharedMerge};
use crate::net::kernel::layout::{
    CHUNK_SIZE, CopyHeader, HopEntry, KernelCounters, KnownMap, Note, RouteCopy, RouteEntry,
    SenderReport, SharedState, StreamKey,
};

macro_rules! pod {
    ($($name:ty: $size:literal),*) => {$(
        // SAFETY: it is `repr(C)` and made of integers, and its size below is that of its fields,
        // so it has no padding.
        unsafe impl aya::Pod for $name {}
        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

pod!(StreamKey: 24, RouteEntry: 136, RouteCopy: 192, HopEntry: 64, KernelCounters: 112);
pod!(KnownMap: 56, Note: 56, SenderReport: 40, CopyHeader: 72);

/// The value that an entry of a ring begins with, and the rest.
pub fn split_pod<T: aya::Pod>(entry: &[u8]) -> Option<(T, &[u8])> {
    let (value, rest) = entry.split_at_checked(size_of::<T>())?;
    // SAFETY: there are as many octets as a `T` has, and any octets are a valid `Pod`.
    Some((unsafe { value.as_ptr().cast::<T>().read_unaligned() }, rest))
}

/// A type that others may write to at any time.
///
/// # Safety
///
/// It must be made of atomic integers alone, and need no more than page alignment.
pub unsafe trait Atomic: Sync {}

// SAFETY: every field is an atomic integer or an array of them.
unsafe impl Atomic for SharedState {}
// SAFETY: every field is an atomic integer, or a structure of nothing else.
unsafe impl Atomic for Meter {}
// SAFETY: as above.
unsafe impl Atomic for SharedMerge {}
// SAFETY: as above.
unsafe impl Atomic for FastSets {}
// SAFETY: it is an atomic integer.
unsafe impl Atomic for AtomicU64 {}
// SAFETY: an array has nothing but its elements.
unsafe impl<T: Atomic, const N: usize> Atomic for [T; N] {}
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

pub type Chunk = SharedMemory<[AtomicU64; CHUNK_SIZE / 8]>;

/// Part of a chunk, seen as a `T`.
pub struct ChunkPart<T> {
    chunk: Arc<Chunk>,
    offset: usize,
    _value: std::marker::PhantomData<T>,
}

impl<T: Atomic> ChunkPart<T> {
    /// Clears the part. `None` unless it lies within the chunk and is aligned.
    pub fn cleared(chunk: Arc<Chunk>, offset: usize) -> Option<Self> {
        let is_aligned = offset.is_multiple_of(align_of::<T>().max(8));
        let words =
            chunk.get(offset / 8..(offset + size_of::<T>()).div_ceil(8)).filter(|_| is_aligned)?;
        words.iter().for_each(|word| word.store(0, Relaxed));
        Some(Self { chunk, offset, _value: std::marker::PhantomData })
    }
}

impl<T: Atomic> Deref for ChunkPart<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `cleared` has checked the place, which lasts as long as `self`; any content is a
        // valid `T`, and all of it is atomic.
        unsafe { self.chunk.0.cast::<u8>().add(self.offset).cast().as_ref() }
    }
}
