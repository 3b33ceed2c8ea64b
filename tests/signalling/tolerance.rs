//! Variations and published faults that must give the clean result.

use mbsrelay::__internal::wire::signalling::multipart::Part;
use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

#[track_caller]
fn same(sample: &str, edits: &[(&str, &str)]) {
    let clean = Incoming::from_sip(fixture(sample).as_bytes()).unwrap();
    assert_eq!(Incoming::from_sip(&edited(sample, edits)), Ok(clean), "{edits:?}");
}

fn statuses(content_type: &str, root: &str, content: &str) -> Vec<Status> {
    match Incoming::from_body(content_type, format!("<{root}>{content}</{root}>").as_bytes(), None)
    {
        Ok(Incoming::Reports(reports)) => reports.statuses.into_iter().map(|(_, s)| s).collect(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn every_encoding_gives_the_same_text() {
    let xml = |encoding: &str| {
        fixture("musik").replace("fire-north", "brücke").replace("UTF-8", encoding)
    };
    let clean = Incoming::from_body(MBMS, xml("UTF-8").as_bytes(), None).unwrap();
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("{mark}{}", xml("UTF-16")).encode_utf16().flat_map(unit).collect()
    };
    let latin1 = |encoding| xml(encoding).chars().map(|c| c as u8).collect();
    for (parameter, bytes) in [
        ("", format!("\u{feff}{}", xml("UTF-8")).into_bytes()),
        ("", format!("\r\n {}", xml("UTF-16")).into_bytes()),
        ("", utf16("\u{feff}", u16::to_le_bytes)),
        ("", utf16("\u{feff}", u16::to_be_bytes)),
        ("", utf16("", u16::to_le_bytes)),
        (";charset=utf-8", [utf16("", u16::to_be_bytes), b"\r\n".into()].concat()),
        ("", latin1("ISO-8859-1")),
        ("; charset=\"iso-8859-1\"", latin1("UTF-8")),
    ] {
        let part = Part { content_type: format!("{MBMS}{parameter}"), content: bytes.into() };
        let (content_type, body) = multipart::join(&[part]);
        assert_eq!(Incoming::from_body(&content_type, &body, None).as_ref(), Ok(&clean));
    }
}

#[test]
fn bare_lf_and_a_datagram_without_content_length_are_read() {
    let clean = Incoming::from_sip(fixture("01").as_bytes()).unwrap();
    let without = fixture("01").replace("Content-Length: 1539\r\n", "");
    for message in [without.replace("\r\n", "\n"), without, format!("\r\n{}junk", fixture("01"))] {
        assert_eq!(Incoming::from_sip(message.as_bytes()).as_ref(), Ok(&clean));
    }
}

#[test]
fn variations_in_headers_and_xml_change_nothing() {
    same("01", &[("P-Asserted-Identity: <sip:mbms@mcptt.example.org>\r\n", "")]);
    same("01", &[("Identity: <", "Identity: <tel:+1555>,\r\n\t\"a <b>; c\" <")]);
    same("01", &[("P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n", "")]);
    same("01", &[(" xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\"", "")]);
    same("01", &[("vnd.3gpp.mcptt-mbms", "vnd.3gpp.mbms")]);
    same("01", &[("TMGI>", "TGMI>"), (">true<", "> 1 <")]);
    same("01", &[("00A00100F110", "00a0<!-- <x> -->01<![CDATA[00f110]]>")]);
    same("01", &[("<QCI>", "<new a='>'><TMGI>00</TMGI></new><QCI>")]);
    same("01", &[("    <GPMS>3</GPMS>\r\n", ""), ("<TMGI>00A001", "<GPMS>3</GPMS><TMGI>00A001")]);
    same("01", &[("a=ptime:20\r\n", "a=ptime:20 \r\n\r\n"), ("239.192.10.1/1", "239.192.10.1")]);
    same("01", &[("c=IN IP4 0.0.0.0", "c=IN IP6 ::")]);
    same("04", &[("a=rtcp-mux", "a=rtp-mux"), ("incl IN IP4 232.10.20.1", "incl IN * *")]);
    same("05", &[("session-info>", "session-infoType>"), ("bearer-info>", "bearer-infoType>")]);
    same("05", &[("<multicast-mbs-session-related-info/>", "")]);
    same("04", &[(" TriggerId=\"home\"", ""), ("mcptt-mbs-usage", "mcptt-mms-usage")]);
    same("06", &[("mcptt-mbms-rohc", "mcvid-mbms-rohc")]);
    same("10", &[("TMGI>", "TGMI>")]);
}

#[test]
fn mvdata_is_accepted_and_echoed_in_any_mix() {
    let names = [
        ("3gpp.mcdata-mbs", "3gpp.mvdata-mbs"),
        ("mvdata-mbs-usage-info xmlns", "mcdata-mbs-usage-info xmlns"),
        ("mvdataMbsUsage", "mcdataMbsUsage"),
        ("icsi.mcdata", "icsi.mvdata"),
        ("3gpp.mcdata-info", "3gpp.mvdata-info"),
    ];
    for mix in 0..32 {
        let is_edited = |index: usize| mix >> index & 1 == 1;
        let mut edits: Vec<_> = (0..5).filter(|&n| is_edited(n)).map(|n| names[n]).collect();
        edits.extend(is_edited(1).then_some(("</mvdata-mbs", "</mcdata-mbs")));
        let body = Device::default().receive(edited("08", &edits)).reports()[0].body();
        let text =
            format!("{:?}{}", body.report_headers(None), String::from_utf8_lossy(&body.bytes));
        for (index, (original, other)) in names.into_iter().enumerate() {
            assert!(text.contains(if is_edited(index) { other } else { original }), "{mix} {text}");
        }
    }
}

#[test]
fn unreadable_hints_and_an_encrypted_user_do_not_refuse_a_message() {
    let user = "<mcpttURI>sip:engine12@mcptt.example.org</mcpttURI>";
    let edits =
        [("9260", "0x242c"), (user, "<e:EncryptedData xmlns:e='urn:x'>AA</e:EncryptedData>")];
    let message = announcements(edited("01", &edits));
    assert_eq!(
        (message.elements[0].1.lte.as_ref().unwrap().frequency, message.parties.user),
        (None, None)
    );
}

#[test]
fn zero_cancels_in_the_early_layout_and_odd_areas_do_not() {
    let areas = |value| {
        let xml = fixture("mcptt-mbms-early").replace("0101010102", value);
        let incoming = Incoming::from_body(MBMS, xml.as_bytes(), None);
        let Ok(Incoming::Announcements(mut message)) = incoming else { panic!("{incoming:?}") };
        message.elements.remove(0).1.lte.unwrap().areas
    };
    assert_eq!(areas("0"), None);
    assert_eq!(areas(""), Some(vec![]));
    assert_eq!(areas("000101"), Some(vec![Area::Number(257)]));
    assert_eq!(areas("050101"), Some(vec![Area::Opaque([5, 1, 1].into())]));
}

#[test]
fn one_message_may_announce_on_both_systems() {
    let parts = ["01", "04"].map(|sample| {
        let message = fixture(sample);
        let head = Head::parse(message.as_bytes()).unwrap();
        let content = head.body(message.as_bytes()).unwrap().to_vec().into();
        Part { content_type: head.headers.get("content-type").unwrap().into(), content }
    });
    let (content_type, body) = multipart::join(&parts);
    let incoming = Incoming::from_body(&content_type, &body, None);
    let Ok(Incoming::Announcements(message)) = incoming else { panic!("{incoming:?}") };
    assert_eq!(Device::default().apply(&message).ids(), [A1, A2, B1]);
}

#[test]
fn several_statuses_calls_and_bearers_are_read_from_one_body() {
    let read = statuses(
        MBMS,
        "mcptt-mbms-usage-info",
        "<mbms-listening-status><mbms-listening-status>not listening</mbms-listening-status>\
           <session-id>sip:a</session-id><session-id>sip:b</session-id><TMGI>000001</TMGI>\
         </mbms-listening-status>\
         <mbms-suspension-status><mbms-suspension-status>suspending</mbms-suspension-status>\
           <number-of-reported-bearers>0A</number-of-reported-bearers>\
           <suspended-TMGI>000001</suspended-TMGI><suspended-TMGI>000002</suspended-TMGI>\
           <anyExt><mbms-reception-quality>1</mbms-reception-quality></anyExt>\
         </mbms-suspension-status>",
    );
    let lost = |call| {
        let (call, bearers) = (Some(uri(call)), vec![id("000001")]);
        Status::Listening(Listening { listening: false, call, bearers, quality: Some(1) })
    };
    let warning = |bearer| Status::Warning { raised: true, bearer: id(bearer), others: vec![] };
    assert_eq!(read, [lost("sip:a"), lost("sip:b"), warning("000001"), warning("000002")]);
}

#[test]
fn mbs_reports_are_read_as_the_procedures_print_them() {
    let read = statuses(
        MBS,
        "mcptt-mbs-usage-info",
        "<mbs-session-de-announcement-status>\
           <mbs-session-de-announcement-status>not-deleteing</mbs-session-de-announcement-status>\
           <de-announcement-mbs-session-id>000001</de-announcement-mbs-session-id>\
         </mbs-session-de-announcement-status>\
         <mbs-multicast-joining-status>ue-session-leave</mbs-multicast-joining-status>\
         <mbs-session-id>000001</mbs-session-id><mbs-session-id>000002</mbs-session-id>",
    );
    let warning = Status::Warning { raised: false, bearer: id("000001"), others: vec![] };
    let leave = |bearer| Status::Join { joined: false, bearer: id(bearer), call: None };
    assert_eq!(read, [warning, leave("000001"), leave("000002")]);
}

#[test]
fn a_stream_that_starts_in_mid_message_is_picked_up_at_the_next() {
    let mut framer = Framer::default();
    framer.push([&fixture("01")[700..], "\r\n\r\n", &fixture("02")].concat().as_bytes());
    assert!(matches!(framer.pop(), Some(Err(_))));
    assert_eq!(framer.pop(), Some(Ok(fixture("02").into())));
    assert_eq!(framer.pop(), None);
}

#[test]
fn a_key_download_beside_an_announcement_is_not_lost() {
    let download = "</version><anyExt><mbms-defaultMuSiK-download/></anyExt>";
    let message = announcements(edited("01", &[("</version>", download)]));
    assert_eq!(message.key_scopes, [KeyScope { explicit: false, groups: vec![] }]);
}
