//! What announcements do to bearers and conversations.

use std::sync::atomic::{AtomicBool, Ordering};

use mbsrelay::{Config, Gateway, Origin, Received};
use serde_json::json;

use super::*;
use crate::air::*;
use crate::harness::*;

#[test]
#[ignore = "needs root and iproute2"]
fn every_sample_gives_its_stated_result() {
    let lab = Lab::new("socket");
    let relay = lab.relay_on("air0", "[signalling]\nuser = 'sip:engine12@example.org'\n");
    put_radio(&relay, &json!({"service_areas": [257, "0201"]})).ok();
    let mut events = relay.events();
    let mut gives = |sample, bearers: Value, reports: &[&str]| {
        post(&relay, fixture(sample)).ok();
        for (id, expected) in bearers.as_object().unwrap() {
            let mut found = bearer(&relay, id);
            assert_eq!(found.is_null(), expected.is_null(), "{sample}: {id}");
            for (key, value) in expected.as_object().into_iter().flatten() {
                let own = found[key].take();
                let found = if own.is_null() { &found["announcements"][0][key] } else { &own };
                assert_eq!(found, value, "{sample}: {key} of {id}");
            }
        }
        let found: Vec<_> = reports.iter().map(|_| events.next("report")).collect();
        assert_eq!(found.iter().map(said).collect::<Vec<_>>(), reports, "{sample}");
        found
    };
    let first = json!({"areas": [257, 258], "qci": 65, "frequency": 9260, "general_purpose": GPMS,
        "origin": "announcement", "reception": "good", "reported": "listening"});
    let second = json!({"areas": [257], "general_purpose": null, "reported": null});
    gives("01", json!({A1: first, A2: second}), &["listening 00a00100f110"]);
    gives(
        "02",
        json!({A1: {"areas": [257, 259], "general_purpose": GPMS}, A2: second}),
        &[&format!("listening {A1}")],
    );
    gives("03", json!({A1: null, A2: null}), &["not-listening 00a00100f110"]);
    assert!(joined_groups("air0").is_empty());
    let session = json!({"areas": [513], "system": "5g", "general_purpose": "232.10.20.1:40200",
        "source": "192.0.2.20", "group": "sip:fire-north@mcptt.example.org"});
    gives("04", json!({B1: session}), &["ue-session-join 00b00100f110", "listening 00b00100f110"]);
    let halves = json!({"00b00200f110": {"general_purpose": "239.192.30.1:40300"}, "00a00300f110":
        {"general_purpose": "239.192.30.2:40302", "aliases": ["00c00399f907", "00c004993921"]}});
    let reports = gives("05", halves, &["listening 00a00300f110", "listening 00b00200f110"]);
    assert!(reports[0]["body"].as_str().unwrap().contains(MBMS));
    let compressed = json!({"general_purpose": "[ff35::8000:a004]:40400", "key_id": "5a17c3e1",
        "source": "2001:db8:10::20", "rohc_max_cid": 31, "reception": "good"});
    gives("06", json!({"00a00400f110": compressed}), &["listening 00a00400f110"]);
    let video = json!({"service": "mcvideo", "qci": 67, "general_purpose": "239.192.50.1:40500"});
    let reports = gives("07", json!({"00d00100f110": video}), &["listening 00d00100f110"]);
    assert!(reports[0]["headers"]["P-Preferred-Service"].as_str().unwrap().ends_with("mcvideo"));
    let data = json!({"service": "mcdata", "general_purpose": "239.192.60.1:40600"});
    let reports = gives("08", json!({"00e00100f110": data}), &["listening 00e00100f110"]);
    assert!(reports[0]["body"].as_str().unwrap().contains("<mvdata-mbs-usage-info"));
    let short = json!({"areas": [257, 2571], "general_purpose": "239.192.70.1:40700"});
    let reports = gives("09", json!({"00a005": short}), &["listening 00a005"]);
    assert_eq!(reports[0]["psi"], "sip:mbms-north@mcptt.example.org");
    assert!(relay.list("reports").iter().any(|current| current["body"] == reports[0]["body"]));
    assert_eq!(relay.metric("bearer_reported_listening"), 7);
    assert_eq!(relay.metric("bearer_reception_good{bearer=\"00a00400f110\""), 1);
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_announcement_alone_forwards_a_mapped_call_until_it_is_cancelled() {
    let lab = Lab::new("socket");
    let sink = lab.sink();
    let relay = lab.relay_on("air0", &format!("{}call = '{CALL}'", group(ENGINE, &[&sink])));
    let mut events = relay.events();
    post(&relay, fixture("01")).ok();
    lab.air.send(GPMS, &Map::new(ENGINE, MEDIA).on(A2).bytes());
    relay.await_leg(ENGINE, MEDIA);
    assert_eq!(said(&events.next("report")), format!("listening {A1}"));
    assert_eq!(said(&events.next("report")), format!("listening {A2} {CALL}"));

    let writes = relay.metric("table_writes_total");
    post(&relay, fixture("02")).ok();
    assert_eq!(events.next("announced")["update"], true);
    assert_eq!(relay.metric("table_writes_total"), writes);
    lab.air.burst(MEDIA, &speech(7, 0..20));
    sink.expect(&speech(7, 0..20));

    post(&relay, edited("01", &[("239.192.10.1", "239.192.10.2")])).ok();
    let groups = [address(MEDIA).ip(), [239, 192, 10, 2].into()];
    assert_eq!(joined_groups("air0"), groups);
    post(&relay, fixture("03")).ok();
    assert_eq!(events.next("leg_ended")["reason"], "cancelled");
    assert_eq!((relay.list("bearers"), relay.list("conversations")), (vec![], vec![]));
    wait_until("every group to be left", || joined_groups("air0").is_empty());
}

#[test]
#[ignore = "needs root and iproute2"]
fn one_bearer_serves_the_file_and_two_services_and_answers_to_its_alias() {
    let lab = Lab::new("socket");
    let file = format!("[[bearer]]\nid = '{A1}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
    let relay = lab.relay_on("air0", &(file + &group("*", &[&lab.sink()])));
    for message in [edited("01", &[]), edited("07", &[("00D00100F110", A1)]), edited("05", &[])] {
        post(&relay, message).ok();
    }
    lab.air.send(GPMS, &Map::new(ENGINE, MEDIA).on(A1).bytes());
    let video = Map::new(LADDER, OTHER_MEDIA).on(A1).video(46010, 46012);
    lab.air.send("239.192.50.1:40500", &video.bytes());
    let (roaming, roaming_media) = numbered(1);
    lab.air
        .send("239.192.30.2:40302", &Map::new(&roaming, roaming_media).on("00c00399f907").bytes());
    relay.await_leg(ENGINE, MEDIA);
    relay.await_leg(LADDER, OTHER_MEDIA);
    relay.await_leg(&roaming, roaming_media);
    assert_eq!(relay.conversation(&roaming).unwrap()["bearer"], "00a00300f110");

    post(&relay, fixture("03")).ok();
    assert_eq!(column(&relay, "conversations", "group"), [&roaming, LADDER]);
    let left = bearer(&relay, A1);
    assert_eq!([&left["origin"], &left["service"]], ["file", "mcvideo"]);
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).on(A1).bytes());
    relay.await_leg(ENGINE, MEDIA);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_thousand_announcements_cost_no_forwarded_packet() {
    let lab = Lab::new("socket");
    let (sink, mut server) = (lab.sink(), Peer::at("127.0.0.1"));
    let mut announcer = Peer::at("127.0.0.1");
    let config = [group(ENGINE, &[&sink]), conversation(ENGINE, MEDIA), server.config()].concat();
    let (relay, is_done) = (lab.relay_on("air0", &config), AtomicBool::new(false));
    let forwarded = std::thread::scope(|scope| {
        let voice = scope.spawn(|| {
            let bursts = (0..6000).take_while(|_| !is_done.load(Ordering::Relaxed));
            bursts.fold(0, |count, burst| {
                let packets = speech(7, burst * 10..burst * 10 + 10);
                lab.air.burst(MEDIA, &packets);
                sink.expect(&packets);
                std::thread::sleep(std::time::Duration::from_millis(10));
                count + 10
            })
        });
        for number in 0..1000 {
            assert_eq!(announcer.ask(&relay, numbered_announcement(number)), 200);
            assert!(server.answer(200).contains(&format!("C0{number:04X}00F110")));
        }
        is_done.store(true, Ordering::Relaxed);
        voice.join().unwrap()
    });
    relay.await_metric("forwarded_packets_total", forwarded);
    assert_eq!([relay.metric("lost_packets"), relay.metric("bearers")], [0, 2000]);
}

#[test]
fn a_bad_message_gets_its_status_and_changes_nothing() {
    let mut server = Peer::at("127.0.0.1");
    let looping = group(ENGINE, &[&"239.192.10.9:40100"]);
    let relay = Relay::start(&format!("{DEAF}{looping}{}[limits]\nbearers = 3", server.config()));
    post(&relay, fixture("01")).ok();
    let before = relay.list("bearers");
    let deep = format!("{}{}<version>", "<a>".repeat(40), "</a>".repeat(40));
    let cases = [
        (edited("02", &[("</version>", "</verse>")]), 400, 400),
        (
            edited("02", &[("<mcptt-mbms-usage-info ", "<!DOCTYPE a []><mcptt-mbms-usage-info ")]),
            400,
            400,
        ),
        (edited("02", &[("<version>", &deep)]), 400, 400),
        (edited("03", &[("00A00200F110", "no hex")]), 400, 400),
        (
            edited("03", &[("Service: urn:urn-7:3gpp-service.ims.icsi.mcptt", "Service: a")]),
            403,
            403,
        ),
        (edited("03", &[("mbms-usage-info+xml", "location-info+xml")]), 415, 415),
        (edited("01", &[("239.192.10.1", "239.192.10.9")]), 488, 400),
        (numbered_announcement(1), 503, 503),
        (fixture("10").into_bytes(), 403, 403),
    ];
    for (index, (message, sip, http)) in cases.into_iter().enumerate() {
        let response = post(&relay, &message);
        assert_eq!((response.status, &response.json()["sip_status"]), (http, &json!(sip)));
        let own = String::from_utf8(message).unwrap().replace("hG4bK", &format!("hG4bK{index}"));
        assert_eq!(server.ask(&relay, own), sip);
        assert_eq!(relay.list("bearers"), before);
    }
    assert_eq!(post(&relay, vec![b'x'; 257 << 10]).status, 413);
}

#[test]
fn only_configured_peers_are_believed() {
    let [mut proxy, mut other] = ["127.0.0.1", "127.0.0.2"].map(Peer::at);
    let relay = Relay::start(&format!("{DEAF}{}", proxy.config()));
    assert_eq!(other.ask(&relay, fixture("01")), 403);
    assert!(relay.list("bearers").is_empty());
    assert_eq!(proxy.ask(&relay, fixture("01")), 200);

    let relay = Relay::start(&format!("{DEAF}{}peers = ['127.0.0.2']", proxy.config()));
    assert_eq!([proxy.ask(&relay, fixture("01")), other.ask(&relay, fixture("01"))], [403, 200]);
}

#[test]
fn a_body_alone_is_enough_and_a_bearer_that_cannot_be_joined_is_not_reported() {
    let relay = Relay::start(DEAF);
    let message = fixture("01");
    let api = relay.with("Content-Type", "multipart/mixed;boundary=mc-343d83a0e1");
    let body = message.split_once("\r\n\r\n").unwrap().1;
    api.request("POST", "/v1/announcements?psi=sip:pf@example.org", body.as_bytes()).ok();
    let status = bearer(&relay, A1);
    assert_eq!(status["announcements"][0]["psi"], "sip:pf@example.org");
    assert_eq!([&status["state"], &status["impairment"]], ["failed", "unreceivable"]);
    assert!(relay.list("reports").is_empty());
}

#[test]
fn the_library_takes_messages_and_radio_input() {
    let gateway = Gateway::start(Config::parse(DEAF).unwrap()).unwrap();
    assert_eq!(gateway.receive_message(fixture("01").as_bytes()), Ok(Received::Announcements));
    assert_eq!(gateway.bearers()[1].origin, Origin::Announcement);
    assert!(gateway.reception(&id(A2)).is_good());
    gateway.set_radio(&serde_json::from_str(r#"{"service_areas": [258]}"#).unwrap()).unwrap();
    assert_eq!(gateway.reception(&id(A2)).impairment, Some(mbsrelay::Impairment::OutOfArea));
    let musik = fixture("musik");
    assert_eq!(gateway.receive_body(MBMS, musik.as_bytes(), None), Ok(Received::KeyDownload));
    assert_eq!(gateway.receive_body(MBMS, b"<", None).unwrap_err().status, 400);
}

#[test]
fn a_wrong_signalling_table_names_its_key() {
    let both = "listen = '127.0.0.1:5060'\nproxy = '127.0.0.1:5070'\n";
    for (table, key) in [
        ("listen = '127.0.0.1:5060'", "proxy"),
        (both, "public_identity"),
        ("user = 'engine 12'", "user"),
        ("username = 'unit'", "password"),
        ("peers = ['239.0.0.1']", "peers[0]"),
    ] {
        let error = Config::parse(&format!("[signalling]\n{table}")).unwrap_err();
        assert_eq!(error.key, Some(format!("signalling.{key}")));
    }
}
