//! The state machine's effects on real sockets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::events::Publisher;
use super::fast_path::FastPath;
use super::log_limit::LogLimit;
use super::reload::Reloads;
use crate::config::Receive;
use crate::control::{Channel, Event, Feed, Interface, InterfaceName, Plane, Sink};
use crate::forward::{Call, InterfaceId, MeterSlot, Route, Stream, Table, Time};
use crate::net::{
    Inputs, InterfaceIndexes, LinkChanges, Memberships, Outlets, Sinks, Worker, clock, host, kernel,
};
use crate::record;
use crate::wire::GroupId;
use crate::wire::text::printable;

pub(super) struct Live {
    pub inputs: Inputs,
    pub memberships: Memberships,
    pub outlets: Outlets,
    pub recorder: Option<record::Thread>,
    pub reloads: Reloads,
    pub events: Publisher,
    /// Wakes the SIP thread.
    pub reports_due: Arc<Notify>,
    /// Wakes the thread that asks the upstream relay.
    pub errands_due: Arc<Notify>,
    pub fast: FastPath,
    pub activation: Arc<super::activation::Signals>,
    /// Set as soon as the state machine that writes it exists.
    pub table: Option<Arc<Table<Sinks>>>,
    /// False once the gateway has stopped or one of its threads has died.
    pub is_running: bool,
    /// The receive buffer that was asked for, until it has been compared with what was granted.
    unchecked_buffer: Option<usize>,
    /// The interfaces that have been cleared of an earlier run's program.
    swept: BTreeSet<InterfaceId>,
    /// How often every group is reported again, and when next.
    rejoin: Option<(Duration, Time)>,
    join_warnings: LogLimit,
    air_warnings: LogLimit,
}

impl Live {
    pub(super) fn new(
        receive: &Receive,
        interfaces: Arc<InterfaceIndexes>,
        fast: FastPath,
    ) -> Self {
        let every = receive.rejoin_seconds.map(|seconds| Duration::from_secs(seconds.into()));
        Self {
            inputs: Inputs::new(receive.buffer),
            memberships: Memberships::new(interfaces),
            outlets: Outlets::default(),
            recorder: None,
            reloads: Reloads::default(),
            events: Publisher::new(),
            reports_due: Arc::default(),
            errands_due: Arc::default(),
            activation: Arc::default(),
            fast,
            table: None,
            is_running: true,
            unchecked_buffer: Some(receive.buffer),
            swept: BTreeSet::new(),
            rejoin: every.map(|every| (every, clock::now() + every)),
            join_warnings: LogLimit::default(),
            air_warnings: LogLimit::default(),
        }
    }

    /// Follows the interfaces, and tries again whatever had failed.
    pub(super) fn refresh(&mut self, changes: &LinkChanges) {
        if changes.affects_links() {
            self.outlets.refresh();
        }
        // Before the joins, or the program would overtake packets that a socket already has.
        self.fast.refresh(changes);
        if changes.affects_routes() {
            self.inputs.retry(changes);
            for (interface, up) in self.memberships.refresh(changes) {
                self.event(Event::Interface { interface, up });
                if up {
                    self.warn_of_filtering(interface);
                    self.activation.interface_came_up.notify_one();
                }
            }
        }
    }

    /// When [`advance`](Self::advance) is next due.
    pub(super) fn deadline(&self) -> Time {
        let rejoin = self.rejoin.map_or(Time::NEVER, |(_, due)| due);
        rejoin.min(self.fast.deadline())
    }

    pub(super) fn advance(&mut self, now: Time) {
        if let Some((every, due)) = self.rejoin.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *every;
            self.memberships.report_again();
        }
        if let Ok(kernel) = &self.fast.kernel {
            kernel.note_expiry_checked(now);
        }
        self.look_for_listeners(false);
    }

    fn warn_of_filtering(&mut self, interface: InterfaceName) {
        if let Some(fix) = host::reverse_path_fix(interface).filter(|_| self.join_warnings.allows())
        {
            tracing::warn!(
                "reverse-path filtering on {interface} drops senders that have no route back; run: {fix}"
            );
        }
    }

    /// Takes the groups that other programs have joined off the kernel path, and back onto it.
    fn look_for_listeners(&mut self, is_joining: bool) {
        for stream in self.fast.look_for_listeners(&self.memberships, is_joining) {
            self.mirror_again(stream);
        }
    }

    fn mirror_again(&mut self, stream: Stream) {
        let lookup = self.table.as_ref().map(|table| table.lookup(stream));
        if let Some(route) = lookup.as_ref().and_then(|lookup| lookup.route()) {
            self.routed(stream, route);
        }
    }

    pub(super) fn stop(&mut self) {
        self.is_running = false;
        if let Ok(kernel) = &mut self.fast.kernel {
            kernel.detach();
        }
        self.memberships.clear();
        self.inputs.stop();
        self.outlets.close_channels();
        self.recorder = None;
        self.events.close();
    }
}

fn input_of(channel: &Channel) -> Option<Interface> {
    channel.interface.filter(Interface::is_input)
}

impl Plane for Live {
    type Sinks = Sinks;

    fn open_sinks(&mut self, sinks: &[Sink]) -> Sinks {
        self.outlets.open(sinks)
    }

    fn can_record(&self) -> bool {
        self.recorder.is_some()
    }

    fn join(&mut self, channel: &Channel, near: Stream) {
        if input_of(channel).is_some() {
            return;
        }
        // The socket comes first, so that the first packet finds it.
        let scope = self.memberships.watch(channel);
        self.inputs.open(channel, scope, near);
        if let Some(interface) = channel.interface {
            if self.swept.insert(interface.id) {
                kernel::remove_leftovers(interface.name);
                self.warn_of_filtering(interface.name);
            }
            self.fast.serve(interface);
        }
        // The mirror was written before the stream had a worker.
        if self.inputs.side(channel.stream).worker != 0 {
            self.mirror_again(channel.stream);
        }
        self.memberships.join(channel);
        self.look_for_listeners(true);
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
        if input_of(channel).is_none() {
            self.memberships.leave(channel);
            self.inputs.close(channel);
        }
    }

    fn fault(&self, channel: &Channel) -> Option<String> {
        match input_of(channel) {
            Some(input) => self.inputs.feed_fault(input),
            None => self.memberships.fault(channel).or_else(|| self.inputs.fault(channel)),
        }
    }

    fn set_feed(&mut self, interface: Interface, feed: Option<Feed>) {
        self.inputs.set_feed(interface, feed);
        if let Some(fault) = self.inputs.feed_fault(interface)
            && self.join_warnings.allows()
        {
            tracing::warn!("not receiving a bearer yet: {fault}");
        }
    }

    fn feed_fault(&self, interface: Option<Interface>) -> Option<String> {
        let nowhere =
            || Some("ROHC frames must come from somewhere; set `interface` or `input`".into());
        interface.map_or_else(nowhere, |interface| self.inputs.feed_fault(interface))
    }

    fn keys_changed(&mut self) {
        self.inputs.workers().iter().for_each(Worker::wake);
    }

    fn routed(&mut self, stream: Stream, route: &Route<Sinks>) {
        if let Ok(kernel) = &mut self.fast.kernel {
            kernel.mirror(stream, route, self.inputs.side(stream));
        }
    }

    fn socket_reason(&self, stream: Stream) -> Option<String> {
        let lookup = self.table.as_ref().map(|table| table.lookup(stream));
        let route = lookup.as_ref().and_then(|lookup| lookup.route());
        self.fast.socket_reason(stream, route.unwrap_or(&Route::default()))
    }

    fn open_call(&mut self, group: &GroupId, meter: MeterSlot) -> Arc<Call> {
        let shared = self.fast.kernel.as_mut().ok().and_then(|kernel| kernel.meter());
        Call::new(group, shared.unwrap_or(meter))
    }

    fn reports_due(&mut self) {
        self.reports_due.notify_one();
    }

    fn open_repeat(&mut self, to: Stream, on: InterfaceName, ttl: u8, dscp: u8) -> Sinks {
        self.outlets.open_repeat(to.into(), on, ttl, dscp)
    }

    fn wanted_bearers_due(&mut self) {
        self.activation.set_may_differ.notify_one();
    }

    fn errands_due(&mut self) {
        self.errands_due.notify_one();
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
            Event::KeyMissing { key_id } if self.air_warnings.allows() => {
                tracing::warn!("packets are arriving under key {key_id}, which is not installed");
            }
            Event::PortsExhausted { .. } if self.air_warnings.allows() => {
                tracing::warn!(
                    "a conversation has no port of its own; widen the range of group \"*\""
                );
            }
            Event::LegsDiverged { .. } if self.air_warnings.allows() => {
                tracing::warn!(
                    "the legs of a conversation carry different content; only one is forwarded"
                );
            }
            Event::Upstream { bearer, error: Some(error), .. } if self.join_warnings.allows() => {
                tracing::warn!("cannot get bearer {bearer} from the relay: {error}");
            }
            // Identities stay out of the log unless it is asked for them.
            _ => tracing::debug!("{event:?}"),
        }
        self.events.publish(event);
    }
}
