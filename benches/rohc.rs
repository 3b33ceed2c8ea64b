//! The cost of decompressing one voice packet.

use std::hint::black_box;
use std::time::Duration;

use criterion::Criterion;
use etherparse::{IpHeaders, Ipv4Header, PacketBuilder, ip_number};
use mbsrelay::__internal::rohc::{Compressor, Decompressor, MAX_SMALL_CID, Version};
use mbsrelay::__internal::wire::{Ssrc, rtp};

const TICK: Duration = Duration::from_millis(20);

/// Twenty seconds of AMR-WB at 23.85 kbit/s with UDP checksums, and an IR every second.
fn speech(version: Version, is_v6: bool) -> Vec<(Duration, Vec<u8>)> {
    let mut compressor = Compressor::with_version(version, MAX_SMALL_CID, 50 * TICK);
    let frame = |sequence: u16| {
        let (timestamp, mut datagram) = (320 * u32::from(sequence), Vec::new());
        rtp::Header { marker: false, payload_type: 96, sequence, timestamp, ssrc: Ssrc(1) }
            .write(&mut datagram);
        datagram.extend([0x5a; 62]);
        let mut v4 =
            Ipv4Header::new(0, 64, ip_number::UDP, [192, 0, 2, 1], [239, 77, 1, 10]).unwrap();
        v4.identification = sequence;
        let ip = match is_v6 {
            true => PacketBuilder::ipv6([0x20; 16], [0xff; 16], 64),
            false => PacketBuilder::ip(IpHeaders::Ipv4(v4, Default::default())),
        };
        let (now, mut packet, mut frame) = (TICK * sequence.into(), Vec::new(), Vec::new());
        ip.udp(5004, 46000).write(&mut packet, &datagram).unwrap();
        compressor.compress(&packet, now, &mut frame);
        (now, frame)
    };
    (0..1000).map(frame).collect()
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (name, version, is_v6) in [
        ("rohc/voice_ipv4", Version::One, false),
        ("rohc/voice_ipv6", Version::One, true),
        ("rohc/v2_voice_ipv4", Version::Two, false),
        ("rohc/v2_voice_ipv6", Version::Two, true),
    ] {
        let frames = speech(version, is_v6);
        let mut frames = frames.iter().cycle();
        let (mut channel, mut out) = (Decompressor::new(MAX_SMALL_CID), Vec::new());
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| {
                let (now, frame) = frames.next().unwrap();
                channel.decompress(black_box(frame), *now, &mut out).unwrap();
                black_box(&out);
            });
        });
    }
    criterion.final_summary();
}
