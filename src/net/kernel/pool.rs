//! The memory that the program shares, for the state machine and the mirror to take from.

use std::sync::Arc;

use parking_lot::Mutex;

use super::arena::Arena;
use super::meters::Meters;
use crate::forward::{FastSets, Meter, SharedMerge, SharedPool, Slot};

#[derive(Clone)]
pub(super) struct Pool(Arc<Mutex<(Meters, Arena)>>);

impl Pool {
    pub(super) fn new(meters: Meters, arena: Arena) -> Self {
        Self(Arc::new(Mutex::new((meters, arena))))
    }
}

impl SharedPool for Pool {
    fn meter(&mut self) -> Option<Slot<Meter>> {
        self.0.lock().0.lease()
    }

    fn leg_meter(&mut self) -> Option<Slot<Meter>> {
        self.0.lock().1.lease()
    }

    fn merge(&mut self) -> Option<Slot<SharedMerge>> {
        self.0.lock().1.lease()
    }

    fn fast_sets(&mut self) -> Option<Slot<FastSets>> {
        self.0.lock().1.lease()
    }
}
