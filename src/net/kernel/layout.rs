//! What the process shares with the program. `bpf/maps.h` has the same layouts.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use crate::forward::Claims;
use crate::model::{InterfaceId, StreamId, Time, mix};

pub const MAX_SINKS: usize = 16;
pub const MAX_WORKERS: usize = 64;
pub const MAX_ALTERNATIVES: usize = 16;
pub const MAX_OWN_SSRCS: usize = 4;
/// Those that the configuration names, and some that unicast legs and local sinks need.
pub const INTERFACES: usize = InterfaceId::COUNT + 64;
pub const CHUNK_SIZE: usize = 1 << 18;
pub const CHUNKS: usize = 4096;
pub const MAX_COPIED: usize = 2048;
pub const RING_SIZE: usize = 1 << 19;
pub const RECORDER_RING: usize = MAX_WORKERS;
pub const MAX_KNOWN_MAPS: usize = 4096;
const FENCES: usize = 4096;
const SHORTCUTS: usize = 1 << 16;

/// IPv4 in its mapped form.
pub fn address(address: IpAddr) -> [u8; 16] {
    StreamId::new(address, 0).octets()
}

pub fn ip(octets: [u8; 16]) -> IpAddr {
    Ipv6Addr::from(octets).to_canonical()
}

/// In units of about a millisecond, and never 0.
pub fn short_time(time: Time) -> u32 {
    (time.0 >> 20) as u32 | 1
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct StreamKey {
    group: [u8; 16],
    port: [u8; 2],
    position: u16,
    owner: u32,
}

impl StreamKey {
    pub fn new(stream: StreamId, owner: u32, position: u16) -> Self {
        Self { group: stream.octets(), port: stream.port.to_be_bytes(), position, owner }
    }
}

impl From<StreamId> for StreamKey {
    fn from(stream: StreamId) -> Self {
        Self::new(stream, 0, 0)
    }
}

impl From<StreamKey> for StreamId {
    fn from(key: StreamKey) -> Self {
        Self::new(key.group.into(), u16::from_be_bytes(key.port))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SinkEntry {
    pub hop: u16,
    pub port: [u8; 2],
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RouteEntry {
    pub flags: u32,
    pub meter: u32,
    pub tick: u32,
    pub merge: u32,
    pub leg_meter: u32,
    pub born: u32,
    /// An index into [`SharedState::ifindexes`].
    pub interface: u16,
    pub group_fence: u16,
    pub worker: u8,
    pub leg: u8,
    pub flow: u8,
    pub sink_count: u8,
    /// The first gets the packet itself and the others get clones.
    pub sinks: [SinkEntry; MAX_SINKS],
    pub relay: SinkEntry,
    pub source: [u8; 16],
    pub own_ssrcs: [u32; MAX_OWN_SSRCS],
    pub own_ssrc_count: u16,
    pub own_takers: u16,
}

macro_rules! flags {
    ($owner:ident: $kind:ty = $prefix:literal { $($name:ident = $bit:literal),* $(,)? }) => {
        /// `bpf/maps.h` explains the flags.
        impl $owner {
            $(pub const $name: $kind = 1 << $bit;)*

            #[cfg(test)]
            fn c_flags() -> crate::model::c_layout::CFacts {
                vec![$((concat!($prefix, stringify!($name)).into(), Self::$name as usize)),*]
            }
        }
    };
}

flags!(RouteEntry: u32 = "ROUTE_" {
    HAS_SOURCE = 0, ORDERS_FLOOR = 1, REPORTS_SENDERS = 2, LEAVES_NEW_SENDERS = 3, LEAVES_ALL = 4,
    NEVER_WAITS = 5, EXPIRES = 6, UNSERVED = 7, SHARED_PORT = 8, FENCES_ADDRESS = 9, RECORDS = 10,
    RECORDS_OWN_SPEECH = 11, COPIES_UP = 12, COPIES_DUPLICATES = 13, RELAYS = 14, UNWANTED = 15,
    UNASSOCIATED = 16, PLAIN = 17,
});
flags!(HopEntry: u16 = "HOP_" { IPV6 = 0, LOCAL = 1, LOOPS = 2, HAS_MEMBER = 3, TAKES_OWN = 4 });

impl RouteEntry {
    /// Whether it has any of these flags.
    pub fn has(&self, flags: u32) -> bool {
        self.flags & flags != 0
    }

    pub fn set_if(&mut self, condition: bool, flags: u32) {
        self.flags |= if condition { flags } else { 0 };
    }

    /// The one source of the stream, or the sender that the flags were chosen for.
    pub fn sender(&self) -> Option<IpAddr> {
        (self.source != [0; 16]).then(|| ip(self.source))
    }

    /// The interface and source that it admits.
    pub fn filter(&self) -> (u16, Option<IpAddr>) {
        (self.interface, self.sender().filter(|_| self.has(Self::HAS_SOURCE)))
    }

    /// Its UDP sinks, and then the relay.
    pub fn destinations(&self) -> impl Iterator<Item = &SinkEntry> {
        let sinks = self.sinks[..self.sink_count.into()].iter();
        sinks.chain(self.has(Self::RELAYS).then_some(&self.relay))
    }

    pub fn hops(&self) -> impl Iterator<Item = u16> {
        self.destinations().map(|sink| sink.hop)
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct RouteCopy {
    pub stream: StreamKey,
    pub route: RouteEntry,
    pub padding: [u32; 8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct HopEntry {
    pub ifindex: u32,
    pub priority: u32,
    pub address_sum: u32,
    pub mtu: u16,
    pub source_port: [u8; 2],
    pub source: [u8; 16],
    pub destination: [u8; 16],
    pub destination_mac: [u8; 6],
    pub source_mac: [u8; 6],
    pub ttl: u8,
    pub traffic_class: u8,
    pub flags: u16,
}

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => {
        #[derive(Clone, Copy, Default)]
        #[repr(C)]
        pub struct KernelCounters { $($(#[$doc])* pub $name: u64),* }

        impl KernelCounters {
            pub(super) fn plus(self, other: &Self) -> Self {
                Self { $($name: self.$name + other.$name),* }
            }

            #[cfg(test)]
            fn c_facts() -> crate::model::c_layout::CFacts {
                crate::model::c_layout::c_layout!(KernelCounters = "counters" { $($name),* })
            }
        }
    };
}

counters! {
    /// RTP that was forwarded.
    packets,
    bytes,
    missed,
    recovered,
    /// Packets that no sink got, for want of memory or of room in the recorder's ring.
    failed,
    /// MCData that was forwarded.
    data,
    duplicates,
    own_speech,
    unwanted,
    unassociated,
    consumed,
    relayed,
    relay_failures,
    /// Copies for one sink among several that were lost for the same causes.
    lost_copies,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct KnownMap {
    pub stream: StreamKey,
    pub source: [u8; 16],
    pub content: u64,
    pub ifindex: u32,
    pub length: u32,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Note {
    pub at: u64,
    pub stream: StreamKey,
    pub id: u32,
    pub meter: u32,
    pub sender: u32,
    pub sequence: u16,
    pub first_missed: u16,
    pub missed: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct SenderReport {
    pub stream: StreamKey,
    pub source: [u8; 16],
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct CopyHeader {
    pub at: u64,
    pub timestamp: u64,
    pub stream: StreamKey,
    pub source: [u8; 16],
    pub ifindex: u32,
    pub meter: u32,
    pub source_port: [u8; 2],
    pub kind: u8,
    pub flow: u8,
    pub zero: u32,
}

pub const COPY_OF_DUPLICATE: u8 = 1;
pub const COPY_OF_EARLY: u8 = 2;

#[repr(C)]
pub struct SharedState {
    last_fence: AtomicU64,
    common_fence: AtomicU64,
    pub settled: AtomicU64,
    pub expiry_checked: AtomicU64,
    pub last_early: AtomicU64,
    map_worker: AtomicU32,
    pub has_unicast: AtomicU32,
    pub has_loopback: AtomicU32,
    pub has_known_maps: AtomicU32,
    pub settled_by_worker: [AtomicU64; MAX_WORKERS],
    pub fenced_by_worker: [AtomicU64; MAX_WORKERS],
    pub ring_is_used: [AtomicU8; MAX_WORKERS],
    fences: [AtomicU64; FENCES],
    pub ifindexes: [AtomicU32; INTERFACES],
    shortcuts: [AtomicU16; SHORTCUTS],
    pub claims: Claims,
}

impl SharedState {
    /// Has all RTP go up until a worker has sent what arrives `ahead` of now, at most a second.
    pub fn fence_all(&self, ahead: Duration) {
        let timestamp = timestamp_in(ahead);
        self.common_fence.store(timestamp, Ordering::Release);
        self.last_fence.store(timestamp, Ordering::Release);
    }

    /// Addresses and ports come from pools, and neighbours there share a cache line here.
    pub fn shortcut(&self, stream: StreamId) -> &AtomicU16 {
        let [.., high, low] = stream.octets();
        let place = u16::from_be_bytes([high, low]).wrapping_add(stream.port.wrapping_mul(3));
        &self.shortcuts[usize::from(place)]
    }
}

pub const DETOUR_TOO_BIG: u64 = 2;
pub const DETOUR_NO_CHECKSUM: u64 = 3;
pub const DETOUR_NEW_SENDER: u64 = 4;
pub const DETOUR_LOCAL_LISTENER: u64 = 5;
pub const DETOUR_RING_FULL: u64 = 6;

/// That of a packet which arrives so long from now.
fn timestamp_in(ahead: Duration) -> u64 {
    (UNIX_EPOCH.elapsed().unwrap_or_default() + ahead).as_nanos() as u64
}

/// A meter's gate that opens when the worker has dealt with a packet that is yet to come.
pub fn gate_for(worker: usize) -> u64 {
    timestamp_in(Duration::ZERO).next_multiple_of(MAX_WORKERS as u64) | worker as u64
}

/// The time and the cause in a meter's `detour`.
pub fn detour(word: u64) -> (Time, u64) {
    (Time(word), word & 7)
}

/// The fence that the program raises for a Map or Unmap of `group`; see `bpf/fences.h`.
pub fn group_fence(group: &str) -> u16 {
    let mut prefix = [0; 64];
    prefix.iter_mut().zip(group.bytes()).for_each(|(to, from)| *to = from);
    let hash = prefix.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).fold(0, mix);
    (hash % FENCES as u64) as u16
}

/// The ones' complement sum of two addresses of one family, in the order of memory.
pub fn address_sum(source: IpAddr, destination: IpAddr) -> u32 {
    let start = if source.is_ipv4() { 12 } else { 0 };
    let words = |ip| {
        address(ip)[start..]
            .as_chunks()
            .0
            .iter()
            .map(|&w| u32::from(u16::from_ne_bytes(w)))
            .sum::<u32>()
    };
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    fold(fold(words(source) + words(destination)))
}

#[cfg(test)]
pub(super) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::Flow;
    use crate::model::c_layout::c_layout;
    let constants = [
        ("MAX_SINKS", MAX_SINKS),
        ("MAX_WORKERS", MAX_WORKERS),
        ("MAX_ALTERNATIVES", MAX_ALTERNATIVES),
        ("OWN_SSRCS", MAX_OWN_SSRCS),
        ("FENCES", FENCES),
        ("INTERFACES", INTERFACES),
        ("SHORTCUTS", SHORTCUTS),
        ("CLAIMS", Claims::COUNT),
        ("CHUNK_SIZE", CHUNK_SIZE),
        ("CHUNKS", CHUNKS),
        ("MAX_PAYLOAD", MAX_COPIED),
        ("RING_SIZE", RING_SIZE),
        ("RECORDER_RING", RECORDER_RING),
        ("MAX_KNOWN_MAPS", MAX_KNOWN_MAPS),
        ("RELAY_SOURCE_PORT", crate::forward::RELAY_SOURCE_PORT.into()),
        ("FLOW_MEDIA", Flow::Media as usize),
        ("FLOW_AUDIO", Flow::Audio as usize),
        ("FLOW_DATA", Flow::Data as usize),
        ("COPY_OF_DUPLICATE", COPY_OF_DUPLICATE.into()),
        ("COPY_OF_EARLY", COPY_OF_EARLY.into()),
        ("DETOUR_TOO_BIG", DETOUR_TOO_BIG as usize),
        ("DETOUR_NO_CHECKSUM", DETOUR_NO_CHECKSUM as usize),
        ("DETOUR_NEW_SENDER", DETOUR_NEW_SENDER as usize),
        ("DETOUR_LOCAL_LISTENER", DETOUR_LOCAL_LISTENER as usize),
        ("DETOUR_RING_FULL", DETOUR_RING_FULL as usize),
    ];
    [
        c_layout!(StreamKey = "stream" { group, port, position, owner }),
        c_layout!(SinkEntry = "sink" { hop, port }),
        c_layout!(RouteEntry = "route" {
            flags, meter, tick, merge, leg_meter, born, interface, group_fence, worker, leg, flow,
            sink_count, sinks, relay, source, own_ssrcs, own_ssrc_count, own_takers,
        }),
        c_layout!(RouteCopy = "route_copy" { stream, route, padding }),
        c_layout!(HopEntry = "hop" {
            ifindex, priority, address_sum, mtu, source_port, source, destination,
            destination_mac = "macs", source_mac = "macs[6]", ttl, traffic_class, flags,
        }),
        c_layout!(KnownMap = "known_map" { stream, source, content, ifindex, length }),
        c_layout!(Note = "note" { at, stream, id, meter, sender, sequence, first_missed, missed }),
        c_layout!(SenderReport = "sender_report" { stream, source }),
        c_layout!(CopyHeader = "copy_header" {
            at, timestamp, stream, source, ifindex, meter, source_port, kind, flow, zero,
        }),
        c_layout!(SharedState = "shared" {
            last_fence, common_fence, settled, expiry_checked, last_early, map_worker, has_unicast,
            has_loopback, has_known_maps, settled_by_worker, fenced_by_worker, ring_is_used, fences,
            ifindexes, shortcuts, claims,
        }),
        KernelCounters::c_facts(),
        RouteEntry::c_flags(),
        HopEntry::c_flags(),
        constants.map(|(name, value)| (name.into(), value)).into(),
    ]
    .concat()
}
