//! What `[signalling]` adds to reports.

use mbsrelay::{Config, Gateway};

use super::*;
use crate::harness::Lab;

const ACCESS: &str = "3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=0010100010000001";
const ROUTE: &str = "<sip:pcscf.example.org;lr>, <sip:orig@scscf.example.org;lr>";

#[test]
#[ignore = "needs root and iproute2"]
fn the_route_and_further_headers_are_in_reports_that_are_sent_or_handed_over() {
    let (lab, mut server) = (Lab::new("socket"), Peer::at("127.0.0.1"));
    let keys = format!(
        "route = ['sip:pcscf.example.org;lr', '<sip:orig@scscf.example.org;lr>']\n\
         headers = {{ P-Access-Network-Info = '{ACCESS}' }}\n"
    );
    let relay = lab.relay_on("air0", &(server.config() + &keys));
    assert_eq!(server.ask(&relay, fixture("01")), 200);
    let sent = Head::parse(server.answer(200).as_bytes()).unwrap().headers;
    let handed_over = &relay.list("reports")[0]["headers"];
    for (name, value) in [("Route", ROUTE), ("P-Access-Network-Info", ACCESS)] {
        assert_eq!(sent.get(&name.to_lowercase()), Some(value));
        assert_eq!(handed_over[name], value);
    }
}

/// Why a gateway does not start with these keys under `[signalling]`.
pub fn refusal(keys: &str) -> String {
    match Config::parse(&format!("[signalling]\n{keys}")) {
        Ok(config) => Gateway::start(config).err().expect(keys).to_string(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn a_header_that_could_break_a_report_is_refused() {
    for (keys, cause) in [
        (r#"headers.X = "a\r\nVia: b""#, "one line"),
        (r#"headers."X: a\r\nY" = "b""#, "one word"),
        (r#"headers."" = "b""#, "one word"),
        ("headers.L = '0'", "writes itself"),
        ("headers.CSEQ = '1 INFO'", "writes itself"),
        ("headers.Content-Encoding = 'gzip'", "writes itself"),
        ("headers.Route = '<sip:a;lr>'", "`route`"),
        ("headers = { X = 'a', x = 'b' }", "once"),
        ("route = ['sip:a>, <sip:b']", "route[0]"),
    ] {
        let refusal = refusal(keys);
        assert!(refusal.contains("signalling.") && refusal.contains(cause), "{refusal}");
    }
}
