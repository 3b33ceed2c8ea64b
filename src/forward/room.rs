//! The sizes of a worker's tables and queues.

/// A fuzzer makes a gateway for each input, and should get to see every queue overflow.
pub(super) const fn room(usual: usize) -> usize {
    if cfg!(fuzzing) { usual.div_ceil(256) } else { usual }
}
