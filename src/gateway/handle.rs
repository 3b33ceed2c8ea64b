//! What can be asked of a running gateway.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::events::{Events, Publisher};
use super::live::Live;
use crate::control::{
    BearerStatus, Census, Control, Conversation, ConversationStatus, Group, GroupStatus, Refusal,
    RefusalKind, Sink,
};
use crate::forward::Totals;
use crate::net::kernel::KernelCounters;
use crate::net::{Doorbell, OutletDrops, PacketReceiver, Worker, clock};
use crate::wire::{BearerId, GroupId};

/// How many entries of a list are made before a Map gets a turn at the lock.
const PAGE: usize = 128;
const MAX_CHANNEL: usize = 1 << 16;
/// How many destinations get metric series of their own.
const DESTINATION_SERIES: usize = 50;

pub(super) struct Shared {
    /// Workers never take this lock.
    pub control: Mutex<Control<Live>>,
    /// Wakes the control thread.
    pub doorbell: Arc<Doorbell>,
    pub events: Publisher,
}

/// Controls a [`Gateway`](super::Gateway). A change is in effect when its call returns.
#[derive(Clone)]
pub struct Handle(pub(super) Arc<Shared>);

/// Everything that the metrics show, read at one moment.
pub(crate) struct Snapshot {
    /// Of the socket path.
    pub totals: Totals,
    pub fast: KernelCounters,
    pub has_kernel_path: bool,
    pub census: Census,
    pub kernel_drops: u64,
    pub memberships: usize,
    pub sink_drops: (OutletDrops, Vec<OutletDrops>),
    pub conversations: Vec<ConversationStatus>,
}

impl Handle {
    /// Subscribes to a group, or replaces its sinks. A call that is on the air is joined at once.
    pub fn subscribe(&self, group: Group) -> Result<(), Refusal> {
        self.change(|control| control.subscribe(group))
    }

    /// Stops forwarding a group.
    pub fn unsubscribe(&self, id: &GroupId) -> Result<(), Refusal> {
        self.change(|control| control.unsubscribe(id))
    }

    /// Conversation Started. It replaces the group's leg on the same bearer, and ends any other
    /// group's leg on the same stream.
    pub fn start_conversation(&self, conversation: &Conversation) -> Result<(), Refusal> {
        self.change(|control| control.start(conversation))
    }

    /// Conversation Ended, for the group's leg on `bearer` or else for all its legs.
    pub fn end_conversation(
        &self,
        group: &GroupId,
        bearer: Option<&BearerId>,
    ) -> Result<(), Refusal> {
        self.change(|control| control.end(group, bearer))
    }

    /// Makes an in-process sink that holds up to `capacity` packets (1 to 65,536). Any number of
    /// groups can use it.
    pub fn channel(&self, capacity: usize) -> io::Result<(Sink, PacketReceiver)> {
        let plane = &mut self.lock().plane;
        if !plane.is_running {
            return Err(io::Error::other("the gateway has stopped"));
        }
        let (address, receiver) = plane.outlets.open_channel(capacity.clamp(1, MAX_CHANNEL))?;
        Ok((Sink::new(address), receiver))
    }

    /// The events from now on.
    pub fn events(&self) -> Events {
        self.0.events.subscribe(self.lock().plane.is_running)
    }

    /// The bearers that are configured or in use.
    pub fn bearers(&self) -> Vec<BearerStatus> {
        self.lock().bearers()
    }

    /// The subscriptions, in order of ID. The list is read as the iterator advances.
    pub fn groups(&self) -> impl Iterator<Item = GroupStatus> + Send + use<> {
        self.paged(
            |control, last| control.groups(last).take(PAGE).collect(),
            |status| &status.group.id,
        )
    }

    /// The conversations, wanted or not, in order of group. The list is read as the iterator
    /// advances.
    pub fn conversations(&self) -> impl Iterator<Item = ConversationStatus> + Send + use<> {
        self.paged(
            |control, last| control.conversations(last).take(PAGE).collect(),
            |status| &status.group,
        )
    }

    /// One subscription.
    pub fn group(&self, id: &GroupId) -> Option<GroupStatus> {
        self.lock().group(id)
    }

    /// One group's conversation.
    pub fn conversation(&self, group: &GroupId) -> Option<ConversationStatus> {
        self.lock().conversation(group)
    }

    /// Whether every thread of the gateway is running.
    pub fn is_healthy(&self) -> bool {
        let plane = &self.lock().plane;
        plane.is_running && plane.inputs.workers().iter().all(Worker::is_running)
    }

    /// `Ok` if every general purpose subchannel and standing conversation is joined; otherwise
    /// what is wrong with one that is not.
    pub fn readiness(&self) -> Result<(), String> {
        if !self.is_healthy() {
            return Err("the gateway has stopped".into());
        }
        self.lock().first_fault().map_or(Ok(()), Err)
    }

    pub(crate) fn snapshot(&self, conversations: usize) -> Snapshot {
        let mut control = self.lock();
        Snapshot {
            kernel_drops: control.plane.inputs.kernel_drops(),
            totals: Totals::sum(
                control.plane.inputs.workers().iter().map(|worker| &*worker.counters),
            ),
            fast: control
                .plane
                .fast
                .as_ref()
                .map(|fast| fast.kernel.counters())
                .unwrap_or_default(),
            has_kernel_path: control.plane.fast.is_some(),
            census: control.census(),
            memberships: control.plane.memberships.joined(),
            sink_drops: control.plane.outlets.drops(DESTINATION_SERIES),
            conversations: control.wanted_conversations().take(conversations).collect(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Control<Live>> {
        let mut control = self.0.control.lock().unwrap_or_else(PoisonError::into_inner);
        control.set_time(clock::now());
        control
    }

    /// A guard that makes the gateway unhealthy when the thread that holds it ends.
    pub(super) fn watch_thread(&self) -> impl Drop {
        struct Guard<'a>(&'a Handle);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.lock().plane.is_running = false;
            }
        }
        Guard(self)
    }

    fn change(
        &self,
        change: impl FnOnce(&mut Control<Live>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut control = self.lock();
        if !control.plane.is_running {
            return Err(Refusal::new(
                RefusalKind::Unavailable,
                "gateway",
                "the gateway has stopped",
            ));
        }
        // The change may have brought the next deadline forward.
        change(&mut control).inspect(|()| self.0.doorbell.ring())
    }

    fn paged<T: Send>(
        &self,
        page: fn(&Control<Live>, Option<&GroupId>) -> Vec<T>,
        id: fn(&T) -> &GroupId,
    ) -> impl Iterator<Item = T> + Send + use<T> {
        let (handle, mut last) = (self.clone(), None);
        let pages = std::iter::from_fn(move || {
            let entries = page(&handle.lock(), last.as_ref());
            last = Some(id(entries.last()?).clone());
            Some(entries)
        });
        pages.flatten()
    }
}
