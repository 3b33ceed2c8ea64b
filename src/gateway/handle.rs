//! What can be asked of a running gateway.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use super::events::{Events, Publisher};
use super::live::Live;
use super::log_limit::LogLimit;
use super::reload::Reloads;
use super::signalling::KeyDownloads;
use super::state::State;
use crate::config::Config;
use crate::control::{
    BearerStatus, Census, Control, ConversationStatus, GroupStatus, Refusal, Sink,
};
use crate::forward::Totals;
use crate::net::kernel::KernelCounters;
use crate::net::{Doorbell, OutletDrops, PacketReceiver, Worker, clock};
use crate::outside::Waits;
use crate::record;
use crate::srtp::{Key, Mki};
use crate::wire::GroupId;
use crate::wire::text::printable;

/// How many entries of a list are made before a Map gets a turn at the lock.
const PAGE: usize = 128;
/// How often long work steps aside before it takes its place in the queue for the lock.
const MAX_YIELDS: usize = 1000;
const MAX_CHANNEL: usize = 1 << 16;
/// How many destinations get metric series of their own.
const DESTINATION_SERIES: usize = 50;

pub(super) struct Shared {
    /// Workers never take this lock.
    pub control: Mutex<Control<Live>>,
    /// Wakes the control thread.
    pub doorbell: Arc<Doorbell>,
    pub events: Publisher,
    /// Held for the whole of a change that is saved. It is taken before `control`, and never by
    /// the control thread.
    pub state: Mutex<Option<State>>,
    /// Requests that must not block their thread queue here for `state`. `None` without a folder.
    pub turn: Option<Arc<tokio::sync::Mutex<()>>>,
    pub waits: Waits,
    /// The configuration as it was last given. It is taken before `state`.
    pub file: Mutex<Config>,
    pub key_downloads: Mutex<KeyDownloads>,
    /// Threads that are waiting for `control`.
    waiting: AtomicUsize,
    warnings: Mutex<LogLimit>,
}

impl Shared {
    pub(super) fn new(
        control: Control<Live>,
        doorbell: Arc<Doorbell>,
        state: Option<State>,
        file: Config,
        waits: Waits,
    ) -> Self {
        Self {
            events: control.plane.events.clone(),
            control: Mutex::new(control),
            doorbell,
            turn: state.is_some().then(Arc::default),
            waits,
            state: Mutex::new(state),
            file: Mutex::new(file),
            key_downloads: Mutex::default(),
            waiting: AtomicUsize::new(0),
            warnings: Mutex::default(),
        }
    }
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
    pub reloads: Reloads,
    pub activation: Arc<super::activation::Signals>,
    pub recording: Option<Arc<record::Statistics>>,
    pub sink_drops: (OutletDrops, Vec<OutletDrops>),
    pub conversations: Vec<ConversationStatus>,
    pub bearers: Vec<BearerStatus>,
}

impl Handle {
    /// Installs a key, in place of any with its ID. It is never shown or saved.
    pub fn install_key(&self, key: Key) -> Result<(), Refusal> {
        self.change(|control| control.install_keys([key]))
    }

    /// Removes a key and wipes it. A [`KeyId`](crate::KeyId) names every talker's key under it too.
    pub fn remove_key(&self, id: impl Into<Mki>) -> Result<(), Refusal> {
        self.change(|control| control.remove_key(id.into()))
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

    /// The bearers that are configured, announced or in use.
    pub fn bearers(&self) -> Vec<BearerStatus> {
        self.first_bearers(usize::MAX)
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
        plane.is_running
            && plane.inputs.workers().iter().all(Worker::is_running)
            && plane.recorder.iter().all(record::Thread::is_running)
    }

    /// `Ok` if every general purpose subchannel and standing conversation is joined; otherwise
    /// what is wrong with one that is not.
    pub fn readiness(&self) -> Result<(), String> {
        if !self.is_healthy() {
            return Err("the gateway has stopped".into());
        }
        self.lock().first_fault().map_or(Ok(()), Err)
    }

    /// The listening addresses and folders that are missing or cannot be written, each as its key
    /// in the configuration and the reason. Calls flow meanwhile.
    pub fn waiting_for(&self) -> Vec<String> {
        self.0.waits.list()
    }

    pub(crate) fn snapshot(&self, conversations: usize) -> Snapshot {
        let bearers = self.first_bearers(conversations);
        let mut control = self.lock();
        Snapshot {
            bearers,
            kernel_drops: control.plane.inputs.kernel_drops(),
            totals: Totals::sum(
                control.plane.inputs.workers().iter().map(|worker| &*worker.counters),
            ),
            fast: control
                .plane
                .fast
                .kernel
                .as_ref()
                .map(|kernel| kernel.counters())
                .unwrap_or_default(),
            has_kernel_path: control.plane.fast.kernel.is_ok(),
            recording: control.plane.recorder.as_ref().map(|thread| thread.statistics.clone()),
            reloads: control.plane.reloads,
            activation: control.plane.activation.clone(),
            census: control.census(),
            memberships: control.plane.memberships.joined(),
            sink_drops: control.plane.outlets.drops(DESTINATION_SERIES),
            conversations: control.wanted_conversations().take(conversations).collect(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Control<Live>> {
        self.0.waiting.fetch_add(1, Relaxed);
        let mut control = self.0.control.lock().unwrap_or_else(PoisonError::into_inner);
        self.0.waiting.fetch_sub(1, Relaxed);
        control.set_time(clock::now());
        control
    }

    /// For one step of long work. The lock is not fair, so whoever has just let go of it would
    /// otherwise get it again before a Map does.
    pub(super) fn lock_after_others(&self) -> MutexGuard<'_, Control<Live>> {
        let others_wait = |_: &usize| self.0.waiting.load(Relaxed) > 0;
        (0..MAX_YIELDS).take_while(others_wait).for_each(|_| std::thread::yield_now());
        self.lock()
    }

    /// Logs what a peer can provoke, at a bounded rate.
    pub(super) fn warn(&self, message: fmt::Arguments<'_>) {
        if self.0.warnings.lock().unwrap_or_else(PoisonError::into_inner).allows() {
            tracing::warn!("{}", printable(&message.to_string()));
        }
    }

    fn first_bearers(&self, count: usize) -> Vec<BearerStatus> {
        let ids: Vec<_> = self.lock().bearer_ids().take(count).cloned().collect();
        let page = |ids: &[_]| {
            let control = self.lock_after_others();
            ids.iter().filter_map(|id| control.bearer(id)).collect::<Vec<_>>()
        };
        ids.chunks(PAGE).flat_map(page).collect()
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
