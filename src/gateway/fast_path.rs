//! When the kernel path is used, and what is said when it is not.

use std::time::Duration;

use super::log_limit::LogLimit;
use crate::config::{PathChoice, Receive};
use crate::control::Interface;
use crate::forward::{Stream, Time};
use crate::net::kernel::Kernel;
use crate::net::{LinkChanges, Memberships, clock};

/// The kernel announces no second listener, so its list is read now and then. Reading takes longer
/// the more groups there are.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const LOOK_INTERVAL_PER_GROUP: Duration = Duration::from_millis(5);
/// With no more groups than this, it is also read at each join.
const FEW_GROUPS: usize = 32;

pub(super) struct FastPath {
    pub kernel: Kernel,
    /// The configuration insists on this path.
    is_required: bool,
    start_fault: Option<String>,
    next_look: Time,
    warnings: LogLimit,
}

impl FastPath {
    /// It fails only if the configuration insists on the kernel path.
    pub(super) fn load(receive: &Receive) -> Result<Option<Self>, String> {
        let is_required = receive.path == PathChoice::Kernel;
        match (receive.path != PathChoice::Socket)
            .then(|| Kernel::load(receive.kernel_conversations))
        {
            None => Ok(None),
            Some(Ok(kernel)) => {
                let next_look = Time::NEVER;
                Ok(Some(Self {
                    kernel,
                    is_required,
                    start_fault: None,
                    next_look,
                    warnings: LogLimit::default(),
                }))
            }
            Some(Err(reason)) if is_required => Err(reason),
            Some(Err(reason)) => {
                tracing::info!("using sockets, because the kernel path is not available: {reason}");
                Ok(None)
            }
        }
    }

    pub(super) fn serve(&mut self, interface: Interface) {
        if let Err(fault) = self.kernel.serve(interface) {
            self.warn(fault);
        }
    }

    pub(super) fn refresh(&mut self, changes: &LinkChanges) {
        self.kernel.refresh(changes).into_iter().for_each(|fault| self.warn(fault));
    }

    /// What has gone wrong so far, if that should stop the gateway from starting.
    pub(super) fn take_start_fault(&mut self) -> Option<String> {
        self.start_fault.take().filter(|_| self.is_required)
    }

    pub(super) fn deadline(&self) -> Time {
        self.next_look
    }

    /// Returns the streams that need mirroring anew.
    pub(super) fn look_for_listeners(
        &mut self,
        own: &Memberships,
        is_joining: bool,
    ) -> Vec<Stream> {
        let now = clock::now();
        let is_first = self.next_look == Time::NEVER;
        if !(now >= self.next_look || is_joining && (is_first || own.joined() <= FEW_GROUPS)) {
            return Vec::new();
        }
        self.next_look = now + LOOK_INTERVAL.max(LOOK_INTERVAL_PER_GROUP * own.joined() as u32);
        self.kernel.yield_to_listeners(own)
    }

    fn warn(&mut self, fault: String) {
        if self.warnings.allows() {
            tracing::warn!("the kernel path is not in use on one interface: {fault}");
        }
        self.start_fault.get_or_insert(fault);
    }
}
