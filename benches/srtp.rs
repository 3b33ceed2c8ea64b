//! The cost of opening one voice packet: key look-up, decryption and the replay check.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::Criterion;
use mbsrelay::__internal::srtp::{Key, KeyId, Keyring, Opener, Protector, Talker};
use mbsrelay::__internal::wire::{Ssrc, rtp};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

const TALKER: &str = "sip:unit-1@example.org";
/// Packets protected ahead of each timed run. None can be used twice: it would be a replay.
const BATCH: u64 = 256;

/// The floor: AES-GCM over the same octets, with no framing.
fn cipher_alone(criterion: &mut Criterion) {
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[1; 16]).unwrap());
    let (nonce, header) = (|| Nonce::assume_unique_for_key([2; 12]), || Aad::from([0x80; 12]));
    let (mut sealed, mut out) = ([0x5a; 62], [0; 62]);
    let tag = key.seal_in_place_separate_tag(nonce(), header(), &mut sealed).unwrap();
    criterion.bench_function("srtp/cipher_alone", |bencher| {
        bencher.iter(|| {
            out = black_box(sealed);
            key.open_in_place_separate_tag(nonce(), header(), tag, &mut out, 0..).unwrap();
        });
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    cipher_alone(&mut criterion);
    let gmk = Key::derived(KeyId(1), &[1; 16], &[2; 16], 4).unwrap();
    for (name, sends_guk_id) in [("srtp/voice_by_guk_id", true), ("srtp/voice_by_uri", false)] {
        let mut protector =
            Protector::new(&gmk, Some(Talker { uri: TALKER, sends_guk_id })).unwrap();
        let mut opener = Opener::new(Keyring::default().with([gmk.clone()]).unwrap());
        let mut header = rtp::Header {
            marker: false,
            payload_type: 96,
            sequence: 0,
            timestamp: 0,
            ssrc: Ssrc(1),
        };
        let (mut packets, mut out) = (vec![Vec::new(); BATCH as usize], Vec::new());
        let mut run = |count: u64| {
            let packets = &mut packets[..count as usize];
            for packet in &mut *packets {
                header.sequence = header.sequence.wrapping_add(1);
                out.clear();
                header.write(&mut out);
                // AMR-WB at 23.85 kbit/s.
                out.extend([0x5a; 62]);
                protector.protect_rtp(&out, packet).unwrap();
            }
            let start = Instant::now();
            for packet in packets {
                out.clear();
                opener.open_rtp(0, black_box(packet), Some(TALKER), &mut out).unwrap();
                black_box(&out);
            }
            start.elapsed()
        };
        criterion.bench_function(name, |bencher| {
            bencher.iter_custom(|count| {
                (0..count / BATCH).map(|_| run(BATCH)).sum::<Duration>() + run(count % BATCH)
            });
        });
    }
    criterion.final_summary();
}
