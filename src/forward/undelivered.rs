//! Counts the speech that arrives on a leg and can be given to no sink, which its reports must show.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undeliverable {
    /// It came on a shared port, and may be this call's or another's.
    UnknownTalker,
    /// Every sink decrypts, and it could not be unprotected.
    Unopened,
}

#[derive(Default)]
pub struct UndeliveredPackets([AtomicU32; 2]);

impl UndeliveredPackets {
    pub(super) fn add(&self, cause: Undeliverable) {
        self.0[cause as usize].fetch_add(1, Relaxed);
    }

    /// The count wraps.
    pub fn get(&self, cause: Undeliverable) -> u32 {
        self.0[cause as usize].load(Relaxed)
    }
}
