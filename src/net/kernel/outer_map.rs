//! An array of maps, to which the process adds while the program runs.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::net::sys;

/// On a 32-bit processor, Linux 6.1 gives a program the entry at twice the key that it asks for. So the
/// program uses odd keys, and there each map stands in both places.
fn keys(index: u32) -> impl Iterator<Item = u32> {
    let key = 2 * index + 1;
    cfg!(target_pointer_width = "32").then_some(2 * key).into_iter().chain([key])
}

pub(super) struct OuterMap {
    map: Arc<OwnedFd>,
    adding: Vec<JoinHandle<()>>,
}

impl OuterMap {
    pub(super) fn new(map: OwnedFd) -> Self {
        Self { map: Arc::new(map), adding: Vec::new() }
    }

    /// The kernel takes up to some 20 ms to return from this, so a thread does it. While the program
    /// finds no map at `index`, it leaves the packets that need one to sockets.
    pub(super) fn add(&mut self, index: usize, inner: OwnedFd) {
        let outer = self.map.clone();
        let add = move || {
            let set = |key| sys::set_inner_map(outer.as_fd(), key, inner.as_fd());
            if let Err(error) = keys(index as u32).try_for_each(set) {
                tracing::warn!("cannot give the kernel path more memory: {error}");
            }
        };
        self.adding.retain(|thread| !thread.is_finished());
        match thread::Builder::new().name("map".into()).spawn(add) {
            Ok(thread) => self.adding.push(thread),
            Err(error) => tracing::warn!("cannot give the kernel path more memory: {error}"),
        }
    }
}

impl Drop for OuterMap {
    fn drop(&mut self) {
        for thread in self.adding.drain(..) {
            // A panic has already been printed by its own thread.
            let _ = thread.join();
        }
    }
}
