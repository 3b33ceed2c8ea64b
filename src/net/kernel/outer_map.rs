//! An array of maps, to which the process adds while the program runs.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::net::sys;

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
            if let Err(error) = sys::set_inner_map(outer.as_fd(), index as u32, inner.as_fd()) {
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
