//! Numbered places that rest after use, since the program may still have a packet for the last user.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::SegQueue;

use crate::forward::Slot;
use crate::model::Time;
use crate::net::clock;

/// Far longer than the program can take over a packet that it looked up before a removal.
pub(super) const QUARANTINE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Quarantine {
    returned: Arc<SegQueue<(u32, Time)>>,
    /// The head of `returned`, which was still resting when last looked at.
    oldest: Option<(u32, Time)>,
}

struct Lent<V> {
    view: V,
    number: u32,
    returned: Arc<SegQueue<(u32, Time)>>,
}

impl<V: Deref> Deref for Lent<V> {
    type Target = V::Target;

    fn deref(&self) -> &V::Target {
        &self.view
    }
}

impl<V> Drop for Lent<V> {
    fn drop(&mut self) {
        self.returned.push((self.number, clock::now() + QUARANTINE));
    }
}

impl Quarantine {
    pub(super) fn take_rested(&mut self) -> Option<u32> {
        self.oldest = self.oldest.or_else(|| self.returned.pop());
        Some(self.oldest.take_if(|(_, free_at)| *free_at <= clock::now())?.0)
    }

    /// The number comes back here when the last holder has let go.
    pub(super) fn lend<T>(
        &self,
        number: u32,
        view: impl Deref<Target = T> + Send + Sync + 'static,
    ) -> Slot<T> {
        Slot::Shared(Arc::new(Lent { view, number, returned: self.returned.clone() }), number)
    }
}
