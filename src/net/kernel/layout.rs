//! What the process shares with the program. `bpf/maps.h` has the same layouts.

use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use crate::model::{InterfaceId, StreamId, Time};

pub const MAX_SINKS: usize = 16;
pub const MAX_WORKERS: usize = 64;
const FENCES: usize = 4096;
const SHORTCUTS: usize = 1 << 16;

/// IPv4 in its mapped form.
pub fn address(address: IpAddr) -> [u8; 16] {
    StreamId::new(address, 0).octets()
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct StreamKey {
    group: [u8; 16],
    port: [u8; 2],
    zero: u16,
}

impl From<StreamId> for StreamKey {
    fn from(stream: StreamId) -> Self {
        Self { group: stream.octets(), port: stream.port.to_be_bytes(), zero: 0 }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SinkEntry {
    pub hop: u16,
    pub port: [u8; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct RouteEntry {
    pub meter: u32,
    pub tick: u32,
    pub sender_salt: u32,
    /// An [`InterfaceId`] less one.
    pub interface: u16,
    pub group_fence: u16,
    pub flags: u8,
    pub worker: u8,
    pub sink_count: u16,
    /// The first gets the packet itself and the others get clones.
    pub sinks: [SinkEntry; MAX_SINKS],
    pub source: [u8; 16],
}

impl RouteEntry {
    pub const HAS_SOURCE: u8 = 1;
    pub const ORDERS_FLOOR: u8 = 2;
    pub const REPORTS_SENDERS: u8 = 4;
    pub const LEAVES_NEW_SENDERS: u8 = 8;
    pub const LEAVES_ALL: u8 = 16;
    pub const NEVER_WAITS: u8 = 32;
    pub const EXPIRES: u8 = 64;

    /// The one source of the stream, or the sender that the flags were chosen for.
    pub fn sender(&self) -> Option<IpAddr> {
        (self.source != [0; 16]).then(|| Ipv6Addr::from(self.source).to_canonical())
    }

    pub fn interface_id(&self) -> InterfaceId {
        InterfaceId(NonZeroU16::MIN.saturating_add(self.interface))
    }

    pub fn sinks(&self) -> &[SinkEntry] {
        &self.sinks[..self.sink_count.into()]
    }

    pub fn hops(&self) -> impl Iterator<Item = u16> {
        self.sinks().iter().map(|sink| sink.hop)
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct RouteCopy {
    pub stream: StreamKey,
    pub route: RouteEntry,
    pub padding: [u32; 2],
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

impl HopEntry {
    pub const IPV6: u16 = 1;
    pub const LOCAL: u16 = 2;
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct KernelCounters {
    pub packets: u64,
    pub bytes: u64,
    pub missed: u64,
    pub recovered: u64,
    /// Packets lost because the kernel had no memory to rewrite them.
    pub failed: u64,
}

#[repr(C)]
pub struct SharedState {
    last_fence: AtomicU64,
    common_fence: AtomicU64,
    pub settled: AtomicU64,
    pub settled_by_worker: [AtomicU64; MAX_WORKERS],
    fences: [AtomicU64; FENCES],
    pub ifindexes: [AtomicU32; InterfaceId::COUNT],
    shortcuts: [AtomicU16; SHORTCUTS],
    pub expiry_checked: AtomicU64,
}

impl SharedState {
    /// Has all RTP go up until a worker has sent what arrives `ahead` of now, at most a second.
    pub fn fence_all(&self, ahead: Duration) {
        let timestamp = (UNIX_EPOCH.elapsed().unwrap_or_default() + ahead).as_nanos() as u64;
        self.common_fence.store(timestamp, Ordering::Release);
        self.last_fence.store(timestamp, Ordering::Release);
    }

    pub fn ifindex(&self, id: InterfaceId) -> &AtomicU32 {
        &self.ifindexes[usize::from(id.0.get()) - 1]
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

/// The time and the cause in a meter's `detour`.
pub fn detour(word: u64) -> (Time, u64) {
    (Time(word), word & 7)
}

/// Reads a `struct sender_report`.
pub fn sender_report(report: &[u8]) -> Option<(StreamId, IpAddr)> {
    let (group, rest) = report.split_first_chunk::<16>()?;
    let (&[high, low, _, _], source) = rest.split_first_chunk()?;
    let stream = StreamId::new(IpAddr::from(*group), u16::from_be_bytes([high, low]));
    Some((stream, IpAddr::from(*source.first_chunk::<16>()?).to_canonical()))
}

/// The fence that the program raises for a Map or Unmap of `group`; see `bpf/fences.h`.
pub fn group_fence(group: &str) -> u16 {
    let mut prefix = [0; 64];
    prefix.iter_mut().zip(group.bytes()).for_each(|(to, from)| *to = from);
    let hash = prefix.as_chunks().0.iter().fold(0, |hash: u64, &word| {
        let hash = (hash ^ u64::from_ne_bytes(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        hash ^ hash >> 32
    });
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
    use crate::model::c_layout::c_layout;
    let constants = [
        ("MAX_SINKS", MAX_SINKS),
        ("MAX_WORKERS", MAX_WORKERS),
        ("FENCES", FENCES),
        ("INTERFACES", InterfaceId::COUNT),
        ("SHORTCUTS", SHORTCUTS),
        ("ROUTE_HAS_SOURCE", RouteEntry::HAS_SOURCE.into()),
        ("ROUTE_ORDERS_FLOOR", RouteEntry::ORDERS_FLOOR.into()),
        ("ROUTE_REPORTS_SENDERS", RouteEntry::REPORTS_SENDERS.into()),
        ("ROUTE_LEAVES_NEW_SENDERS", RouteEntry::LEAVES_NEW_SENDERS.into()),
        ("ROUTE_LEAVES_ALL", RouteEntry::LEAVES_ALL.into()),
        ("ROUTE_NEVER_WAITS", RouteEntry::NEVER_WAITS.into()),
        ("ROUTE_EXPIRES", RouteEntry::EXPIRES.into()),
        ("HOP_IPV6", HopEntry::IPV6.into()),
        ("HOP_LOCAL", HopEntry::LOCAL.into()),
        ("DETOUR_TOO_BIG", DETOUR_TOO_BIG as usize),
        ("DETOUR_NO_CHECKSUM", DETOUR_NO_CHECKSUM as usize),
        ("DETOUR_NEW_SENDER", DETOUR_NEW_SENDER as usize),
    ];
    [
        c_layout!(StreamKey = "stream" { group, port, zero }),
        c_layout!(SinkEntry = "sink" { hop, port }),
        c_layout!(RouteEntry = "route" {
            meter, tick, sender_salt, interface, group_fence, flags, worker, sink_count, sinks, source,
        }),
        c_layout!(RouteCopy = "route_copy" { stream, route, padding }),
        c_layout!(HopEntry = "hop" {
            ifindex, priority, address_sum, mtu, source_port, source, destination,
            destination_mac = "macs", source_mac = "macs[6]", ttl, traffic_class, flags,
        }),
        c_layout!(KernelCounters = "counters" { packets, bytes, missed, recovered, failed }),
        c_layout!(SharedState = "shared" {
            last_fence, common_fence, settled, settled_by_worker, fences, ifindexes, shortcuts,
            expiry_checked,
        }),
        constants.map(|(name, value)| (name.into(), value)).into(),
    ]
    .concat()
}
