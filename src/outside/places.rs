//! A bounded number of connections, in which a newcomer always finds a place.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use tokio::task::AbortHandle;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Idle,
    Busy,
    /// It is never closed to make room, so the server must allow only a few of these.
    Streaming,
}

/// What one connection is doing, and since when.
#[derive(Clone)]
pub struct Place(Arc<Mutex<(Activity, Instant)>>);

impl Place {
    pub fn set(&self, activity: Activity) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = (activity, Instant::now());
    }

    fn get(&self) -> (Activity, Instant) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Places {
    limit: usize,
    taken: Vec<(Place, AbortHandle)>,
}

impl Places {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Vec::new() }
    }

    /// `spawn` starts the task that serves a new connection. If every place is taken, another
    /// connection's task is ended.
    pub async fn admit(&mut self, spawn: impl FnOnce(Place) -> AbortHandle) {
        self.taken.retain(|(_, task)| !task.is_finished());
        if self.taken.len() >= self.limit
            && let Some(index) = self.least_needed()
        {
            self.taken.remove(index).1.abort();
        }
        let place = Place(Arc::new(Mutex::new((Activity::Idle, Instant::now()))));
        self.taken.push((place.clone(), spawn(place)));
        // Lets it read its request before a crowd that came behind it is admitted.
        tokio::task::yield_now().await;
    }

    /// The one that has been idle for longest. Newcomers are idle too, so they keep a quarter of
    /// the places: otherwise requests that never end would leave them to push out each other.
    fn least_needed(&self) -> Option<usize> {
        let idle = self.taken.iter().filter(|(place, _)| place.get().0 == Activity::Idle).count();
        let spares_busy = idle > self.limit / 4;
        let candidates =
            self.taken.iter().enumerate().filter_map(|(index, (place, _))| match place.get() {
                (Activity::Streaming, _) => None,
                (Activity::Busy, _) if spares_busy => None,
                (_, since) => Some((since, index)),
            });
        candidates.min().map(|(_, index)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn admit(places: &mut Places, activity: Activity) -> AbortHandle {
        let task = tokio::spawn(std::future::pending::<()>()).abort_handle();
        let spawn = |place: Place| {
            place.set(activity);
            task.clone()
        };
        places.admit(spawn).await;
        task
    }

    #[tokio::test]
    async fn idle_connections_push_out_only_each_other() {
        let mut places = Places::new(8);
        let stream = admit(&mut places, Activity::Streaming).await;
        let busy = admit(&mut places, Activity::Busy).await;
        let first_idle = admit(&mut places, Activity::Idle).await;
        for _ in 0..20 {
            admit(&mut places, Activity::Idle).await;
        }
        assert!(first_idle.is_finished() && !stream.is_finished() && !busy.is_finished());
        assert_eq!(places.taken.len(), 8);
    }

    #[tokio::test]
    async fn requests_that_never_end_give_way_to_newcomers_but_a_stream_does_not() {
        let mut places = Places::new(8);
        let stream = admit(&mut places, Activity::Streaming).await;
        for _ in 0..20 {
            admit(&mut places, Activity::Busy).await;
        }
        let newcomer = admit(&mut places, Activity::Idle).await;
        admit(&mut places, Activity::Idle).await;
        assert!(!stream.is_finished() && !newcomer.is_finished());
    }
}
