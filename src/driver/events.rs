//! A subscription to the gateway's events.

use std::sync::Arc;

use tokio::sync::broadcast::{self, error};

use crate::control::Event;

/// How many events a reader may fall behind.
const BACKLOG: usize = 4096;

/// `None` marks the end.
type Item = Option<Arc<Event>>;

#[derive(Clone)]
pub(crate) struct EventSender(broadcast::Sender<Item>);

impl EventSender {
    pub(crate) fn new() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.0.receiver_count() > 0
    }

    pub(crate) fn publish(&self, event: Event) {
        if self.has_readers() {
            // It fails only if the last reader has just gone.
            let _ = self.0.send(Some(Arc::new(event)));
        }
    }

    pub(crate) fn close(&self) {
        let _ = self.0.send(None);
    }

    pub(crate) fn subscribe(&self, is_open: bool) -> Events {
        Events(is_open.then(|| self.0.subscribe()))
    }
}

/// The events since it was made. A reader that falls behind misses some and holds nothing up.
pub struct Events(Option<broadcast::Receiver<Item>>);

/// Why no event was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EventError {
    /// None is waiting. Only [`Events::try_recv`] gives this.
    #[error("no event is waiting")]
    Empty,
    /// So many were missed; the next call goes on with those that remain.
    #[error("{0} events were missed")]
    Missed(u64),
    /// The gateway has stopped.
    #[error("the gateway has stopped")]
    Closed,
}

impl Events {
    /// Waits for the next event, on any executor.
    pub async fn recv(&mut self) -> Result<Event, EventError> {
        let item = self.receiver()?.recv().await;
        self.unpack(item)
    }

    /// Waits for the next event, blocking the thread.
    ///
    /// # Panics
    ///
    /// If called within a tokio runtime.
    pub fn blocking_recv(&mut self) -> Result<Event, EventError> {
        let item = self.receiver()?.blocking_recv();
        self.unpack(item)
    }

    /// The next event, if one is waiting.
    pub fn try_recv(&mut self) -> Result<Event, EventError> {
        match self.receiver()?.try_recv() {
            Ok(item) => self.unpack(Ok(item)),
            Err(error::TryRecvError::Empty) => Err(EventError::Empty),
            Err(error::TryRecvError::Lagged(count)) => Err(EventError::Missed(count)),
            Err(error::TryRecvError::Closed) => Err(EventError::Closed),
        }
    }

    fn receiver(&mut self) -> Result<&mut broadcast::Receiver<Item>, EventError> {
        self.0.as_mut().ok_or(EventError::Closed)
    }

    fn unpack(&mut self, item: Result<Item, error::RecvError>) -> Result<Event, EventError> {
        match item {
            Ok(Some(event)) => Ok(Arc::unwrap_or_clone(event)),
            Err(error::RecvError::Lagged(count)) => Err(EventError::Missed(count)),
            Ok(None) | Err(error::RecvError::Closed) => {
                self.0 = None;
                Err(EventError::Closed)
            }
        }
    }
}
