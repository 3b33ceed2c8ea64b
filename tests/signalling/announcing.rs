//! Announcements that are repeated, deleted, or written as other implementations write them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::multipart::Part;
use mbsrelay::__internal::wire::signalling::*;
use mbsrelay::{Service, System};

use crate::support::*;

const NUMBER: &str = "<GPMS>3</GPMS>";

#[test]
fn every_announcement_that_is_received_well_is_answered_new_or_not() {
    let mut device = Device::after(&["01", "04"]);
    device.start("g", A1).reports();
    says!(device.receive(fixture("01")), "listening {A1}");
    assert_eq!(device.events(), []);
    says!(device.receive(edited("01", &[(">0102<", ">0103<")])), "listening {A1}");
    says!(device.receive(fixture("04")), "ue-session-join {B1}", "listening {B1}");
    device.quality(A1, 0).reports();
    says!(device.receive(fixture("01")));
}

#[test]
fn a_repeat_is_answered_after_a_report_in_flight_and_again_if_that_is_refused() {
    let mut device = Device::default();
    let (ticket, _) = device.receive(fixture("01")).client.poll_report().unwrap();
    device.receive(fixture("01")).client.report_finished(
        Default::default(),
        ticket,
        Outcome::Accepted,
    );
    assert!(device.answer(Outcome::Refused).is_some());
    assert_eq!(device.client.reported(&device.stored(A1)), None);
    says!(device.wait(1000), "listening {A1}");
}

#[test]
fn the_acknowledgement_flag_of_a_deletion_outranks_that_of_the_announcement() {
    let session = |areas, flag| {
        let mut element = multicast(B1, areas, Some(3));
        let technology = &mut element.mbs.as_mut().unwrap().technology;
        *technology = Technology::FiveG(MbsSession { report_deletion: flag, ..Default::default() });
        message([element])
    };
    for (announced, deleted, is_acknowledged) in [
        (None, None, true),
        (Some(true), Some(false), false),
        (Some(false), Some(true), true),
        (Some(false), None, false),
    ] {
        let mut device = Device::default();
        device.apply(&session(Some(&[1]), announced)).reports();
        let said = device.apply(&session(None, deleted)).said();
        assert_eq!(said.contains(&format!("deleting {B1}")), is_acknowledged, "{said:?}");
        assert_eq!(said.last(), Some(&format!("not-listening {B1}")));
    }
}

#[test]
fn video_and_data_acknowledge_the_deletion_of_a_session_that_is_not_listened_to() {
    for service in [Service::Mcptt, Service::Mcvideo, Service::Mcdata] {
        let session = |areas| {
            let mut element = multicast(B1, areas, Some(3));
            let asked = MbsSession { report_deletion: Some(true), ..Default::default() };
            element.mbs.as_mut().unwrap().technology = Technology::FiveG(asked);
            let mut message = message([element]);
            message.elements[0].0 = Dialect::new(service, System::FiveG);
            message
        };
        let mut device = Device::default();
        device.radio(r#"{"service_areas": [7]}"#);
        device.apply(&session(Some(&[1]))).reports();
        let expected = (service != Service::Mcptt).then(|| format!("deleting {B1}"));
        assert_eq!(device.apply(&session(None)).said(), Vec::from_iter(expected));
    }
}

#[test]
fn area_0_is_the_whole_network_as_an_id_or_as_the_lists_text() {
    let list = "<mbms-service-area-id>0101</mbms-service-area-id>\r\n      \
                <mbms-service-area-id>0102</mbms-service-area-id>";
    for area in ["0", "<mbms-service-area-id>0</mbms-service-area-id>"] {
        for number in [NUMBER, ""] {
            let mut device = Device::default();
            device.radio(r#"{"service_areas": [7]}"#);
            says!(
                device.receive(edited("01", &[(list, area), (NUMBER, number)])),
                "listening {A1}"
            );
        }
    }
}

#[test]
fn a_wrong_or_absent_number_means_the_only_subchannel_but_never_one_of_two() {
    let expected = Device::after(&["01"]).stored(A1).gpms;
    let second = ("a=ptime:20", "m=application 40102 udp MCPTT\r\nc=IN IP4 239.192.10.2/1");
    for number in ["<GPMS>0</GPMS>", "<GPMS>9</GPMS>", "<GPMS>x</GPMS>", ""] {
        let gpms = |edits| Device::default().receive(edited("01", edits)).stored(A1).gpms;
        let edits = [(NUMBER, number), second];
        assert_eq!([gpms(&edits[..1]), gpms(&edits)], [expected.clone(), None], "{number}");
    }
}

#[test]
fn a_bearer_without_a_number_stays_media_only_beside_one_that_has_the_subchannel() {
    let mut device = Device::after(&["01"]);
    assert_eq!(device.stored(A2).gpms, None);
    let mut alone = announcements(fixture("01"));
    alone.elements.remove(0);
    says!(device.apply(&alone));
    assert_eq!(device.stored(A2).gpms, None);
}

#[test]
fn a_bearer_announcement_for_a_media_only_bearer_is_acknowledged_by_a_call_or_a_subchannel() {
    let mut device = Device::after(&["01"]);
    device.client.bearer_announcement_heard(&id(A2));
    says!(device, "listening {A1}");
    device.start("g", A2).reports();
    device.client.bearer_announcement_heard(&id(A2));
    says!(device, "listening {A2} sip:g");
}

#[test]
fn a_mikey_part_may_be_base64_without_saying_so() {
    let mikey = [&[1, 26, 5, 1, 0x6b, 0, 0xc0, 0xde][..], &[0xfe; 90]].concat();
    let mut text = STANDARD.encode(&mikey);
    text.insert_str(76, "\r\n");
    for content in [&mikey, text.as_bytes()] {
        let (content_type, body) = multipart::join(&[
            Part { content_type: MBMS.into(), content: fixture("musik").into_bytes().into() },
            Part { content_type: "application/mikey".into(), content: content.into() },
        ]);
        let incoming = Incoming::from_body(&content_type, &body, None);
        let Ok(Incoming::KeyDownload(download)) = incoming else { panic!("{incoming:?}") };
        assert_eq!((download.keys[0].key_id, &*download.keys[0].message), (0x6b00_c0de, &*mikey));
    }
}

#[test]
fn forgetting_takes_back_what_was_reported_and_acknowledges_no_deletion() {
    let mut device = Device::after(&["01", "04"]);
    device.client.commit(device.now, device.client.prepare_forgetting()).unwrap();
    says!(device, "not-listening {A1}", "not-listening {B1}", "ue-session-leave {B1}");
    assert!(device.ids().is_empty());
}
