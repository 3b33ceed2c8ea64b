//! What each sample must give.

use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::*;
use mbsrelay::__internal::wire::{Service, System};

use crate::support::*;

fn device() -> Device {
    let mut device = Device::default();
    device.radio(r#"{"service_areas": [257, "0201"]}"#).events();
    device
}

fn numbers(areas: &[u16]) -> Vec<Area> {
    areas.iter().copied().map(Area::Number).collect()
}

fn gpms(address: &str, source: Option<&str>) -> Option<Gpms> {
    let source = source.map(|source| source.parse().unwrap());
    Some(Gpms { address: address.parse().unwrap(), sources: Vec::from_iter(source), key_id: None })
}

fn text(report: &StatusReport) -> String {
    String::from_utf8(report.body().bytes).unwrap()
}

/// A document without the white space between its elements.
fn squeezed(xml: &str) -> String {
    xml.lines().skip(1).map(str::trim).collect()
}

#[test]
fn samples_01_to_03_store_update_and_cancel() {
    let mut device = device();
    says!(device.receive(fixture("01")), "listening {A1}");
    let (first, media_only) = (device.stored(A1), device.stored(A2));
    assert_eq!(first.areas(), numbers(&[257, 258]));
    let lte = LteBearer { alternatives: vec![], qci: Some(65), report_suspension: Some(true) };
    assert_eq!(first.bearer.technology, Technology::Lte(lte));
    assert_eq!(
        (first.bearer.frequency, first.gpms.clone()),
        (Some(9260), gpms("239.192.10.1:40100", None))
    );
    assert_eq!((media_only.areas(), media_only.gpms.clone()), (&*numbers(&[257]), None));
    let format = &first.media_descriptions.line(1).unwrap().formats[0];
    assert_eq!((format.payload_type, format.clock_rate), (97, Some(16_000)));
    assert_eq!(format.fmtp.as_deref(), Some("mode-change-capability=2;max-red=0"));
    assert_eq!(device.events().len(), 2);

    says!(device.receive(fixture("02")), "listening {A1}");
    let updated = device.stored(A1);
    assert_eq!((updated.areas(), updated.gpms.clone()), (&*numbers(&[257, 259]), first.gpms));
    assert!(!updated.bearer.reports_warnings());
    assert_eq!(device.stored(A2), media_only);
    let announcement = updated.clone().into();
    assert_eq!(device.events(), [ClientEvent::Announced { announcement, is_update: true }]);

    says!(device.receive(fixture("03")), "not-listening {A1}");
    assert_eq!(
        device.events(),
        [updated, media_only].map(|old| ClientEvent::Cancelled(old.into()))
    );
    assert!(device.ids().is_empty());
}

#[test]
fn sample_04_joins_before_listening() {
    let mut device = device();
    let reports = device.receive(fixture("04")).reports();
    let said: Vec<_> = reports.iter().map(describe).collect();
    assert_eq!(said, [format!("ue-session-join {B1}"), format!("listening {B1}")]);
    assert!(text(&reports[0]).contains(&squeezed(&fixture("report-mbs-join"))));
    let stored = device.stored(B1);
    assert_eq!(stored.gpms, gpms("232.10.20.1:40200", Some("192.0.2.20")));
    assert_eq!(stored.areas(), numbers(&[0x0201]));
    assert!(stored.media_descriptions.line(1).unwrap().rtcp_mux);
    let session = MbsSession {
        mode: Mode::Multicast,
        group: "sip:fire-north@mcptt.example.org".parse().ok(),
        report_join: Some(true),
        report_deletion: Some(true),
        selection_areas: vec![],
        plmns: vec!["001001".into()],
        dnn: Some("mcx.example.org".into()),
        snssai: Some("01000001".into()),
    };
    assert_eq!(stored.bearer.technology, Technology::FiveG(session));

    let call = Some(uri("sip:call-8842@mcptt.example.org;gr=c41d"));
    device.client.mapped(device.now, CallMapping { call, ..mapping("g", B1) });
    assert!(text(&device.reports()[1]).contains(&squeezed(&fixture("report-mbs-listening-call"))));
    let deleting = device.suspending(B1, true).reports();
    assert!(text(&deleting[0]).contains(&squeezed(&fixture("report-mbs-deleting"))));
}

#[test]
fn sample_05_reports_each_half_in_its_own_body() {
    let mut device = device();
    let reports = device.receive(fixture("05")).reports();
    let said: Vec<_> = reports.iter().map(|r| (describe(r), r.dialect.system)).collect();
    let expected =
        [("listening 00a00300f110", System::Lte), ("listening 00b00200f110", System::FiveG)];
    assert_eq!(said, expected.map(|(said, system)| (said.to_owned(), system)));
    assert!(text(&reports[0]).contains("<mcptt-mbms-usage-info "));
    let (mbs, lte) = (device.stored("00b00200f110"), device.stored("00C004993921"));
    assert_eq!(
        (mbs.areas(), mbs.gpms.clone()),
        (&*numbers(&[0x201, 0x202]), gpms("239.192.30.1:40300", None))
    );
    assert!(!mbs.bearer.reports_warnings());
    let Technology::FiveG(session) = mbs.bearer.technology else { panic!("not 5G") };
    assert_eq!(session.selection_areas, [Area::Opaque([0, 0, 0x2a].into())]);
    assert_eq!(lte.bearer.aliases(), [id("00C00399F907"), id("00C004993921")]);
    assert_eq!(lte.gpms, gpms("239.192.30.2:40302", None));
    assert_eq!((mbs.linked, lte.linked), (Some(lte.bearer.id), Some(mbs.bearer.id)));
}

#[test]
fn sample_06_keeps_the_key_id_and_hands_over_the_key() {
    let message = announcements(fixture("06"));
    assert_eq!(message.keys.len(), 1);
    assert_eq!(message.keys[0].message[..8], [1, 0x1a, 5, 1, 0x5a, 0x17, 0xc3, 0xe1]);
    let mut device = device();
    says!(device.apply(&message), "listening 00a00400f110");
    let stored = device.stored("00a00400f110");
    let clear = gpms("[ff35::8000:a004]:40400", Some("2001:db8:10::20")).unwrap();
    assert_eq!(stored.gpms, Some(Gpms { key_id: Some(0x5a17_c3e1), ..clear }));
    assert_eq!(stored.bearer.rohc, Some(Rohc { max_cid: 31 }));
    assert_eq!(stored.media_descriptions.line(1).unwrap().gpms, None);
}

#[test]
fn sample_06_is_not_reported_while_rohc_cannot_be_undone() {
    let mut device = device();
    device.receive(fixture("06")).client.set_receivable(
        Default::default(),
        &id("00a00400f110"),
        false,
    );
    says!(device);
}

#[test]
fn sample_07_uses_mcvideo_names() {
    let mut device = device();
    let reports = device.receive(fixture("07")).reports();
    let request = reports[0].request(&uri("sip:unit4711@ims.example.org")).unwrap();
    assert_eq!(request.to, uri("sip:mbms@mcvideo.example.org"));
    assert!(request.headers[1].1.ends_with("icsi.mcvideo"));
    assert!(text(&reports[0]).contains("urn:3gpp:ns:mcvideoMbmsUsage:1.0"));
    assert!(text(&reports[0]).contains("<mcvideoURI>sip:engine12@mcvideo.example.org<"));
    let stored = device.stored("00d00100f110");
    assert_eq!(stored.gpms, gpms("239.192.50.1:40500", None));
    let media: Vec<_> = stored.media_descriptions.0.iter().map(|line| &*line.media).collect();
    assert_eq!(media, ["video", "audio", "application", "application"]);
    assert_eq!(
        stored.media_descriptions.playable(None, "video").unwrap().formats[0].clock_rate,
        Some(90_000)
    );
    assert_eq!(stored.media_descriptions.playable(Some(2), "video").unwrap().media, "audio");
}

#[test]
fn sample_08_is_answered_in_its_own_mixed_spelling() {
    let mut device = device();
    let report = text(&device.receive(fixture("08")).reports()[0]);
    assert!(report.contains("application/vnd.3gpp.mcdata-mbs-usage-info+xml"));
    assert!(report.contains(r#"<mvdata-mbs-usage-info xmlns="urn:3gpp:ns:mvdataMbsUsage:1.0">"#));
    assert!(report.contains("<mcdataURI>"));
    assert_eq!(device.stored("00e00100f110").gpms, gpms("239.192.60.1:40600", None));
}

#[test]
fn sample_09_reports_to_the_asserted_identity() {
    let mut device = device();
    let reports = device.receive(fixture("09")).reports();
    assert_eq!(describe(&reports[0]), "listening 00a005");
    assert_eq!(reports[0].psi, Some(uri("sip:mbms-north@mcptt.example.org")));
    assert_eq!(reports[0].user, Some(uri("sip:engine12@mcptt.example.org")));
    let stored = device.stored("00a005");
    assert_eq!(
        (stored.areas(), stored.gpms.clone()),
        (&*numbers(&[257, 2571]), gpms("239.192.70.1:40700", None))
    );
    assert!(!stored.bearer.reports_warnings());
    assert_eq!(device.ids().len(), 1);
}

#[test]
fn sample_10_is_the_report_on_sample_01() {
    let mut device = device();
    let report = &device.quality(A1, 4).receive(fixture("01")).reports()[0];
    let request = report.request(&uri("sip:unit4711@ims.example.org")).unwrap();
    let local = "198.51.100.23:5060".parse().unwrap();
    let ours = request.to_bytes(Hop { transport: Transport::Tcp, local, token: "t", sequence: 1 });
    let sample = fixture("10");
    assert!(matches!(Incoming::from_sip(&ours), Ok(Incoming::Reports(_))));
    assert_eq!(Incoming::from_sip(&ours), Incoming::from_sip(sample.as_bytes()));
    let (ours, sample) = (Head::parse(&ours).unwrap(), Head::parse(sample.as_bytes()).unwrap());
    for name in ["to", "accept-contact", "p-preferred-service", "p-preferred-identity"] {
        assert_eq!(ours.headers.get(name), sample.headers.get(name), "{name}");
    }
}

#[test]
fn bare_suspension_report_reads_and_writes() {
    let sample = fixture("report-mbms-suspending");
    let dialect = Dialect::new(Service::Mcptt, System::Lte);
    let status = Status::Warning { raised: true, bearer: id(A1), others: vec![id(A2)] };
    let written = String::from_utf8(Body::report(dialect, None, &status).bytes).unwrap();
    assert!(written.contains(&squeezed(&sample)));
    let reports = Reports { parties: Parties::default(), statuses: vec![(dialect, status)] };
    assert_eq!(Incoming::from_body(MBMS, sample.as_bytes(), None), Ok(Incoming::Reports(reports)));
}

#[test]
fn bare_musik_body_is_a_key_download() {
    let incoming = Incoming::from_body(MBMS, fixture("musik").as_bytes(), None);
    let Ok(Incoming::KeyDownload(download)) = incoming else { panic!("{incoming:?}") };
    let groups = vec!["sip:fire-north@mcptt.example.org".parse().unwrap()];
    assert_eq!(download.scopes, [KeyScope { explicit: true, groups }]);
}

fn with_sdp(content_type: &str, sample: &str) -> Device {
    let part = |content_type: &str, sample| multipart::Part {
        content_type: content_type.into(),
        content: fixture(sample).into_bytes().into(),
    };
    let (content_type, body) =
        multipart::join(&[part("application/sdp", "separate"), part(content_type, sample)]);
    let incoming = Incoming::from_body(&content_type, &body, None);
    let Ok(Incoming::Announcements(message)) = incoming else { panic!("{incoming:?}") };
    let mut device = device();
    device.apply(&message);
    device
}

#[test]
fn bare_mcdata_body_falls_back_on_counting_application_lines() {
    let device = with_sdp("application/vnd.3gpp.mcdata-mbms-usage-info+xml", "mcdata");
    let stored = device.stored("00e00200f110");
    assert_eq!((stored.dialect.service, stored.bearer.gpms_line), (Service::Mcdata, Some(2)));
    assert_eq!(stored.gpms, gpms("239.192.10.1:40100", None));
}

#[test]
fn early_layout_is_not_a_cancellation() {
    let stored = with_sdp(MBMS, "mcptt-mbms-early").stored("00a00600f110");
    assert_eq!(
        (stored.areas(), stored.gpms.clone()),
        (&*numbers(&[257, 258]), gpms("239.192.10.1:40100", None))
    );
}
