//! Which packet goes to which of a sink's addresses.

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::wire::floor::Indicator;
use mbsrelay::{Event, Flow, Service};

use crate::air::*;
use crate::rig::*;

/// A receiver report without blocks.
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 9];

fn forwarding(map: &Map) -> Rig {
    let mut rig = Rig::new(&[ENGINE]);
    rig.map(map);
    rig.take_events();
    rig
}

fn flows(rig: &mut Rig) -> Vec<(Flow, Vec<u8>)> {
    rig.take_deliveries().into_iter().map(|d| (d.flow, d.packet)).collect()
}

#[test]
fn floor_control_goes_to_the_floor_address_or_else_with_the_media() {
    let mut rig = forwarding(&Map::new(ENGINE, MEDIA).with_floor(46002));
    let with_floor = sink("127.0.0.1:5004").with_floor(address("127.0.0.1:5005"));
    rig.subscribe(ENGINE, [with_floor, sink("unix:/run/recorder")]).unwrap();
    rig.send(MEDIA, &[rtp(7, 0), idle(SERVER), REPORT.into()]);
    rig.send(FLOOR, &[idle(SERVER), rtp(7, 1)]);
    let to: Vec<_> = rig.take_deliveries().into_iter().map(|d| d.to).collect();
    let expected =
        [4, 5, 5, 5, 4].map(|n| [format!("127.0.0.1:500{n}"), "unix:/run/recorder".into()]);
    assert_eq!(to, expected);
}

#[test]
fn a_video_conversation_has_four_ports_and_follows_audio_and_video_apart() {
    let mut rig = forwarding(&Map::new(ENGINE, MEDIA).with_floor(46002).video(46004, 46006));
    let packets = [
        (46000, Flow::Media, rtp(7, 0)),
        (46002, Flow::Floor, REPORT.into()),
        (46004, Flow::Audio, rtp(7, 500)),
        (46006, Flow::Fec, b"repair".into()),
        (46000, Flow::Media, rtp(7, 1)),
    ];
    for (port, flow, packet) in packets {
        let to = format!("239.77.1.10:{port}");
        assert!(rig.is_joined(&to));
        rig.send(to, std::slice::from_ref(&packet));
        assert_eq!(flows(&mut rig), [(flow, packet)]);
    }
    let status = rig.status(ENGINE).unwrap();
    assert_eq!(
        (status.service, status.packets.lost, status.packets.late),
        (Service::Mcvideo, 0, 0)
    );
}

#[test]
fn mcdata_is_delivered_whole_whatever_it_looks_like_until_its_unmap() {
    let map = Map::new(ENGINE, MEDIA).data();
    let mut rig = forwarding(&map);
    let payloads = [b"MSRP d93kswow SEND\r\n".into(), vec![], rtp(7, 0), vec![0x80, 200, 9, 9, 1]];
    rig.send(MEDIA, &payloads);
    rig.send(MEDIA, &[map.unmap(), b"late".into()]);
    assert_eq!(flows(&mut rig), payloads.map(|payload| (Flow::Data, payload)));
}

#[test]
fn every_message_of_a_datagram_is_acted_on() {
    let (engine, ladder) = (Map::new(ENGINE, MEDIA), Map::new(LADDER, OTHER_MEDIA));
    let mut rig = Rig::new(&["*"]);
    let cut = &ladder.unmap()[..20];
    rig.send(GENERAL_PURPOSE, &[[&REPORT, &engine.bytes()[..], &ladder.bytes(), cut].concat()]);
    assert_eq!(rig.control.view().counts().conversations, 2);

    let floor = [REPORT.into(), taken(SERVER, 7), idle(SERVER)].concat();
    rig.send(MEDIA, &[floor.clone(), [idle(SERVER), engine.unmap()].concat()]);
    assert_eq!(rig.take(ENGINE), [floor, idle(SERVER)], "subchannel control is taken out");
    assert_eq!((rig.status(ENGINE), rig.held()), (None, 0));
}

#[test]
fn srtcp_and_srtp_pass_untouched() {
    // Ciphertext from the name on, then a tag, an index and a key ID. The second tag looks like
    // the header of a further packet.
    let protected = |tag: [u8; 4]| {
        let header = [0x82, 204, 0, 4, 0, 0, 0, 100];
        [&header[..], &[0xa7; 12], &tag.repeat(4), &[0x80, 0, 0, 1, 0x60, 0, 0, 1]].concat()
    };
    let padded = [&[0xa0][..], &rtp(7, 0)[1..], &[0xff]].concat();
    let packets = [protected([0x3c; 4]), protected([0x80, 204, 0, 9]), padded];
    for map in [Map::new(ENGINE, MEDIA), Map::new(ENGINE, MEDIA).five_g(100)] {
        let mut rig = forwarding(&map);
        rig.send(MEDIA, &packets);
        assert_eq!(
            flows(&mut rig),
            [Flow::Floor, Flow::Floor, Flow::Media]
                .into_iter()
                .zip(packets.clone())
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn what_is_neither_rtp_nor_rtcp_is_malformed() {
    let map = Map::new(ENGINE, MEDIA);
    let mut rig = forwarding(&map);
    rig.send(MEDIA, &[vec![], vec![0; 40], rtp(7, 0)[..11].into(), map.unmap()[..20].into()]);
    assert_eq!((rig.dropped(DropReason::Malformed), rig.legs(ENGINE).len()), (4, 1));
}

#[test]
fn a_talker_event_is_raised_only_by_a_change() {
    let mut rig = forwarding(&Map::new(ENGINE, MEDIA));
    let emergency = taken_with(SERVER, 7, Indicator::EMERGENCY);
    rig.send(MEDIA, &[taken(SERVER, 7), taken(SERVER, 7), emergency, idle(SERVER), idle(SERVER)]);
    let summary = |event| match event {
        Event::Talker { talkers, emergency, .. } => (talkers.len(), emergency),
        other => panic!("{other:?}"),
    };
    let events: Vec<_> = rig.take_events().into_iter().map(summary).collect();
    assert_eq!(events, [(1, false), (1, true), (0, true)]);
}
