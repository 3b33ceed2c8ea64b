//! Decoding FEC (TS 24.581 10.4.3). No other encoder of this framing is known, so the packets are
//! model-written.

use mbsrelay::__internal::forward::DropReason::{Duplicate, Malformed};
use mbsrelay::__internal::wire::fec::{RepairPacket, SourcePacket, Unit};
use mbsrelay::{Flow, Service, System};
use proptest::prelude::*;

use crate::air::*;
use crate::fec_sender::*;
use crate::rig::*;

const AUDIO: &str = "239.77.1.10:46004";
const REPAIR: &str = "239.77.1.10:46006";
const MIXER: &str = "127.0.0.1:5004";
const DECODER: &str = "127.0.0.1:6004";
const DECODER_REPAIR: &str = "127.0.0.1:6006";

/// The OTI is a symbol size of 32 and a largest block of 1,024.
const SDP: &str = "a=FEC-declaration:0 encoding-id=1\r\na=FEC-OTI-extension:0 ACAEAA==\r\n\
    c=IN IP4 0.0.0.0\r\nm=video 9 UDP/MBMS-FEC/RTP/AVP 98\r\na=FEC:0\r\n\
    m=application 46100 udp MCVideo\r\nc=IN IP4 239.77.0.1/1\r\n\
    m=audio 9 RTP/AVP 96\r\na=FEC:0\r\nm=application 9 UDP/MBMS-REPAIR *\r\na=FEC:0\r\n";

fn map() -> Map {
    Map::new(ENGINE, MEDIA).video(46004, 46006)
}

fn announced(sdp: &str) -> Rig {
    let mut rig = Rig::new(&[]);
    rig.subscribe(ENGINE, [sink(MIXER)]).unwrap();
    rig.announce((Service::Mcvideo, System::Lte), BEARER, sdp, 2);
    rig.map(&map());
    rig
}

fn mapped(map: &Map) -> Rig {
    let mut rig = Rig::new(&[]);
    rig.subscribe(ENGINE, [sink(MIXER)]).unwrap();
    rig.map(map);
    rig
}

fn fec_sink() -> mbsrelay::Sink {
    let mut decoder = sink(DECODER);
    decoder.fec = DECODER_REPAIR.parse().ok();
    decoder
}

fn without(packets: &[Vec<u8>], lost: &[usize]) -> Vec<Vec<u8>> {
    let kept = packets.iter().enumerate().filter(|(index, _)| !lost.contains(index));
    kept.map(|(_, packet)| packet.clone()).collect()
}

fn only(packets: &[Vec<u8>], indexes: &[usize]) -> Vec<Vec<u8>> {
    indexes.iter().map(|&index| packets[index].clone()).collect()
}

#[test]
fn source_packets_leave_at_once_without_their_trailer_and_lost_ones_are_rebuilt() {
    let (mut rig, call, lost) = (announced(SDP), video(0..20), [0, 7, 8, 19]);
    let block = protect_video(1, &call, 32, 30);
    rig.send(MEDIA, &without(&block.sources, &lost));
    assert_eq!(rig.take(ENGINE), without(&call, &lost));
    rig.send(REPAIR, &block.repairs);
    assert_eq!(rig.take(ENGINE), only(&call, &lost));

    let status = rig.status(ENGINE).unwrap();
    assert_eq!((status.packets.rtp, status.packets.lost, status.packets.restarts), (20, 0, 0));
    assert_eq!((status.legs[0].packets.lost, status.legs[0].fec_rebuilt), (2, Some(4)));
    let totals = rig.totals();
    assert_eq!(
        (totals.rebuilt, totals.consumed, rig.held()),
        (4, 1 + block.repairs.len() as u64, 0)
    );
}

#[test]
fn audio_and_video_of_one_block_each_come_back_in_their_own_flow() {
    let (mut rig, pictures, voice) = (announced(SDP), video(0..10), speech(7, 0..10));
    let both = pictures
        .iter()
        .zip(&voice)
        .flat_map(|(a, b)| [(VIDEO_FLOW, a.clone()), (AUDIO_FLOW, b.clone())]);
    let block = protect(1, &Vec::from_iter(both), 32, 50);
    for (index, packet) in
        block.sources.chunks(1).enumerate().filter(|(it, _)| ![4, 5].contains(it))
    {
        rig.send([MEDIA, AUDIO][index % 2], packet);
    }
    rig.take_deliveries();
    rig.send(REPAIR, &block.repairs);
    let rebuilt = Vec::from_iter(rig.take_deliveries().into_iter().map(|it| (it.flow, it.packet)));
    assert_eq!(rebuilt, [(Flow::Media, pictures[2].clone()), (Flow::Audio, voice[2].clone())]);
}

#[test]
fn only_what_is_announced_as_protected_loses_four_octets() {
    let (picture, voice) = (video(0..1), speech(7, 0..1));
    let sent = protect_video(1, &picture, 32, 0).sources;
    let mut rig = announced(&SDP.replace("RTP/AVP 96\r\na=FEC:0", "RTP/AVP 96"));
    rig.send(MEDIA, &sent);
    rig.send(AUDIO, &voice);
    assert_eq!(rig.take(ENGINE), [&picture[..], &voice].concat());

    for unknown in [SDP.replace("a=FEC:0\r\n", ""), SDP.replace("encoding-id=1", "encoding-id=6")] {
        let mut rig = announced(&unknown);
        rig.send(MEDIA, &sent);
        rig.send(REPAIR, &[b"repair".into()]);
        assert_eq!(rig.take(ENGINE), [sent[0].clone(), b"repair".into()]);
    }

    let (mut rig, mut unprotected) = (announced(SDP), map());
    (unprotected.subchannel.fec_port, unprotected.subchannel.lines.fec) = (None, 0);
    rig.map(&unprotected);
    rig.send(MEDIA, &picture);
    assert_eq!(rig.take(ENGINE), picture);

    let mut rig = announced(&SDP.replace("a=FEC-OTI-extension:0 ACAEAA==\r\n", ""));
    rig.send(MEDIA, &sent);
    rig.send(REPAIR, &[b"repair".into()]);
    assert_eq!((rig.take(ENGINE), rig.held()), (picture, 0));
}

#[test]
fn a_conversation_or_a_bearer_of_the_file_can_ask_for_it() {
    let (call, mut leg, mut on_bearer) =
        (video(0..40), standing(ENGINE, None, MEDIA), bearer(BEARER, GENERAL_PURPOSE));
    (leg.fec_symbol_size, on_bearer.fec_symbol_size) = (Some(1280), Some(1280));
    let (mut started, mut mapped) = (Rig::new(&[ENGINE]), Rig::new(&[ENGINE]));
    assert_eq!(started.control.input().start(&leg).unwrap_err().field, "fec_symbol_size");
    leg.fec = Some(address(REPAIR));
    started.control.input().start(&leg).unwrap();
    mapped.control.input().replace_bearer(&on_bearer.id, Some(&on_bearer)).unwrap();
    mapped.map(&map());
    for mut rig in [started, mapped] {
        let block = protect_video(1, &call, 1280, 50);
        rig.send(MEDIA, &block.sources[1..]);
        rig.send(REPAIR, &block.repairs);
        assert_eq!(rig.take(ENGINE), [&call[1..], &call[..1]].concat());
    }
}

#[test]
fn a_sink_with_a_repair_address_gets_the_flows_as_sent_alone_or_beside_others() {
    let (call, floor) = (video(0..20), vec![idle(SERVER)]);
    let block = protect_video(1, &call, 32, 30);
    for sinks in [vec![fec_sink()], vec![sink(MIXER), fec_sink()]] {
        let (mut rig, has_mixer) = (announced(SDP), sinks.len() == 2);
        rig.subscribe(ENGINE, sinks).unwrap();
        rig.send(MEDIA, &without(&block.sources, &[3]));
        rig.send(REPAIR, &block.repairs);
        rig.send(MEDIA, &floor);
        assert_eq!(rig.take_at(DECODER), [without(&block.sources, &[3]), floor.clone()].concat());
        assert_eq!(rig.take_at(DECODER_REPAIR), block.repairs);
        let decoded = [without(&call, &[3]), only(&call, &[3]), floor.clone()].concat();
        assert_eq!(rig.take_at(MIXER), if has_mixer { decoded } else { vec![] });
        assert_eq!(rig.held(), 0);
    }
}

#[test]
fn a_sink_with_a_repair_address_keeps_the_bearer_though_unicast_came_first_and_leads() {
    const UNICAST: &str = "127.0.0.1:7000";
    let (mut rig, call, mut unicast) =
        (Rig::new(&[]), video(0..40), standing(ENGINE, None, UNICAST));
    unicast.service = Some(Service::Mcvideo);
    rig.subscribe(ENGINE, [sink(MIXER), fec_sink()]).unwrap();
    rig.control.input().start(&unicast).unwrap();
    rig.announce((Service::Mcvideo, System::Lte), BEARER, SDP, 2);
    rig.map(&map());
    let block = protect_video(1, &call, 32, 30);
    for (plain, protected) in call.chunks(1).zip(block.sources.chunks(1)) {
        rig.send(UNICAST, plain);
        rig.pass(2);
        rig.send(MEDIA, protected);
        rig.pass(2);
    }
    rig.send(REPAIR, &block.repairs);
    rig.pass(500);
    // It takes a few packets to see that the legs differ.
    assert!(rig.take_at(DECODER).ends_with(&block.sources[4..]));
    assert_eq!((rig.take_at(DECODER_REPAIR), rig.take_at(MIXER)), (block.repairs, call));
}

#[test]
fn a_running_call_is_decoded_as_soon_as_fec_is_announced_or_configured() {
    let (call, mut on_bearer) = (video(0..40), bearer(BEARER, GENERAL_PURPOSE));
    on_bearer.fec_symbol_size = Some(32);
    let [mut announced, mut configured] = [(); 2].map(|()| mapped(&map()));
    announced.announce((Service::Mcvideo, System::Lte), BEARER, SDP, 2);
    configured.control.input().replace_bearer(&on_bearer.id, Some(&on_bearer)).unwrap();
    for mut rig in [announced, configured] {
        let block = protect_video(1, &call, 32, 30);
        rig.send(MEDIA, &block.sources[1..]);
        rig.send(REPAIR, &block.repairs);
        assert_eq!(rig.take(ENGINE), [&call[1..], &call[..1]].concat());
    }
}

#[test]
fn a_player_is_told_of_plain_rtp() {
    let sdp = announced(SDP).control.view().sdp(&ENGINE.parse().unwrap(), 0).unwrap();
    assert!(sdp.contains("m=video 5004 RTP/AVP 98\r\n"), "{sdp}");
}

#[test]
fn a_sender_that_makes_two_flows_of_one_port_has_nothing_rebuilt_wrongly() {
    let mut combined = map();
    (combined.subchannel.audio_port, combined.subchannel.lines.audio) = (None, 0);
    let mut rig = mapped(&combined);
    rig.announce((Service::Mcvideo, System::Lte), BEARER, SDP, 2);
    for number in 0..20 {
        let (first, lost) = (number * 10, [3, 6, 9, 12]);
        let pictures = video(first.into()..(first + 10).into());
        let both = pictures.into_iter().zip(speech(7, first..first + 10));
        let both = Vec::from_iter(both.flat_map(|(a, b)| [(VIDEO_FLOW, a), (AUDIO_FLOW, b)]));
        let block = protect(number, &both, 32, 50);
        rig.send(MEDIA, &without(&block.sources, &lost));
        rig.send(REPAIR, &block.repairs);
        let sent = Vec::from_iter(both.into_iter().map(|(_, packet)| packet));
        assert_eq!(rig.take(ENGINE), without(&sent, &lost), "block {number}");
    }
}

#[test]
fn a_packet_that_another_leg_has_brought_or_that_comes_late_after_all_leaves_once() {
    let (mut rig, call) = (announced(SDP), video(0..20));
    rig.control.input().start(&standing(ENGINE, None, "127.0.0.1:7000")).unwrap();
    let block = protect_video(1, &call, 32, 30);
    rig.send(MEDIA, &without(&block.sources, &[3, 4, 5]));
    rig.send("127.0.0.1:7000", &only(&call, &[2, 3]));
    rig.send(REPAIR, &block.repairs);
    rig.send(MEDIA, &only(&block.sources, &[4]));
    rig.send("127.0.0.1:7000", &only(&call, &[5]));
    assert_eq!(rig.take(ENGINE), [without(&call, &[3, 4, 5]), only(&call, &[3, 4, 5])].concat());
    assert_eq!(
        (rig.dropped(Duplicate), rig.status(ENGINE).unwrap().packets.lost, rig.held()),
        (4, 0, 0)
    );
}

#[test]
fn nothing_waits_for_a_block_to_be_solved() {
    let (mut rig, call) = (announced(SDP), video(0..60));
    rig.is_solver_busy = true;
    for (number, packets) in (0..).zip(call.chunks(20)) {
        let block = protect_video(number, packets, 32, 30);
        rig.send(MEDIA, &without(&block.sources, &[5]));
        rig.send(REPAIR, &block.repairs);
    }
    assert_eq!(rig.take(ENGINE), without(&call, &[5, 25, 45]));
    // They had arrived, in their repair packets, before the Unmap.
    rig.send(MEDIA, &[map().unmap()]);
    rig.run_fec_jobs();
    assert_eq!(rig.take(ENGINE), only(&call, &[5, 25, 45]));
}

#[test]
fn with_a_reorder_window_rebuilt_packets_leave_in_their_places() {
    let (mut rig, call) = (announced(SDP), video(0..20));
    let mut group = mbsrelay::Group::new(ENGINE.parse().unwrap(), []);
    group.reorder_ms = Some(1000);
    rig.control.input().subscribe(group).unwrap();
    let block = protect_video(1, &call, 32, 30);
    rig.send(MEDIA, &without(&block.sources, &[3, 9]));
    rig.send(REPAIR, &block.repairs);
    assert_eq!(rig.take(ENGINE), call);
}

#[test]
fn every_block_number_is_decoded_though_some_begin_as_rtp_or_rtcp_do() {
    let mut rig = announced(SDP);
    for (number, call) in
        [0x8060, 0x80cc, 0x81c8, 0xffff, 0].into_iter().zip(video(0..100).chunks(20))
    {
        let block = protect_video(number, call, 32, 30);
        rig.send(MEDIA, &block.sources[1..]);
        rig.send(REPAIR, &block.repairs);
        assert_eq!(rig.take(ENGINE), [&call[1..], &call[..1]].concat(), "block {number:x}");
    }
}

#[test]
fn control_on_a_protected_port_is_read_with_a_payload_id_and_without() {
    let (mut rig, floor) = (announced(SDP), taken(SERVER, 9));
    let framed =
        protect(1, &[(VIDEO_FLOW, floor.clone()), (VIDEO_FLOW, map().unmap())], 4, 0).sources;
    rig.send(MEDIA, &[floor.clone(), framed[0].clone(), framed[1].clone()]);
    assert_eq!((rig.take(ENGINE), rig.legs(ENGINE)), (vec![floor.clone(), floor], vec![]));
}

#[test]
fn a_sender_that_uses_its_block_numbers_again_is_still_repaired() {
    let mut rig = announced(SDP);
    for call in video(0..60).chunks(20) {
        let block = protect_video(0, call, 32, 30);
        rig.send(MEDIA, &without(&block.sources, &[9]));
        rig.send(REPAIR, &block.repairs);
        assert_eq!(rig.take(ENGINE), [without(call, &[9]), only(call, &[9])].concat());
    }
}

#[test]
fn repair_packets_of_other_data_or_of_no_valid_block_rebuild_nothing() {
    let (mut rig, call) = (announced(SDP), video(0..20));
    let block = protect_video(1, &call, 32, 30);
    rig.send(MEDIA, &without(&block.sources, &[9]));
    let spoilt = |packet: &Vec<u8>| [&packet[..6], &video(99..100)[0][100..1124]].concat();
    rig.send(REPAIR, &Vec::from_iter(block.repairs.iter().map(spoilt)));
    let ids = [[2, 3, 3], [2, 9000, 8193], [2, 5, 100], [2, 65535, 100]];
    rig.send(
        REPAIR,
        &ids.map(|id: [u16; 3]| [id.map(u16::to_be_bytes).as_flattened(), &[0; 64]].concat()),
    );
    rig.send(REPAIR, &[block.repairs[0][..50].to_vec(), vec![]]);
    assert_eq!(
        (rig.take(ENGINE), rig.dropped(Malformed), rig.held()),
        (without(&call, &[9]), 6, 0)
    );
}

/// Sends 12 s of video at 2 Mbit/s in blocks of a second, and returns what is delivered.
fn stream(rig: &mut Rig, percent_lost: u8, percent_repair: usize) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    rig.control.input().judge_reception(true);
    for (number, packets) in (0..).zip(video(0..2400).chunks(200)) {
        let Block { sources, repairs } = protect_video(number, packets, 256, percent_repair);
        rig.map(&map());
        for (to, packets, pause) in [(MEDIA, sources, 5), (REPAIR, repairs, 0)] {
            for packet in packets.chunks(1) {
                rig.send(to, if random.u8(..100) < percent_lost { &[] } else { packet });
                rig.pass(pause);
            }
        }
    }
    rig.take(ENGINE)
}

#[test]
fn a_bearer_is_judged_by_what_fec_cannot_repair() {
    let sdp = SDP.replace("ACAEAA==", "AQAEAA==");
    let turned_bad = |rig: &mut Rig| {
        rig.take_events().iter().any(|it| matches!(it, mbsrelay::Event::Reception { .. }))
    };
    let mut rig = announced(&sdp);
    let mut delivered = stream(&mut rig, 20, 50);
    delivered.sort_by_key(|packet| [packet[2], packet[3]]);
    assert!(delivered == video(0..2400));
    let packets = rig.status(ENGINE).unwrap().packets;
    assert_eq!((packets.lost, packets.restarts, turned_bad(&mut rig)), (0, 0, false));

    let mut rig = announced(&sdp);
    assert!(stream(&mut rig, 20, 10).len() < 2000 && turned_bad(&mut rig));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn whatever_is_lost_repeated_or_overtaken_only_what_was_sent_leaves(
        order in Just(Vec::from_iter(0..64_usize)).prop_shuffle(),
        kept in 20..64_usize,
    ) {
        let (mut rig, call) = (announced(SDP), video(0..40));
        let mut air = Vec::new();
        for (number, packets) in (0..).zip(call.chunks(20)) {
            let Block { sources, repairs } = protect_video(number, packets, 32, 70);
            air.extend(sources.into_iter().map(|packet| (MEDIA, packet)));
            air.extend(repairs.into_iter().take(12).map(|packet| (REPAIR, packet)));
        }
        for (to, packet) in order[..kept].iter().map(|&index| air[index].clone()) {
            rig.send(to, &vec![packet; if to == REPAIR { 2 } else { 1 }]);
        }
        let delivered = rig.take(ENGINE);
        prop_assert!(delivered.iter().all(|packet| call.contains(packet)));
        prop_assert_eq!(std::collections::BTreeSet::from_iter(&delivered).len(), delivered.len());
        prop_assert!(kept < 58 || delivered.len() == 40);
        prop_assert_eq!(rig.held(), 0);
    }

    #[test]
    fn any_octets_are_read_back_as_they_were_or_refused(
        octets in prop::collection::vec(prop_oneof![Just(0), Just(4), any::<u8>()], 0..24),
        size in 1..5_u16,
    ) {
        prop_assert!(SourcePacket::parse(&octets).is_none_or(|it| it.to_bytes() == octets));
        prop_assert!(SourcePacket::parse_control(&octets).is_none_or(|it| it.to_bytes() == octets));
        prop_assert!(RepairPacket::parse(&octets, size).is_none_or(|it| it.to_bytes() == octets));
        let (mut rest, mut written) = (&octets[..], Vec::new());
        if let Some(unit) = Unit::take(&mut rest, size) {
            unit.write(size, &mut written);
            prop_assert_eq!([&written, rest].concat(), octets);
        }
    }
}
