//! What neither a key nor a packet states: the CS-ID, and the ROC of most packets.

use mbsrelay::__internal::srtp::{Protector, Talker, parse_key_json};

use super::*;

fn sender(id: KeyId, cs_id: u8, sends_guk_id: bool) -> Protector {
    let key = Key::derived(id, &[1; 16], &[7; 16], cs_id).unwrap();
    Protector::new(&key, Some(Talker { uri: TALKER, sends_guk_id })).unwrap()
}

fn sealed(sender: &mut Protector, packet: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    match rtp::classify(packet) {
        rtp::Kind::Rtcp => sender.protect_rtcp(packet, &mut out).unwrap(),
        _ => sender.protect_rtp(packet, &mut out).unwrap(),
    }
    out
}

#[test]
fn a_missing_cs_id_is_found_among_0_to_9_and_a_given_one_is_kept_to() {
    let (key, rand) = ("01".repeat(16), "07".repeat(16));
    let without = |id| {
        parse_key_json(&format!(r#"{{"id": "{id}", "key": "{key}", "rand": "{rand}"}}"#)).unwrap()
    };
    let mut searching = opener([without(MSCCK), without(GMK)]);
    let mut strict = opener([super::key(MSCCK, 1), super::key(GMK, 1)]);
    for cs_id in [6, 0, 9, 4, 5, 10] {
        let (map, speech) = (control(b"MCMC", cs_id), voice(1, 1));
        let sent = (
            sealed(&mut sender(MSCCK, cs_id, true), &map),
            sealed(&mut sender(GMK, cs_id, true), &speech),
        );
        for (opener, opens) in [(&mut searching, cs_id < 10), (&mut strict, cs_id == 4)] {
            let expected =
                |clear: &Vec<u8>| if opens { Ok(clear.clone()) } else { Err(Error::Forged) };
            assert_eq!(open_rtcp(opener, &sent.0), [expected(&map)], "{cs_id}");
            assert_eq!(open_rtp(opener, &sent.1, None), expected(&speech), "{cs_id}");
        }
    }
}

#[test]
fn the_roc_may_come_on_only_every_rth_packet_across_a_wrap_and_for_a_late_joiner() {
    for sends_guk_id in [true, false] {
        let mut talker = sender(GMK, 4, sends_guk_id);
        talker.roc_interval = 10;
        let call: Vec<_> =
            (65_521..65_536 + 25_u32).map(|number| voice(1, number as u16)).collect();
        let mut sent: Vec<_> =
            call.into_iter().map(|packet| (sealed(&mut talker, &packet), packet)).collect();
        assert_eq!(sent[9].0.len(), sent[8].0.len() + 4);

        let mut late = opener([key(GMK, 1)]);
        let opens = |(packet, _): &(Vec<u8>, _)| open_rtp(&mut late, packet, Some(TALKER)).is_ok();
        assert_eq!(
            Vec::from_iter(sent[23..28].iter().map(opens)),
            [false, false, true, true, true]
        );

        // Number 65,535 comes behind 0 and 1.
        sent[14..17].rotate_left(1);
        let mut from_start = opener([key(GMK, 1)]);
        for (packet, clear) in &sent {
            assert_eq!(open_rtp(&mut from_start, packet, Some(TALKER)).as_ref(), Ok(clear));
            assert_eq!(open_rtp(&mut from_start, packet, Some(TALKER)), Err(Error::Replayed));
        }
    }
}
