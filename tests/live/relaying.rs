//! A relay box and remote devices, each the real binary.

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(a_leased_bearer_is_repeated_once_and_marked, a_remote_device_asks_by_itself);

const RELAY: &str = "[relay]\ninterface = 'out0'\nlisten = '10.0.2.1:9471'\ntoken = 'secret'\n";

fn remote_api(relay: &Relay) -> Client {
    let log = relay.log();
    let rest = log.split_once("remote devices ask at http://").unwrap().1;
    Client::new(address(rest.lines().next().unwrap()))
}

fn lease(client: &str, priority: u8) -> serde_json::Value {
    json!({ "bearer": BEARER, "client": client, "priority": priority, "service_areas": [257] })
}

fn on_bearer(media: &str) -> String {
    format!("{}bearer = '{BEARER}'\n", conversation(ENGINE, media))
}

#[test]
fn remote_devices_reach_only_their_leases_and_only_with_their_own_token() {
    let relay = Relay::start(
        "token = 'main'\n[receive]\ninterface = 'absent0'\npath = 'socket'\n\
         [relay]\ninterface = 'absent1'\nlisten = '127.0.0.1:0'\ntoken = 'remote'\n",
    );
    let with = |api: &Client, token| api.with("Authorization", &format!("Bearer {token}"));
    let (main, remote) = (with(&relay, "main"), with(&remote_api(&relay), "remote"));
    assert_eq!(with(&main, "remote").get("/v1/relay").status, 401);
    assert_eq!(with(&remote, "main").get("/v1/relay").status, 401);
    assert_eq!(remote.with("Origin", "http://example.org").get("/v1/relay").status, 403);
    for path in ["/v1/groups", "/v1/events", "/metrics", "/"] {
        assert_eq!(remote.get(path).status, 404, "{path}");
    }
    assert_eq!(remote.post("/v1/relay", &lease("a", 9)).json()["field"], "priority");
    assert_eq!(remote.post("/v1/relay", &lease("", 1)).json()["field"], "client");

    let mut events = main.events();
    let granted = remote.post("/v1/relay", &lease("a", 1)).ok().json();
    assert_eq!([&granted["lease_seconds"], &granted["receiving"]], [&json!(30.0), &json!(false)]);
    assert_eq!(main.list("relay")[0]["client"], "a");
    let path = format!("/v1/relay?bearer={BEARER}&client=a");
    assert_eq!([remote.delete(&path).status, remote.delete(&path).status], [204, 404]);
    assert_eq!(events.next("lease_ended")["expired"], false);
    remote.post("/v1/relay", &json!({ "bearer": BEARER, "client": "b", "seconds": 1 })).ok();
    assert_eq!(events.next("lease_ended")["expired"], true);
}

fn a_leased_bearer_is_repeated_once_and_marked(path: &'static str) {
    const MEDIA_V6: &str = "[ff15::77]:46010";
    let lab = Lab::new(path);
    let sink = lab.sink();
    let v6 = format!("{}bearer = '{BEARER}'\n", conversation(LADDER, MEDIA_V6));
    let relay = lab.relay(&format!("{RELAY}ttl = 3\n{}{v6}", group(ENGINE, &[&sink])));
    let (map, tap) = (Map::new(ENGINE, MEDIA), lab.far.run(Tap::open));
    let [maps, media] =
        [GENERAL_PURPOSE, MEDIA].map(|to| lab.far.run(|| Listener::joining(to, to, "10.0.2.2")));
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    relay.await_leg(ENGINE, MEDIA);
    lab.air.burst(MEDIA, &speech(7, 0..10));
    sink.expect(&speech(7, 0..10));

    for (client, priority) in [("a", 5), ("b", 3)] {
        assert_eq!(relay.post("/v1/relay", &lease(client, priority)).json()["receiving"], true);
    }
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    lab.air.burst(MEDIA, &speech(7, 10..100));
    maps.expect(&[map.bytes()]);
    media.expect(&speech(7, 10..100));
    sink.expect(&speech(7, 10..100));
    let packet = tap.next_to(46100);
    let header = Ipv4HeaderSlice::from_slice(&packet).unwrap();
    assert_eq!((header.dcp().value(), header.ttl()), (34, 3));
    lab.sender(Family::V6, 2).send(MEDIA_V6, &rtp(8, 0));
    let packet = tap.next_to(46010);
    let header = Ipv6HeaderSlice::from_slice(&packet).unwrap();
    assert_eq!((header.traffic_class() >> 2, header.hop_limit()), (34, 3));
    assert!(packet.ends_with(&rtp(8, 0)));

    for client in ["a", "b"] {
        relay.delete(&format!("/v1/relay?bearer={BEARER}&client={client}")).ok();
    }
    lab.air.burst(MEDIA, &speech(7, 100..110));
    sink.expect(&speech(7, 100..110));
    relay.await_metric("relayed_packets_total", 92);
    media.assert_quiet();
    assert_eq!(relay.conversation(ENGINE).unwrap()["path"], path);
}

fn a_remote_device_asks_by_itself(path: &'static str) {
    let lab = Lab::new(path);
    let relay = lab.relay(RELAY);
    let config = |sink: &Listener| {
        format!(
            "[receive]\ninterface = 'wwan0'\npath = '{path}'\n{}\
             [upstream]\nrelay = '10.0.2.1:9471'\ntoken = 'secret'\ninterface = 'out1'\n\
             hold_seconds = 0\n[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'",
            group(ENGINE, &[sink])
        )
    };
    let (modem, sink) = lab.far.run(|| (Tun::up("wwan0"), Listener::loopback()));
    let device = lab.far.run(|| Relay::start(&config(&sink)));
    let map = Map::new(ENGINE, MEDIA).bytes();
    lab.air.send(GENERAL_PURPOSE, &map);
    relay.await_leg(ENGINE, MEDIA);
    lab.far.run(|| {
        modem.burst(GENERAL_PURPOSE, std::slice::from_ref(&map));
        device.await_leg(ENGINE, MEDIA);
        modem.burst(MEDIA, &speech(7, 0..10));
        sink.expect(&speech(7, 0..10));
        ip("link set wwan0 down");
    });
    wait_until("a lease", || relay.list("relay").len() == 1);
    lab.air.burst(MEDIA, &speech(7, 5..20));
    sink.expect(&speech(7, 10..20));
    lab.far.run(|| {
        let series = format!("leg_first_packets_total{{group=\"{ENGINE}\",bearer=\"{BEARER}\"");
        device.await_metric(&format!("{series},relayed=\"true\""), 10);
        let mut events = device.events();
        ip("link set wwan0 up");
        let mut sequences = 20..;
        wait_until("the device to let go", || {
            modem.burst(MEDIA, &[rtp(7, sequences.next().unwrap())]);
            device.list("bearers")[0]["upstream"].is_null()
        });
        assert_eq!(events.next("leg_ended")["relayed"], true);
    });
    wait_until("the lease to end", || relay.list("relay").is_empty());
    lab.far.run(|| drop(modem));
}

#[test]
#[ignore = "needs iproute2, util-linux, and root or user namespaces"]
fn the_drive_takes_every_path_and_misses_only_a_short_gap() {
    let output = run_to_end(&mut mbsrelay(["demo", "--drive"])).exits(0).stdout;
    let stages = [
        ("area 1", "bearer 1"),
        ("overlap", "bearer 1 and bearer 2"),
        ("area 2", "bearer 2"),
        ("unicast", "unicast"),
        ("no coverage", "the relay"),
        ("back", "bearer 2"),
    ];
    for (stage, paths) in stages {
        let row = output.lines().find(|line| line.starts_with(stage));
        assert!(row.is_some_and(|row| row.contains(&format!("  {paths}"))), "{stage}: {output}");
    }
    assert!(output.contains("Passed"), "{output}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn two_boxes_that_face_each_other_do_not_loop() {
    let lab = Lab::new("socket");
    lab.far.connect("back", 3);
    // Each box receives what the other repeats.
    let start = |input: &str, output: &str, sink: &Listener| {
        let (group, leg) = (group(ENGINE, &[sink]), on_bearer(MEDIA));
        let relay = lab.relay_on(input, &format!("[relay]\ninterface = '{output}'\n{group}{leg}"));
        relay.post("/v1/relay", &lease("other", 1)).ok();
        relay
    };
    let (near_sink, far_sink) = (Listener::loopback(), lab.far.run(Listener::loopback));
    let near = start("back0", "out0", &near_sink);
    let far = lab.far.run(|| start("out1", "back1", &far_sink));
    let server = lab.far.run(|| Sender::from_address(Family::V4.host(3, 3)));
    server.burst(MEDIA, &speech(7, 0..50));
    near_sink.expect(&speech(7, 0..50));
    far_sink.expect(&speech(7, 0..50));
    lab.far.run(|| {
        far.await_metric("forwarded_packets_total", 50);
        assert_eq!(far.metric("relayed_packets_total"), 0);
    });
    near.await_metric("relayed_packets_total", 50);
    near_sink.assert_quiet();
}
