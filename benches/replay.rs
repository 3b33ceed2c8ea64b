//! The cost of replaying a capture that is in memory.

#[path = "../tests/support/air.rs"]
mod air;

use std::io::Cursor;
use std::time::Duration;

use bytes::Bytes;
use criterion::{Criterion, Throughput};
use mbsrelay::__internal::capture::{Format, Reader, Writer};
use mbsrelay::__internal::replay::{Options, Replay};
use mbsrelay::__internal::wire::ip;

use crate::air::{GENERAL_PURPOSE, Map, address, numbered, rtp};

const CONVERSATIONS: usize = 100;
/// 40 s of speech each.
const ROUNDS: u16 = 2000;
const PACKETS: u64 = CONVERSATIONS as u64 * ROUNDS as u64;

/// Every conversation talks throughout, and its Map is repeated twice a second.
fn capture(format: Format) -> Bytes {
    let mut writer = Writer::new(Vec::new(), format).unwrap();
    let (source, general_purpose) = (address("192.0.2.1:40000"), address(GENERAL_PURPOSE));
    let calls: Vec<_> = (0..CONVERSATIONS).map(numbered).collect();
    let mut packet = Vec::new();
    for round in 0..ROUNDS {
        for (ssrc, (group, media)) in (0..).zip(&calls) {
            let time = Duration::from_micros(20_000 * u64::from(round) + u64::from(ssrc));
            let map = (round % 25 == 0).then(|| (general_purpose, Map::new(group, media).bytes()));
            for (to, datagram) in map.into_iter().chain([(*media, rtp(ssrc, round))]) {
                packet.clear();
                ip::write_udp(source, to, &datagram, &mut packet).unwrap();
                writer.write(time, &packet).unwrap();
            }
        }
    }
    writer.finish().unwrap().into()
}

fn replay(capture: &Bytes) {
    let mut reader = Reader::new(Cursor::new(capture.clone())).unwrap();
    let mut replay = Replay::new(Options::default()).unwrap();
    while let Some(frame) = reader.next_frame().unwrap() {
        replay.feed(&frame).unwrap();
    }
    assert_eq!(replay.finish().unwrap().forwarded, PACKETS);
}

fn main() {
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    let mut group = criterion.benchmark_group("replay");
    group.throughput(Throughput::Elements(PACKETS));
    for (name, format) in [("pcap", Format::Pcap), ("pcapng", Format::PcapNg)] {
        let capture = capture(format);
        group.bench_function(name, |b| b.iter(|| replay(&capture)));
    }
    group.finish();
    criterion.final_summary();
}
