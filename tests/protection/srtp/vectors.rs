//! The model-written packets of `vectors.json`.

use mbsrelay::__internal::srtp::{Error, Key, KeyId, Protector, Purpose, Talker, srtcp_key_id};
use serde_json::{Value, json};

use super::{open_rtcp, open_rtp, opener};
use crate::hex;

/// Each packet with its meaning, for the kinds that `wanted` accepts.
fn vectors(wanted: impl Fn(&str) -> bool) -> Vec<(Vec<u8>, Value)> {
    let all: Vec<Value> =
        serde_json::from_str(include_str!("../../fixtures/vectors.json")).unwrap();
    let some = all.iter().filter(|vector| wanted(vector["meaning"]["kind"].as_str().unwrap()));
    let some: Vec<_> = some.map(|v| (octets(&v["hex"]), v["meaning"].clone())).collect();
    assert!(!some.is_empty());
    some
}

fn octets(text: &Value) -> Vec<u8> {
    hex(text.as_str().unwrap())
}

fn derived(m: &Value, id: &str) -> Key {
    read(json!({"id": m[id], "key": m["key"], "rand": m["rand"], "cs_id": m["cs_id"]}))
}

fn master(m: &Value, id: &str) -> Key {
    let key = json!({"id": m[id], "master_key": m["master_key"], "master_salt": m["master_salt"]});
    read(key)
}

#[test]
fn srtcp_opens_under_the_delivered_key_and_under_its_master_key() {
    for (packet, meaning) in vectors(|kind| kind == "srtcp") {
        for key in [derived(&meaning, "key_id"), master(&meaning, "key_id")] {
            assert_eq!(open_rtcp(&mut opener([key]), &packet), [Ok(octets(&meaning["plaintext"]))]);
        }
    }
}

#[test]
fn srtp_opens_under_the_gmk_and_under_the_talkers_master_key() {
    for (packet, meaning) in vectors(|kind| kind == "srtp") {
        for key in
            [derived(&meaning, "gmk_id"), master(&meaning, "gmk_id"), master(&meaning, "mki")]
        {
            assert_eq!(
                open_rtp(&mut opener([key]), &packet, None),
                Ok(octets(&meaning["plaintext"]))
            );
        }
    }
}

#[test]
fn without_its_guk_id_srtp_opens_by_the_talkers_uri() {
    for (mut packet, meaning) in vectors(|kind| kind == "srtp") {
        packet.drain(packet.len() - 8..packet.len() - 4);
        let mut opener = opener([derived(&meaning, "gmk_id")]);
        let mut open = |talker| open_rtp(&mut opener, &packet, talker);
        assert_eq!(open(None), Err(Error::UnknownTalker(KeyId(0x04d2_a901))));
        assert_eq!(open(Some("sip:unit-2@example.org")), Err(Error::Forged));
        assert_eq!(open(meaning["sender"].as_str()), Ok(octets(&meaning["plaintext"])));
    }
}

#[test]
fn the_protector_makes_the_same_packets() {
    let mut sent = Vec::new();
    for (packet, meaning) in vectors(|kind| kind == "srtcp") {
        let mut protector = Protector::new(&derived(&meaning, "key_id"), None).unwrap();
        for _ in 0..=meaning["srtcp_index"].as_u64().unwrap() {
            protector.protect_rtcp(&octets(&meaning["plaintext"]), &mut sent).unwrap();
        }
        assert_eq!(sent, packet);
    }
    for (packet, meaning) in vectors(|kind| kind == "srtp") {
        let talker = Talker { uri: meaning["sender"].as_str().unwrap(), sends_guk_id: true };
        let mut protector = Protector::new(&derived(&meaning, "gmk_id"), Some(talker)).unwrap();
        let plain = octets(&meaning["plaintext"]);
        let before_the_wrap = [&plain[..2], &[0xff, 0xff], &plain[4..]].concat();
        protector.protect_rtp(&before_the_wrap, &mut sent).unwrap();
        protector.protect_rtp(&plain, &mut sent).unwrap();
        assert_eq!(sent, packet);
    }
}

#[test]
fn only_srtcp_looks_like_srtcp() {
    let purposes = vectors(|kind| kind == "srtcp").into_iter().map(|(packet, meaning)| {
        let id = srtcp_key_id(&packet).unwrap();
        assert_eq!(id.to_string(), meaning["mki"]);
        assert_eq!(open_rtcp(&mut opener([]), &packet), [Err(Error::UnknownKey(id))]);
        id.purpose()
    });
    assert_eq!(purposes.collect::<Vec<_>>(), [Purpose::Musik, Purpose::Mscck]);
    for (packet, meaning) in vectors(|kind| kind != "srtcp") {
        assert_eq!(srtcp_key_id(&packet), None, "{meaning}");
    }
}

fn read(key: Value) -> Key {
    mbsrelay::__internal::srtp::parse_key_json(&key.to_string()).unwrap()
}
