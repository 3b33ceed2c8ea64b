//! The SDP of an announcement: its grammar, source filters and FEC.

use std::net::IpAddr;

use mbsrelay::__internal::signalling::Announcement;
use mbsrelay::__internal::wire::Service;
use mbsrelay::__internal::wire::fec::FecParameters;
use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

const GROUP: &str = "c=IN IP4 239.192.10.1/1";
const TIME: &str = "t=0 0";
const FEC: &str = "t=0 0\r\na=FEC-declaration:0 encoding-id=1\r\na=FEC-OTI-extension:0 ACAEAA==\r\n\
                   a=mbms-repair: 0 min-buffer-time=2600";
const PROTECTED: (&str, &str) = ("a=ptime:20", "a=FEC:0");

fn stored(edits: &[(&str, &str)]) -> Announcement {
    Device::default().receive(edited("01", edits)).stored(A1)
}

#[test]
fn every_valid_form_of_rfc_8866_means_the_same() {
    for edit in [
        ("o=- 7301 1", "o=jdoe 77777777777777777777777 77777777777777777777777"),
        ("IN IP4 192.0.2.10", "IN IP6 server.example.org"),
        ("s=-", "s= \r\ni=Feuerwehr Süd\r\nu=http://example.org/?a=b\r\ne=a@example.org (A)"),
        (
            TIME,
            "b=X-YZ:128\r\nt=3724394400 0\r\nr=7d 1h 0 25h\r\nz=3730928400 -1h\r\nt=0 0\r\nk=prompt",
        ),
        ("m=application 40100", "m=application 40100/2"),
        (GROUP, "c=IN IP4 239.192.10.1/127/3\r\nc=IN IP4 239.192.11.1/1"),
        ("a=ptime:20", "a=recvonly\r\na=x-unknown:a:b c=d\r\na=ptime:20.5"),
    ] {
        assert_eq!(stored(&[edit]), stored(&[]), "{edit:?}");
    }
}

#[test]
fn a_subchannel_has_every_source_of_its_own_filters_or_else_of_the_sessions() {
    let sources = |edits: &[(&str, &str)]| {
        Vec::from_iter(stored(edits).gpms.unwrap().sources.iter().map(IpAddr::to_string))
    };
    let of_session = (TIME, "t=0 0\r\na=source-filter: incl IN IP4 * 192.0.2.7");
    let own = format!(
        "{GROUP}\r\na=source-filter: incl IN IP4 239.192.10.1 192.0.2.1 192.0.2.2\r\n\
         a=source-filter: incl IN * * 192.0.2.2 192.0.2.3 2001:db8::1\r\n\
         a=source-filter: incl IN IP4 239.192.10.2 192.0.2.4\r\n\
         a=source-filter: excl IN IP4 * 192.0.2.5"
    );
    assert_eq!(sources(&[of_session]), ["192.0.2.7"]);
    assert_eq!(sources(&[of_session, (GROUP, &own)]), ["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
    let many: String = (1..=17).map(|host| format!(" 192.0.2.{host}")).collect();
    assert!(sources(&[(TIME, &format!("a=source-filter: incl IN IP4 *{many}"))]).is_empty());
}

#[test]
fn only_a_line_that_cites_a_raptor_declaration_is_protected() {
    let fec = |declaration: &str| {
        let lines = stored(&[(TIME, declaration), PROTECTED]).media_descriptions;
        [lines.0[0].fec, lines.0[1].fec]
    };
    let raptor = FecParameters { symbol_size: 32, max_block: 1024, buffer_ms: Some(2600) };
    assert_eq!(fec(FEC), [Some(raptor), None]);
    assert_eq!(fec(&FEC.replace("encoding-id=1", "encoding-id=6")), [None, None]);
}

#[test]
fn sources_and_fec_survive_saving_and_writing() {
    let filter = format!("{GROUP}\r\na=source-filter: incl IN IP4 * 192.0.2.1 192.0.2.2");
    let announcement = stored(&[(TIME, FEC), PROTECTED, (GROUP, &filter)]);
    let saved = serde_json::to_string(&announcement).unwrap();
    assert_eq!(serde_json::from_str::<Announcement>(&saved).unwrap(), announcement);
    let lines = &*announcement.media_descriptions;
    let written = announcement_sdp([192, 0, 2, 10].into(), Service::Mcptt, lines, &[]);
    assert_eq!(&Sdp::parse(written.as_bytes()).unwrap().media_descriptions, lines);

    let plain = serde_json::to_string(&stored(&[])).unwrap();
    assert!(!plain.contains("fec") && !plain.contains("further_sources"), "{plain}");
}
