//! A worker neither allocates nor frees for a packet.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use mbsrelay::__internal::control::{ControlSetup, RelaySettings, SinkSpec};
use mbsrelay::__internal::forward::{Counters, DropReason, Forwarder, Totals};
use mbsrelay::__internal::model::{Arrival, InterfaceId, Time};
use mbsrelay::__internal::net::{Egress, SinkSockets};
use mbsrelay::{Group, LeaseRequest, Sink, SinkAddress};

use crate::air::*;
use crate::offline::Offline;
use crate::rig::bearer;

thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[allow(unsafe_code)]
// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn no_kind_of_packet_or_sink_makes_a_worker_use_the_allocator() {
    let folder = tempfile::tempdir().unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let _never_read = UnixDatagram::bind(folder.path().join("slow")).unwrap();
    let mut sink_sockets = SinkSockets::default();
    let (channel, _receiver) = sink_sockets.open_channel(64).unwrap();
    let [slow, absent] = ["slow", "absent"].map(|name| SinkAddress::Unix(folder.path().join(name)));
    let sinks = [udp.local_addr().unwrap().into(), slow, absent, channel].map(Sink::new);

    let setup = ControlSetup { interface: "air0".parse().ok(), ..ControlSetup::default() };
    let mut control = Offline::opening_sinks(setup, move |spec| match spec {
        SinkSpec::Group(sinks) => sink_sockets.open(&sinks.to_vec()),
        &SinkSpec::Relay { to, interface, ttl, dscp } => {
            sink_sockets.open_repeat(to.into(), interface, ttl, dscp)
        }
    });
    // With no such interface the copies go as far as the socket, and nothing is sent.
    let relay = RelaySettings {
        interface: "absent0".parse().unwrap(),
        longest_lease: std::time::Duration::from_secs(60),
        ttl: 1,
        priority_dscp: [0; 8],
        qci_dscp: [].into(),
    };
    control.input().offer_relay(relay).unwrap();
    control.input().lease(&LeaseRequest::new(BEARER.parse().unwrap(), "a")).unwrap();
    let interface = Some(InterfaceId(std::num::NonZeroU16::MIN));
    control.input().add_bearer(bearer(BEARER, GENERAL_PURPOSE)).unwrap();
    control.input().subscribe(Group::new("*".parse().unwrap(), sinks)).unwrap();
    let (counters, poll) = (Arc::new(Counters::default()), mio::Poll::new().unwrap());
    let (mut forwarder, mut inbox) = Forwarder::new(control.table().clone(), counters.clone());
    let mut egress = Egress::new(counters.clone(), poll.registry().try_clone().unwrap(), true);

    const SHARED: &str = "239.77.1.12:46000";
    let maps = [
        Map::new(ENGINE, MEDIA),
        Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER),
        Map::new("a", SHARED).five_g(1),
        Map::new("b", SHARED).five_g(2),
    ];
    let mut now = Time::START;
    for round in 0..12 {
        let mut datagrams: Vec<_> = maps.iter().map(|map| (GENERAL_PURPOSE, map.bytes())).collect();
        for packet in speech(7, round * 300..round * 300 + 290) {
            datagrams.extend([MEDIA, OTHER_MEDIA, SHARED, FLOOR].map(|to| (to, packet.clone())));
        }
        let others = [
            taken(1, 7),
            [idle(1), idle(2)].concat(),
            rtp(9, round),
            vec![],
            rtp_of_size(7, 0, 9000),
        ];
        datagrams.extend(others.iter().flat_map(|d| [(MEDIA, d.clone()), (SHARED, d.clone())]));
        datagrams.extend((round % 4 == 3).then(|| (MEDIA, maps[0].unmap())));
        let datagrams: Vec<_> = datagrams.into_iter().map(|(to, d)| (address(to), d)).collect();

        let before = CALLS.get();
        forwarder.resume(now, &mut egress);
        for (to, datagram) in &datagrams {
            now = Time(now.0 + 200_000);
            forwarder.forward(
                &Arrival { interface, ..Arrival::captured(now, *to, *to) },
                datagram,
                &mut egress,
            );
        }
        egress.note_writable();
        egress.flush();
        assert_eq!(CALLS.get() - before, 0, "in round {round}");

        control.advance(now);
        while inbox.apply_next(|event, message| control.hear(event, message)).is_some() {}
    }
    let totals = Totals::sum([&*counters]);
    assert!(totals.forwarded[0] > 3000 && totals.forwarded[1] > 10, "{totals:?}");
    assert!(totals.relay_failures > 3000, "{totals:?}");
    for reason in [DropReason::Duplicate, DropReason::UnknownTalker, DropReason::Malformed] {
        assert!(totals.dropped[reason as usize] > 0, "{reason:?}");
    }
}
