//! The cost of classifying, looking up and accounting for one packet.

mod support;

use std::hint::black_box;
use std::sync::Arc;

use criterion::Criterion;
use mbsrelay::__internal::forward::{Binding, Counters, DropReason, Forwarder, Output, Totals};
use mbsrelay::__internal::model::{Arrival, StreamId, Time};
use mbsrelay::Flow;

use crate::support::air::{GENERAL_PURPOSE, Map, OTHER_BEARER, address, numbered, rtp};
use crate::support::offline::{ListedSinks, Offline};
use crate::support::{control_with, shuffled, standing};

/// Each conversation has a packet this often.
const PERIOD_NS: u64 = 20_000_000;
const SECOND_LEG_PORT: u16 = 46010;

struct Count(Arc<Counters>);

impl Output<ListedSinks> for Count {
    fn deliver(&mut self, binding: &Binding<ListedSinks>, flow: Flow, _: &Arrival, packet: &[u8]) {
        black_box(&binding.sinks);
        self.0.count_forwarded(flow.kind(), packet.len());
    }
}

fn arrival(stream: &str) -> Arrival {
    Arrival::captured(Time(1), address("192.0.2.1:40000"), address(stream))
}

fn add_second_leg(control: &mut Offline, number: usize) {
    let mut leg = standing(number);
    leg.bearer = OTHER_BEARER.parse().ok();
    leg.media.set_port(SECOND_LEG_PORT);
    control.input().start(&leg).unwrap();
}

/// With two legs every other packet is a copy.
fn speech(criterion: &mut Criterion, name: &str, conversations: usize, legs: u64) {
    let mut control = control_with(conversations);
    let mut streams: Vec<(StreamId, u32)> =
        shuffled(conversations).map(|n| (numbered(n).1.into(), n as u32)).collect();
    if legs == 2 {
        (0..conversations).for_each(|number| add_second_leg(&mut control, number));
        streams.extend_from_within(..);
        streams[conversations..].iter_mut().for_each(|(stream, _)| stream.port = SECOND_LEG_PORT);
    }
    let mut out = Count(Arc::default());
    let (mut forwarder, _inbox) = Forwarder::new(control.table().clone(), out.0.clone());
    let (mut arrival, mut packet) = (arrival(GENERAL_PURPOSE), rtp(0, 0));
    let (mut index, mut round, gap) = (0, 0u32, PERIOD_NS / streams.len() as u64);
    let mut step = || {
        let (stream, ssrc) = streams[index];
        (arrival.stream, arrival.at.0) = (stream, arrival.at.0 + gap);
        // The whole header at once, as the kernel would have written it.
        let header = 0x8060 << 112
            | u128::from(round as u16) << 96
            | u128::from(round.wrapping_mul(320)) << 64
            | u128::from(ssrc) << 32;
        packet[..16].copy_from_slice(&header.to_be_bytes());
        forwarder.forward(black_box(&arrival), black_box(&packet), &mut out);
        index += 1;
        if index == streams.len() {
            (index, round) = (0, round.wrapping_add(1));
        }
    };
    criterion.bench_function(&format!("forward/{name}/{conversations}"), |b| b.iter(&mut step));

    let Totals { received, forwarded, dropped, missed, .. } = Totals::sum([&*out.0]);
    let copies = dropped[DropReason::Duplicate as usize];
    assert_eq!((forwarded[0] + copies, missed), (received, 0));
    assert!(legs == 1 || forwarded[0] - copies <= conversations as u64);
}

fn repeated_map(criterion: &mut Criterion, conversations: usize) {
    let mut control = control_with(0);
    let mut out = Count(Arc::default());
    let (mut forwarder, mut inbox) = Forwarder::new(control.table().clone(), out.0.clone());
    let maps = shuffled(conversations).map(numbered);
    let maps: Vec<_> = maps.map(|(group, media)| Map::new(&group, media).bytes()).collect();
    let mut arrival = arrival(GENERAL_PURPOSE);
    for map in &maps {
        forwarder.forward(&arrival, map, &mut out);
        inbox.apply_next(|event, message| control.hear(event, message));
    }
    forwarder.resume(arrival.at, &mut out);
    let mut next = maps.iter().cycle();
    criterion.bench_function(&format!("forward/repeated_map/{conversations}"), |b| {
        b.iter(|| {
            arrival.at.0 += 1000;
            forwarder.forward(&arrival, black_box(next.next().unwrap()), &mut out);
        })
    });
    assert_eq!(forwarder.events_sent(), conversations as u64, "no repeat was passed up");
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (name, legs) in [("one_leg", 1), ("two_legs", 2)] {
        for conversations in [1, 1000, 10_000] {
            speech(&mut criterion, name, conversations, legs);
        }
    }
    repeated_map(&mut criterion, 1000);
    criterion.final_summary();
}
