//! Routes, JSON fields, events and metrics, as a running gateway gives them.

use std::collections::BTreeSet;
use std::fs;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use serde_json::{Map, Value, json};

use crate::answers::{Lists, expect, released};
use crate::gateway::{Events, Gateway, free_address};
use crate::{fixture, mbsrelay, speech, wait_until};

const GROUP: &str = "sip:engine-7@example.org";
const BEARER: &str = "00a00100f110";

/// One gateway that is taken through every route.
struct Tour {
    gateway: Gateway,
    events: Events,
    /// Where the group's unicast leg arrives.
    input: SocketAddr,
    answers: Map<String, Value>,
}

impl Tour {
    fn note(&mut self, request: &str, body: &str) {
        self.note_with(request, "Accept: */*", body);
    }

    fn note_with(&mut self, request: &str, header: &str, body: &str) {
        let answer = self.gateway.ask_with(request, header, body);
        let mut json: Value = serde_json::from_str(&answer.body).unwrap_or_default();
        // The document has a test of its own.
        if request.contains("openapi") {
            json = json["openapi"].take();
        }
        let noted = json!({"status": answer.status, "type": answer.media_type, "json": json});
        self.answers.insert(format!("{:02} {request}", self.answers.len()), noted);
    }

    fn expect(&self, name: &str, today: &Value, lists: Lists) {
        let text = today.to_string().replace(&self.input.to_string(), "INPUT");
        expect(name, &serde_json::from_str(&text).unwrap(), lists);
    }

    fn announce(&mut self) {
        let message = |name| fs::read_to_string(fixture(&format!("messages/{name}"))).unwrap();
        self.note("POST /v1/announcements", &message("mcptt-mbms-two-bearers.sip"));
        self.note("POST /v1/announcements", &message("mcptt-mbms-ipv6-rohc-key.sip"));
        self.note("POST /v1/announcements", "not SIP");
        let (route, multipart) = (
            "POST /v1/announcements?psi=sip:mbms@example.org",
            "Content-Type: multipart/mixed;boundary=mc",
        );
        let body = message("body-alone.mime");
        self.note_with(route, multipart, &body);
        let areas = body.lines().find(|line| line.contains("areas")).unwrap();
        self.note_with(route, multipart, &body.replace(areas, ""));

        self.events.next("cancelled");
        std::thread::scope(|scope| {
            let download = message("key-download.mime");
            let gateway = &self.gateway;
            let server = scope.spawn(move || gateway.ask_with(route, multipart, &download).status);
            let id = self.events.next("key_material")["id"].as_u64().unwrap();
            self.events.seen.last_mut().unwrap().as_object_mut().unwrap().remove("id");
            let answer = r#"{"status": 200, "warning": null}"#;
            assert_eq!(gateway.ask(&format!("POST /v1/key-downloads/{id}"), answer).status, 204);
            assert_eq!(server.join().unwrap(), 200);
        });
        self.note("POST /v1/key-downloads/1", r#"{"status": 488, "warning": "too late"}"#);
    }

    fn start_a_call(&mut self) {
        // Nobody listens at the second sink, and the third has no key.
        let sinks = json!([
            {"media": "record"},
            {"media": "unix:/nonexistent/mixer"},
            {"media": "unix:/nonexistent/clear", "decrypt": true},
        ]);
        let call = "sip:call-31@example.org";
        self.note(
            "POST /v1/groups",
            &json!({"id": GROUP, "call": call, "sinks": sinks}).to_string(),
        );
        let leg = json!({"group": GROUP, "media": self.input, "interface": "lo"});
        self.note("POST /v1/conversations", &leg.to_string());
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        for number in [0, 1, 3] {
            sender.send_to(&speech(number), self.input).unwrap();
        }
        wait_until("the packets to be counted", || {
            self.gateway.has_metric("mbsrelay_unopened_packets_total{reason=\"unknown_key\"} 3")
                && self.gateway.has_metric("mbsrelay_received_packets_total 3")
                && self.gateway.get("/v1/summary")["forwarded"] == 3
        });
        let leg = json!({"group": "sip:ladder-3@example.org", "bearer": BEARER, "media": "239.78.0.1:46000"});
        self.note("POST /v1/conversations", &leg.to_string());
    }

    fn use_the_radio_keys_and_leases(&mut self) {
        let radio = json!({"service_areas": [257, "0a0b0c"],
            "bearers": {"00a00200f110": {"quality": 1, "suspending": false}}});
        self.note("PUT /v1/radio", &radio.to_string());
        self.note("GET /v1/radio", "");
        let (key, salt) = ("00".repeat(16), "11".repeat(12));
        let derived =
            json!({"id": "5a17c3e1", "key": key, "rand": key, "cs_id": 6, "bearers": [BEARER]});
        self.note("POST /v1/keys", &derived.to_string());
        let master = json!({"id": "0a17c3e2", "master_key": key, "master_salt": salt});
        self.note("POST /v1/keys", &master.to_string());
        self.note("DELETE /v1/keys?id=5a17c3e1", "");
        let lease = json!({"bearer": BEARER, "client": "engine-12", "service_areas": [257],
            "priority": 2, "seconds": 30});
        self.note("POST /v1/relay", &lease.to_string());
        self.note("GET /v1/relay", "");
    }

    fn read(&mut self) {
        for path in [
            "/",
            "/page/main.js",
            "/page/style.css",
            "/page/icon.svg",
            "/healthz",
            "/readyz",
            "/metrics",
            "/v1/openapi.json",
            "/v1/bearers",
            "/v1/groups",
            "/v1/conversations",
            "/v1/conversations/sip%3Aladder-3%40example.org/sdp?sink=0",
            "/v1/reports",
            "/v1/summary?search=engine&offset=0&limit=5&bearer_offset=1&bearer_limit=1",
            "/v1/summary?limit=many",
        ] {
            self.note(&format!("GET {path}"), "");
        }
        self.note_with("GET /metrics", "Accept: application/openmetrics-text", "");
        self.note_with("GET /v1/groups", "Origin: http://example.org", "");
    }

    fn end_it_all(&mut self) {
        self.note(&format!("DELETE /v1/relay?bearer={BEARER}&client=engine-12"), "");
        self.note(&format!("DELETE /v1/conversations?group={GROUP}&bearer=unicast"), "");
        self.note(
            &format!("DELETE /v1/conversations?group=sip:ladder-3@example.org&bearer={BEARER}"),
            "",
        );
        self.note(&format!("DELETE /v1/groups?id={GROUP}"), "");
        self.note(&format!("DELETE /v1/groups?id={GROUP}"), "");
    }
}

/// Each family's type and the labels of its series.
fn metric_families(text: &str) -> Value {
    let mut families = json!({});
    for line in text.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|it| it.split_once(' ')) {
            families[name] = json!({"type": kind, "series": []});
        } else if !line.starts_with('#') {
            let series = line.rsplit_once(' ').unwrap().0;
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            let pairs =
                labels.trim_end_matches("\"}").split("\",").filter_map(|it| it.split_once("=\""));
            let labels: Map<_, _> = pairs.map(|(key, value)| (key.into(), value.into())).collect();
            families[name]["series"].as_array_mut().unwrap().push(labels.into());
        }
    }
    families
}

#[test]
fn every_route_event_and_metric_answers_as_it_did() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("gateway.toml");
    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    let sink = sink.local_addr().unwrap();
    let config = format!(
        "http = {{ listen = '127.0.0.1:0', token = 'open-sesame' }}
         receive = {{ interface = 'absent0', path = 'socket' }}
         signalling = {{ user = 'sip:engine12@mcptt.example.org' }}
         recording = {{ folder = 'recordings', max_mib = 1 }}
         relay = {{ interface = 'absent1' }}
         bearer = [{{ id = 'a1b2c300f110', general_purpose = '239.77.0.1:46100' }}]
         group = [{{ id = '*', sinks = [{{ media = '{sink}' }}] }}]\n"
    );
    fs::write(&file, &config).unwrap();
    let mut gateway = Gateway::start(&file);
    assert_eq!(gateway.ask("GET /v1/groups", "").status, 401);
    gateway.token = "open-sesame";
    let events = gateway.events();
    let mut tour = Tour { gateway, events, input: free_address(), answers: Map::new() };

    tour.announce();
    tour.start_a_call();
    tour.use_the_radio_keys_and_leases();
    tour.read();
    let metrics = metric_families(&tour.gateway.ask("GET /metrics", "").body);
    let mut status = mbsrelay();
    status.args(["status", "--json", "--address", &tour.gateway.address.to_string()]);
    let status = status.env("MBSRELAY_TOKEN", "open-sesame").output().unwrap().stdout;
    tour.end_it_all();
    for (text, event) in
        [(config + "limits = { sinks = 9 }", "reloaded"), ("[".into(), "reload_refused")]
    {
        fs::write(&file, text).unwrap();
        tour.gateway.signal("HUP");
        tour.events.next(event);
    }

    let without_sink =
        |today: String| serde_json::from_str(&today.replace(&sink.to_string(), "SINK")).unwrap();
    tour.expect("routes", &without_sink(json!(tour.answers).to_string()), Lists::Same);
    tour.expect("status", &without_sink(String::from_utf8(status).unwrap()), Lists::Same);
    tour.expect("events", &json!(tour.events.seen), Lists::MayGrow);
    tour.expect("metrics", &metrics, Lists::MayGrow);
}

#[test]
fn a_device_behind_a_relay_has_its_events_and_metrics() {
    let folder = tempfile::tempdir().unwrap();
    let (file, relay) =
        (folder.path().join("gateway.toml"), TcpListener::bind("127.0.0.1:0").unwrap());
    let config = format!(
        "http = {{ listen = '127.0.0.1:0' }}
         receive = {{ interface = 'absent0', path = 'socket' }}
         upstream = {{ relay = '{}', interface = 'absent1', when = 'always' }}
         group = [{{ id = '*', sinks = [{{ media = 'unix:/nonexistent/mixer' }}] }}]",
        relay.local_addr().unwrap()
    );
    fs::write(&file, config).unwrap();
    let gateway = Gateway::start(&file);
    let mut events = gateway.events();
    let message = fs::read_to_string(fixture("messages/mcptt-mbms-two-bearers.sip")).unwrap();
    assert_eq!(gateway.ask("POST /v1/announcements", &message).status, 200);
    let leg = json!({"group": GROUP, "bearer": BEARER, "media": "239.78.0.1:46000"});
    assert_eq!(gateway.ask("POST /v1/conversations", &leg.to_string()).status, 200);
    let event = events.next("upstream");
    let metrics = metric_families(&gateway.ask("GET /metrics", "").body);
    let names = ["mbsrelay_bearer_upstream_relayed", "mbsrelay_leg_first_packets_total"];
    expect(
        "upstream",
        &json!({"event": event, "metrics": names.map(|name| &metrics[name])}),
        Lists::MayGrow,
    );
}

#[test]
fn a_bearer_that_is_received_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("gateway.toml");
    // Through a tunnel it is received without any multicast.
    let config = format!(
        "http = {{ listen = '127.0.0.1:0' }}
         receive = {{ interface = 'absent0', path = 'socket' }}
         signalling = {{ public_identity = 'sip:unit4711@ims.example.org' }}
         bearer = [{{ id = '{BEARER}', input = '{}' }}]",
        free_address()
    );
    fs::write(&file, config).unwrap();
    let gateway = Gateway::start(&file);
    let mut events = gateway.events();
    let message = fs::read_to_string(fixture("messages/mcptt-mbms-two-bearers.sip")).unwrap();
    assert_eq!(gateway.ask("POST /v1/announcements", &message).status, 200);
    let event = events.next("report");
    let metrics = metric_families(&gateway.ask("GET /metrics", "").body);
    let today = json!({
        "event": event,
        "reports": gateway.get("/v1/reports"),
        "reported": gateway.get("/v1/bearers")[0]["reported"],
        "metric": metrics["mbsrelay_bearer_reported_listening"],
    });
    expect("reports", &today, Lists::Same);
}

/// Without what is only there to be read by people.
fn contract(document: &mut Value) {
    match document {
        Value::Object(entries) => {
            let prose = ["description", "summary", "operationId", "tags", "examples", "info"];
            entries
                .retain(|key, value| !prose.contains(&key.as_str()) || value.get("type").is_some());
            entries.values_mut().for_each(contract);
        }
        Value::Array(entries) => entries.iter_mut().for_each(contract),
        _ => {}
    }
}

#[test]
fn the_openapi_document_covers_the_released_one() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("gateway.toml");
    fs::write(&file, "http = { listen = '127.0.0.1:0' }\nreceive = { path = 'socket' }").unwrap();
    let mut today = Gateway::start(&file).get("/v1/openapi.json");
    contract(&mut today);
    expect("openapi", &today, Lists::MayGrow);

    // An answer may gain keys that are always there, but a request must not.
    let (old, new) =
        (&released("openapi")["components"]["schemas"], &today["components"]["schemas"]);
    let is_request = |schema: &Value| schema["additionalProperties"] == false;
    for (name, schema) in old.as_object().unwrap().iter().filter(|(_, it)| is_request(it)) {
        assert_eq!(new[name]["required"], schema["required"], "{name}");
    }
}

/// The document alone could go on listing what the gateway no longer does.
#[test]
fn the_stored_answers_have_every_route_and_event_of_the_document() {
    let document = released("openapi");
    let routes = released("routes");
    for (path, methods) in document["paths"].as_object().unwrap() {
        let start = path.split('{').next().unwrap();
        for method in methods.as_object().unwrap().keys() {
            let request = format!(" {} {start}", method.to_uppercase());
            let is_asked = routes.as_object().unwrap().keys().any(|key| key.contains(&request));
            assert!(is_asked || path == "/v1/events", "{request}");
        }
    }

    let lists = [released("events"), released("timeline"), json!([released("upstream")["event"]])];
    let events = lists.iter().flat_map(|list| list.as_array().unwrap());
    let seen: BTreeSet<_> = events.map(|event| event["type"].as_str().unwrap()).collect();
    for schema in document["components"]["schemas"]["Event"]["oneOf"].as_array().unwrap() {
        let tagged = schema["allOf"].as_array().map_or(schema, |parts| parts.last().unwrap());
        let name = tagged["properties"]["type"]["enum"][0].as_str().unwrap();
        // Only root can make an interface come and go.
        assert!(seen.contains(name) || name == "interface", "{name}");
    }
}
