//! Radio input: the route, and a stand-in for rt-mbms-modem.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::*;
use crate::harness::wait_until;

#[test]
fn radio_input_is_kept_and_a_wrong_one_names_its_field() {
    let relay = Relay::start(DEAF);
    let mut events = relay.events();
    put_radio(&relay, &json!({"service_areas": [257], "bearers": {A1: {"quality": 1}}})).ok();
    assert_eq!(events.next("service_areas")["areas"], json!([257]));
    assert_eq!(events.next("reception")["impairment"], "radio");
    put_radio(&relay, &json!({"bearers": {A1: {"suspending": true}}})).ok();
    let wrong = put_radio(&relay, &json!({"service_areas": [], "bearers": {A1: {"quality": 6}}}));
    assert_eq!(
        (wrong.status, &wrong.json()["field"]),
        (400, &json!(format!("bearers.{A1}.quality")))
    );
    let kept = json!({"service_areas": [257], "bearers": {A1: {"quality": 1, "suspending": true}}});
    assert_eq!(relay.get("/v1/radio").json(), kept);
}

#[test]
fn the_modem_gives_each_bearer_its_quality() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let news = Arc::new(Mutex::new(("synchronized", "0.02")));
    let shared = news.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let (state, bler) = *shared.lock().unwrap();
            let body = match head.first().and_then(|line| line.split(' ').nth(1)) {
                _ if !head.contains(&"authorization: Bearer key".into()) => continue,
                _ if state == "crashed" => continue,
                Some("/modem-api/status") => json!({"state": state, "cinr_db": 21.5}).to_string(),
                Some("/modem-api/mch_info") => json!([{"mcs": 2, "mtchs": []},
                    {"mcs": 9, "mtchs": [{"tmgi": A1, "lcid": 1, "dest": GPMS}]}])
                .to_string(),
                Some("/modem-api/mch_status/0") => r#"{"bler": 0.9, "ber": "-"}"#.into(),
                Some("/modem-api/mch_status/1") => {
                    format!(r#"{{"bler": {bler}, "present": true}}"#)
                }
                _ => continue,
            };
            let _ =
                write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        }
    });
    let bearers = format!("[[bearer]]\nid = '00a001'\n[[bearer]]\nid = '{A2}'\n");
    let radio = format!("[radio]\nmodem = '{address}'\ntoken = 'key'\ninterval_ms = 50\n");
    let relay = Relay::start(&[DEAF, &bearers, &radio].concat());
    for (state, bler, quality) in [
        ("synchronized", "0.02", json!(4)),
        ("searching", "0.02", json!(0)),
        ("synchronized", "-nan", json!(null)),
        ("synchronized", "0.2", json!(1)),
        ("crashed", "0", json!(0)),
    ] {
        *news.lock().unwrap() = (state, bler);
        wait_until(state, || bearer(&relay, "00a001")["quality"] == quality);
        // The modem does not list it.
        assert_eq!(bearer(&relay, A2)["reception"], "bad");
    }
}
