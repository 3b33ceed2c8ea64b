//! When the kernel path is used, and what is said when it is not.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::log_limit::LogLimit;
use crate::config::{PathChoice, Receive};
use crate::forward::Table;
use crate::model::{ConversationKey, Interface, StreamId, Time};
use crate::net::kernel::{Kernel, Listing, MembershipFiles, Mode};
use crate::net::{EventFd, Inputs, LinkChanges, Memberships, Sinks, clock};

/// The kernel announces no second listener, so its list is read now and then. Reading takes longer
/// the more groups there are.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const LOOK_INTERVAL_PER_GROUP: Duration = Duration::from_millis(5);
/// `auto` promises to notice a listener within 5 s.
const LONGEST_AUTO_INTERVAL: Duration = Duration::from_secs(4);
/// With no more groups than this, it is also read at each join.
const FEW_GROUPS: usize = 32;
/// With more, a thread reads it, or a Map would wait meanwhile.
const MANY_GROUPS: usize = 512;

pub(crate) struct FastPath {
    /// The error says why every packet goes through sockets.
    pub kernel: Result<Kernel, String>,
    /// The configuration insists on this path.
    is_required: bool,
    start_fault: Option<String>,
    next_look: Time,
    files: Option<Arc<MembershipFiles>>,
    reading: Option<JoinHandle<Listing>>,
    warnings: LogLimit,
    has_warned_of_drop: bool,
}

impl FastPath {
    /// It fails only if the configuration insists on the kernel path. `waker` is rung when
    /// [`follow_policy`](Self::follow_policy) has something to do.
    pub(crate) fn load(
        receive: &Receive,
        table: &Arc<Table<Sinks>>,
        waker: Arc<EventFd>,
    ) -> Result<Self, String> {
        let load = |mode| Kernel::load(table.clone(), receive.kernel_conversations, mode, waker);
        let kernel = match receive.path {
            PathChoice::Socket => Err("the configuration has path = \"socket\"".into()),
            PathChoice::Kernel => Ok(load(Mode::Bypass)?),
            PathChoice::Auto => load(Mode::Obey).map_err(|reason| {
                tracing::info!("using sockets, because the kernel path is not available: {reason}");
                format!("the kernel path is not available: {reason}")
            }),
        };
        Ok(Self {
            kernel,
            is_required: receive.path == PathChoice::Kernel,
            start_fault: None,
            next_look: Time::NEVER,
            files: None,
            reading: None,
            warnings: LogLimit::default(),
            has_warned_of_drop: false,
        })
    }

    pub(crate) fn serve(&mut self, interface: Interface) {
        if let Ok(kernel) = &mut self.kernel
            && let Err(fault) = kernel.serve(interface)
        {
            self.warn(fault);
        }
    }

    pub(crate) fn refresh(&mut self, changes: &LinkChanges) {
        let Ok(kernel) = &mut self.kernel else { return };
        kernel.refresh(changes).into_iter().for_each(|fault| self.warn(fault));
    }

    /// See [`Kernel::continue_review`].
    pub(crate) fn continue_review(&mut self, inputs: &Inputs) -> bool {
        let has_more = self.kernel.as_mut().is_ok_and(|kernel| kernel.continue_review(inputs));
        self.warn_of_bypassed_drop();
        has_more
    }

    pub(crate) fn follow_policy(&mut self) {
        if let Ok(kernel) = &mut self.kernel {
            kernel.follow_policy();
        }
    }

    pub(crate) fn warn_of_bypassed_drop(&mut self) {
        let Ok(kernel) = &self.kernel else { return };
        if let Some((stream, interference)) =
            kernel.bypassed_drop().filter(|_| !self.has_warned_of_drop)
        {
            self.has_warned_of_drop = true;
            tracing::warn!(
                "{interference} the packets for {stream}; the kernel path forwards their speech, but floor control is lost"
            );
        }
    }

    /// Why sockets carry a call's RTP on a stream, if they do.
    pub(crate) fn socket_reason(&self, stream: StreamId, call: &ConversationKey) -> Option<String> {
        match &self.kernel {
            Ok(kernel) => kernel.forwards(stream, call).err().map(|reason| reason.to_string()),
            Err(reason) => Some(reason.clone()),
        }
    }

    /// What has gone wrong so far, if that should stop the gateway from starting.
    pub(crate) fn take_start_fault(&mut self) -> Option<String> {
        self.start_fault.take().filter(|_| self.is_required)
    }

    pub(crate) fn deadline(&self) -> Time {
        if self.reading.is_some() { Time::START } else { self.next_look }
    }

    /// Takes the groups that other programs have joined off the kernel path, and back onto it.
    pub(crate) fn look_for_listeners(
        &mut self,
        own: &Memberships,
        inputs: &Inputs,
        is_joining: bool,
    ) {
        let Ok(kernel) = &mut self.kernel else { return };
        if let Some(reading) = self.reading.take_if(|reading| reading.is_finished()) {
            return reading
                .join()
                .map_or((), |listing| kernel.yield_to_listeners(listing, own, inputs));
        } else if self.reading.is_some() {
            return;
        }
        let now = clock::now();
        let is_first = self.next_look == Time::NEVER;
        if !(now >= self.next_look || is_joining && (is_first || own.joined() <= FEW_GROUPS)) {
            return;
        }
        let interval = LOOK_INTERVAL.max(LOOK_INTERVAL_PER_GROUP * own.joined() as u32);
        let (mode, interval) = match self.is_required {
            true => (Mode::Bypass, interval),
            false => (Mode::Obey, interval.min(LONGEST_AUTO_INTERVAL)),
        };
        self.next_look = now + interval;
        let files = self.files.get_or_insert_with(|| Arc::new(MembershipFiles::open()));
        if own.joined() > MANY_GROUPS {
            let files = files.clone();
            let thread = std::thread::Builder::new().name("listeners".into());
            if let Ok(reading) = thread.spawn(move || files.read(mode)) {
                self.reading = Some(reading);
                return;
            }
        }
        kernel.yield_to_listeners(files.read(mode), own, inputs);
    }

    fn warn(&mut self, fault: String) {
        if self.warnings.allows() {
            tracing::warn!("the kernel path is not in use on one interface: {fault}");
        }
        self.start_fault.get_or_insert(fault);
    }
}
