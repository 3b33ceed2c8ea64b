//! What can be asked of a running gateway.

use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

use parking_lot::FairMutex;

use super::events::{EventSender, Events};
use super::log_limit::LogLimit;
use super::machine::{Machine, Turn};
use super::reload::Reloads;
use super::signalling::KeyDownloads;
use super::state::StateFolder;
use crate::config::Config;
use crate::control::{BearerStatus, ConversationStatus, GroupStatus, TableCounts};
use crate::forward::Totals;
use crate::model::{Refusal, Sink};
use crate::net::kernel::KernelCounters;
use crate::net::{EventFd, PacketReceiver, SinkDrops, Worker};
use crate::outside::Waits;
use crate::record;
use crate::srtp::{Key, Mki};
use crate::wire::GroupId;
use crate::wire::text::printable;

/// How many entries of a list are made before a Map gets a turn at the lock.
const PAGE: usize = 128;
const MAX_CHANNEL: usize = 1 << 16;
/// How many destinations get metric series of their own.
const DESTINATION_SERIES: usize = 50;

pub(crate) struct Shared {
    /// Workers never take this lock.
    machine: FairMutex<Machine>,
    /// Wakes the control thread.
    pub control_waker: Arc<EventFd>,
    pub events: EventSender,
    /// Held for the whole of a change that is saved. It is taken before `machine`, and never by
    /// the control thread.
    pub state: Mutex<Option<StateFolder>>,
    /// Requests that must not block their thread queue here for `state`. `None` without a folder.
    pub turn: Option<Arc<tokio::sync::Mutex<()>>>,
    pub waits: Waits,
    /// The configuration as it was last given. It is taken before `state`.
    pub file: Mutex<Config>,
    pub key_downloads: Mutex<KeyDownloads>,
    warnings: Mutex<LogLimit>,
}

impl Shared {
    pub(crate) fn new(
        machine: Machine,
        control_waker: Arc<EventFd>,
        state: Option<StateFolder>,
        file: Config,
        waits: Waits,
    ) -> Self {
        Self {
            events: machine.io.events.clone(),
            machine: FairMutex::new(machine),
            control_waker,
            turn: state.is_some().then(Arc::default),
            waits,
            state: Mutex::new(state),
            file: Mutex::new(file),
            key_downloads: Mutex::default(),
            warnings: Mutex::default(),
        }
    }
}

/// Controls a [`Gateway`](crate::Gateway). A change is in effect when its call returns.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Shared>);

/// Everything that the metrics show, read at one moment.
pub(crate) struct Snapshot {
    /// Of the socket path.
    pub totals: Totals,
    pub fast: KernelCounters,
    pub has_kernel_path: bool,
    pub counts: TableCounts,
    pub kernel_drops: u64,
    pub memberships: usize,
    pub reloads: Reloads,
    pub activation: Arc<super::activation::Signals>,
    pub recording: Option<Arc<record::Statistics>>,
    pub sink_drops: (SinkDrops, Vec<SinkDrops>),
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
        let io = &mut self.lock().io;
        if !io.is_running {
            return Err(io::Error::other("the gateway has stopped"));
        }
        let (address, receiver) = io.sink_sockets.open_channel(capacity.clamp(1, MAX_CHANNEL))?;
        Ok((Sink::new(address), receiver))
    }

    /// The events from now on.
    pub fn events(&self) -> Events {
        self.0.events.subscribe(self.lock().io.is_running)
    }

    /// The bearers that are configured, announced or in use.
    pub fn bearers(&self) -> Vec<BearerStatus> {
        self.first_bearers(usize::MAX)
    }

    /// The subscriptions, in order of ID. The list is read as the iterator advances.
    pub fn groups(&self) -> impl Iterator<Item = GroupStatus> + Send + use<> {
        self.paged(
            |machine, last| machine.view().groups(last).take(PAGE).collect(),
            |status| &status.group.id,
        )
    }

    /// The conversations, wanted or not, in order of group. The list is read as the iterator
    /// advances.
    pub fn conversations(&self) -> impl Iterator<Item = ConversationStatus> + Send + use<> {
        self.paged(
            |machine, last| {
                let page = machine.view().conversations(last).take(PAGE);
                page.map(|status| machine.with_path(status)).collect()
            },
            |status| &status.group,
        )
    }

    /// One subscription.
    pub fn group(&self, id: &GroupId) -> Option<GroupStatus> {
        self.lock().view().group(id)
    }

    /// One group's conversation.
    pub fn conversation(&self, group: &GroupId) -> Option<ConversationStatus> {
        let machine = self.lock();
        machine.view().conversation(group).map(|status| machine.with_path(status))
    }

    /// Whether every thread of the gateway is running.
    pub fn is_healthy(&self) -> bool {
        let io = &self.lock().io;
        io.is_running
            && io.inputs.workers().iter().all(Worker::is_running)
            && io.recorder.iter().all(record::Thread::is_running)
    }

    /// `Ok` if every general purpose subchannel and standing conversation is joined; otherwise
    /// what is wrong with one that is not.
    pub fn readiness(&self) -> Result<(), String> {
        if !self.is_healthy() {
            return Err("the gateway has stopped".into());
        }
        self.lock().view().first_join_error().map_or(Ok(()), Err)
    }

    /// The listening addresses and folders that are missing or cannot be written, each as its key
    /// in the configuration and the reason. Calls flow meanwhile.
    pub fn waiting_for(&self) -> Vec<String> {
        self.0.waits.list()
    }

    pub(crate) fn snapshot(&self, conversations: usize) -> Snapshot {
        let bearers = self.first_bearers(conversations);
        let mut machine = self.lock();
        let kernel_drops = machine.io.inputs.kernel_drops();
        let (io, view) = (&machine.io, machine.view());
        let wanted = view.wanted_conversations().take(conversations);
        Snapshot {
            bearers,
            kernel_drops,
            totals: Totals::sum(io.inputs.workers().iter().map(|worker| &*worker.counters)),
            fast: io.fast.kernel.as_ref().map(|kernel| kernel.counters()).unwrap_or_default(),
            has_kernel_path: io.fast.kernel.is_ok(),
            recording: io.recorder.as_ref().map(|thread| thread.statistics.clone()),
            reloads: io.reloads,
            activation: io.activation.clone(),
            counts: view.counts(),
            memberships: io.memberships.joined(),
            sink_drops: io.sink_sockets.drops(DESTINATION_SERIES),
            conversations: wanted.map(|status| machine.with_path(status)).collect(),
        }
    }

    pub(crate) fn lock(&self) -> Turn<'_> {
        Turn::take(&self.0.machine)
    }

    /// Logs what a peer can provoke, at a bounded rate.
    pub(crate) fn warn(&self, message: fmt::Arguments<'_>) {
        if self.0.warnings.lock().unwrap_or_else(PoisonError::into_inner).allows() {
            tracing::warn!("{}", printable(&message.to_string()));
        }
    }

    fn first_bearers(&self, count: usize) -> Vec<BearerStatus> {
        let ids: Vec<_> = self.lock().view().bearer_ids().take(count).cloned().collect();
        let page = |ids: &[_]| {
            let machine = self.lock();
            ids.iter().filter_map(|id| machine.view().bearer(id)).collect::<Vec<_>>()
        };
        ids.chunks(PAGE).flat_map(page).collect()
    }

    /// A guard that makes the gateway unhealthy when the thread that holds it ends.
    pub(crate) fn watch_thread(&self) -> impl Drop {
        struct Guard<'a>(&'a Handle);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.lock().io.is_running = false;
            }
        }
        Guard(self)
    }

    fn paged<T: Send>(
        &self,
        page: fn(&Machine, Option<&GroupId>) -> Vec<T>,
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
