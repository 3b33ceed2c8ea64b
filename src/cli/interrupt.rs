//! Ctrl-C and SIGTERM, for commands that run a loop of their own.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::signal::unix::{SignalKind, signal};

pub(super) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// From now on a signal asks for an orderly end, which the caller keeps short.
    pub(super) fn catch() -> io::Result<Self> {
        let runtime = super::runtime()?;
        let (mut terminate, mut interrupt) = {
            let _context = runtime.enter();
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
        };
        let came = Arc::new(AtomicBool::new(false));
        let flag = came.clone();
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            runtime.block_on(async {
                loop {
                    tokio::select! {
                        _ = terminate.recv() => {}
                        _ = interrupt.recv() => {}
                    }
                    flag.store(true, Relaxed);
                }
            })
        })?;
        Ok(Self(came))
    }

    /// Whether a signal has come since the last call.
    pub(super) fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}
