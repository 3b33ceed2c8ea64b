//! The routes, their errors and who may use them.

use std::net::TcpStream;

use serde_json::{Value, json};

use crate::air::*;
use crate::harness::*;

#[track_caller]
pub fn assert_refused(response: Response, status: u16, field: &str) {
    assert_eq!(
        (response.status, &response.json()["field"]),
        (status, &json!(field)),
        "{response:?}"
    );
}

#[test]
fn a_conversation_is_started_forwarded_and_ended() {
    let (relay, sink, input, air) =
        (Relay::start(""), Listener::loopback(), unused_address(), Sender::loopback());
    let subscription = json!({"id": ENGINE, "sinks": [{"media": sink.to_string()}]});
    assert_eq!(relay.post("/v1/groups", &subscription).ok().json()["state"], "idle");
    let started = json!({"group": ENGINE, "bearer": " 0xA1B2C300F110", "media": input});
    assert_eq!(relay.post("/v1/conversations", &started).ok().json()["bearer"], BEARER);

    air.burst(input, &speech(7, 0..20));
    sink.expect(&speech(7, 0..20));
    assert_eq!(relay.conversation(ENGINE).unwrap()["packets"]["rtp"], 20);
    assert_eq!(relay.list("groups")[0]["sinks"], subscription["sinks"]);
    let bearer = &relay.list("bearers")[0];
    assert_eq!([&bearer["id"], &bearer["conversations"]], [&json!(BEARER), &json!(1)]);

    let end = |bearer| relay.delete(&format!("/v1/conversations?group={ENGINE}&bearer={bearer}"));
    assert_refused(end(OTHER_BEARER), 404, "bearer");
    assert_eq!(end(BEARER).status, 204);
    air.send(input, &rtp(7, 20));
    assert_eq!(relay.list("conversations"), [] as [Value; 0]);
    assert_refused(end(BEARER), 404, "group");
    assert_eq!(relay.delete("/v1/groups?id=sip%3Aengine-7%40example.org").status, 204);
    assert_refused(relay.delete(&format!("/v1/groups?id={ENGINE}")), 404, "id");
    sink.assert_quiet();
}

#[test]
fn replacing_a_group_moves_its_packets_to_the_new_sink() {
    let (old, new, input) = (Listener::loopback(), Listener::loopback(), unused_address());
    let relay = Relay::start(&(group(ENGINE, &[&old]) + &conversation(ENGINE, input)));
    Sender::loopback().send(input, &rtp(7, 0));
    old.expect(&[rtp(7, 0)]);
    relay.post("/v1/groups", &json!({"id": ENGINE, "sinks": [{"media": new.to_string()}]})).ok();
    Sender::loopback().send(input, &rtp(7, 1));
    new.expect(&[rtp(7, 1)]);
    old.assert_quiet();
}

#[test]
fn errors_are_json_that_names_the_field() {
    let input = unused_address();
    let tables = group(ENGINE, &[]) + &conversation(ENGINE, input);
    let relay = Relay::start(&format!("[limits]\nconversations = 1\n{tables}"));
    let sink = |sink: Value| json!({"id": ENGINE, "sinks": [sink]});
    for (route, body, status, field) in [
        ("groups", json!({}), 400, "id"),
        ("groups", json!([]), 400, "body"),
        ("groups", json!({"id": ENGINE, "sink": []}), 400, "sink"),
        ("groups", json!({"id": "a\nb"}), 400, "id"),
        ("groups", json!({"id": LADDER}), 409, "id"),
        ("groups", sink(json!({})), 400, "sinks[0].media"),
        ("groups", sink(json!({"media": "mixer:5004"})), 400, "sinks[0].media"),
        ("groups", sink(json!({"media": input})), 400, "sinks[0].media"),
        ("groups", sink(json!({"media": unused_address(), "dscp": 64})), 400, "sinks[0].dscp"),
        ("conversations", json!({"group": ENGINE}), 400, "media"),
        ("conversations", json!({"group": "*", "media": input}), 400, "group"),
        ("conversations", json!({"group": ENGINE, "media": input, "bearer": "xyz"}), 400, "bearer"),
        ("conversations", json!({"group": LADDER, "media": unused_address()}), 409, "group"),
    ] {
        assert_refused(relay.post(&format!("/v1/{route}"), &body), status, field);
    }
    for body in [&b""[..], b"{", b"\xff\xfe\x00", &[b'['; 100_000]] {
        assert_refused(relay.request("POST", "/v1/groups", body), 400, "body");
    }
    assert_refused(relay.request("POST", "/v1/groups", &[b' '; (256 << 10) + 1]), 413, "body");
    assert_refused(relay.delete("/v1/groups"), 400, "id");
    assert_refused(relay.delete("/v1/conversations?group=a&barer=b"), 400, "barer");
    assert_refused(relay.get("/v1/nothing"), 404, "path");
    assert_refused(relay.request("PUT", "/v1/groups", b""), 405, "method");
    assert_eq!(relay.list("groups")[0]["sinks"], json!([]), "nothing was changed");
}

#[test]
fn a_body_saved_on_windows_is_read() {
    let (relay, text) =
        (Relay::start(""), format!("\u{feff}{{\r\n\"id\": \" {ENGINE} \"\r\n}}\r\n"));
    for body in
        [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        assert_eq!(relay.request("POST", "/v1/groups", &body).ok().json()["id"], ENGINE);
    }
}

#[test]
fn what_a_web_page_could_send_is_refused() {
    let relay = Relay::start("");
    for host in ["example.org", "localhost.example.org", "127.0.0.1.example.org:9470"] {
        assert_refused(relay.with("Host", host).get("/v1/groups"), 403, "Host");
    }
    for origin in ["http://example.org", "null", "http://127.0.0.1:1"] {
        let response = relay.with("Origin", origin).post("/v1/groups", &json!({"id": ENGINE}));
        assert_refused(response, 403, "Origin");
    }
    assert!(relay.with("Host", "LocalHost:9470").list("groups").is_empty());
    assert!(relay.with("Origin", &format!("http://{}", relay.address)).list("groups").is_empty());
}

#[test]
fn with_a_token_only_the_probes_are_open() {
    let relay = Relay::start("token = 'for-tests'");
    for route in ["/metrics", "/v1/groups", "/v1/events", "/v1/nothing"] {
        assert_refused(relay.get(route), 401, "Authorization");
    }
    for wrong in ["Bearer for-test", "Bearer ", "Basic for-tests", "for-tests"] {
        let response = relay.with("Authorization", wrong).get("/v1/groups");
        assert!(response.status == 401 && response.head.contains("www-authenticate: bearer"));
    }
    assert!(relay.with("Authorization", "bearer for-tests").list("groups").is_empty());
    assert_eq!([relay.get("/healthz").status, relay.get("/readyz").status], [200, 200]);
    assert!(!relay.log().contains("for-tests"));
}

#[test]
fn an_input_that_is_taken_shows_as_failed_and_not_ready() {
    let taken = Listener::bind(unused_address());
    let relay = Relay::start(&(group(ENGINE, &[]) + &conversation(ENGINE, &taken)));
    let readiness = relay.get("/readyz");
    assert!(readiness.status == 503 && readiness.body.contains("cannot bind"), "{readiness:?}");
    assert_eq!(relay.conversation(ENGINE).unwrap()["state"], "failed");
    assert_eq!(relay.get("/healthz").status, 200);
}

#[test]
fn idle_connections_do_not_lock_a_client_out() {
    let relay = Relay::start("");
    let _idle: Vec<TcpStream> = (0..300)
        .map(|_| {
            relay.get("/healthz").ok();
            TcpStream::connect(relay.address).unwrap()
        })
        .collect();
    assert!(relay.list("groups").is_empty());
}

#[test]
fn events_tell_of_conversations_talkers_and_paging() {
    let (relay, input) = (Relay::start(&group(ENGINE, &[])), unused_address());
    let mut events = relay.events();
    relay.post("/v1/conversations", &json!({"group": ENGINE, "media": input})).ok();
    assert_eq!(
        events.next("conversation_started"),
        json!({"type": "conversation_started", "group": ENGINE, "service": "mcptt", "wanted": true})
    );
    Sender::loopback().burst(input, &[taken(SERVER, 7), Map::new(ENGINE, MEDIA).paging()]);
    assert_eq!(events.next("talker")["talkers"][0]["user"], TALKER);
    assert_eq!(events.next("paging")["group"], ENGINE);
    relay.delete(&format!("/v1/conversations?group={ENGINE}")).ok();
    assert_eq!(events.next("conversation_ended")["reason"], "ended");
}

#[test]
fn metrics_account_for_every_packet() {
    let (sink, input) = (Listener::loopback(), unused_address());
    let relay = Relay::start(&(group(ENGINE, &[&sink]) + &conversation(ENGINE, input)));
    let paging = Map::new(ENGINE, MEDIA).paging();
    Sender::loopback().burst(input, &[vec![], paging, idle(SERVER), rtp(7, 0), rtp(7, 3)]);
    relay.await_metric("forwarded_packets_total", 3);
    for (series, value) in [
        ("received_packets_total", 5),
        (r#"forwarded_packets_total{kind="rtp""#, 2),
        (r#"forwarded_packets_total{kind="floor""#, 1),
        ("consumed_packets_total", 1),
        ("dropped_packets_total", 1),
        (r#"dropped_packets_total{reason="malformed""#, 1),
        (r#"lost_packets{place="air""#, 2),
        (r#"conversation_lost_packets{group="sip:engine-7@example.org""#, 2),
        ("conversations", 1),
    ] {
        assert_eq!(relay.metric(series), value, "{series}");
    }
}

#[test]
fn metric_series_are_bounded_and_their_labels_escaped() {
    let ids = [r#"sip:"a"\@example.org"#, ENGINE, LADDER];
    let tables = ids.map(|id| conversation(id, unused_address())).concat();
    let relay = Relay::start(&format!("conversation_series = 2\n{}{tables}", group("*", &[])));
    let metrics = relay.get("/metrics").body;
    let series =
        metrics.lines().filter_map(|line| line.strip_prefix("mbsrelay_conversation_lost_packets"));
    assert_eq!(
        series.collect::<Vec<_>>(),
        [r#"{group="sip:\"a\"\\@example.org"} 0"#, r#"{group="sip:engine-7@example.org"} 0"#]
    );
}
