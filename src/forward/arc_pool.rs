//! Allocation in runs, so that what every packet reads lies on few pages, apart from the rest.

use std::sync::Arc;

use super::room::room;

const RUN: usize = room(128);

pub struct ArcPool<T>(Vec<Arc<T>>);

impl<T> Default for ArcPool<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Default> ArcPool<T> {
    pub fn take(&mut self) -> Arc<T> {
        if self.0.is_empty() {
            self.0.resize_with(RUN, Arc::default);
        }
        self.0.pop().unwrap_or_default()
    }

    pub fn place(&mut self, value: T) -> Arc<T> {
        let mut place = self.take();
        *Arc::get_mut(&mut place).expect("nobody else has had it") = value;
        place
    }
}
