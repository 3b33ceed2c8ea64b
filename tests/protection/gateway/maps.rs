//! Subchannel control under an MSCCK.

use mbsrelay::__internal::forward::DropReason::{
    Cut, Forged, Replayed, UnknownKey, Unprotected, WrongKey,
};
use mbsrelay::{EndReason, Event, Key, KeyId};

use super::*;
use crate::air::*;
use crate::rig::{Rig, bearer};

const OTHER_GENERAL_PURPOSE: &str = "239.77.0.2:46100";

fn rig(keys: impl IntoIterator<Item = Key>) -> Rig {
    let mut rig = Rig::new(&[ENGINE, LADDER]);
    rig.control.input().add_bearer(bearer(OTHER_BEARER, OTHER_GENERAL_PURPOSE)).unwrap();
    rig.control.input().install_keys(keys).unwrap();
    rig
}

fn confined(id: KeyId, bearer: &str) -> Key {
    key(id).for_bearers(vec![bearer.parse().unwrap()]).unwrap()
}

fn missing_keys(rig: &mut Rig) -> Vec<KeyId> {
    let id = |event| if let Event::KeyMissing { key_id, .. } = event { Some(key_id) } else { None };
    rig.take_events().into_iter().filter_map(id).collect()
}

#[test]
fn a_protected_map_and_unmap_fall_between_the_right_packets() {
    let (mut rig, mut server, map) =
        (rig([key(MSCCK)]), Sealer::new(MSCCK), Map::new(ENGINE, MEDIA));
    rig.rush(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
    rig.rush(MEDIA, &speech(1, 0..5));
    rig.catch_up();
    rig.rush(MEDIA, &[rtp(1, 5), server.rtcp(map.unmap()), rtp(1, 6)]);
    rig.catch_up();
    assert_eq!(rig.take(ENGINE), speech(1, 0..6));
    assert_eq!((rig.totals().consumed, rig.held()), (2, 0));
}

#[test]
fn an_unmap_right_behind_its_map_waits_for_its_stream_to_become_a_channel() {
    let (mut rig, mut server, map) =
        (rig([key(MSCCK)]), Sealer::new(MSCCK), Map::new(ENGINE, MEDIA));
    rig.rush(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
    rig.rush(MEDIA, &[rtp(1, 0), server.rtcp(map.unmap()), rtp(1, 1)]);
    rig.catch_up();
    assert_eq!((rig.take(ENGINE), rig.legs(ENGINE), rig.held()), (speech(1, 0..1), vec![], 0));
}

#[test]
fn only_authentic_repeats_of_a_map_keep_a_leg_alive() {
    let (mut rig, mut server, map) =
        (rig([key(MSCCK)]), Sealer::new(MSCCK), Map::new(ENGINE, MEDIA));
    let first = server.rtcp(map.bytes());
    rig.send(GENERAL_PURPOSE, std::slice::from_ref(&first));
    rig.pass(30_000);
    let notices = rig.forwarder.events_sent();
    rig.send(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
    assert_eq!(rig.forwarder.events_sent(), notices, "a repeat stays with the worker");
    rig.pass(30_000);
    assert_eq!(rig.legs(ENGINE), [MEDIA]);

    let fresh = server.rtcp(map.bytes());
    let (cut, alien) =
        (fresh[..fresh.len() - 8].to_vec(), Sealer::new(NEXT_MSCCK).rtcp(map.bytes()));
    rig.send(GENERAL_PURPOSE, &[map.bytes(), first, forged(&fresh), cut, alien]);
    assert_eq!([Unprotected, Replayed, Forged, Cut, UnknownKey].map(|r| rig.dropped(r)), [1; 5]);
    rig.pass(6_000);
    assert_eq!(rig.take_endings(), [EndReason::Expired]);
    // The forgery did not use up its index.
    rig.send(GENERAL_PURPOSE, &[fresh]);
    assert_eq!((rig.legs(ENGINE), rig.held()), (vec![MEDIA.into()], 0));
}

#[test]
fn a_map_cut_anywhere_changes_nothing() {
    let mut rig = rig([key(MSCCK)]);
    let whole = Sealer::new(MSCCK).rtcp(Map::new(ENGINE, MEDIA).bytes());
    (4..whole.len()).for_each(|length| rig.send(GENERAL_PURPOSE, &[whole[..length].to_vec()]));
    assert_eq!(rig.dropped(Cut), whole.len() as u64 - 4);
    assert_eq!(rig.take_events(), []);
}

#[test]
fn a_confined_key_guards_its_bearer_from_every_side_and_leaves_the_others_clear() {
    let mut rig = rig([confined(MSCCK, "a1b2c3"), confined(NEXT_MSCCK, "0000ff")]);
    let map = Map::new(ENGINE, MEDIA).five_g(7);
    rig.send(GENERAL_PURPOSE, &[Sealer::new(MSCCK).rtcp(map.bytes())]);
    let elsewhere = Map::new(LADDER, OTHER_MEDIA).on(OTHER_BEARER);
    let usurper = Map::new(LADDER, MEDIA).on(OTHER_BEARER);
    let attempts = [
        (GENERAL_PURPOSE, elsewhere.bytes()),
        (MEDIA, Map::new(ENGINE, MEDIA).unmap()),
        (OTHER_GENERAL_PURPOSE, Map::new(ENGINE, OTHER_MEDIA).bytes()),
        (OTHER_GENERAL_PURPOSE, map.unmap()),
        (OTHER_GENERAL_PURPOSE, usurper.bytes()),
        (OTHER_GENERAL_PURPOSE, usurper.five_g(8).bytes()),
    ];
    let mut stranger = Sealer::new(NEXT_MSCCK);
    for (to, message) in attempts {
        rig.send(to, &[message.clone(), stranger.rtcp(message)]);
        assert_eq!((rig.legs(ENGINE), rig.legs(LADDER)), (vec![MEDIA.into()], vec![]));
    }
    assert_eq!([Unprotected, WrongKey].map(|reason| rig.dropped(reason)), [4, 4]);
    assert_eq!(rig.control.view().counts().refused_maps, 4);

    rig.send(OTHER_GENERAL_PURPOSE, &[elsewhere.bytes()]);
    assert_eq!(rig.legs(LADDER), [OTHER_MEDIA]);
}

#[test]
fn a_missing_key_is_named_once_and_its_messages_never_reach_a_sink() {
    let (mut rig, mut server, map) = (rig([]), Sealer::new(MSCCK), Map::new(ENGINE, MEDIA));
    rig.map(&map);
    for to in [GENERAL_PURPOSE, MEDIA, MEDIA] {
        rig.send(to, &[server.rtcp(map.unmap())]);
    }
    assert_eq!((missing_keys(&mut rig), rig.dropped(UnknownKey)), (vec![MSCCK], 3));
    assert_eq!((rig.take(ENGINE), rig.legs(ENGINE)), (vec![], vec![MEDIA.into()]));

    rig.control.input().install_keys([key(MUSIK)]).unwrap();
    for id in (0..1000).map(|n| KeyId(MSCCK.0 + n)) {
        rig.send(GENERAL_PURPOSE, &[Sealer::new(id).rtcp(map.bytes())]);
    }
    let missing = missing_keys(&mut rig);
    assert_eq!((missing[0], missing.len()), (MSCCK, 32));
}

#[test]
fn one_message_may_come_on_two_channels() {
    let mut rig = rig([key(MSCCK)]);
    let paging = Sealer::new(MSCCK).rtcp(Map::new(ENGINE, MEDIA).paging());
    for to in [GENERAL_PURPOSE, OTHER_GENERAL_PURPOSE, GENERAL_PURPOSE] {
        rig.send(to, std::slice::from_ref(&paging));
    }
    assert_eq!((rig.totals().consumed, rig.dropped(Replayed)), (2, 1));
}

#[test]
fn stacked_messages_are_told_apart_by_their_keys() {
    let (mut rig, mut server, map) =
        (rig([key(MSCCK)]), Sealer::new(MSCCK), Map::new(ENGINE, MEDIA));
    let other = Map::new(LADDER, OTHER_MEDIA);
    rig.send(GENERAL_PURPOSE, &[server.rtcp([map.bytes(), other.bytes()].concat())]);
    assert_eq!(rig.legs(LADDER), [OTHER_MEDIA]);
    let floor = Sealer::new(MUSIK).rtcp(idle(SERVER));
    rig.send(MEDIA, &[[floor.clone(), server.rtcp(map.unmap())].concat()]);
    assert_eq!((rig.take(ENGINE), rig.legs(ENGINE), rig.held()), (vec![floor], vec![], 0));
}

#[test]
fn clear_maps_count_again_once_the_last_mscck_is_removed() {
    let mut rig = rig([key(MSCCK), key(MUSIK)]);
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.control.input().remove_key(MSCCK.into()).unwrap();
    rig.map(&Map::new(LADDER, OTHER_MEDIA));
    assert_eq!((rig.legs(ENGINE), rig.legs(LADDER)), (vec![], vec![OTHER_MEDIA.into()]));
}
