//! Where a wanted conversation's counters and merge come from.

use std::sync::Arc;

use crate::forward::{
    ArcPool, FastSets, Merge, Meter, MeterSlot, SharedConversation, SharedPool, Slot,
};

/// It takes memory that the kernel path shares, while there is some.
#[derive(Default)]
pub(super) struct MemorySource {
    shared: Option<Box<dyn SharedPool>>,
    own: ArcPool<Meter>,
}

impl MemorySource {
    pub(super) fn new(shared: Option<Box<dyn SharedPool>>) -> Self {
        Self { shared, own: ArcPool::default() }
    }

    pub(super) fn meter(&mut self) -> MeterSlot {
        let shared = self.shared.as_mut().and_then(|pool| pool.meter());
        shared.unwrap_or_else(|| MeterSlot::Own(self.own.take()))
    }

    pub(super) fn leg_meter(&mut self, call: &SharedConversation) -> MeterSlot {
        self.pool_of(call).and_then(|pool| pool.leg_meter()).unwrap_or_default()
    }

    pub(super) fn merge(&mut self, call: &SharedConversation) -> Arc<Merge> {
        let shared = self.pool_of(call).and_then(|pool| pool.merge()).unwrap_or_default();
        Arc::new(Merge::new(shared, call))
    }

    pub(super) fn fast_sets(&mut self, call: &SharedConversation) -> Slot<FastSets> {
        self.pool_of(call).and_then(|pool| pool.fast_sets()).unwrap_or_default()
    }

    /// The kernel path has no use for more of a conversation whose meter it lacks.
    fn pool_of(&mut self, call: &SharedConversation) -> Option<&mut Box<dyn SharedPool>> {
        self.shared.as_mut().filter(|_| call.meter.number().is_some())
    }
}
