//! Replay, rotation, stacking, and packets that have been tampered with.

use std::collections::HashSet;

use mbsrelay::__internal::srtp::{
    Error, Key, Keyring, MAX_STREAMS, Protector, Talker, srtcp_key_id,
};
use proptest::collection::vec;
use proptest::prelude::*;

use super::{GMK, MSCCK, MUSIK, TALKER, control, key, open_rtcp, open_rtp, opener, voice};

struct Sender(Protector);

impl Sender {
    fn new(key: &Key) -> Self {
        Self::talker(key, TALKER, true)
    }

    fn talker(key: &Key, uri: &str, sends_guk_id: bool) -> Self {
        Self(Protector::new(key, Some(Talker { uri, sends_guk_id })).unwrap())
    }

    fn rtp(&mut self, packet: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.0.protect_rtp(packet, &mut out).unwrap();
        out
    }

    fn rtcp(&mut self, packet: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.0.protect_rtcp(packet, &mut out).unwrap();
        out
    }
}

#[test]
fn a_packet_is_a_replay_only_within_its_scope() {
    let map = Sender::new(&key(MSCCK, 1)).rtcp(&control(b"MCMC", 1));
    let speech = Sender::new(&key(GMK, 1)).rtp(&voice(1, 1));
    let (mut opener, mut out) = (opener([key(MSCCK, 1), key(GMK, 1)]), Vec::new());
    for (scope, replay) in [(1, None), (2, None), (1, Some(Error::Replayed))] {
        assert_eq!(opener.open_rtcp(scope, &map, &mut out), replay.map_or(Ok(MSCCK), Err));
        assert_eq!(opener.open_rtp(scope, &speech, None, &mut out), replay.map_or(Ok(GMK), Err));
    }
}

#[test]
fn replay_state_outlives_a_key_but_does_not_pass_to_another() {
    let ring = |fill| Keyring::default().with([key(MSCCK, fill), key(GMK, fill)]).unwrap();
    let mut opener = opener([]);
    let mut open = |ring: Keyring, fill| {
        opener.set_keyring(ring);
        let map = Sender::new(&key(MSCCK, fill)).rtcp(&control(b"MCMC", 1));
        let speech = Sender::new(&key(GMK, fill)).rtp(&voice(1, 1));
        [open_rtcp(&mut opener, &map).remove(0).err(), open_rtp(&mut opener, &speech, None).err()]
    };
    assert_eq!(open(ring(1), 1), [None; 2]);
    assert_eq!(open(ring(2), 1), [Some(Error::Forged); 2]);
    assert_eq!(open(ring(2), 2), [None; 2]);
    assert_eq!(open(Keyring::default(), 2), [MSCCK, GMK].map(|id| Some(Error::UnknownKey(id))));
    assert_eq!(open(ring(1), 1), [Some(Error::Replayed); 2]);
}

#[test]
fn rewriting_the_mki_does_not_disguise_a_replay() {
    let master = Key::master(GMK, &[1; 16], &[2; 12]).unwrap();
    let short = Sender::new(&master).rtp(&voice(1, 1));
    let long = [&short[..short.len() - 4], &[9; 4], &[0; 4]].concat();
    let mut receiver = opener([master]);
    assert!(open_rtp(&mut receiver, &short, None).is_ok());
    assert_eq!(open_rtp(&mut receiver, &long, None), Err(Error::Replayed));

    let mut receiver = opener([key(GMK, 1)]);
    let results = [true, false].map(|sends_guk_id| {
        let packet = Sender::talker(&key(GMK, 1), TALKER, sends_guk_id).rtp(&voice(1, 1));
        open_rtp(&mut receiver, &packet, Some(TALKER))
    });
    assert_eq!(results, [Ok(voice(1, 1)), Err(Error::Replayed)]);
}

#[test]
fn talkers_who_share_an_ssrc_have_their_own_keys_and_state() {
    let mut opener = opener([key(GMK, 1)]);
    for uri in [TALKER, "sip:unit-2@example.org"] {
        let packet = Sender::talker(&key(GMK, 1), uri, true).rtp(&voice(1, 1));
        assert_eq!(open_rtp(&mut opener, &packet, None), Ok(voice(1, 1)));
    }
}

#[test]
fn video_may_be_eight_thousand_packets_late_across_a_wrap() {
    let mut sender = Sender::new(&key(GMK, 1));
    let [too_late, late, newest] = [60_000, 60_300, 2764].map(|n| sender.rtp(&voice(1, n)));
    let mut opener = opener([key(GMK, 1)]);
    assert_eq!(open_rtp(&mut opener, &newest, None), Ok(voice(1, 2764)));
    assert_eq!(open_rtp(&mut opener, &late, None), Ok(voice(1, 60_300)));
    assert_eq!(open_rtp(&mut opener, &too_late, None), Err(Error::Replayed));
}

#[test]
fn stacked_messages_open_under_one_trailer_or_several() {
    let (map, floor) = (control(b"MCMC", 1), control(b"MCPT", 2));
    let both = [&map[..], &floor].concat();
    let (mut mscck, mut musik) = (Sender::new(&key(MSCCK, 1)), Sender::new(&key(MUSIK, 2)));
    let shared = mscck.rtcp(&both);
    let stacked = [mscck.rtcp(&map), musik.rtcp(&floor)].concat();
    assert_eq!(
        [&shared, &stacked, &both].map(|d| srtcp_key_id(d)),
        [Some(MSCCK), Some(MSCCK), None]
    );

    let mut all = opener([key(MSCCK, 1), key(MUSIK, 2)]);
    assert_eq!(open_rtcp(&mut all, &shared), [Ok(both)]);
    assert_eq!(open_rtcp(&mut all, &stacked), [Ok(map.clone()), Ok(floor)]);
    assert_eq!(open_rtcp(&mut all, &stacked), [Err(Error::Replayed), Err(Error::Replayed)]);
    let mut some = opener([key(MSCCK, 1)]);
    assert_eq!(open_rtcp(&mut some, &stacked), [Ok(map), Err(Error::UnknownKey(MUSIK))]);
}

#[test]
fn every_cut_and_flipped_bit_is_refused_and_changes_nothing() {
    let map = Sender::new(&key(MSCCK, 1)).rtcp(&control(b"MCMC", 1));
    let speech = Sender::new(&key(GMK, 1)).rtp(&voice(1, 1));
    let flipped = |packet: &[u8], bit: usize| {
        let mut packet = packet.to_vec();
        packet[bit / 8] ^= 1 << (bit % 8);
        packet
    };
    let mut opener = opener([key(MSCCK, 1), key(GMK, 1)]);
    for length in 4..map.len() {
        assert_eq!(open_rtcp(&mut opener, &map[..length]), [Err(Error::Cut)]);
    }
    for bit in 0..8 * map.len() {
        let error = open_rtcp(&mut opener, &flipped(&map, bit)).remove(0).unwrap_err();
        assert!(error == Error::Forged || !(4..map.len() - 4).contains(&(bit / 8)));
    }
    // Without its ROC, and without its GUK-ID too, it is still a whole packet.
    for length in (0..speech.len()).filter(|&length| ![4, 8].contains(&(speech.len() - length))) {
        let error = open_rtp(&mut opener, &speech[..length], Some(TALKER)).unwrap_err();
        assert_eq!(error == Error::Cut, length < 12 + 16 + 8);
    }
    for bit in 0..8 * speech.len() {
        let error = open_rtp(&mut opener, &flipped(&speech, bit), None).unwrap_err();
        let is_in_key_id = (speech.len() - 12..speech.len() - 8).contains(&(bit / 8));
        assert!(error == Error::Forged || bit < 8 || is_in_key_id);
    }
    assert_eq!(open_rtcp(&mut opener, &map), [Ok(control(b"MCMC", 1))]);
    assert_eq!(open_rtp(&mut opener, &speech, None), Ok(voice(1, 1)));
}

#[test]
fn too_many_senders_displace_only_the_longest_silent() {
    let (mut sender, mut opener) = (Sender::new(&key(GMK, 1)), opener([key(GMK, 1)]));
    let mut open =
        |ssrc, sequence| open_rtp(&mut opener, &sender.rtp(&voice(ssrc, sequence)), None);
    for ssrc in 1..=MAX_STREAMS as u32 {
        assert!(open(ssrc, 0).is_ok());
        assert!(ssrc % 1000 != 1 || open(0, ssrc as u16).is_ok());
    }
    assert_eq!(open(0, 1), Err(Error::Replayed));
    assert!(open(1, 0).is_ok());
}

#[test]
fn only_a_senders_first_packet_allocates() {
    let mut senders = [true, false].map(|long| Sender::talker(&key(GMK, 1), TALKER, long));
    let mut mscck = Sender::new(&key(MSCCK, 1));
    let pair =
        |n: u16| (senders[usize::from(n % 2)].rtp(&voice(1, n)), mscck.rtcp(&control(b"MCMC", 1)));
    let packets: Vec<_> = (0..300).map(pair).collect();
    let (mut opener, mut out) = (opener([key(MSCCK, 1), key(GMK, 1)]), Vec::with_capacity(1500));
    let mut open = |packets: &[(Vec<u8>, Vec<u8>)]| {
        for (speech, map) in packets {
            opener.open_rtp(0, speech, Some(TALKER), &mut out).unwrap();
            opener.open_rtcp(0, map, &mut out).unwrap();
            out.clear();
        }
    };
    assert_ne!(allocation_counter::measure(|| open(&packets[..2])).count_total, 0);
    assert_eq!(allocation_counter::measure(|| open(&packets[2..])).count_total, 0);
}

fn telling_word() -> impl Strategy<Value = u32> {
    prop_oneof![any::<u32>(), Just(GMK.0), Just(MSCCK.0), Just(0x80cc_0001)]
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn any_rtp_comes_back(
        csrcs in 0..16u8,
        extension in prop::option::of(0..5u8),
        payload in vec(any::<u8>(), 0..200),
        sends_guk_id: bool,
    ) {
        let mut packet = voice(1, 1)[..12].to_vec();
        packet[0] |= 0x20 | u8::from(extension.is_some()) << 4 | csrcs;
        packet.extend(vec![3; 4 * usize::from(csrcs)]);
        if let Some(words) = extension {
            packet.extend([0xbe, 0xde, 0, words]);
            packet.extend(vec![4; 4 * usize::from(words)]);
        }
        packet.extend(payload);
        let sent = Sender::talker(&key(GMK, 1), TALKER, sends_guk_id).rtp(&packet);
        prop_assert_eq!(open_rtp(&mut opener([key(GMK, 1)]), &sent, Some(TALKER)), Ok(packet));
    }

    #[test]
    fn no_index_opens_twice_and_every_recent_one_opens_once(
        steps in vec(prop_oneof![-3..4i16, -300..300i16, -9000..12000i16], 1..100),
    ) {
        let (mut sender, mut opener) = (Sender::new(&key(GMK, 1)), opener([key(GMK, 1)]));
        let (mut seen, mut highest) = (HashSet::new(), 30_000);
        sender.rtp(&voice(1, 30_000));
        for step in steps {
            let index = highest + i64::from(step);
            highest = highest.max(index);
            let packet = sender.rtp(&voice(1, index as u16));
            let is_opened = open_rtp(&mut opener, &packet, None).is_ok();
            let is_new = !seen.contains(&index);
            prop_assert!(is_opened == is_new || (!is_opened && highest - index > 8000));
            seen.extend(is_opened.then_some(index));
        }
    }

    #[test]
    fn noise_with_a_known_key_id_never_opens(
        start in prop::sample::select(vec![[0x80, 204, 0, 2], [0x80, 204, 0, 0], [0x91, 96, 0, 1]]),
        words in vec(telling_word(), 0..30),
        extra in 0..2usize,
    ) {
        let mut datagram = start.to_vec();
        datagram.extend(words.into_iter().flat_map(u32::to_be_bytes).chain(vec![0; extra]));
        let mut opener = opener([key(MSCCK, 1), key(GMK, 1)]);
        prop_assert!(open_rtp(&mut opener, &datagram, Some(TALKER)).is_err());
        let results = open_rtcp(&mut opener, &datagram);
        prop_assert!(results.iter().all(Result::is_err));
        prop_assert!(srtcp_key_id(&datagram).is_none() || results[0] != Err(Error::Cut));
    }
}
