//! Where a wanted conversation's counters come from.

use crate::forward::{ArcPool, Meter, MeterSlot};

/// Gives counters that the kernel path shares, while it has some.
pub type SharedMeters = Box<dyn FnMut() -> Option<MeterSlot> + Send>;

pub(super) struct MeterSource {
    shared: Option<SharedMeters>,
    own: ArcPool<Meter>,
}

impl MeterSource {
    pub(super) fn new(shared: Option<SharedMeters>) -> Self {
        Self { shared, own: ArcPool::default() }
    }

    pub(super) fn take(&mut self) -> MeterSlot {
        let shared = self.shared.as_mut().and_then(|lend| lend());
        shared.unwrap_or_else(|| MeterSlot::Own(self.own.take()))
    }
}
