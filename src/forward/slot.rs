//! State that the kernel path's program may work on too.

use std::ops::Deref;
use std::sync::Arc;

use super::{FastSets, Meter, SharedMerge};

/// A value and the memory that it lives in.
pub enum Slot<T> {
    Own(Arc<T>),
    /// Shared with the kernel path, which knows it by this number.
    Shared(Arc<dyn Deref<Target = T> + Send + Sync>, u32),
}

pub type MeterSlot = Slot<Meter>;

/// Lends memory of the kernel path, all zeros, while there is some.
pub trait SharedPool: Send {
    fn meter(&mut self) -> Option<Slot<Meter>>;
    fn leg_meter(&mut self) -> Option<Slot<Meter>>;
    fn merge(&mut self) -> Option<Slot<SharedMerge>>;
    fn fast_sets(&mut self) -> Option<Slot<FastSets>>;
}

impl<T> Slot<T> {
    pub fn number(&self) -> Option<u32> {
        match self {
            Self::Own(_) => None,
            Self::Shared(_, number) => Some(*number),
        }
    }
}

impl<T> Clone for Slot<T> {
    fn clone(&self) -> Self {
        match self {
            Self::Own(value) => Self::Own(value.clone()),
            Self::Shared(lease, number) => Self::Shared(lease.clone(), *number),
        }
    }
}

impl<T: Default> Default for Slot<T> {
    fn default() -> Self {
        Self::Own(Arc::default())
    }
}

impl<T> Deref for Slot<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Self::Own(value) => value,
            Self::Shared(lease, _) => lease,
        }
    }
}
