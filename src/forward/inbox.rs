//! The wait-free queue on which one worker tells the control plane what it has heard.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rtrb::{Consumer, Producer, RingBuffer};

use super::room::room;
use super::{MergeAlert, SharedConversation};
use crate::model::Arrival;
use crate::srtp::KeyId;

/// Enough for every conversation of a large relay box to be mapped in one burst.
const EVENTS: usize = room(10_240);
const BYTES: usize = 80 * EVENTS;

/// Something for the control plane to act on.
pub struct WorkerEvent {
    pub arrival: Arrival,
    pub kind: WorkerEventKind,
    length: u16,
}

pub enum WorkerEventKind {
    /// A subchannel control message that is not a mere repeat, with the key that it was under.
    Control(Option<KeyId>),
    /// A clear Map that changes nothing, which the kernel path might as well consume.
    RepeatedMap,
    /// A floor message that was forwarded.
    Floor(Arc<SharedConversation>),
    /// Something is amiss with the merging of a conversation's legs.
    Merge(Arc<SharedConversation>, MergeAlert),
    /// A group that is not mapped talks on a conversation's port, so its routes must say so.
    PortShared(Arc<SharedConversation>),
    /// A packet was under a key that is not installed.
    KeyMissing(KeyId),
}

impl WorkerEventKind {
    /// Whether the worker may be waiting for it to be applied.
    pub fn may_hold_packets(&self) -> bool {
        match self {
            Self::Control(_) | Self::PortShared(_) => true,
            Self::Floor(call) => call.user.is_some(),
            Self::RepeatedMap | Self::Merge(..) | Self::KeyMissing(_) => false,
        }
    }
}

/// The worker's end.
pub(super) struct Outbox {
    events: Producer<WorkerEvent>,
    bytes: Producer<u8>,
    sent: u64,
    applied: Arc<AtomicU64>,
}

/// The control plane's end.
pub struct Inbox {
    events: Consumer<WorkerEvent>,
    bytes: Consumer<u8>,
    message: Vec<u8>,
    applied: Arc<AtomicU64>,
}

pub(super) fn pair() -> (Outbox, Inbox) {
    let (events, events_out) = RingBuffer::new(EVENTS);
    let (bytes, bytes_out) = RingBuffer::new(BYTES);
    let applied = Arc::new(AtomicU64::new(0));
    let outbox = Outbox { events, bytes, sent: 0, applied: applied.clone() };
    (outbox, Inbox { events: events_out, bytes: bytes_out, message: Vec::new(), applied })
}

impl Outbox {
    /// The event's ticket, or `None` if the queue is full.
    pub(super) fn send(
        &mut self,
        arrival: &Arrival,
        kind: WorkerEventKind,
        message: &[u8],
    ) -> Option<u64> {
        // A flood of floor messages must leave room for Maps.
        let can_wait = matches!(kind, WorkerEventKind::Floor(_) | WorkerEventKind::RepeatedMap);
        let reserve = if can_wait { 4 } else { usize::MAX };
        if self.events.slots() <= EVENTS / reserve || self.bytes.slots() <= BYTES / reserve {
            return None;
        }
        let length = message.len().try_into().ok()?;
        self.bytes.push_entire_slice(message).ok()?;
        self.events.push(WorkerEvent { arrival: *arrival, kind, length }).ok()?;
        self.sent += 1;
        Some(self.sent)
    }

    /// The ticket of the last event sent.
    pub(super) fn sent(&self) -> u64 {
        self.sent
    }

    /// The ticket of the last event whose effects are in the table.
    pub(super) fn applied(&self) -> u64 {
        self.applied.load(Ordering::Acquire)
    }
}

impl Inbox {
    /// Hands the next event and its message to `apply`, then lets the worker know.
    pub fn apply_next<T>(&mut self, apply: impl FnOnce(&WorkerEvent, &[u8]) -> T) -> Option<T> {
        let event = self.events.pop().ok()?;
        self.message.resize(event.length.into(), 0);
        self.bytes
            .pop_entire_slice(&mut self.message)
            .expect("bytes are queued before their notice");
        let result = apply(&event, &self.message);
        self.applied.fetch_add(1, Ordering::Release);
        Some(result)
    }
}
