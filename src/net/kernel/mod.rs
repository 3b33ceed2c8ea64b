//! The kernel path: a program at tc ingress with a mirror of the association table.
//!
//! The mirror holds only the streams whose RTP the program can forward by itself. The socket path
//! stays joined to every stream and takes whatever the program leaves.

mod attachment;
mod hops;
pub(super) mod layout;
#[cfg(test)]
mod layout_check;
pub(super) mod listeners;
mod meters;
mod netlink;
mod policy;
mod program;
mod raw_netlink;
mod reason;
mod routes;
mod shortcuts;
mod survey;
mod tc;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub use attachment::remove_leftovers;
use aya::maps::{MapData, PerCpuArray};
use foldhash::{HashMap, HashSet};
pub use layout::KernelCounters;
pub use program::missing_capabilities;
pub use survey::Survey;

use self::attachment::Attachment;
use self::hops::{Hops, MAX_HOPS};
use self::layout::{MAX_SINKS, RouteEntry, SharedState, SinkEntry};
pub use self::listeners::Listing;
use self::meters::Meters;
use self::netlink::Netlink;
use self::policy::{HostPolicy, Interference, News, Watcher};
use self::program::Program;
use self::reason::SocketReason;
use self::routes::Routes;
use self::shortcuts::Shortcuts;
use super::links::LinkChanges;
use super::sink_sockets::{OpenSink, Sinks, Transport};
use super::sys::SharedMemory;
use super::{EventFd, Memberships, clock};
use crate::forward::{Binding, Meter, MeterSlot, Role, Route, SinkMode};
use crate::model::{Flow, Interface, InterfaceId, StreamId, Time};
use crate::wire::Ssrc;

/// How far the time that the program noted for a packet may be from the worker's for the same one.
const CLOCK_SLACK: Duration = Duration::from_millis(100);
/// How many streams are reviewed in one call.
const REVIEW_STEP: usize = 32;

/// What becomes of the host's firewall, IPsec policy, tc filters and the like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A stream that they would touch is left to sockets.
    Obey,
    Bypass,
}

/// Where one worker tells the program how far it has got.
pub struct Progress {
    shared: Arc<SharedMemory<SharedState>>,
    worker: usize,
}

impl Progress {
    /// Every packet stamped up to `timestamp` has been sent or acted on.
    #[inline]
    pub(super) fn settle(&self, timestamp: u64) {
        self.shared.settled_by_worker[self.worker].store(timestamp, Ordering::Release);
        self.shared.settled.store(timestamp, Ordering::Release);
    }
}

/// How the socket path stands with a stream.
#[derive(Clone, Copy)]
pub struct SocketSide {
    pub worker: usize,
    /// It may have packets of the stream in hand.
    pub is_receiving: bool,
}

/// A group that someone else listens to, with the streams that are left out for their sake.
struct Yielded {
    reason: SocketReason,
    streams: HashSet<StreamId>,
}

pub struct Kernel {
    /// First, so that forwarding stops before anything else is taken down.
    attachments: BTreeMap<InterfaceId, Attachment>,
    program: Program,
    mode: Mode,
    routes: Routes,
    hops: Hops,
    /// Until [`take_meters`](Self::take_meters) has them.
    meters: Option<Meters>,
    counters: PerCpuArray<MapData, KernelCounters>,
    shared: Arc<SharedMemory<SharedState>>,
    policy: HostPolicy,
    watcher: Watcher,
    /// The latest sender on each interface, by whether it is IPv4. A new call will most likely have it too.
    senders: HashMap<(InterfaceId, bool), IpAddr>,
    /// By interface index and group.
    yielded: HashMap<(u32, IpAddr), Yielded>,
    packets_at_refresh: u64,
    /// The streams that the host's policy is still to be asked about again.
    to_review: Vec<StreamId>,
    /// The first stream found whose speech passes only because the host's policy is bypassed.
    bypassed_drop: Option<(StreamId, Interference)>,
}

impl Kernel {
    /// Loads the program with room for `conversations`. The error says what is lacking.
    /// `waker` is rung when [`follow_policy`](Self::follow_policy) has something to do.
    pub fn load(conversations: usize, mode: Mode, waker: Arc<EventFd>) -> Result<Self, String> {
        let capacity = meters::capacity(conversations);
        let (program, maps) = Program::load(capacity, MAX_HOPS as u32)?;
        let start = || -> io::Result<Self> {
            let shared = Arc::new(SharedMemory::<SharedState>::map(maps.shared.as_fd(), 0)?);
            shared.expiry_checked.store(clock::now().0, Ordering::Release);
            let (watcher, rules) = Watcher::spawn(maps.sender_reports, waker)?;
            Ok(Self {
                attachments: BTreeMap::new(),
                program,
                mode,
                routes: Routes::new(maps.routes, Shortcuts::new(maps.copies, shared.clone())),
                hops: Hops::new(maps.hops, Netlink::new()?),
                meters: Some(Meters::new(maps.meters, conversations)),
                counters: maps.counters,
                shared,
                policy: HostPolicy::new(rules)?,
                watcher,
                senders: HashMap::default(),
                yielded: HashMap::default(),
                packets_at_refresh: 0,
                to_review: Vec::new(),
                bypassed_drop: None,
            })
        };
        start().map_err(|error| error.to_string())
    }

    pub fn progress(&self, worker: usize) -> Progress {
        Progress { shared: self.shared.clone(), worker }
    }

    /// Every leg that had expired by `now` has been ended.
    pub fn note_expiry_checked(&self, now: Time) {
        self.shared.expiry_checked.store(now.0, Ordering::Release);
    }

    /// Hands over the source of the meters that the program can count on. It gives `None` while
    /// all are in use.
    pub fn take_meters(&mut self) -> Option<Box<dyn FnMut() -> Option<MeterSlot> + Send>> {
        let mut meters = self.meters.take()?;
        Some(Box::new(move || meters.lease()))
    }

    /// Runs the program on an interface from now on, or from when that appears.
    pub fn serve(&mut self, interface: Interface) -> Result<(), String> {
        if self.attachments.contains_key(&interface.id) {
            return Ok(());
        }
        self.attachments.insert(interface.id, Attachment::new(interface.name));
        let outcome = self.refresh_attachment(interface.id, &LinkChanges::default());
        while self.continue_review() {}
        outcome
    }

    fn refresh_attachment(&mut self, id: InterfaceId, changes: &LinkChanges) -> Result<(), String> {
        let Some(attachment) = self.attachments.get_mut(&id) else { return Ok(()) };
        let before = attachment.ingress.clone();
        let old_ifindex = attachment.ifindex;
        let outcome = attachment.refresh(
            &mut self.program,
            &mut self.hops.netlink,
            self.mode,
            changes,
            |ahead| self.shared.fence_all(ahead),
        );
        if attachment.ifindex != old_ifindex {
            self.shared.ifindex(id).store(0, Ordering::Release);
        }
        if attachment.ingress != before {
            self.review(|entry| entry.interface_id() == id);
        }

        outcome
    }

    /// Follows interfaces, filters, routes and neighbours. Returns what could not be attached.
    /// Call [`continue_review`](Self::continue_review) after this and [`follow_policy`](Self::follow_policy).
    pub fn refresh(&mut self, changes: &LinkChanges) -> Vec<String> {
        let (mut faults, mut routing_changed) = (Vec::new(), false);
        if changes.affects_routes() {
            routing_changed = self.policy.follow_routing();
            for id in Vec::from_iter(self.attachments.keys().copied()) {
                faults.extend(self.refresh_attachment(id, changes).err());
            }
        }
        // Only the periodic look confirms neighbours, or each answer would prompt the next probe.
        let mut in_use = false;
        if changes.is_periodic() {
            let packets = self.counters().packets;
            in_use = std::mem::replace(&mut self.packets_at_refresh, packets) != packets;
        }
        let hops_moved = self.hops.refresh(changes, in_use);
        let has_route_news = changes.affects_routes() && !changes.is_periodic();
        if hops_moved || routing_changed || has_route_news && self.policy.routes_by_port() {
            self.review(|_| true);
        } else if has_route_news {
            // The route back to a sender may have changed.
            self.review(|entry| {
                entry.flags & (RouteEntry::REPORTS_SENDERS | RouteEntry::HAS_SOURCE) != 0
            });
        }
        faults
    }

    /// Takes up changes of the host's rules, and the senders that the program has reported.
    pub fn follow_policy(&mut self) {
        while let Some(news) = self.watcher.next() {
            match news {
                News::Rules(rules) => {
                    self.policy.rules = rules;
                    self.review(|_| true);
                }
                News::Sender(stream, sender) => self.note_sender(stream, sender),
            }
        }
    }

    /// A stream of which the host drops all that the program does not forward, and the cause.
    pub fn bypassed_drop(&self) -> Option<&(StreamId, Interference)> {
        self.bypassed_drop.as_ref()
    }

    fn note_sender(&mut self, stream: StreamId, sender: IpAddr) {
        let Some(mirrored) = self.routes.get(stream) else { return };
        let (old, expects_rtp) = (mirrored.entry, mirrored.expects_rtp);
        if old.flags & RouteEntry::REPORTS_SENDERS == 0 {
            return;
        }
        let mut entry = RouteEntry { source: layout::address(sender), ..old };
        let held_by = self.apply_policy(stream, &mut entry);
        // A stranger whom the host shuts out must not take the server's place.
        if held_by.is_some() && old.sender().is_some() && old.flags & RouteEntry::LEAVES_ALL == 0 {
            return;
        }
        self.rewrite(stream, entry, held_by, expects_rtp);
        if self.senders.insert((entry.interface_id(), sender.is_ipv4()), sender).is_none() {
            self.review(|entry| entry.flags & RouteEntry::REPORTS_SENDERS != 0);
        }
    }

    fn review(&mut self, is_affected: impl Fn(&RouteEntry) -> bool) {
        let affected = self.routes.iter().filter(|(_, entry)| is_affected(entry));
        self.to_review.extend(affected.map(|(stream, _)| stream));
    }

    /// Asks the host's policy again about a few of the streams that a change has affected. Returns
    /// whether some are left.
    pub fn continue_review(&mut self) -> bool {
        for stream in self.to_review.split_off(self.to_review.len().saturating_sub(REVIEW_STEP)) {
            let Some(mirrored) = self.routes.get(stream) else { continue };
            let (mut entry, expects_rtp) = (mirrored.entry, mirrored.expects_rtp);
            let held_by = self.apply_policy(stream, &mut entry);
            self.rewrite(stream, entry, held_by, expects_rtp);
        }
        if !self.to_review.is_empty() {
            return true;
        }
        self.to_review = Vec::new();
        // Only now does the program use a hop that has moved, or take the packets of a new device.
        self.hops.publish();
        for (&id, attachment) in &self.attachments {
            self.shared.ifindex(id).store(attachment.ifindex.unwrap_or(0), Ordering::Release);
        }
        false
    }

    /// Writes an entry, which keeps its hops unless the kernel refuses it.
    fn rewrite(
        &mut self,
        stream: StreamId,
        entry: RouteEntry,
        held_by: Option<SocketReason>,
        expects_rtp: bool,
    ) {
        if !self.routes.set(stream, entry, held_by, expects_rtp) {
            entry.hops().for_each(|hop| self.hops.release(hop));
        }
    }

    /// Sets the flags that follow from the host's policy. Returns why it holds the stream, if it does.
    fn apply_policy(&mut self, stream: StreamId, entry: &mut RouteEntry) -> Option<SocketReason> {
        entry.flags &= RouteEntry::HAS_SOURCE | RouteEntry::ORDERS_FLOOR | RouteEntry::EXPIRES;
        // Without the device, the program leaves the stream alone.
        let ingress = self.attachments.get(&entry.interface_id())?.ingress.as_ref()?;
        let has_source = entry.flags & RouteEntry::HAS_SOURCE != 0;
        let source = entry.sender().filter(|_| has_source);
        let mut receiving = self.policy.on_receiving(ingress, stream.into(), source);
        if !has_source && receiving.as_ref().is_some_and(|interference| !interference.is_certain())
        {
            entry.flags |= RouteEntry::REPORTS_SENDERS;
            if self.mode == Mode::Obey {
                entry.flags |= RouteEntry::LEAVES_NEW_SENDERS;
            }
            let likely = self.senders.get(&(entry.interface_id(), stream.address().is_ipv4()));
            if let Some(sender) = entry.sender().or(likely.copied()) {
                entry.source = layout::address(sender);
                receiving = self.policy.on_receiving(ingress, stream.into(), Some(sender));
            }
        }
        if self.mode == Mode::Bypass {
            if let Some(interference) = receiving.filter(|interference| interference.drops_all()) {
                entry.flags |= RouteEntry::NEVER_WAITS;
                self.bypassed_drop.get_or_insert((stream, interference));
            }
            return None;
        }
        let sending = entry.sinks().iter().find_map(|sink| {
            let (egress, port) = (self.hops.egress(sink.hop)?, u16::from_be_bytes(sink.port));
            let interference = self.policy.on_sending(egress, port)?;
            Some(SocketReason::SendingPolicy(interference, SocketAddr::new(egress.query.to, port)))
        });
        let held_by = sending.or(receiving.map(|interference| match entry.sender() {
            None if !interference.is_certain() => SocketReason::UnknownSender(interference),
            _ => SocketReason::ReceivingPolicy(interference),
        }));
        if held_by.is_some() {
            entry.flags |= RouteEntry::LEAVES_ALL;
        }
        held_by
    }

    /// Looks for others' memberships. Returns the streams that need mirroring anew.
    pub fn yield_to_listeners(&mut self, listing: Listing, own: &Memberships) -> Vec<StreamId> {
        let Listing { mut members, joined_from_above } = listing;
        let mut others = HashMap::default();
        others.extend(joined_from_above.into_iter().map(|key| (key, SocketReason::UpperDevice)));
        for key in own.held() {
            members.entry(key).and_modify(|users| *users = users.saturating_sub(1));
        }
        members.retain(|_, users| *users > 0);
        others.extend(members.into_keys().map(|key| (key, SocketReason::OtherListener)));

        let gone = self.yielded.extract_if(|key, _| !others.contains_key(key));
        let mut changed: Vec<StreamId> = gone.flat_map(|(_, yielded)| yielded.streams).collect();
        let new: HashSet<IpAddr> =
            others.keys().filter(|key| !self.yielded.contains_key(key)).map(|key| key.1).collect();
        if !new.is_empty() {
            let mirrored = self.routes.iter().map(|(stream, _)| stream);
            changed.extend(mirrored.filter(|stream| new.contains(&stream.address())));
        }
        for (key, reason) in others {
            let streams =
                self.yielded.remove(&key).map(|yielded| yielded.streams).unwrap_or_default();
            self.yielded.insert(key, Yielded { reason, streams });
        }
        changed
    }

    /// Brings the mirror in line with a stream's route.
    pub fn mirror(&mut self, stream: StreamId, route: &Route<Sinks>, socket: SocketSide) {
        let old = self.routes.get(stream).map(|mirrored| mirrored.entry);
        let binding = servable(stream, route).ok().filter(|binding| !self.yields(stream, binding));
        let new = binding.and_then(|binding| self.entry(binding, socket.worker));
        if let Some((binding, mut new)) = binding.zip(new) {
            if let Some(old) =
                old.filter(|old| (old.flags | new.flags) & RouteEntry::HAS_SOURCE == 0)
            {
                new.source = old.source;
            }
            let held_by = self.apply_policy(stream, &mut new);
            if socket.is_receiving && old.is_none_or(|old| old.meter != new.meter) {
                binding.meter.close_gate();
            }
            self.rewrite(stream, new, held_by, binding.role != Role::Control);
        } else {
            self.routes.remove(stream);
        }
        old.iter().flat_map(RouteEntry::hops).for_each(|hop| self.hops.release(hop));
        if route.is_empty() {
            for yielded in self.yielded.values_mut() {
                yielded.streams.remove(&stream);
            }
        }
    }

    fn membership(&self, stream: StreamId, binding: &Binding<Sinks>) -> Option<(u32, IpAddr)> {
        Some((self.attachments.get(&binding.filter.interface?)?.ifindex?, stream.address()))
    }

    fn yields(&mut self, stream: StreamId, binding: &Binding<Sinks>) -> bool {
        let yielded = self.membership(stream, binding).and_then(|key| self.yielded.get_mut(&key));
        yielded.map(|yielded| yielded.streams.insert(stream)).is_some()
    }

    /// The entry of a servable binding, unless there is no room for its hops.
    fn entry(&mut self, binding: &Binding<Sinks>, worker: usize) -> Option<RouteEntry> {
        let (MeterSlot::Shared(_, meter), Some(sinks)) = (&binding.meter, &binding.sinks) else {
            return None;
        };
        let flow = rtp_flow(binding);
        let shares_floor = |sink: &OpenSink| {
            [Flow::Media, Flow::Audio]
                .iter()
                .any(|&flow| sink[flow].address == sink[Flow::Floor].address)
        };
        // On 5G, floor control may show that the RTP behind it is another group's, and anywhere
        // that it is the user's own.
        let orders_floor = binding.control_ssrc.is_some()
            || binding.call.user.is_some()
            || sinks.iter().any(shares_floor);
        let mut entry = RouteEntry {
            meter: *meter,
            tick: binding.clock_period.0,
            sender_salt: flow.sender_key(Ssrc(0)),
            interface: binding.filter.interface?.0.get() - 1,
            group_fence: layout::group_fence(binding.name_on_air()),
            flags: if binding.filter.source.is_some() { RouteEntry::HAS_SOURCE } else { 0 }
                | if orders_floor { RouteEntry::ORDERS_FLOOR } else { 0 }
                | if binding.leg.expires() { RouteEntry::EXPIRES } else { 0 },
            worker: worker.try_into().ok()?,
            sink_count: 0,
            sinks: [SinkEntry::default(); MAX_SINKS],
            source: binding.filter.source.map(layout::address).unwrap_or_default(),
        };
        for (slot, target) in entry.sinks.iter_mut().zip(sinks.iter().map(|sink| &sink[flow])) {
            let Some(hop) = self.hops.acquire(target) else { break };
            *slot = SinkEntry { hop, port: target.address.port().to_be_bytes() };
            entry.sink_count += 1;
        }
        if usize::from(entry.sink_count) < sinks.len() {
            entry.hops().for_each(|hop| self.hops.release(hop));
            return None;
        }
        entry.sinks[..sinks.len()].sort_by_key(|sink| !self.hops.is_local(sink.hop));
        Some(entry)
    }

    /// Whether the program forwards a stream's RTP as things stand, or else why it does not.
    pub fn forwards(&self, stream: StreamId, route: &Route<Sinks>) -> Result<(), SocketReason> {
        let binding = servable(stream, route)?;
        let attachment = binding.filter.interface.and_then(|id| self.attachments.get(&id));
        let attachment = attachment.ok_or(SocketReason::NoInterface)?;
        if let Some(fault) = attachment.fault() {
            return Err(SocketReason::NotAttached(fault.into()));
        }
        let Some(mirrored) = self.routes.get(stream) else {
            let yielded = self.membership(stream, binding).and_then(|key| self.yielded.get(&key));
            return Err(yielded.map_or(SocketReason::NoRoom, |yielded| yielded.reason.clone()));
        };
        if let Some(reason) = &mirrored.held_by {
            return Err(SocketReason::clone(reason));
        }
        if let Some((host, fault)) = mirrored.entry.hops().find_map(|hop| self.hops.fault(hop)) {
            return Err(SocketReason::Hop(host, fault));
        }
        if mirrored.entry.hops().skip(1).any(|hop| self.hops.is_local(hop)) {
            return Err(SocketReason::SeveralLocalSinks);
        }
        let since = mirrored.since.max(attachment.since);
        detour(&binding.meter, since, attachment.is_behind_filters).map_or(Ok(()), Err)
    }

    pub fn counters(&self) -> KernelCounters {
        let each = self.counters.get(&0, 0);
        each.iter().flat_map(|values| values.iter()).fold(KernelCounters::default(), |sum, one| {
            KernelCounters {
                packets: sum.packets + one.packets,
                bytes: sum.bytes + one.bytes,
                missed: sum.missed + one.missed,
                recovered: sum.recovered + one.recovered,
                failed: sum.failed + one.failed,
            }
        })
    }

    /// Leaves every packet to the socket path from now on.
    pub fn detach(&mut self) {
        self.attachments.clear();
    }
}

fn rtp_flow(binding: &Binding<Sinks>) -> Flow {
    if binding.role == Role::Audio { Flow::Audio } else { Flow::Media }
}

/// The binding of a stream whose every RTP packet goes from one lone leg to a few UDP sinks.
fn servable(stream: StreamId, route: &Route<Sinks>) -> Result<&Binding<Sinks>, SocketReason> {
    let mut open = route.bindings.iter().filter(|binding| binding.is_open());
    let binding = open.next().ok_or(SocketReason::NotJoined)?;
    let sinks = binding.sinks.as_ref().ok_or(SocketReason::NotJoined)?;
    let is_udp = |sink: &OpenSink| {
        matches!(sink[rtp_flow(binding)].sink_socket.transport, Transport::Udp(_))
    };
    Err(if binding.fec().is_some() {
        SocketReason::Fec
    } else if binding.merge.is_some() {
        SocketReason::Merged
    } else if !stream.address().is_multicast() {
        SocketReason::Unicast
    } else if !route.repeats.is_empty() {
        SocketReason::Relayed
    } else if open.clone().any(|other| Arc::ptr_eq(&other.leg, &binding.leg)) {
        SocketReason::SeveralSources
    } else if open.next().is_some()
        || binding.shares_port
        || route.bindings.iter().any(|other| other.shared_port_with(binding))
    {
        SocketReason::SharedPort
    } else if !matches!(binding.role, Role::Media | Role::Audio | Role::Control) {
        SocketReason::NotRtp
    } else if binding.sink_mode != SinkMode::AsSent {
        SocketReason::Decrypted
    } else if !binding.is_plain() {
        SocketReason::OwnSpeech
    } else if binding.filter.interface.is_none() {
        SocketReason::NoInterface
    } else if sinks.is_empty() {
        SocketReason::NoSink
    } else if sinks.len() > MAX_SINKS {
        SocketReason::TooManySinks
    } else if !sinks.iter().all(is_udp) {
        SocketReason::NotUdp
    } else if !matches!(binding.meter, MeterSlot::Shared(..)) {
        SocketReason::NoMeter
    } else {
        return Ok(binding);
    })
}

/// Why a worker sent the latest RTP, if that came after `since` and not just behind other packets.
fn detour(meter: &Meter, since: Time, is_behind_filters: bool) -> Option<SocketReason> {
    let arrived = meter.last_rtp_by_worker().filter(|&arrived| arrived > since)?;
    let (noted, cause) = layout::detour(meter.detour());
    match cause {
        _ if noted + CLOCK_SLACK < arrived && is_behind_filters => Some(SocketReason::Filtered),
        _ if noted + CLOCK_SLACK < arrived => Some(SocketReason::Unreadable),
        layout::DETOUR_TOO_BIG => Some(SocketReason::TooBig),
        layout::DETOUR_NO_CHECKSUM => Some(SocketReason::NoChecksum),
        layout::DETOUR_NEW_SENDER => Some(SocketReason::NewSender),
        _ => None,
    }
}
