//! Forms that the Release 18 text gives, or that earlier servers send. The packets are model-written.

use mbsrelay::__internal::forward::DropReason::{Duplicate, Unassociated};
use mbsrelay::__internal::wire::hex;
use mbsrelay::__internal::wire::signalling::Incoming;
use mbsrelay::{BearerId, EndReason, Event, Flow, Group, Service, System};

use crate::air::*;
use crate::rig::*;

const DATA_SDP: &str = "m=message 9 RTP/AVP 96\r\nc=IN IP4 0.0.0.0\r\n\
                        m=application 46100 udp MCData\r\nc=IN IP4 239.77.0.1/1\r\n";

fn reports(rig: &mut Rig) -> Vec<(&'static str, bool)> {
    let report = |event| match event {
        Event::Report(report) => Some((report.status(), report.call().is_some())),
        _ => None,
    };
    rig.take_events().into_iter().filter_map(report).collect()
}

#[test]
fn an_mcds_map_has_no_control_ssrc() {
    let mut rig = Rig::new(&["sip:g@x"]);
    let map = "80cc000b 5e7a0c01 4d434453 02077369 703a6740 78000000 01080106 a1b2c300 f1100000 \
               000a1000 0000b3b0 ef4d010a";
    let ours = Map::new("sip:g@x", MEDIA).data().five_g(7).on("0106a1b2c300f110");
    assert_eq!(Some(ours.bytes()), hex::decode(map));
    rig.map(&ours);
    let status = rig.status("sip:g@x").unwrap();
    assert_eq!((status.service, status.legs[0].system), (Service::Mcdata, Some(System::FiveG)));
    assert_eq!((status.bearer, status.media), (BEARER.parse().ok(), address(MEDIA)));
    rig.send(GENERAL_PURPOSE, &[ours.unmap()]);
    assert_eq!(rig.take_endings(), [EndReason::Unmapped]);
}

#[test]
fn an_mcdata_call_on_5g_is_reported_and_deleted_whichever_name_its_map_has() {
    for map in [Map::new(ENGINE, MEDIA).data(), Map::new(ENGINE, MEDIA).data().five_g(7)] {
        let (mut rig, mut group) = (Rig::new(&[]), Group::new(ENGINE.parse().unwrap(), []));
        group.call = Some("sip:call@example.org".into());
        rig.control.input().subscribe(group).unwrap();
        rig.control.input().judge_reception(true);
        rig.announce((Service::Mcdata, System::FiveG), BEARER, DATA_SDP, 2);
        rig.map(&map);
        assert_eq!(reports(&mut rig), [("listening", false), ("listening", true)]);

        // Silence after a message is no sign of a fade.
        for second in 0..20 {
            rig.send(GENERAL_PURPOSE, &[map.bytes()][..usize::from(second % 5 == 0)]);
            rig.send(MEDIA, &speech(1, second / 5..second / 5 + u16::from(second % 5 == 1)));
            (0..10).for_each(|_| rig.pass(100));
        }
        assert_eq!(reports(&mut rig), []);

        let deletion = announcement(Service::Mcdata, System::FiveG, BEARER, "", None);
        let Ok(Incoming::Announcements(deletion)) =
            Incoming::from_body(MULTIPART, deletion.as_bytes(), None)
        else {
            panic!("not an announcement")
        };
        rig.control.announce(&deletion).unwrap();
        assert_eq!(rig.take_endings(), [EndReason::Cancelled]);
    }
}

#[test]
fn mcdata_is_merged_and_its_loss_counted_by_its_rtp_and_other_payloads_pass() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.map(&Map::new(ENGINE, MEDIA).data());
    rig.send(MEDIA, &[rtp(1, 0), b"MSRP a786hjs2 SEND".into(), rtp(1, 3), rtp(1, 4)]);
    assert_eq!(rig.status(ENGINE).unwrap().packets.lost, 2);
    rig.map(&Map::new(ENGINE, OTHER_MEDIA).data().on(OTHER_BEARER));
    // A server may give each bearer its own payload type.
    let mut copy = rtp(1, 3);
    copy[1] += 1;
    rig.send(OTHER_MEDIA, &[b"MSRP a786hjs2 SEND".into(), rtp(1, 2), copy]);
    let flows = Vec::from_iter(rig.take_deliveries().into_iter().map(|delivery| delivery.flow));
    let packets = rig.status(ENGINE).unwrap().packets;
    assert_eq!((flows, rig.dropped(Duplicate)), (vec![Flow::Data; 5], 2));
    assert_eq!((packets.data, packets.rtp, packets.lost), (5, 0, 1));
}

#[test]
fn a_5g_map_may_leave_out_the_control_ssrc() {
    for media in [MEDIA, "[ff15::1]:46000"] {
        for map in
            [Map::new(ENGINE, media), Map::new(ENGINE, media).with_floor(46002).video(46004, 46006)]
        {
            let mut rig = Rig::new(&[ENGINE]);
            rig.map(&Map { system: System::FiveG, ..map });
            rig.send(media, &[rtp(1, 0), idle(SERVER)]);
            let leg = rig.status(ENGINE).unwrap().legs.remove(0);
            assert_eq!(
                (leg.media, leg.control_ssrc, rig.take(ENGINE).len()),
                (address(media), None, 2)
            );
        }
    }
}

#[test]
fn a_typed_session_id_is_a_tmgi_whatever_its_other_bits_and_its_service_id() {
    let id = |text: String| text.parse::<BearerId>().unwrap();
    for (kind, tmgi) in ["01", "c1", "09"].into_iter().zip(["a1b2e300f110", "a1b2ef00f110", BEARER])
    {
        let typed = id(format!("{kind}06{tmgi}"));
        assert!(typed.source_specific().is_none() && typed.names_same_bearer(&id(tmgi.into())));
    }
    let pair = Some(([192, 6, 2, 1].into(), [232, 1, 1, 1].into()));
    for kind in ["", "02", "f2"] {
        assert_eq!(id(format!("{kind}c0060201e8010101")).source_specific(), pair);
    }
}

#[test]
fn every_source_of_a_filter_is_joined_and_heard_and_no_other() {
    let (mut rig, subchannel, media) = (Rig::new(&[ENGINE]), "232.1.0.1:46100", "232.1.1.1:46000");
    let sdp = "m=application 46100 udp MCPTT\r\nc=IN IP4 232.1.0.1/1\r\n\
               a=source-filter: incl IN IP4 232.1.0.1 192.0.2.1 192.0.2.2\r\n\
               a=source-filter: incl IN IP4 * 192.0.2.3\r\n";
    rig.announce((Service::Mcptt, System::Lte), OTHER_BEARER, sdp, 1);
    let from = |rig: &mut Rig, host: u8, to: &str, datagram: &[u8]| {
        let mut arrival = rig.arrival(to);
        arrival.source = [192, 0, 2, host].into();
        rig.receive(arrival, datagram);
        rig.catch_up();
    };
    let sources = |rig: &Rig, stream: &str| {
        let joins = rig.control.joins.keys().filter(|join| join.stream == address(stream).into());
        Vec::from_iter(joins.map(|join| join.source.unwrap().to_string())).join(" ")
    };
    let map = Map::new(ENGINE, media).on(OTHER_BEARER);
    from(&mut rig, 4, subchannel, &map.bytes());
    assert!(rig.legs(ENGINE).is_empty());
    from(&mut rig, 2, subchannel, &map.bytes());
    assert_eq!(
        [subchannel, media].map(|it| sources(&rig, it)),
        ["192.0.2.1 192.0.2.2 192.0.2.3"; 2]
    );
    (1..=4).for_each(|host| from(&mut rig, host, media, &rtp(1, host.into())));
    assert_eq!((rig.take(ENGINE), rig.dropped(Unassociated)), (speech(1, 1..4), 2));
    from(&mut rig, 3, media, &map.unmap());
    rig.pass(1100);
    assert_eq!((rig.legs(ENGINE), sources(&rig, media)), (vec![], String::new()));
}

#[test]
fn a_group_is_found_under_every_equal_spelling_whichever_comes_first() {
    let spellings = [ENGINE, "SIP:engine-7@EXAMPLE.org", "sip:%65ngine-7@example.org;shift=2"];
    let pairs = spellings.into_iter().flat_map(|ours| spellings.map(|theirs| (ours, theirs)));
    for ((ours, theirs), map_is_first) in pairs.flat_map(|pair| [(pair, false), (pair, true)]) {
        let (mut rig, map) =
            (Rig::new(&[ours][..usize::from(!map_is_first)]), Map::new(theirs, MEDIA));
        rig.map(&map);
        rig.subscribe(ours, []).unwrap();
        let notices = rig.forwarder.events_sent();
        rig.map(&map);
        assert_eq!(rig.forwarder.events_sent(), notices, "a repeat stays with the worker");

        rig.control.input().start(&standing(ours, None, "127.0.0.1:7000")).unwrap();
        assert_eq!([ours, theirs].map(|it| rig.legs(it).len()), [2, 2]);
        rig.rush(MEDIA, &[rtp(1, 0), map.unmap(), rtp(1, 1)]);
        rig.catch_up();
        assert_eq!(rig.take(if map_is_first { theirs } else { ours }), [rtp(1, 0)]);
        rig.control.input().end(&ENGINE.parse().unwrap(), None, None).unwrap();
        assert_eq!(rig.control.view().conversations(None).count(), 0);
    }
}

#[test]
fn groups_that_differ_or_that_each_have_a_subscription_stay_apart() {
    let names =
        ["sip:g@x;crew=1", "sip:g@x;crew=2", "sip:h@x", "sip:h@X", "sip:H@x", "sip:h@x:5060"];
    let mut rig = Rig::new(&names[..4]);
    for (number, name) in names.into_iter().enumerate() {
        rig.map(&Map::new(name, numbered(number).1));
    }
    for (number, name) in names.into_iter().enumerate() {
        rig.send(numbered(number).1, &[rtp(1, 0)]);
        assert_eq!(rig.take(name).len(), usize::from(number < 4), "{name}");
    }
}
