//! Loss, order and jitter (RFC 3550).

use mbsrelay::Packets;

use crate::air::*;
use crate::legs::two_legs;
use crate::rig::*;

fn one_leg() -> Rig {
    let mut rig = Rig::new(&[ENGINE]);
    rig.map(&Map::new(ENGINE, MEDIA));
    rig
}

fn packets(rig: &Rig) -> Packets {
    rig.status(ENGINE).unwrap().packets
}

#[test]
fn lost_late_duplicate_and_restart_are_counted_apart_and_all_is_forwarded() {
    let cases: [(&[u16], [u64; 4]); 11] = [
        (&[65_534, 65_535, 0, 1], [0, 0, 0, 0]),
        (&[65_534, 1], [2, 0, 0, 0]),
        (&[65_534, 0, 65_535], [0, 1, 0, 0]),
        (&[1, 5, 3], [2, 1, 0, 0]),
        (&[5, 2, 6], [2, 1, 0, 0]),
        (&[1, 2, 2, 1, 3], [0, 0, 2, 0]),
        (&[1, 3, 2, 2], [0, 1, 1, 0]),
        (&[1, 1001], [999, 0, 0, 0]),
        (&[1, 2, 20_000, 3], [0, 0, 0, 0]),
        (&[1, 2, 20_000, 20_001, 20_003], [1, 0, 0, 1]),
        (&[20_000, 20_001, 7, 8, 9], [0, 0, 0, 1]),
    ];
    for (sequences, expected) in cases {
        for (legs, mut rig) in [(1, one_leg()), (2, two_legs())] {
            let sent: Vec<_> = sequences.iter().map(|&sequence| rtp(7, sequence)).collect();
            rig.send(MEDIA, &sent);
            let Packets { lost, late, duplicates, restarts, .. } = packets(&rig);
            assert_eq!([lost, late, duplicates, restarts], expected, "{sequences:?}, {legs} legs");
            assert_eq!(rig.take(ENGINE), sent);
        }
    }
}

#[test]
fn talkers_are_followed_apart_and_any_number_may_take_turns() {
    let mut rig = one_leg();
    for sequence in 0..10 {
        rig.send(MEDIA, &[rtp(0, sequence), rtp(1, 500 + 2 * sequence)]);
    }
    (2..100_000).for_each(|ssrc| rig.rush(MEDIA, &[rtp(ssrc, (ssrc * 30) as u16)]));
    let Packets { rtp, lost, restarts, .. } = packets(&rig);
    assert_eq!([rtp, lost, restarts], [100_018, 9, 0]);
}

#[test]
fn jitter_is_that_of_rfc_3550() {
    let (mut rig, mut expected) = (one_leg(), 0.0);
    rig.send(MEDIA, &[rtp(7, 0)]);
    for (sequence, gap) in (1..200).zip([20, 25, 15, 20, 40, 0, 20].into_iter().cycle()) {
        rig.pass(gap);
        rig.send(MEDIA, &[rtp(7, sequence)]);
        expected += ((gap as f64 - 20.0).abs() / 1e3 - expected) / 16.0;
    }
    assert!((packets(&rig).jitter_seconds - expected).abs() < 2e-6, "not {expected}");
}

#[test]
fn a_pause_between_talk_bursts_is_not_jitter() {
    let mut rig = one_leg();
    for sequence in 0..20 {
        rig.pass(if sequence == 15 { 5000 } else { 20 });
        rig.send(MEDIA, &[rtp(7, sequence)]);
    }
    assert!(packets(&rig).jitter_seconds < 2e-6);
}
