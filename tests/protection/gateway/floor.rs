//! Floor control under a MuSiK.

use mbsrelay::__internal::forward::DropReason;

use super::*;
use crate::air::*;
use crate::rig::Rig;

fn talker(rig: &Rig) -> Option<u32> {
    rig.status(ENGINE).unwrap().talkers.first().and_then(|talker| talker.ssrc)
}

#[test]
fn protected_packets_pass_untouched_and_only_a_key_shows_the_talker() {
    for has_keys in [false, true] {
        let mut rig = Rig::new(&[ENGINE]);
        rig.control
            .input()
            .install_keys([MUSIK, GMK].map(key).into_iter().filter(|_| has_keys))
            .unwrap();
        rig.map(&Map::new(ENGINE, MEDIA));
        let mut sent = Sealer::new(GMK).rtp(&speech(1, 0..3));
        sent.insert(0, Sealer::new(MUSIK).rtcp(taken(SERVER, 1)));
        rig.send(MEDIA, &sent);
        assert_eq!((rig.take(ENGINE), talker(&rig)), (sent, has_keys.then_some(1)));
    }
}

#[test]
fn forged_replayed_and_later_clear_floor_control_passes_and_teaches_nothing() {
    let (mut rig, mut server) = (Rig::new(&[ENGINE]), Sealer::new(MUSIK));
    rig.control.input().install_keys([key(MUSIK)]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.send(MEDIA, &[taken(SERVER, 9)]);
    assert_eq!(talker(&rig), Some(9), "the key may be another group's");
    let [first, second, third] = [1, 2, 3].map(|ssrc| server.rtcp(taken(SERVER, ssrc)));
    let sent = [first.clone(), second, first, forged(&third), taken(SERVER, 4)];
    rig.send(MEDIA, &sent);
    assert_eq!((&rig.take(ENGINE)[1..], talker(&rig)), (&sent[..], Some(2)));
    let unopened = [DropReason::Forged, DropReason::Replayed];
    assert_eq!(unopened.map(|reason| rig.totals().unopened[reason as usize]), [1, 1]);

    rig.control.input().remove_key(MUSIK.into()).unwrap();
    rig.send(MEDIA, &[taken(SERVER, 5)]);
    assert_eq!(talker(&rig), Some(5));
}

#[test]
fn protected_floor_control_sorts_the_talkers_on_a_shared_port() {
    let (mut rig, mut server) = (Rig::new(&[ENGINE, LADDER]), Sealer::new(MUSIK));
    rig.control.input().install_keys([key(MUSIK)]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA).five_g(7));
    rig.map(&Map::new(LADDER, MEDIA).five_g(8));
    let (engine, ladder) = (server.rtcp(taken(7, 1)), server.rtcp(taken(8, 2)));
    rig.send(MEDIA, &[rtp(2, 0), engine.clone(), ladder.clone(), rtp(1, 0)]);
    assert_eq!(rig.take(ENGINE), [engine, rtp(1, 0)]);
    assert_eq!(rig.take(LADDER), [ladder, rtp(2, 0)]);
}
