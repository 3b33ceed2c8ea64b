//! Packets set aside for a moment because their conversation is not yet known.
//!
//! A packet right behind a Map or Unmap must see its effect, though another thread applies it. So
//! the worker fences off the address and group concerned, holds their packets until the control
//! plane has caught up, and goes on with everything else.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::time::Duration;

use foldhash::fast::RandomState;

use super::Batch;
use super::room::room;
use crate::model::{Arrival, Time};

const PACKETS: usize = room(4096);
const BYTES: usize = room(1 << 20);
/// Keys that collide only wait for each other.
const FENCES: usize = room(1 << 14);

/// What a held packet waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HoldReason {
    /// The events about its address and groups to be applied.
    Control,
    /// The same for RTCP that has yet to be read, since a Map may be about to make its stream a
    /// channel. An input delivers such a stream at once, with no join to wait for.
    Channel,
    /// The same for an early copy, whose stream a Map may be about to have joined.
    Join,
    /// A floor message that names its SSRC.
    Talker,
    /// The leg that is kept to show whether it is still sending, since the packet's own is set aside.
    KeptLeg,
}

impl HoldReason {
    pub(super) const fn limit(self) -> Duration {
        Duration::from_millis(match self {
            Self::Control | Self::Channel | Self::Join => 100,
            Self::Talker => 200,
            Self::KeptLeg => 400,
        })
    }

    pub(super) fn is_for_control(self) -> bool {
        matches!(self, Self::Control | Self::Channel | Self::Join)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub arrival: Arrival,
    pub wait: HoldReason,
    pub deadline: Time,
}

pub(super) struct Hold {
    packets: Batch<Held>,
    /// The other buffer, which takes the packets that stay while the first is gone through.
    spare: Option<Batch<Held>>,
    deadline: Time,
}

impl Hold {
    pub(super) fn new() -> Self {
        let batch = || Batch::new(PACKETS, BYTES);
        Self { packets: batch(), spare: Some(batch()), deadline: Time::NEVER }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    #[must_use]
    pub(super) fn push(&mut self, held: Held, datagram: &[u8]) -> bool {
        // Unknown talkers and legs that are set aside may be noise, and must leave room for the rest.
        let stored = (held.wait.is_for_control() || !self.packets.is_half_full())
            && self.packets.push(held, datagram);
        if stored {
            self.deadline = self.deadline.min(held.deadline);
        }
        stored
    }

    /// Empties the hold. Give the batch back with [`recycle`](Self::recycle).
    pub(super) fn take(&mut self) -> Option<Batch<Held>> {
        let spare = self.spare.take()?;
        self.deadline = Time::NEVER;
        Some(std::mem::replace(&mut self.packets, spare))
    }

    pub(super) fn recycle(&mut self, mut batch: Batch<Held>) {
        batch.clear();
        self.spare = Some(batch);
    }
}

/// What a control message may change.
#[derive(Clone, Copy, Hash)]
pub(super) enum FenceScope<'a> {
    Address(IpAddr),
    Group(&'a str),
}

/// For each [`FenceScope`], the ticket of the last event about it.
pub(super) struct Fences {
    tickets: Vec<u64>,
    hasher: RandomState,
    latest: u64,
}

impl Fences {
    pub(super) fn new() -> Self {
        Self { tickets: vec![0; FENCES], hasher: RandomState::default(), latest: 0 }
    }

    pub(super) fn raise(&mut self, scope: FenceScope<'_>, ticket: u64) {
        let index = self.index(scope);
        self.tickets[index] = self.tickets[index].max(ticket);
        self.latest = self.latest.max(ticket);
    }

    pub(super) fn ticket(&self, scope: FenceScope<'_>) -> u64 {
        self.tickets[self.index(scope)]
    }

    #[inline]
    pub(super) fn latest(&self) -> u64 {
        self.latest
    }

    fn index(&self, scope: FenceScope<'_>) -> usize {
        self.hasher.hash_one(scope) as usize % FENCES
    }
}
