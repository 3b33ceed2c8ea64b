//! Sinks that ask for decrypted packets.

use mbsrelay::__internal::forward::DropReason::{Cut, Forged, Replayed, UnknownKey, Unprotected};
use mbsrelay::{Event, Group};

use super::*;
use crate::air::*;
use crate::rig::{Rig, sink};

const ORDINARY: &str = "127.0.0.1:5004";
const PLAYER: &str = "127.0.0.1:5006";

fn rig(has_ordinary: bool) -> Rig {
    let mut rig = Rig::new(&[]);
    let ordinary = has_ordinary.then(|| sink(ORDINARY));
    rig.subscribe(ENGINE, ordinary.into_iter().chain([sink(PLAYER).decrypting()])).unwrap();
    rig.control.input().install_keys([key(GMK), key(MUSIK)]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig
}

/// What the ordinary sink and the player have had.
fn take(rig: &mut Rig) -> [Vec<Vec<u8>>; 2] {
    assert_eq!(rig.held(), 0);
    let all = rig.take_deliveries();
    [ORDINARY, PLAYER].map(|sink| {
        all.iter().filter(|d| d.to.iter().any(|to| to == sink)).map(|d| d.packet.clone()).collect()
    })
}

#[test]
fn only_what_is_authentic_reaches_it_and_the_rest_is_counted_by_reason() {
    for has_ordinary in [false, true] {
        let (mut rig, sealed) = (rig(has_ordinary), Sealer::new(GMK).rtp(&speech(1, 0..2)));
        let sent = vec![
            Sealer::new(MUSIK).rtcp(taken(SERVER, 1)),
            sealed[0].clone(),
            sealed[0].clone(),
            forged(&sealed[1]),
            sealed[1][..20].to_vec(),
            rtp(1, 1),
            idle(SERVER),
            sealed[1].clone(),
        ];
        rig.send(MEDIA, &sent);
        let [ordinary, player] = take(&mut rig);
        assert_eq!(player, [taken(SERVER, 1), rtp(1, 0), rtp(1, 1)]);
        assert_eq!(ordinary, if has_ordinary { sent } else { vec![] });
        let totals = rig.totals();
        let counts = if has_ordinary { totals.unopened } else { totals.dropped };
        assert_eq!(
            [Replayed, Forged, Cut, UnknownKey, Unprotected].map(|r| counts[r as usize]),
            [1; 5]
        );
    }
}

#[test]
fn a_forgery_on_one_leg_does_not_keep_out_the_genuine_copy_on_another() {
    for has_ordinary in [false, true] {
        let mut rig = rig(has_ordinary);
        rig.map(&Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER));
        let mut sealed = Sealer::new(GMK).rtp(&speech(1, 0..40));
        sealed.push(Sealer::new(MUSIK).rtcp(idle(SERVER)));
        for (n, packet) in sealed.iter().enumerate() {
            rig.send(MEDIA, &[if n < 10 { packet.clone() } else { forged(packet) }]);
            rig.send(OTHER_MEDIA, std::slice::from_ref(packet));
        }
        assert_eq!(take(&mut rig)[1], [speech(1, 0..40), vec![idle(SERVER)]].concat());
    }
}

#[test]
fn a_repair_from_another_leg_is_decrypted_in_its_turn() {
    let mut rig = rig(true);
    let mut group =
        Group::new(ENGINE.parse().unwrap(), [sink(ORDINARY), sink(PLAYER).decrypting()]);
    group.reorder_ms = Some(100);
    rig.control.input().subscribe(group).unwrap();
    rig.map(&Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER));
    let sealed = Sealer::new(GMK).rtp(&speech(1, 0..4));
    rig.send(MEDIA, &[0, 2, 3].map(|n| sealed[n].clone()));
    rig.send(OTHER_MEDIA, &sealed);
    assert_eq!(take(&mut rig), [sealed, speech(1, 0..4)]);
    assert_eq!((rig.totals().missed, rig.totals().recovered), (1, 1));
}

#[test]
fn a_late_joiner_takes_the_rollover_counter_from_the_packet() {
    let mut rig = rig(false);
    let sealed = Sealer::new(GMK).rtp(&[0, 30_000, 60_000, 100, 101].map(|n| rtp(1, n)));
    rig.send(MEDIA, &sealed[3..]);
    assert_eq!(take(&mut rig)[1], speech(1, 100..102));
}

#[test]
fn floor_control_names_the_talker_whose_packets_do_not() {
    let (mut rig, sealed) = (rig(false), Sealer::talking(GMK, false).rtp(&speech(1, 0..3)));
    let floor = Sealer::new(MUSIK).rtcp(taken(SERVER, 1));
    rig.rush(MEDIA, &[sealed[0].clone(), floor, sealed[1].clone(), sealed[2].clone()]);
    assert_eq!(take(&mut rig)[1], [taken(SERVER, 1), rtp(1, 1), rtp(1, 2)]);
}

#[test]
fn a_missing_gmk_is_named_but_not_the_junk_at_the_end_of_cut_packets() {
    let (mut rig, unknown) = (rig(false), KeyId(0x0000_0a02));
    rig.take_events();
    let sealed = Sealer::new(unknown).rtp(&speech(1, 0..500));
    sealed.iter().for_each(|packet| rig.send(MEDIA, &[packet[..60].to_vec()]));
    assert_eq!(rig.take_events(), []);
    rig.send(MEDIA, &sealed);
    assert!(
        matches!(rig.take_events()[..], [Event::KeyMissing { key_id, .. }] if key_id == unknown)
    );
}
