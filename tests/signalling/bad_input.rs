//! What is refused, and with which status.

use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

fn refusal(sample: &str, from: &str, to: &str) -> Refusal {
    Incoming::from_sip(&edited(sample, &[(from, to)])).unwrap_err()
}

fn in_xml(content: &str) -> Result<Incoming, Refusal> {
    Incoming::from_sip(&edited("01", &[("<version>", &format!("{content}<version>"))]))
}

#[test]
fn each_fault_has_its_cause_and_status() {
    let dtd = "<!DOCTYPE x [<!ENTITY a \"b\">]>";
    for (refusal, status, cause) in [
        (refusal("01", "MESSAGE sip", "INFO sip"), 405, "method"),
        (refusal("01", " SIP/2.0\r\nVia", " HTTP/1.1\r\nVia"), 400, "not SIP"),
        (
            refusal("01", "Service: urn:urn-7:3gpp-service.ims.icsi.mcptt", "Service: x"),
            403,
            "Service",
        ),
        (refusal("01", "icsi.mcptt", "icsi.mcvideo"), 403, "Service"),
        (refusal("01", "Identity: <sip:mbms", "Identity: <sip:a\rX: b"), 400, "Identity"),
        (refusal("01", "Max-Forwards: 70", "e: gzip"), 415, "Encoding"),
        (refusal("01", "Max-Forwards: 70", "l: 5"), 400, "Content-Length"),
        (refusal("01", "Max-Forwards: 70", &"X: y\r\n".repeat(300)), 513, "headers"),
        (refusal("01", ";boundary=mc-343d83a0e1", ""), 400, "boundary"),
        (refusal("01", "--mc-343d83a0e1--", ""), 400, "closing boundary"),
        (
            refusal("01", "<mcptt-mbms-usage-info x", &format!("{dtd}<mcptt-mbms-usage-info x")),
            400,
            "DTD",
        ),
        (refusal("01", "<mcpttinfo ", &format!("{dtd}<mcpttinfo ")), 400, "DTD"),
        (refusal("01", "</version>", "</verse>"), 400, "XML"),
        (refusal("01", "mcpttMbmsUsage", "mcvideoMbmsUsage"), 400, "root"),
        (refusal("01", "00A00200F110", "00A00200F11"), 400, "TMGI"),
        (refusal("01", ">0102<", ">north<"), 400, "service area"),
        (refusal("01", "m=audio 9", "m=audio x"), 400, "SDP"),
        (refusal("01", "max-red=0", &"x".repeat(9000)), 413, "media formats"),
        (refusal("01", "a=ptime:20", &"x".repeat(MAX_MESSAGE)), 413, "256 KiB"),
        (refusal("04", ">multicast<", ">anycast<"), 400, "mbs-session-mode"),
        (refusal("06", ">31<", ">16384<"), 400, "max-cid"),
        (refusal("06", "mikey ARoF", "mikey !!!!"), 400, "MIKEY"),
        (refusal("10", ">listening<", ">dozing<"), 400, "listening status"),
        (refusal("10", "<general-purpose>true</general-purpose>", ""), 400, "general-purpose"),
        (Incoming::from_sip(&fixture("01").as_bytes()[..2000]).unwrap_err(), 400, "shorter"),
    ] {
        assert_eq!(refusal.sip_status(), status, "{refusal}");
        assert!(refusal.to_string().contains(cause), "{refusal} does not name {cause}");
    }
}

#[test]
fn xml_is_bounded_in_depth_nodes_and_attributes() {
    let nested = |levels| in_xml(&["<a>".repeat(levels), "</a>".repeat(levels)].concat());
    assert!(nested(31).is_ok());
    assert_eq!(nested(32), Err(Refusal::XmlLimit("levels", 32)));
    assert_eq!(nested(30_000), Err(Refusal::XmlLimit("levels", 32)));
    assert_eq!(in_xml(&"<a/>".repeat(60_000)), Err(Refusal::XmlLimit("nodes", 50_000)));
    let attributes: String = (0..10_000).map(|n| format!(" xmlns:a{n}='b'")).collect();
    assert_eq!(
        in_xml(&format!("<a{attributes}/>")),
        Err(Refusal::XmlLimit("attributes in scope", 32))
    );
}

#[test]
fn a_message_without_a_usage_part_is_not_ours() {
    let text = edited("01", &[("multipart/mixed", "text/plain")]);
    let location = edited("01", &[("3gpp.mcptt-mbms-usage-info", "3gpp.mcptt-location-info")]);
    for message in [text, location] {
        assert_eq!(Incoming::from_sip(&message), Ok(Incoming::NotOurs));
    }
}

#[test]
fn a_subchannel_is_never_a_unicast_address_or_a_name() {
    for address in ["192.0.2.1", "example.org"] {
        let mut device = Device::default();
        says!(device.receive(edited("01", &[("239.192.10.1/1", address)])));
        assert_eq!(device.stored(A1).gpms, None);
    }
}

#[test]
fn a_stream_is_bounded_whatever_it_holds() {
    let start = "MESSAGE sip:a SIP/2.0\r\nv: SIP/2.0/TCP h\r\n";
    let endless = "x".repeat(MAX_MESSAGE + 1);
    for (stream, expected, can_be_answered) in [
        (endless.clone(), Refusal::HeadersTooLarge, false),
        (format!("{start}X: {endless}"), Refusal::HeadersTooLarge, true),
        (format!("{start}l: 99999999999999999999999\r\n\r\n"), Refusal::TooLarge, true),
        (format!("{start}l: -1\r\n\r\n"), Refusal::Value("Content-Length"), true),
        (format!("{start}c: text/plain\r\n\r\n"), Refusal::NoContentLength, true),
    ] {
        let mut framer = Framer::default();
        let mut results = stream.as_bytes().chunks(7).filter_map(|chunk| {
            framer.push(chunk);
            framer.pop()
        });
        let Unframed { refusal, head } = results.next().unwrap().unwrap_err();
        assert_eq!((refusal, head.is_some()), (expected, can_be_answered));
        assert!(!framer.is_mid_message());
    }
}
