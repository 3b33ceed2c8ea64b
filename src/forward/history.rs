//! What a conversation remembers even while it has one leg, since a second may join it and lag,
//! or another group its port.

use crossbeam::queue::ArrayQueue;

use super::SharedConversation;
use super::merge::{FloorLog, Losses};
use super::room::room;
use super::talkers::Talkers;
use crate::model::Time;

const SPARES: usize = room(64);

#[derive(Default)]
pub(super) struct History {
    pub losses: Losses,
    pub floor_log: FloorLog,
    pub talkers: Talkers,
}

/// A packet that has come late, or after others that are missing.
pub struct SequenceGap {
    pub sender: u32,
    pub sequence: u16,
    pub first_missed: u16,
    pub missed: u16,
    pub at: Time,
}

/// Many conversations never need a history, so the control thread makes a few ahead for the workers.
pub(super) struct SpareHistories(ArrayQueue<Box<History>>);

impl SpareHistories {
    pub(super) fn new() -> Self {
        Self(ArrayQueue::new(SPARES))
    }

    pub(super) fn refill(&self) {
        while !self.0.is_full() && self.0.push(Box::default()).is_ok() {}
    }

    /// It allocates only if the spares have run out.
    pub(super) fn history_of<'a>(&self, call: &'a SharedConversation) -> &'a History {
        call.history.get_or_init(|| self.0.pop().unwrap_or_default())
    }
}
