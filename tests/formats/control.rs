//! Subchannel control, floor control and RTP: odd, broken and generated input.

use std::net::IpAddr;

use mbsrelay::__internal::wire::app::{self, App, Name, Writer};
use mbsrelay::__internal::wire::floor::{self, Change, Indicator};
use mbsrelay::__internal::wire::rtp::{self, Header, Kind};
use mbsrelay::__internal::wire::subchannel::{MediaLines, Subchannel};
use mbsrelay::__internal::wire::subchannel_control::{Body, Message, Notification};
use mbsrelay::__internal::wire::{BearerId, Malformed, Service, Ssrc, System};
use proptest::prelude::*;
use proptest::{collection, option, sample};

use crate::support::{mutated, octets, seeded};
use crate::vectors::{vector, vectors};

const GROUP: &str = "0205 7369703a61 00";
const TMGI: &str = "0106 a1b2c300f110";
const SUBCHANNEL: &str = "000a 1000 0000b3b0 ef4d010a";

/// An APP packet with its first octet and the given fields, in hex.
fn packet(first: u8, name: &[u8; 4], fields: &[&str]) -> Vec<u8> {
    let fields = octets(&fields.concat());
    [&[first, 204, 0, 2 + fields.len() as u8 / 4, 0, 0, 0, 1], &name[..], &fields].concat()
}

fn map(fields: &[&str]) -> Vec<u8> {
    packet(0x80, b"MCMC", fields)
}

fn control(datagram: &[u8]) -> Vec<Result<Message<'_>, Malformed>> {
    app::pieces(datagram)
        .filter_map(App::parse)
        .filter_map(|app| Message::parse(&app).transpose())
        .collect()
}

fn floor_control(datagram: &[u8]) -> floor::Message<'_> {
    floor::Message::parse(&App::parse(datagram).unwrap()).unwrap()
}

#[test]
fn what_is_unknown_spare_or_padding_leaves_a_map_unchanged() {
    let plain = map(&[GROUP, TMGI, SUBCHANNEL]);
    assert!(matches!(control(&plain)[..], [Ok(_)]));
    for variant in [
        [packet(0x89, b"MCMC", &["ffffffff"]), plain.clone()].concat(),
        [packet(0x80, b"XXXX", &["ffffffff"]), plain.clone()].concat(),
        [octets("80c9 0001 00000001"), plain.clone(), octets("81ca 0002 00000001 00000000")]
            .concat(),
        map(&["4d03 aabbcc 000000", GROUP, "c8 0002 0102 000000", TMGI, SUBCHANNEL]),
        map(&[GROUP, "0108 a1b2c300f110 ffff 0000", "000e 1000 0000b3b0 ef4d010a ffffffff"]),
        map(&["0205 7369703a61 ff", TMGI, "000a 100f 0000b3b0 ef4d010a"]),
        packet(0xa0, b"MCMC", &[GROUP, TMGI, SUBCHANNEL, "ffffff04"]),
        map(&[GROUP, TMGI, SUBCHANNEL, "4d03aabb"]),
    ] {
        assert_eq!(control(&variant), control(&plain), "{variant:02x?}");
    }
}

#[test]
fn a_broken_map_is_dropped_with_its_reason_and_spares_the_next_message() {
    let unmap = vector("mcmc_unmap");
    for (broken, reason) in [
        (packet(0xa0, b"MCMC", &[GROUP, TMGI, SUBCHANNEL, "00000000"]), Malformed::Padding),
        (packet(0xa0, b"MCMC", &[GROUP, TMGI, SUBCHANNEL, "00000021"]), Malformed::Padding),
        (map(&[GROUP, TMGI, "000a 1000 0000b3b0"]), Malformed::Truncated),
        (map(&[TMGI, SUBCHANNEL]), Malformed::Missing("group")),
        (map(&[GROUP, SUBCHANNEL]), Malformed::Missing("bearer")),
        (map(&[GROUP, TMGI]), Malformed::Missing("subchannel")),
        (map(&["0201 2a 00", TMGI, SUBCHANNEL]), Malformed::Invalid("group")),
        (map(&["0202 fffe", TMGI, SUBCHANNEL]), Malformed::Invalid("group")),
        (map(&[GROUP, "0102 a1b2", SUBCHANNEL]), Malformed::Invalid("bearer")),
        (map(&[GROUP, TMGI, "000a 1000 00000000 ef4d010a"]), Malformed::Invalid("subchannel")),
        (map(&[GROUP, TMGI, "000a 1000 0001b3b0 ef4d010a"]), Malformed::Invalid("subchannel")),
        (map(&[GROUP, TMGI, "000a 1020 0000b3b0 ef4d010a"]), Malformed::Invalid("subchannel")),
    ] {
        assert_eq!(
            control(&[broken, unmap.clone()].concat()),
            [Err(reason), control(&unmap).remove(0)]
        );
    }
}

#[test]
fn a_length_past_the_datagram_keeps_the_earlier_messages() {
    let unmap = vector("mcmc_unmap");
    let datagram = [unmap.clone(), vector("bad_map_truncated")].concat();
    assert_eq!(control(&datagram), [control(&unmap).remove(0), Err(Malformed::Truncated)]);
}

#[test]
fn the_list_of_ssrcs_is_read_with_one_or_two_spare_octets() {
    for list in ["100a 02 00 3c91d4a7 7b02e6f3", "100b 02 0000 3c91d4a7 7b02e6f3 000000"] {
        let datagram = packet(0x82, b"MCPT", &[list, "0802 0009"]);
        let message = floor_control(&datagram);
        assert_eq!(Vec::from_iter(message.ssrcs()), [Ssrc(0x3c91_d4a7), Ssrc(0x7b02_e6f3)]);
        assert_eq!(message.sequence, Some(9));
    }
}

#[test]
fn a_list_of_ssrcs_without_a_length_ends_the_reading() {
    for count in 1..=8 {
        // Read as a field, this SSRC would announce an emergency.
        let datagram = packet(
            0x82,
            b"MCPT",
            &["0802 0009", &format!("10 {count:02x} 0000"), &"0d021000".repeat(count)],
        );
        let earlier =
            floor::Message { change: Change::Taken, sequence: Some(9), ..Default::default() };
        assert_eq!(floor_control(&datagram), earlier, "{count} SSRCs");
    }
}

#[test]
fn granted_users_that_do_not_fit_their_field_are_left_out() {
    let user = "u".repeat(100);
    let mut message = floor::Message { change: Change::Taken, ..Default::default() };
    message.granted_users.extend([user.as_str(); 3]);
    message.granted_ssrcs.extend([Ssrc(1), Ssrc(2), Ssrc(3)]);
    let mut datagram = Vec::new();
    message.write(Ssrc(1), &mut datagram);
    message.granted_users.pop();
    assert_eq!(floor_control(&datagram), message);
}

#[test]
fn the_video_ssrc_is_read_under_both_its_ids() {
    for id in [23, 24] {
        let mut datagram = Vec::new();
        Writer::new(&mut datagram, Name::TRANSMISSION, 6, Some(Ssrc(1)))
            .field(id, &[0, 0, 0, 7, 0, 0]);
        assert_eq!(floor_control(&datagram).video_ssrc, Some(Ssrc(7)));
    }
}

#[test]
fn the_first_two_octets_tell_rtp_from_rtcp() {
    for [first, second] in (0..=u16::MAX).map(u16::to_be_bytes) {
        let kind = rtp::classify(&[first, second, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        match (first >> 6, second) {
            (2, 192..=223) => assert_eq!(kind, Kind::Rtcp),
            (2, _) => assert!(matches!(kind, Kind::Rtp(_))),
            _ => assert_eq!(kind, Kind::Other),
        }
    }
    assert_eq!(rtp::classify(&[0x80; 11]), Kind::Other);
}

#[test]
fn the_rtp_header_length_covers_csrcs_and_the_extension() {
    let header = octets("9260 0001 00000002 00000003 0000000a 0000000b bede0001 10ff0000");
    assert_eq!(rtp::header_length(&header), Some(28));
    assert!((0..28).all(|cut| rtp::header_length(&header[..cut]).is_none()));
}

prop_compose! {
    fn subchannel(service: Service, system: System)(
        address in prop_oneof![any::<[u8; 4]>().prop_map(IpAddr::from), any::<[u8; 16]>().prop_map(IpAddr::from)],
        (media, media_port) in (1..16u8, 1..=u16::MAX),
        [control, audio, fec] in prop::array::uniform3(option::of((1..16u8, 1..=u16::MAX))),
        ssrc: u32,
    ) -> Subchannel {
        let (control, control_port) = control.filter(|_| service != Service::Mcdata).unzip();
        let [(audio, audio_port), (fec, fec_port)] = [audio, fec].map(|flow| flow.filter(|_| service == Service::Mcvideo).unzip());
        let [control, audio, fec] = [control, audio, fec].map(Option::unwrap_or_default);
        let control_ssrc = (system == System::FiveG).then_some(Ssrc(ssrc));
        let lines = MediaLines { media, control, audio, fec };
        Subchannel { address, media_port, control_port, audio_port, fec_port, control_ssrc, lines }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn subchannel_control_reads_back_as_written(
        ((service, system), subchannel) in sample::select(vec![
            (Service::Mcptt, System::Lte), (Service::Mcptt, System::FiveG), (Service::Mcvideo, System::Lte),
            (Service::Mcvideo, System::FiveG), (Service::Mcdata, System::Lte),
        ]).prop_flat_map(|kind| (Just(kind), subchannel(kind.0, kind.1))),
        group in "sip:[!-~]{0,251}",
        tmgi: [u8; 6],
        flag: Option<bool>,
        status: Option<u16>,
    ) {
        let (group, bearer) = (group.as_str(), BearerId::from_octets(&tmgi).unwrap());
        let mut messages = Vec::from([
            Body::Map { group, bearer: bearer.clone(), subchannel },
            Body::Unmap { group, bearer: flag.map(|_| bearer.clone()), subchannel: flag.map(|_| subchannel) },
            Body::Paging { group },
            Body::Announcement { alternatives: flag.iter().map(|_| bearer.clone()).collect(), bearer, monitoring: flag },
        ].map(|body| Message { service, system, body }));
        let notification = Notification { group: Some(group), status, changed_by: flag.map(|_| group), call_ongoing: flag };
        messages.push(Message { service: Service::Mcvideo, system: System::Lte, body: Body::Notification(notification) });
        let mut datagram = Vec::new();
        messages.iter().for_each(|message| message.write(Ssrc(1), &mut datagram));
        prop_assert_eq!(control(&datagram), Vec::from_iter(messages.into_iter().map(Ok)));
    }

    #[test]
    fn floor_control_reads_back_as_written(
        (video, ack_required, may_request, sequence) in any::<(bool, bool, Option<bool>, Option<u16>)>(),
        (indicator, audio, picture) in any::<(Option<u16>, Option<u32>, Option<u32>)>(),
        change in sample::select(vec![Change::Taken, Change::Idle, Change::Released]),
        user in option::of("[!-~]{1,255}"),
        talkers in collection::vec(("[!-~]{1,30}", any::<u32>()), 0..=floor::MAX_TALKERS),
    ) {
        let talkers = talkers.iter().filter(|_| !video);
        let message = floor::Message {
            video, change, ack_required, may_request, sequence,
            user: user.as_deref(),
            indicator: indicator.map(Indicator),
            audio_ssrc: audio.map(Ssrc),
            video_ssrc: picture.filter(|_| video).map(Ssrc),
            granted_users: talkers.clone().map(|talker| talker.0.as_str()).collect(),
            granted_ssrcs: talkers.map(|talker| Ssrc(talker.1)).collect(),
        };
        let mut datagram = Vec::new();
        message.write(Ssrc(1), &mut datagram);
        prop_assert_eq!(floor_control(&datagram), message);
    }

    #[test]
    fn rtp_headers_read_back_as_written(marker: bool, payload_type in prop_oneof![0..64u8, 96..128u8], sequence: u16, timestamp: u32, ssrc: u32) {
        let (header, mut datagram) = (Header { marker, payload_type, sequence, timestamp, ssrc: Ssrc(ssrc) }, Vec::new());
        header.write(&mut datagram);
        prop_assert_eq!(rtp::classify(&datagram), Kind::Rtp(header));
    }
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn whatever_is_read_from_a_hostile_datagram_can_be_written_and_read_again(
        datagram in prop_oneof![9 => mutated(vectors().into_iter().map(|entry| entry.1).collect()), 1 => any::<Vec<u8>>()],
    ) {
        prop_assert!(rtp::classify(&datagram) == Kind::Other || datagram[0] >> 6 == 2);
        prop_assert!(rtp::header_length(&datagram).is_none_or(|length| length <= datagram.len()));
        prop_assert_eq!(&Vec::from_iter(app::pieces(&datagram)).concat(), &datagram);
        for app in app::pieces(&datagram).filter_map(App::parse) {
            let mut written = Vec::new();
            if let Ok(Some(message)) = Message::parse(&app) {
                message.write(Ssrc(1), &mut written);
                prop_assert_eq!(control(&written), [Ok(message)]);
            } else if let Some(message) = floor::Message::parse(&app) {
                message.write(Ssrc(1), &mut written);
                prop_assert_eq!(floor_control(&written), message);
            }
        }
    }
}
