//! Holds the packets behind a gap for a moment, so that another leg's repair goes out in sequence.
//!
//! All of a conversation waits in one queue, so floor control and the next talker keep their places.
//! Waiting is only ever an attempt: where it cannot be done, packets go out as they come.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::meter::Tracked;
use super::room::room;
use super::{Binding, Merge, Output};
use crate::model::{Arrival, Flow, LATEST_REPAIR, RtpSample, Time};

/// For one conversation: 3 s of video.
const MAX_PACKETS: usize = room(8192);
/// For all conversations together.
const MAX_BYTES: usize = 64 << 20;
/// How many gaps are remembered as given up.
const CLOSED_GAPS: usize = 32;

/// A packet that is about to be forwarded.
#[derive(Clone, Copy)]
pub(super) struct Outgoing<'a> {
    pub flow: Flow,
    pub arrival: &'a Arrival,
    pub packet: &'a [u8],
}

/// An RTP packet's number, and how many of those just before it are still missing.
#[derive(Clone, Copy)]
struct Gap {
    /// The sender and the tracker, which tell its numbering from others.
    numbering: (u32, usize),
    before: u16,
    length: u16,
    /// That packet's leg, timestamp and arrival.
    leg: u8,
    timestamp: u32,
    at: Time,
    /// When waiting for them ends.
    due: Time,
}

impl Gap {
    /// How far before its end a number lies, if it is one of those missing.
    fn depth_of(&self, other: &Self) -> Option<u16> {
        let depth = self.before.wrapping_sub(other.before);
        (self.numbering == other.numbering && (1..=self.length).contains(&depth)).then_some(depth)
    }
}

struct Waiting {
    flow: Flow,
    arrival: Arrival,
    packet: Box<[u8]>,
    gap: Option<Gap>,
}

impl Waiting {
    fn cost(packet: &[u8]) -> usize {
        size_of::<Self>() + packet.len()
    }

    fn open_gap(&self) -> Option<Gap> {
        self.gap.filter(|gap| gap.length > 0)
    }
}

/// One conversation's packets that wait, in the order in which they will leave.
#[derive(Default)]
pub(super) struct ReorderQueue {
    waiting: VecDeque<Waiting>,
    closed_gaps: VecDeque<Gap>,
    /// Some worker will come back to it.
    is_scheduled: bool,
    last_worker: Option<usize>,
    has_several_workers: bool,
}

/// The conversations that one worker must come back to.
pub(super) struct Stalls<S> {
    due: BTreeMap<(Time, u64), Binding<S>>,
    serial: u64,
    deadline: Time,
    worker: usize,
    bytes: Arc<AtomicUsize>,
}

impl<S: Clone> Stalls<S> {
    /// `bytes` counts what waits, on every worker.
    pub(super) fn new(bytes: Arc<AtomicUsize>) -> Self {
        static WORKERS: AtomicUsize = AtomicUsize::new(0);
        let worker = WORKERS.fetch_add(1, Relaxed);
        Self { due: BTreeMap::new(), serial: 0, deadline: Time::NEVER, worker, bytes }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    /// Sends a packet, now or in its turn. False if it came after its window had passed.
    pub(super) fn deliver(
        &mut self,
        queue: &mut ReorderQueue,
        binding: &Binding<S>,
        outgoing: Outgoing<'_>,
        rtp: Option<(&RtpSample, Tracked)>,
        out: &mut impl Output<S>,
    ) -> bool {
        let is_late = rtp.is_some_and(|(_, tracked)| tracked.sequencing.is_late());
        let mut gap = rtp.map(|(sample, tracked)| Gap {
            numbering: (sample.sender, tracked.tracker),
            before: sample.sequence,
            length: if is_late { 0 } else { tracked.sequencing.gap(sample.sequence).1 },
            leg: binding.leg.number,
            timestamp: sample.timestamp,
            at: sample.at,
            due: sample.at + Duration::from_millis(binding.reorder_ms.into()),
        });
        let cost = Waiting::cost(outgoing.packet);
        let has_room =
            queue.waiting.len() < MAX_PACKETS && self.bytes.load(Relaxed) + cost <= MAX_BYTES;
        if !has_room {
            self.release(queue, binding, |_| true, out);
        }
        // A restart's packets may look like repairs, and more so where two bearers have one address.
        let may_drop =
            |sender| binding.meter.numberings(sender).count() == 1 && !binding.shares_address();
        let place = match gap.as_mut() {
            Some(gap) if is_late && may_drop(gap.numbering.0) && queue.has_closed(gap, binding) => {
                return false;
            }
            Some(gap) if is_late => queue.make_place_for_repair(gap),
            gap => (!queue.waiting.is_empty() || gap.is_some_and(|gap| gap.length > 0))
                .then_some(queue.waiting.len()),
        };
        let Outgoing { flow, arrival, packet } = outgoing;
        if let Some(place) = place.filter(|_| has_room) {
            self.bytes.fetch_add(cost, Relaxed);
            queue
                .waiting
                .insert(place, Waiting { flow, arrival: *arrival, packet: packet.into(), gap });
            self.release(queue, binding, |_| false, out);
        } else {
            out.deliver(binding, flow, arrival, packet);
        }
        self.leave(queue, binding, out);
        true
    }

    /// Gives up on the gaps that packets have waited behind for long enough.
    pub(super) fn expire(&mut self, now: Time, out: &mut impl Output<S>) {
        while let Some(entry) = self.due.first_entry().filter(|entry| entry.key().0 <= now) {
            let binding = entry.remove();
            let Some(mut queue) = binding.merge.as_deref().map(Merge::reorder_queue) else {
                continue;
            };
            queue.is_scheduled = false;
            self.release(&mut queue, &binding, |gap| gap.due <= now, out);
            self.leave(&mut queue, &binding, out);
        }
        self.deadline = self.due.keys().next().map_or(Time::NEVER, |&(due, _)| due);
    }

    /// Sends packets up to the first gap that is not to be given up.
    fn release(
        &self,
        queue: &mut ReorderQueue,
        binding: &Binding<S>,
        gives_up: impl Fn(&Gap) -> bool,
        out: &mut impl Output<S>,
    ) {
        while let Some(next) =
            queue.waiting.pop_front_if(|next| next.open_gap().is_none_or(|gap| gives_up(&gap)))
        {
            if let Some(gap) = next.open_gap() {
                queue.closed_gaps.truncate(CLOSED_GAPS - 1);
                queue.closed_gaps.push_front(gap);
            }
            self.bytes.fetch_sub(Waiting::cost(&next.packet), Relaxed);
            out.deliver(binding, next.flow, &next.arrival, &next.packet);
        }
    }

    /// The last step before the queue is unlocked.
    fn leave(&mut self, queue: &mut ReorderQueue, binding: &Binding<S>, out: &mut impl Output<S>) {
        match queue.waiting.front().and_then(Waiting::open_gap) {
            Some(gap) if !queue.is_scheduled => {
                queue.is_scheduled = true;
                self.serial += 1;
                self.due.insert((gap.due, self.serial), binding.clone());
                self.deadline = self.deadline.min(gap.due);
            }
            Some(_) => {}
            None => queue.waiting = VecDeque::new(),
        }
        queue.has_several_workers |=
            queue.last_worker.replace(self.worker).is_some_and(|last| last != self.worker);
        if queue.has_several_workers {
            out.send_now();
        }
    }
}

impl ReorderQueue {
    /// Whether a repair is for a gap whose window had passed when it arrived. What is later than a
    /// leg can be has only the number of a repair.
    fn has_closed<S>(&self, repair: &Gap, binding: &Binding<S>) -> bool {
        self.closed_gaps.iter().any(|gap| {
            let ticks = gap.timestamp.wrapping_sub(repair.timestamp).cast_signed();
            let sent_before =
                Duration::from_nanos(binding.clock_period.nanoseconds(ticks).unsigned_abs());
            // What is sent anew may have those numbers too: the next burst on the gap's own leg, or
            // anything on a leg that has not been seen to lag.
            let is_old = match gap.leg == repair.leg {
                true => binding.leg.floor_changed() < gap.at,
                false => binding.merge.as_ref().is_some_and(|merge| merge.is_behind(repair.leg)),
            };
            is_old
                && gap.due < repair.at
                && repair.at - gap.at + sent_before < LATEST_REPAIR
                && gap.depth_of(repair).is_some()
        })
    }

    /// Splits the gap that a repair lies in, and returns its place. `None` if nothing waits for it.
    fn make_place_for_repair(&mut self, repair: &mut Gap) -> Option<usize> {
        self.waiting.iter_mut().enumerate().find_map(|(place, next)| {
            let gap = next.gap.as_mut()?;
            let depth = gap.depth_of(repair)?;
            (repair.length, repair.due) = (gap.length - depth, gap.due);
            gap.length = depth - 1;
            Some(place)
        })
    }
}
