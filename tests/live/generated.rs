//! The kernel path's program against the socket path, on generated packets.

use std::time::{Duration, Instant};

use mbsrelay::__internal::wire::ip::write_udp;
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::Value;

use crate::air::*;
use crate::harness::*;

const ROUNDS: u64 = 40;
const PACKETS: usize = 150;
/// Both paths judge by time of arrival too. If the sender stalls, they may rightly differ.
const LONGEST_STALL: Duration = Duration::from_millis(50);

/// A sender that loses, repeats, reorders and restarts.
struct Talker {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    step: u32,
    sent: Vec<Vec<u8>>,
}

impl Talker {
    fn next(&mut self, random: &mut TestRng) -> Vec<u8> {
        let skipped: u16 = match random.random_range(0..40) {
            0..4 if !self.sent.is_empty() => {
                let back = random.random_range(1..=self.sent.len().min(80));
                return self.sent[self.sent.len() - back].clone();
            }
            4..8 => random.random_range(1..8),
            8 => random.random_range(8..3100),
            9 | 10 => random.random_range(1..140u16).wrapping_neg(),
            11 => random.random(),
            _ => 0,
        };
        let steps = skipped.wrapping_add(1);
        self.sequence = self.sequence.wrapping_add(steps);
        self.timestamp = self.timestamp.wrapping_add(match random.random_range(0..30) {
            0 => random.random(),
            1 => self.step,
            _ => self.step.wrapping_mul(i32::from(steps.cast_signed()).cast_unsigned()),
        });
        let marker_and_type =
            u8::from(random.random_ratio(1, 8)) << 7 | [96, 96, 0, 26][self.ssrc as usize % 4];
        let mut packet = vec![0x80 | random.random_range(0..0x40), marker_and_type];
        packet.extend(self.sequence.to_be_bytes());
        packet.extend([self.timestamp, self.ssrc].map(u32::to_be_bytes).concat());
        let length = [random.random_range(0..70), 1200][usize::from(random.random_ratio(1, 30))];
        packet.extend((0..length).map(|_| random.random::<u8>()));
        self.sent.push(packet.clone());
        packet
    }
}

/// IP packets, of which a few are damaged, cut short, or no RTP.
fn generate(seed: u64) -> Vec<Vec<u8>> {
    let spread = u128::from(seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    let mut random = TestRng::from_seed(RngAlgorithm::XorShift, &spread.to_le_bytes());
    let mut talkers: Vec<Talker> = (0..random.random_range(1..6))
        .map(|_| Talker {
            ssrc: random.random(),
            sequence: random.random(),
            timestamp: random.random(),
            step: [320, 320, 160, 640, 3000, 0][random.random_range(0..6)],
            sent: Vec::new(),
        })
        .collect();
    let mut talking = 0;
    let next = |_| {
        if random.random_ratio(1, 20) {
            talking = random.random_range(0..talkers.len());
        }
        let mut datagram = talkers[talking].next(&mut random);
        match random.random_range(0..100) {
            0 => datagram.truncate(random.random_range(0..12)),
            1 => datagram[0] = random.random_range(0..0x80),
            2 => datagram = idle(SERVER),
            _ => {}
        }
        let mut packet = Vec::new();
        write_udp(address("192.0.2.44:40000"), address(MEDIA), &datagram, &mut packet).unwrap();
        match random.random_range(0..100) {
            0 | 1 => packet[random.random_range(1..20)] ^= 1 << random.random_range(0..8),
            2 => packet.truncate(random.random_range(20..packet.len())),
            3 => packet.extend([0xee; 5]),
            4 => packet[26..28].fill(0),
            _ => {}
        }
        packet
    };
    (0..PACKETS).map(next).collect()
}

/// What the sink got and what was counted, or `None` if the sender stalled.
fn play(
    relay: &Relay,
    tun: &Tun,
    sink: &Listener,
    packets: &[Vec<u8>],
) -> Option<(Vec<Vec<u8>>, Value)> {
    let started = serde_json::json!({"group": ENGINE, "bearer": BEARER, "media": MEDIA});
    relay.post("/v1/conversations", &started).ok();
    let (last, start) = (taken(SERVER, 1), Instant::now());
    packets.iter().for_each(|packet| tun.write(packet));
    let has_stalled = start.elapsed() > LONGEST_STALL;
    tun.burst(MEDIA, std::slice::from_ref(&last));
    let heard =
        std::iter::repeat_with(|| sink.recv()).take_while(|packet| *packet != last).collect();
    let mut figures = relay.conversation(ENGINE).unwrap()["packets"].take();
    figures["jitter_seconds"].take();
    relay.delete(&format!("/v1/conversations?group={ENGINE}")).ok();
    (!has_stalled).then_some((heard, figures))
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn both_paths_forward_and_count_generated_packets_alike() {
    let [by_socket, by_kernel] = ["socket", "kernel"].map(|path| {
        let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
        let sink = lab.sink();
        let relay = lab.relay_on("wwan0", &group(ENGINE, &[&sink]));
        let round = |seed| {
            eventually("a round without a stall", || play(&relay, &tun, &sink, &generate(seed)))
        };
        let results: Vec<_> = (0..ROUNDS).map(round).collect();
        assert_eq!(relay.metric(BY_KERNEL) > 10 * ROUNDS, path == "kernel");
        results
    });
    for (seed, (socket, kernel)) in by_socket.iter().zip(&by_kernel).enumerate() {
        assert!(socket.0 == kernel.0, "seed {seed}: the sinks got other packets");
        assert_eq!(socket.1, kernel.1, "seed {seed}");
    }
    for key in ["lost", "late", "duplicates", "restarts"] {
        assert!(by_socket.iter().any(|(_, figures)| figures[key] != 0), "no {key}");
    }
}
