//! The lock-free association table.
//!
//! It is a hash table whose buckets are atomic pointers to immutable chains. A reader follows one
//! pointer and never waits; the single writer replaces one chain, at a cost that does not depend on
//! the size of the table. The writer also keeps each replaced chain until no reader holds it, so
//! that no worker ever frees memory or closes a socket.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use foldhash::fast::RandomState;

use super::first_words::FirstWords;
use super::history::SpareHistories;
use super::room::room;
use super::{ArcPool, Claims, Policy, Route, SequenceGap, SharedConversation, Slot};
use crate::model::{InterfaceId, StreamId};

/// One for each conversation that the gateway can hold, so the table never has to grow.
const BUCKETS: usize = room(1 << 16);

#[repr(C)] // The key first, then the binding that a packet needs next.
struct Node<S> {
    stream: StreamId,
    route: Route<S>,
    next: Option<Arc<Node<S>>>,
}

impl<S> Default for Node<S> {
    fn default() -> Self {
        Self { stream: StreamId::new([0; 4].into(), 0), route: Route::default(), next: None }
    }
}

fn chain<S>(head: &Option<Arc<Node<S>>>) -> impl Iterator<Item = &Node<S>> {
    std::iter::successors(head.as_deref(), |node| node.next.as_deref())
}

/// The readers' side.
pub struct Table<S> {
    buckets: Box<[ArcSwapOption<Node<S>>]>,
    /// Spares a gateway that relays nothing a second lookup.
    has_repeats: AtomicBool,
    /// The interface on which an upstream relay's copies arrive.
    upstream: OnceLock<InterfaceId>,
    /// Seeded at random, since the air chooses the keys.
    hasher: RandomState,
    /// Counts the floor messages that named a talker.
    talker_serial: AtomicU32,
    pub(super) spare_histories: Arc<SpareHistories>,
    /// What waits behind gaps in all conversations together, in bytes.
    pub(super) reordered_bytes: Arc<AtomicUsize>,
    policy: ArcSwap<Policy>,
    /// Counts its changes, so that a worker can keep its own reference.
    policy_serial: AtomicU32,
    /// Present if the kernel path runs.
    claims: OnceLock<Slot<Claims>>,
    pub first_words: FirstWords,
}

/// The result of a lookup. It keeps what it found alive.
pub struct Lookup<S>(Guard<Option<Arc<Node<S>>>>, StreamId);

impl<S> Lookup<S> {
    pub fn stream(&self) -> StreamId {
        self.1
    }

    #[inline(always)]
    pub fn route(&self) -> Option<&Route<S>> {
        let mut node = self.0.as_deref()?;
        while node.stream != self.1 {
            node = node.next.as_deref()?;
        }
        Some(&node.route)
    }
}

impl<S> Table<S> {
    #[inline(always)]
    pub fn lookup(&self, stream: StreamId) -> Lookup<S> {
        Lookup(self.bucket(stream).load(), stream)
    }

    #[inline(always)]
    fn bucket(&self, stream: StreamId) -> &ArcSwapOption<Node<S>> {
        // Addresses and ports come from pools. Keeping neighbours together saves a page walk for each.
        let (block, offset) = stream.block_and_offset();
        &self.buckets[(self.hasher.hash_one(block) as usize).wrapping_add(offset) % BUCKETS]
    }

    #[inline]
    pub(super) fn policy_serial(&self) -> u32 {
        self.policy_serial.load(Ordering::Acquire)
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    pub(super) fn talker_serial(&self) -> u32 {
        self.talker_serial.load(Ordering::Acquire)
    }

    /// Call it after a talker has been noted.
    pub(super) fn advance_talker_serial(&self) {
        self.talker_serial.fetch_add(1, Ordering::Release);
    }
}

impl<S> Drop for Table<S> {
    fn drop(&mut self) {
        // Dropping a bucket visits every thread's readers, and an empty one has nothing to free.
        let buckets = std::mem::take(&mut self.buckets).into_iter();
        buckets.filter(|bucket| bucket.load().is_none()).for_each(std::mem::forget);
    }
}

impl<S> Table<S> {
    #[inline]
    pub(super) fn has_repeats(&self) -> bool {
        self.has_repeats.load(Ordering::Relaxed)
    }

    pub fn set_has_repeats(&self, has_repeats: bool) {
        self.has_repeats.store(has_repeats, Ordering::Relaxed);
    }

    /// The route of a stream, or for unicast that of its port on any address.
    pub fn lookup_or_wildcard(&self, stream: StreamId) -> Lookup<S> {
        match self.lookup(stream) {
            own if own.route().is_some() || stream.address().is_multicast() => own,
            _ => self.lookup(stream.wildcard()),
        }
    }

    pub fn share_with_kernel_path(&self, claims: Slot<Claims>) {
        self.claims.get_or_init(|| claims);
    }

    pub(super) fn has_kernel_path(&self) -> bool {
        self.claims.get().is_some()
    }

    pub(super) fn claims(&self) -> Option<&Claims> {
        self.claims.get().map(|claims| &**claims)
    }

    /// For a lone leg that the kernel path forwards.
    pub fn note_gap(&self, call: &SharedConversation, gap: &SequenceGap) {
        self.spare_histories.history_of(call).losses.note(gap);
    }

    pub fn upstream(&self) -> Option<InterfaceId> {
        self.upstream.get().copied()
    }

    pub fn set_upstream(&self, interface: InterfaceId) {
        self.upstream.get_or_init(|| interface);
    }

    /// Whether what arrives on an interface has come through a relay.
    pub fn is_relayed(&self, interface: Option<InterfaceId>) -> bool {
        interface.is_some() && interface == self.upstream()
    }
}

/// The one writer of a [`Table`].
pub struct TableWriter<S> {
    table: Arc<Table<S>>,
    nodes: ArcPool<Node<S>>,
    retired: VecDeque<Arc<Node<S>>>,
}

impl<S> Default for TableWriter<S> {
    fn default() -> Self {
        let table = Table {
            buckets: std::iter::repeat_with(ArcSwapOption::empty).take(BUCKETS).collect(),
            has_repeats: AtomicBool::new(false),
            upstream: OnceLock::new(),
            hasher: RandomState::default(),
            talker_serial: AtomicU32::new(0),
            spare_histories: Arc::new(SpareHistories::new()),
            reordered_bytes: Arc::default(),

            policy: ArcSwap::default(),
            policy_serial: AtomicU32::new(0),
            claims: OnceLock::new(),
            first_words: FirstWords::default(),
        };
        Self { table: Arc::new(table), nodes: ArcPool::default(), retired: VecDeque::new() }
    }
}

impl<S: Clone> TableWriter<S> {
    pub fn table(&self) -> &Arc<Table<S>> {
        &self.table
    }

    /// Replaces a stream's route. An empty one removes the stream.
    pub fn set(&mut self, stream: StreamId, route: Route<S>) {
        let bucket = self.table.bucket(stream);
        let old = bucket.load_full();
        let others = chain(&old)
            .filter(|node| node.stream != stream)
            .map(|node| (node.stream, node.route.clone()));
        let new = others
            .chain((!route.is_empty()).then_some((stream, route)))
            .fold(None, |next, (stream, route)| {
                Some(self.nodes.place(Node { stream, route, next }))
            });
        // The store turns every reader's hold on the old chain into a counted reference.
        bucket.store(new);
        self.retired.extend(old);
        self.reclaim();
    }

    /// A removed key is wiped when the last worker has taken this up.
    pub fn set_policy(&mut self, policy: Arc<Policy>) {
        self.table.policy.store(policy);
        self.table.policy_serial.fetch_add(1, Ordering::Release);
    }

    /// Frees the replaced chains that readers have let go of, and makes what they may need next.
    pub fn reclaim(&mut self) {
        self.retired.retain(|node| Arc::strong_count(node) > 1);
        self.table.spare_histories.refill();
    }
}

#[cfg(test)]
mod tests;
