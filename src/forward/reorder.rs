//! Holds the packets behind a gap for a moment, so that another leg's repair goes out in sequence.

use std::sync::Arc;
use std::time::Duration;

use super::meter::Gaps;
use super::{Binding, Output};
use crate::model::{Arrival, Flow, Time};

/// For all of one worker's conversations together. Memory that is never used is never touched.
const SLOTS: usize = 4096;
const SLOT_BYTES: usize = 1536;
const STALLS: usize = 512;

/// An RTP packet that is about to be forwarded.
#[derive(Clone, Copy)]
pub(super) struct Rtp<'a> {
    pub flow: Flow,
    pub sender: u32,
    pub sequence: u16,
    pub arrival: &'a Arrival,
    pub packet: &'a [u8],
}

struct Slot {
    arrival: Arrival,
    sequence: u16,
    length: usize,
    next: Option<usize>,
}

/// One sender's packets that wait, as a list in order of sequence.
struct Stall<S> {
    binding: Binding<S>,
    flow: Flow,
    sender: u32,
    expected: u16,
    first: Option<usize>,
    last: usize,
}

#[derive(Default)]
struct Pool {
    slots: Vec<Slot>,
    free: Option<usize>,
    bytes: Vec<u8>,
}

pub(super) struct Reorder<S> {
    stalls: Vec<Stall<S>>,
    pool: Pool,
    deadline: Time,
}

fn window<S>(binding: &Binding<S>) -> Duration {
    Duration::from_millis(binding.reorder_ms.into())
}

impl<S: Clone> Reorder<S> {
    pub(super) fn new() -> Self {
        let pool = Pool {
            slots: Vec::with_capacity(SLOTS),
            free: None,
            bytes: Vec::with_capacity(SLOTS * SLOT_BYTES),
        };
        Self { stalls: Vec::with_capacity(STALLS), pool, deadline: Time::NEVER }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    /// Sends a packet, now or in its turn. False if its turn has passed.
    pub(super) fn deliver(
        &mut self,
        binding: &Binding<S>,
        rtp: Rtp<'_>,
        gaps: Gaps,
        out: &mut impl Output<S>,
    ) -> bool {
        let is_its = |stall: &Stall<S>| {
            stall.sender == rtp.sender && Arc::ptr_eq(&stall.binding.call, &binding.call)
        };
        let index = match self.stalls.iter().position(is_its) {
            Some(index) => index,
            None if gaps.is_late => return false,
            None if gaps.missed == 0 || self.stalls.len() == STALLS => {
                out.deliver(binding, rtp.flow, rtp.arrival, rtp.packet);
                return true;
            }
            None => {
                let (binding, Rtp { flow, sender, .. }) = (binding.clone(), rtp);
                self.stalls.push(Stall {
                    binding,
                    flow,
                    sender,
                    expected: gaps.first_missed,
                    first: None,
                    last: 0,
                });
                self.stalls.len() - 1
            }
        };
        let stall = &mut self.stalls[index];
        let ahead = rtp.sequence.wrapping_sub(stall.expected) as i16;
        if ahead < 0 && gaps.is_late {
            return false;
        } else if ahead > 0 && stall.insert(&mut self.pool, rtp) {
            self.deadline = self.deadline.min(rtp.arrival.at + window(binding));
            return true;
        }
        // It is next, or there is no room to wait, or the sender has begun its numbering afresh.
        if ahead != 0 {
            stall.release(&mut self.pool, ahead.try_into().unwrap_or(u16::MAX), out);
        }
        out.deliver(binding, rtp.flow, rtp.arrival, rtp.packet);
        stall.expected = rtp.sequence.wrapping_add(1);
        stall.release(&mut self.pool, 0, out);
        if stall.first.is_none() {
            self.stalls.swap_remove(index);
        }
        true
    }

    /// Gives up on the gaps that packets have waited behind for long enough.
    pub(super) fn expire(&mut self, now: Time, out: &mut impl Output<S>) {
        self.deadline = Time::NEVER;
        self.stalls.retain_mut(|stall| {
            let window = window(&stall.binding);
            let overdue =
                self.pool.list(stall.first).filter(|slot| slot.arrival.at + window <= now).last();
            if let Some(ahead) = overdue.map(|slot| slot.sequence.wrapping_sub(stall.expected)) {
                stall.release(&mut self.pool, ahead, out);
            }
            self.deadline = self
                .pool
                .list(stall.first)
                .map(|slot| slot.arrival.at + window)
                .fold(self.deadline, Time::min);
            stall.first.is_some()
        });
    }
}

impl Pool {
    fn list(&self, first: Option<usize>) -> impl Iterator<Item = &Slot> {
        std::iter::successors(first, |&index| self.slots[index].next)
            .map(|index| &self.slots[index])
    }

    fn store(&mut self, rtp: Rtp<'_>, next: Option<usize>) -> Option<usize> {
        let index = self.free.unwrap_or(self.slots.len());
        self.bytes.resize(self.bytes.len().max((index + 1).min(SLOTS) * SLOT_BYTES), 0);
        let place = self.bytes.chunks_mut(SLOT_BYTES).nth(index)?.get_mut(..rtp.packet.len())?;
        place.copy_from_slice(rtp.packet);
        let slot =
            Slot { arrival: *rtp.arrival, sequence: rtp.sequence, length: rtp.packet.len(), next };
        match self.slots.get_mut(index) {
            Some(free) => self.free = std::mem::replace(free, slot).next,
            None => self.slots.push(slot),
        }
        Some(index)
    }
}

impl<S> Stall<S> {
    fn insert(&mut self, pool: &mut Pool, rtp: Rtp<'_>) -> bool {
        let distance = |sequence: u16| sequence.wrapping_sub(self.expected);
        let precedes =
            |&index: &usize| distance(pool.slots[index].sequence) <= distance(rtp.sequence);
        let in_order = self.first.and(Some(self.last)).filter(precedes);
        let previous = in_order.or_else(|| {
            std::iter::successors(self.first, |&i| pool.slots[i].next).take_while(precedes).last()
        });
        let next = previous.map_or(self.first, |previous| pool.slots[previous].next);
        let Some(index) = pool.store(rtp, next) else { return false };
        *previous.map_or(&mut self.first, |previous| &mut pool.slots[previous].next) = Some(index);
        if next.is_none() {
            self.last = index;
        }
        true
    }

    /// Sends the packets up to `ahead` past the one expected, and those that follow without a gap.
    fn release(&mut self, pool: &mut Pool, ahead: u16, out: &mut impl Output<S>) {
        let start = self.expected;
        while let Some(index) = self.first {
            let slot = &mut pool.slots[index];
            let follows = slot.sequence.wrapping_add(1).wrapping_sub(self.expected) <= 1;
            if !follows && slot.sequence.wrapping_sub(start) > ahead {
                return;
            }
            out.deliver(
                &self.binding,
                self.flow,
                &slot.arrival,
                &pool.bytes[index * SLOT_BYTES..][..slot.length],
            );
            self.expected = slot.sequence.wrapping_add(1);
            self.first = std::mem::replace(&mut slot.next, pool.free.replace(index));
        }
    }
}
