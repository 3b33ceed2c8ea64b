//! Source and repair packets through a worker, with blocks solved at once or late. Every packet must
//! be accounted for.
#![no_main]

#[path = "../../../tests/support/offline.rs"]
mod offline;

use std::net::SocketAddr;
use std::time::Duration;

use mbsrelay::__internal::forward::Forwarder;
use mbsrelay::__internal::model::{Arrival, Time};
use mbsrelay::{Conversation, Group, Sink};
use mbsrelay_fuzz::{Count, records};

use crate::offline::Offline;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[setup, symbol_size], input)) = input.split_first_chunk() else { return };
    let has = |bit: u8| setup >> bit & 1 != 0;
    let port = |index: u8| SocketAddr::from(([239, 77, 1, 10], 46000 + u16::from(index % 3)));
    let mixer = Sink::new(SocketAddr::from(([127, 0, 0, 1], 5004)));
    let mut as_sent = mixer.clone();
    as_sent.fec = Some(mixer.media.clone());
    let sinks = [
        has(0).then(|| mixer.clone()),
        has(1).then_some(as_sent),
        has(2).then(|| mixer.decrypting()),
    ];
    let mut group = Group::new("sip:g@x".parse().unwrap(), sinks.into_iter().flatten());
    (group.reorder_ms, group.own_ssrcs) = (has(3).then_some(50), vec![1; has(4).into()]);
    let mut leg = Conversation::new(group.id.clone(), None, port(0));
    (leg.audio, leg.fec) = (Some(port(1)), Some(port(2)));
    leg.fec_symbol_size = Some(symbol_size.max(1).into());
    let mut control = Offline::new(Default::default());
    control.input().subscribe(group).unwrap();
    control.input().start(&leg).unwrap();

    let (mut out, mut now) = (Count::default(), Time::START);
    let (mut forwarder, _inbox) = Forwarder::new(control.table().clone(), out.0.clone());
    for ([choice, pause], datagram) in records(input) {
        now = now + Duration::from_micros(1 + u64::from(pause).pow(3));
        forwarder.resume(now, &mut out);
        let arrival = Arrival::captured(now, ([192, 0, 2, 44], 40000).into(), port(choice));
        forwarder.forward(&arrival, datagram, &mut out);
        if choice < 0x80 {
            forwarder.run_fec_jobs(&mut out);
        }
    }
    forwarder.run_fec_jobs(&mut out);
    forwarder.finish(&mut out);
    out.assert_all_accounted_for();
});
