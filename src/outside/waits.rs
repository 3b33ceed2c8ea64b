//! What the gateway is doing without, for the log and for `/readyz`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A fault that comes and goes is logged no more often than this.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// By the configuration's key for the thing. Clones share one list.
#[derive(Clone, Default)]
pub struct Waits(Arc<Mutex<BTreeMap<&'static str, Wait>>>);

#[derive(Default)]
struct Wait {
    /// `None` once it is over.
    reason: Option<String>,
    last_warning: Option<Instant>,
    is_logged: bool,
}

impl Waits {
    /// Call it whenever the thing is found missing; it is logged once.
    pub fn begin(&self, key: &'static str, reason: impl Display) {
        let mut waits = self.lock();
        let wait = waits.entry(key).or_default();
        wait.reason = Some(reason.to_string());
        if !wait.is_logged && wait.last_warning.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            (wait.is_logged, wait.last_warning) = (true, Some(Instant::now()));
            drop(waits);
            tracing::warn!("waiting for {key}: {reason}");
        }
    }

    pub fn end(&self, key: &'static str) {
        let mut waits = self.lock();
        let Some(wait) = waits.get_mut(key) else { return };
        wait.reason = None;
        if std::mem::take(&mut wait.is_logged) {
            drop(waits);
            tracing::info!("no longer waiting for {key}");
        }
    }

    /// Each as `key: reason`.
    pub fn list(&self) -> Vec<String> {
        let line = |(key, wait): (&&str, &Wait)| Some(format!("{key}: {}", wait.reason.as_ref()?));
        self.lock().iter().filter_map(line).collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<&'static str, Wait>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
