//! The state machine's effects on real sockets.

use std::sync::Arc;

use super::events::Publisher;
use super::log_limit::LogLimit;
use crate::config::Receive;
use crate::control::{Channel, Event, Plane, Sink};
use crate::forward::Stream;
use crate::net::{Inputs, InterfaceIndexes, LinkChanges, Memberships, Outlets, Sinks};
use crate::wire::text::printable;

pub(super) struct Live {
    pub inputs: Inputs,
    pub memberships: Memberships,
    pub outlets: Outlets,
    pub events: Publisher,
    /// False once the gateway has stopped or one of its threads has died.
    pub is_running: bool,
    /// The receive buffer that was asked for, until it has been compared with what was granted.
    unchecked_buffer: Option<usize>,
    join_warnings: LogLimit,
    air_warnings: LogLimit,
}

impl Live {
    pub(super) fn new(receive: &Receive, interfaces: Arc<InterfaceIndexes>) -> Self {
        Self {
            inputs: Inputs::new(receive.buffer),
            memberships: Memberships::new(interfaces),
            outlets: Outlets::default(),
            events: Publisher::new(),
            is_running: true,
            unchecked_buffer: Some(receive.buffer),
            join_warnings: LogLimit::default(),
            air_warnings: LogLimit::default(),
        }
    }

    /// Follows the interfaces, and tries again whatever had failed.
    pub(super) fn refresh(&mut self, changes: &LinkChanges) {
        self.inputs.retry();
        self.outlets.refresh();
        for (interface, up) in self.memberships.refresh(changes) {
            self.event(Event::Interface { interface, up });
        }
    }

    pub(super) fn stop(&mut self) {
        self.is_running = false;
        self.memberships.clear();
        self.inputs.stop();
        self.outlets.close_channels();
        self.events.close();
    }
}

impl Plane for Live {
    type Sinks = Sinks;

    fn open_sinks(&mut self, sinks: &[Sink]) -> Sinks {
        self.outlets.open(sinks)
    }

    fn join(&mut self, channel: &Channel, near: Stream) {
        // The socket comes first, so that the first packet finds it.
        let scope = self.memberships.watch(channel);
        self.inputs.open(channel, scope, near);
        self.memberships.join(channel);
        if let Some(fault) = self.fault(channel).filter(|_| self.join_warnings.allows()) {
            tracing::warn!("not receiving {} yet: {fault}", channel.stream);
        }
        if let Some(granted) = self.inputs.granted_buffer()
            && let Some(asked) = self.unchecked_buffer.take().filter(|&asked| granted < asked)
        {
            tracing::warn!(
                "receive buffers are capped at {granted} bytes, so bursts may be lost; \
                 run: sysctl -w net.core.rmem_max={asked}"
            );
        }
    }

    fn leave(&mut self, channel: &Channel) {
        self.memberships.leave(channel);
        self.inputs.close(channel);
    }

    fn fault(&self, channel: &Channel) -> Option<String> {
        self.memberships.fault(channel).or_else(|| self.inputs.fault(channel))
    }

    fn event(&mut self, event: Event) {
        match &event {
            Event::Interface { interface, up } if self.join_warnings.allows() => {
                tracing::info!(
                    "interface {interface} is {}",
                    if *up { "up" } else { "down or gone" }
                );
            }
            Event::MapRefused { bearer, reason, .. } if self.air_warnings.allows() => {
                tracing::warn!("refused a Map to bearer {bearer}: {}", printable(reason));
            }
            Event::PortsExhausted { .. } if self.air_warnings.allows() => {
                tracing::warn!(
                    "a conversation has no port of its own; widen the range of group \"*\""
                );
            }
            // Identities stay out of the log unless it is asked for them.
            _ => tracing::debug!("{event:?}"),
        }
        self.events.publish(event);
    }
}
