//! The kernel path: a program at tc ingress with a mirror of the association table.
//!
//! The mirror holds only the streams whose RTP the program can forward by itself. The socket path
//! stays joined to every stream and takes whatever the program leaves.

mod hops;
pub(super) mod layout;
pub(super) mod listeners;
mod meters;
mod netlink;
mod program;
mod shortcuts;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use aya::maps::{HashMap as BpfMap, MapData, PerCpuArray};
use aya::programs::tc::SchedClassifierLink;
use foldhash::{HashMap, HashSet};
pub use layout::KernelCounters;
pub use program::{missing_capabilities, remove_leftovers};

use self::hops::{Hops, MAX_HOPS};
use self::layout::{MAX_SINKS, RouteEntry, SharedState, SinkEntry, StreamKey};
use self::meters::Meters;
use self::netlink::Netlink;
use self::program::{Framing, Program, describe};
use self::shortcuts::{Shortcut, Shortcuts};
use super::Memberships;
use super::links::{LinkChanges, LinkState};
use super::outlets::{Sinks, Target, Transport};
use super::sys::SharedMemory;
use crate::control::Interface;
use crate::forward::{Audience, Binding, Flow, InterfaceId, MeterSlot, Role, Route, Stream};
use crate::wire::Ssrc;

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

struct Attachment {
    interface: Interface,
    ifindex: Option<u32>,
    /// A modem's driver changes this on a device that stays.
    framing: Option<Framing>,
    link: Option<SchedClassifierLink>,
}

/// How the socket path stands with a stream.
#[derive(Clone, Copy)]
pub struct SocketSide {
    pub worker: usize,
    /// It may have packets of the stream in hand.
    pub is_receiving: bool,
}

struct Mirrored {
    entry: RouteEntry,
    shortcut: Option<Shortcut>,
}

pub struct Kernel {
    /// First, so that forwarding stops before anything else is taken down.
    attachments: BTreeMap<InterfaceId, Attachment>,
    program: Program,
    routes: BpfMap<MapData, StreamKey, RouteEntry>,
    mirrored: HashMap<Stream, Box<Mirrored>>,
    shortcuts: Shortcuts,
    hops: Hops,
    meters: Meters,
    counters: PerCpuArray<MapData, KernelCounters>,
    shared: Arc<SharedMemory<SharedState>>,
    /// The groups that other programs listen to, each with the streams left out for its sake.
    yielded: HashMap<(u32, IpAddr), HashSet<Stream>>,
    packets_at_refresh: u64,
}

impl Kernel {
    /// Loads the program with room for `conversations`. The error says what is lacking.
    pub fn load(conversations: usize) -> Result<Self, String> {
        let missing = missing_capabilities();
        if !missing.is_empty() {
            return Err(format!("the process lacks {}", missing.join(" and ")));
        }
        let load = || -> Result<Self, Box<dyn std::error::Error>> {
            let capacity = u32::try_from(conversations.next_multiple_of(meters::CHUNK))?;
            let (program, maps) = Program::load(capacity, 3 * capacity, MAX_HOPS as u32)?;
            let shared = Arc::new(SharedMemory::<SharedState>::map(maps.shared.as_fd(), 0)?);
            Ok(Self {
                attachments: BTreeMap::new(),
                program,
                routes: maps.routes,
                mirrored: HashMap::default(),
                hops: Hops::new(maps.hops, Netlink::new()?),
                meters: Meters::new(maps.meters, capacity),
                counters: maps.counters,
                shortcuts: Shortcuts::new(maps.copies, shared.clone()),
                shared,
                yielded: HashMap::default(),
                packets_at_refresh: 0,
            })
        };
        load().map_err(|error| describe(&*error))
    }

    pub fn progress(&self, worker: usize) -> Progress {
        Progress { shared: self.shared.clone(), worker }
    }

    /// A meter that the program can count on, unless all are in use.
    pub fn meter(&mut self) -> Option<MeterSlot> {
        self.meters.lease()
    }

    /// Runs the program on an interface from now on, or from when that appears.
    pub fn serve(&mut self, interface: Interface) -> Result<(), String> {
        if self.attachments.contains_key(&interface.id) {
            return Ok(());
        }
        self.attachments.insert(
            interface.id,
            Attachment { interface, ifindex: None, framing: None, link: None },
        );
        self.attach(interface.id, &LinkChanges::default())
    }

    fn attach(&mut self, id: InterfaceId, changes: &LinkChanges) -> Result<(), String> {
        let Some(attachment) = self.attachments.get_mut(&id) else { return Ok(()) };
        let name = attachment.interface.name;
        let Ok(ifindex) = LinkState::of(name).map(|state| state.map(|state| state.index)) else {
            return Ok(());
        };
        let link = ifindex.and_then(|index| self.hops.netlink.link(index));
        let framing = link.as_ref().and_then(|link| link.framing);
        if (ifindex, framing) == (attachment.ifindex, attachment.framing)
            && !ifindex.is_some_and(|index| changes.may_have_deleted(index))
        {
            return Ok(());
        }
        (attachment.ifindex, attachment.framing, attachment.link) = (ifindex, framing, None);
        self.shared.ifindexes[usize::from(id.0.get()) - 1]
            .store(ifindex.unwrap_or(0), Ordering::Release);
        if link.is_none() {
            return Ok(());
        }
        let framing = framing.ok_or_else(|| format!("{name} is neither Ethernet nor raw IP"))?;
        let attached = self.program.attach(name, framing);
        attachment.link = Some(
            attached.map_err(|error| format!("cannot attach to {name}: {}", describe(&*error)))?,
        );
        Ok(())
    }

    /// Follows interfaces, routes and neighbours. Returns what could not be attached.
    pub fn refresh(&mut self, changes: &LinkChanges) -> Vec<String> {
        let ids: Vec<InterfaceId> =
            self.attachments.keys().copied().filter(|_| changes.affects_links()).collect();
        let faults = ids.into_iter().filter_map(|id| self.attach(id, changes).err()).collect();
        // Only the periodic look confirms neighbours, or each answer would prompt the next probe.
        let mut in_use = false;
        if changes.is_periodic() {
            let packets = self.counters().packets;
            in_use = std::mem::replace(&mut self.packets_at_refresh, packets) != packets;
        }
        self.hops.refresh(changes, in_use);
        faults
    }

    /// Looks for other programs' memberships. Returns the streams that need mirroring anew.
    pub fn yield_to_listeners(&mut self, own: &Memberships) -> Vec<Stream> {
        let mut others = listeners::members();
        own.held().for_each(|key| {
            others.get_mut(&key).map_or((), |users| *users = users.saturating_sub(1))
        });
        others.retain(|_, users| *users > 0);
        let mut changed: Vec<Stream> = self
            .yielded
            .extract_if(|key, _| !others.contains_key(key))
            .flat_map(|(_, streams)| streams)
            .collect();
        let new: HashSet<IpAddr> =
            others.keys().filter(|key| !self.yielded.contains_key(key)).map(|key| key.1).collect();
        if !new.is_empty() {
            changed.extend(self.mirrored.keys().filter(|stream| new.contains(&stream.address())));
        }
        for key in others.into_keys() {
            self.yielded.entry(key).or_default();
        }
        changed
    }

    /// Brings the mirror in line with a stream's route.
    pub fn mirror(&mut self, stream: Stream, route: &Route<Sinks>, socket: SocketSide) {
        let binding = servable(stream, route).filter(|binding| !self.yields(stream, binding));
        let new = binding.and_then(|binding| self.entry(binding, socket.worker));
        let old = self.mirrored.remove(&stream);
        let (old, mut shortcut) = old.map_or((None, None), |old| (Some(old.entry), old.shortcut));
        if let Some(outdated) = shortcut.take_if(|_| old != new) {
            self.shortcuts.remove(stream, outdated);
        }
        if let Some((binding, new)) = binding.zip(new) {
            if socket.is_receiving && old.is_none_or(|old| old.meter != new.meter) {
                binding.meter.close_gate();
            }
            if old == Some(new) || self.routes.insert(StreamKey::from(stream), new, 0).is_ok() {
                // A port for floor control seldom has RTP.
                if shortcut.is_none() && binding.role != Role::Control {
                    shortcut = self.shortcuts.add(stream, new);
                }
                self.mirrored.insert(stream, Box::new(Mirrored { entry: new, shortcut }));
            } else {
                new.hops().for_each(|hop| self.hops.release(hop));
            }
        }
        if let Some(old) = old {
            if !self.mirrored.contains_key(&stream) {
                // It fails only if the entry is not there.
                let _ = self.routes.remove(&stream.into());
            }
            old.hops().for_each(|hop| self.hops.release(hop));
        }
        if route.is_empty() {
            for streams in self.yielded.values_mut() {
                streams.remove(&stream);
            }
        }
    }

    fn yields(&mut self, stream: Stream, binding: &Binding<Sinks>) -> bool {
        let ifindex = binding.filter.interface.and_then(|id| self.attachments.get(&id)?.ifindex);
        let streams =
            ifindex.and_then(|ifindex| self.yielded.get_mut(&(ifindex, stream.address())));
        streams.map(|streams| streams.insert(stream)).is_some()
    }

    fn entry(&mut self, binding: &Binding<Sinks>, worker: usize) -> Option<RouteEntry> {
        let (MeterSlot::Shared(_, meter), Some(sinks)) = (&binding.meter, &binding.sinks) else {
            return None;
        };
        let flow = if binding.role == Role::Audio { Flow::Audio } else { Flow::Media };
        let targets = || sinks.iter().map(|sink| &sink[flow as usize]);
        let shares_floor = |sink: &[Target; Flow::ALL.len()]| {
            [Flow::Media, Flow::Audio]
                .iter()
                .any(|&flow| sink[flow as usize].address == sink[Flow::Floor as usize].address)
        };
        let mut entry = RouteEntry {
            meter: *meter,
            tick: binding.tick.0,
            sender_salt: flow.sender_key(Ssrc(0)),
            interface: binding.filter.interface?.0.get() - 1,
            group_fence: layout::group_fence(&binding.call.group),
            flags: if binding.filter.source.is_some() { RouteEntry::HAS_SOURCE } else { 0 }
                | if sinks.iter().any(shares_floor) { RouteEntry::ORDERS_FLOOR } else { 0 },
            worker: worker.try_into().ok()?,
            sink_count: 0,
            sinks: [SinkEntry::default(); MAX_SINKS],
            source: binding.filter.source.map(layout::address).unwrap_or_default(),
        };
        if !(1..=MAX_SINKS).contains(&sinks.len())
            || !targets().all(|t| matches!(t.outlet.transport, Transport::Udp(_)))
        {
            return None;
        }
        for (slot, target) in entry.sinks.iter_mut().zip(targets()) {
            let Some(hop) = self.hops.acquire(target) else { break };
            *slot = SinkEntry { hop, port: target.address.port().to_be_bytes() };
            entry.sink_count += 1;
        }
        if usize::from(entry.sink_count) < sinks.len() {
            entry.hops().for_each(|hop| self.hops.release(hop));
            return None;
        }
        entry.sinks[..sinks.len()].sort_by_key(|sink| self.hops.is_local(sink.hop) != Some(true));
        Some(entry)
    }

    /// Whether the program forwards a stream's RTP as things stand.
    pub fn forwards(&self, stream: Stream) -> bool {
        self.mirrored.get(&stream).map(|mirrored| &mirrored.entry).is_some_and(|entry| {
            let is_attached =
                |a: &Attachment| a.interface.id.0.get() - 1 == entry.interface && a.link.is_some();
            let is_usable =
                |(index, hop)| self.hops.is_local(hop).is_some_and(|local| index == 0 || !local);
            self.attachments.values().any(is_attached) && entry.hops().enumerate().all(is_usable)
        })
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

/// The binding of a stream whose every RTP packet belongs to one lone leg.
fn servable(stream: Stream, route: &Route<Sinks>) -> Option<&Binding<Sinks>> {
    if !route.repeats.is_empty() {
        return None;
    }
    let mut open = route.bindings.iter().filter(|binding| binding.is_open());
    let binding = open.next().filter(|_| open.next().is_none())?;
    let had_company = route.bindings.iter().any(|other| other.shared_port_with(binding));
    let is_rtp = matches!(binding.role, Role::Media | Role::Audio | Role::Control);
    let is_plain = binding.merge.is_none() && binding.audience == Audience::AsSent;
    (stream.address().is_multicast() && is_rtp && is_plain && !had_company).then_some(binding)
}
