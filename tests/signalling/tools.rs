//! What other people's software makes of ours.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use mbsrelay::__internal::sip::{Credentials, Route};
use mbsrelay::__internal::wire::System;
use mbsrelay::__internal::wire::signalling::*;
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::endpoint::{listener, report, settings};
use crate::sipp::{Sipp, respond};
use crate::support::*;
use crate::writing::{bytes, dialects, requests};

pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The published schema with the service's name put in. They differ in nothing else.
fn schema(dialect: Dialect) -> String {
    let corpus = std::env::var("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS names the corpus");
    let (published, file) = match dialect.system {
        System::Lte => ("mcptt", "mcptt-mbms-usage-info.xsd"),
        System::FiveG => ("mvdata", "mvdata-mbs-usage-info.xsd"),
    };
    let service = format!("{:?}", dialect.service).to_lowercase();
    let schema = std::fs::read_to_string(Path::new(&corpus).join("specs").join(file)).unwrap();
    if dialect.misspelt.root { schema } else { schema.replace(published, &service) }
}

#[test]
#[ignore = "needs xmllint and MBSRELAY_CORPUS"]
fn every_body_validates_against_its_schema() {
    let folder = tempfile::tempdir().unwrap();
    let (xsd, xml) = (folder.path().join("usage.xsd"), folder.path().join("part.xml"));
    let mut validated = 0;
    for dialect in dialects() {
        std::fs::write(&xsd, schema(dialect)).unwrap();
        for (Outgoing { body, .. }, _) in requests(dialect) {
            let parts = multipart::split(&body.content_type, &body.bytes).unwrap();
            for part in parts.iter().filter(|part| part.content_type.ends_with("+xml")) {
                std::fs::write(&xml, &part.content).unwrap();
                let mut xmllint = Command::new("xmllint");
                if part.content_type.contains("usage-info") {
                    xmllint.arg("--schema").arg(&xsd);
                    validated += 1;
                }
                output(xmllint.args(["--nonet", "--noout"]).arg(&xml));
            }
        }
    }
    assert_eq!(validated, 3 * (9 + 13));
}

#[tokio::test]
#[ignore = "needs tshark"]
async fn tshark_finds_nothing_malformed() {
    let mut messages: Vec<_> = (dialects().flat_map(requests).enumerate())
        .map(|(index, (request, _))| bytes(&request, &format!("t{index}")))
        .collect();
    let (endpoint, _handled) = listener(settings()).await;
    let socket = tokio::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let refused = edited("01", &[("</version>", "</verse>")]);
    for request in [fixture("09").into_bytes(), refused, edited("02", &[("MESSAGE", "OPTIONS")])] {
        socket.send_to(&request, endpoint.local_addr()).await.unwrap();
        let mut response = Vec::with_capacity(4096);
        socket.recv_buf(&mut response).await.unwrap();
        messages.push(response);
    }
    let capture = tempfile::NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(capture.as_file()).unwrap();
    for message in &messages {
        let mut frame = Vec::new();
        let ip = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(
            [192, 0, 2, 50],
            [192, 0, 2, 10],
            64,
        );
        ip.udp(5060, 5060).write(&mut frame, message).unwrap();
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame).unwrap())
            .unwrap();
    }
    let matching =
        |filter| output(Command::new("tshark").arg("-nr").arg(capture.path()).args(["-Y", filter]));
    assert_eq!(matching("sip").lines().count(), messages.len());
    assert_eq!(matching("_ws.malformed || _ws.expert.severity >= warning"), "");
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn sipp_verifies_the_digest_of_a_report() {
    let steps = [
        "<recv request=\"MESSAGE\"/>\n",
        &respond("401 Who\nWWW-Authenticate: Digest realm=\"ims\", nonce=\"47eb\", qop=\"auth\""),
        r#"<recv request="MESSAGE"><action>
           <verifyauth assign_to="valid" username="unit" password="secret"/>
           </action></recv><nop test="valid" next="good"/>"#,
        &respond("403 Forbidden"),
        r#"<nop next="end"/><label id="good"/>"#,
        &respond("200 OK"),
        r#"<label id="end"/><timewait milliseconds="200"/>"#,
    ]
    .concat();
    for (transport, password, expected) in [
        (Transport::Udp, "secret", 200),
        (Transport::Tcp, "secret", 200),
        (Transport::Udp, "wrong", 403),
    ] {
        let ((endpoint, _), sipp) =
            (listener(settings()).await, Sipp::start(&steps, transport, None));
        let credentials = Some(Credentials { username: "unit".into(), password: password.into() });
        let route = Route { proxy: sipp.address, transport: Some(transport), credentials };
        let mut status = endpoint.send(&route, &report()).await;
        for _ in 0..100 {
            if status.is_err() {
                // SIPp is not listening yet.
                tokio::time::sleep(Duration::from_millis(100)).await;
                status = endpoint.send(&route, &report()).await;
            }
        }
        assert_eq!(status.unwrap(), expected);
        sipp.succeeds();
    }
}
