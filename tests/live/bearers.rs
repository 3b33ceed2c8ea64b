//! Bearers that the API adds, replaces and removes.

use mbsrelay::{Bearer, Config, Gateway, RefusalKind};
use serde_json::{Value, json};

use crate::air::*;
use crate::api::assert_refused;
use crate::harness::*;
use crate::reload::reload;

const ROUTE: &str = "/v1/bearers";

fn listed(relay: &Relay) -> Value {
    let bearers = relay.list("bearers").into_iter();
    bearers.map(|it| json!([it["id"], it["origin"], it["interface"]])).collect()
}

fn table(id: &str, interface: &str) -> String {
    format!("[[bearer]]\nid = '{id}'\ninterface = '{interface}'\n")
}

#[test]
fn the_apis_bearers_outrank_the_files_over_a_reload_and_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let expected = json!([["0000aa", "api", "api1"], [BEARER, "api", "api0"]]);
    for state in [String::new(), format!("state_dir = '{}'\n", folder.path().display())] {
        let file = |on| {
            format!("{state}http.listen = '127.0.0.1:0'\n")
                + &table(BEARER, on)
                + &table(OTHER_BEARER, on)
        };
        let relay = Relay::start_file(&file("old0"));
        let answer = relay.post(ROUTE, &json!({"id": "A1B2C3", "interface": "api0"})).ok().json();
        assert_eq!((&answer["id"], &answer["origin"]), (&json!(BEARER), &json!("api")));
        relay.post(ROUTE, &json!({"id": "0000aa", "interface": "api1"})).ok();
        relay.delete(&format!("{ROUTE}?id=A1B2C4")).ok();
        let new = file("new0") + &table("0000aa00f110", "new0");
        reload(&relay, "reloaded", |_| new.clone());
        assert_eq!(listed(&relay), expected);
        drop(relay);
        if !state.is_empty() {
            let relay = Relay::start_file(&new);
            assert_eq!(listed(&relay), expected);
            relay.delete(&format!("{ROUTE}?id=0000aa00f110")).ok();
            drop(relay);
            assert_eq!(listed(&Relay::start_file(&new)), json!([expected[1]]));
        }
    }
}

#[test]
fn a_refused_bearer_names_its_field_and_changes_nothing() {
    let tables = table(BEARER, "old0") + &table("a1b2c300f220", "old0");
    let relay = Relay::start(&(tables + &group("*", &[&"127.0.0.1:9"]) + "[limits]\nbearers = 2"));
    let before = listed(&relay);
    for (body, status, field) in [
        (json!({"id": "xyz"}), 400, "id"),
        (json!({"id": "a1b2c3"}), 400, "id"),
        (json!({"id": OTHER_BEARER}), 409, "id"),
        (json!({"id": BEARER, "colour": 1}), 400, "colour"),
        (json!({"id": BEARER, "general_purpose": "127.0.0.1:1"}), 400, "general_purpose"),
        (json!({"id": BEARER, "input": "127.0.0.1:9"}), 400, "input"),
    ] {
        assert_refused(relay.post(ROUTE, &body), status, field);
    }
    assert_refused(relay.delete(&format!("{ROUTE}?id={OTHER_BEARER}")), 404, "id");
    assert_refused(relay.delete(ROUTE), 400, "id");
    assert_eq!(listed(&relay), before);
}

#[test]
fn interface_names_are_limited_and_a_refused_bearer_uses_none() {
    let gateway = Gateway::start(Config::parse("[receive]\npath = 'socket'").unwrap()).unwrap();
    let on = |number: usize| {
        let mut bearer = Bearer::new(BEARER.parse().unwrap(), None);
        bearer.interface = format!("absent{number}").parse().ok();
        bearer
    };
    let mut wrong = on(5000);
    wrong.general_purpose = Some(address("127.0.0.1:1"));
    assert_eq!(gateway.set_bearer(wrong).unwrap_err().kind, RefusalKind::Invalid);
    (0..4096).for_each(|number| gateway.set_bearer(on(number)).unwrap());
    let mut tunnelled = Bearer::new(BEARER.parse().unwrap(), None);
    tunnelled.input = Some(unused_address());
    for (bearer, field) in [(on(4096), "interface"), (tunnelled, "input")] {
        let refusal = gateway.set_bearer(bearer).unwrap_err();
        assert_eq!((refusal.kind, &*refusal.field), (RefusalKind::Limit, field));
    }
    gateway.set_bearer(on(0)).unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn legs_follow_a_bearer_that_the_api_moves_and_removes() {
    let lab = Lab::new("socket");
    let (sink, modem) = (lab.sink(), Tun::up("wwan0"));
    let standing = conversation(LADDER, OTHER_MEDIA) + &format!("bearer = '{BEARER}'\n");
    let relay = lab.relay_on("air0", &(group("*", &[&sink]) + &standing));
    let moved = json!({"id": BEARER, "general_purpose": GENERAL_PURPOSE, "interface": "wwan0"});
    relay.post(ROUTE, &moved).ok();
    modem.burst(GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).bytes()]);
    relay.await_leg(ENGINE, MEDIA);
    relay.post(ROUTE, &moved).ok();
    for media in [MEDIA, OTHER_MEDIA] {
        modem.burst(media, &speech(7, 0..3));
        sink.expect(&speech(7, 0..3));
    }
    relay.delete(&format!("{ROUTE}?id={BEARER}")).ok();
    assert_eq!(relay.conversation(ENGINE), None);
    assert_eq!(relay.conversation(LADDER).unwrap()["legs"][0]["interface"], "air0");
}

#[test]
#[ignore = "needs root and iproute2"]
fn what_was_announced_of_a_bearer_stays() {
    let lab = Lab::new("socket");
    let (relay, _modem) = (lab.relay_on("air0", ""), Tun::up("wwan0"));
    let message = include_bytes!("../fixtures/signalling/01-mcptt-mbms-two-bearers.sip");
    relay.request("POST", "/v1/announcements", message).ok();
    let (joined, before) = (joined_groups("air0"), listed(&relay));
    let named = format!("{ROUTE}?id={}", before[0][0].as_str().unwrap());
    assert_refused(relay.delete(&named), 404, "id");
    let answer = relay.post(ROUTE, &json!({"id": before[0][0], "interface": "wwan0"})).ok().json();
    assert!(answer["announcements"][0].is_object() && !joined_groups("wwan0").is_empty());
    relay.delete(&named).ok();
    assert_eq!((joined_groups("air0"), listed(&relay)), (joined, before));
}
