//! A signalling bearer, unicast and the relay's marking, with announced bearers.

use mbsrelay::__internal::wire::subchannel_control::{Body, Message};
use mbsrelay::__internal::wire::{Service, Ssrc, System};
use serde_json::json;

use super::*;
use crate::air::*;
use crate::harness::*;

on_each_path!(
    a_signalling_bearer_carries_the_maps_and_floor_control_of_another,
    a_call_goes_to_unicast_for_a_suspension_and_comes_back,
);

fn device(lab: &Lab, sink: &Listener) -> Relay {
    let relay = lab.relay_on("air0", &format!("{}call = '{CALL}'", group(ENGINE, &[sink])));
    post(&relay, fixture("01")).ok();
    relay
}

fn set_bearer(relay: &Relay, bearer: &str, news: Value) {
    put_radio(relay, &json!({ "bearers": { bearer: news } })).ok();
}

fn a_signalling_bearer_carries_the_maps_and_floor_control_of_another(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = device(&lab, &sink);
    let mut events = relay.events();

    let body =
        Body::Announcement { bearer: id(A1), alternatives: Default::default(), monitoring: None };
    let mut announcement = Vec::new();
    Message { service: Service::Mcptt, system: System::Lte, body }
        .write(Ssrc(SERVER), &mut announcement);
    lab.air.send(GPMS, &announcement);
    assert_eq!(events.next("bearer_announced")["bearer"], A1);
    assert_eq!(said(&events.next("report")), format!("listening {A1}"));

    // SIP may know the bearer by one of its alternative TMGIs alone.
    let alternatives = [id(A1)].into_iter().collect();
    let body = Body::Announcement { bearer: id("0000ff"), alternatives, monitoring: None };
    announcement.clear();
    Message { service: Service::Mcptt, system: System::Lte, body }
        .write(Ssrc(SERVER), &mut announcement);
    lab.air.send(GPMS, &announcement);
    assert_eq!(said(&events.next("report")), format!("listening {A1}"));

    // The call is mapped only to a bearer that is not received.
    set_bearer(&relay, A2, json!({ "quality": 0 }));
    let map = Map::new(ENGINE, MEDIA).on(A2);
    lab.air.send(GPMS, &map.bytes());
    assert_eq!(said(&events.next("report")), format!("not-listening {A2} {CALL}"));

    // Its floor control is mapped to the signalling bearer, and comes nowhere else.
    let floor = Map::new(ENGINE, OTHER_MEDIA).on(A1);
    lab.air.send(GPMS, &floor.bytes());
    relay.await_leg(ENGINE, OTHER_MEDIA);
    lab.air.send(OTHER_MEDIA, &taken(1, 7));
    lab.air.burst(MEDIA, &speech(7, 0..50));
    lab.air.send(OTHER_MEDIA, &idle(1));
    sink.expect(&[vec![taken(1, 7)], speech(7, 0..50), vec![idle(1)]].concat());
    lab.air.send(MEDIA, &map.unmap());
    assert_eq!(events.next("leg_ended")["bearer"], A2);
    lab.air.send(GPMS, &floor.unmap());
    assert_eq!(events.next("leg_ended")["bearer"], A1);
}

fn a_call_goes_to_unicast_for_a_suspension_and_comes_back(path: &'static str) {
    const UNICAST: &str = "10.0.1.1:47000";
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = device(&lab, &sink);
    let (mut events, map) = (relay.events(), Map::new(ENGINE, MEDIA).on(A1));
    // Each path repeats the last ten packets of the one before.
    let hear = |to: &str, first: u16| {
        lab.air.burst(to, &speech(7, first.saturating_sub(10)..first + 20));
        sink.expect(&speech(7, first..first + 20));
    };
    lab.air.send(GPMS, &map.bytes());
    relay.await_leg(ENGINE, MEDIA);
    hear(MEDIA, 0);

    set_bearer(&relay, A1, json!({ "suspending": true }));
    while said(&events.next("report")) != format!("suspending {A1}") {}
    lab.air.send(GPMS, &map.paging());
    assert_eq!(events.next("paging")["group"], ENGINE);
    relay.post("/v1/conversations", &json!({ "group": ENGINE, "media": UNICAST })).ok();
    hear(UNICAST, 20);
    lab.air.send(MEDIA, &map.unmap());
    assert_eq!(events.next("leg_ended")["bearer"], A1);

    lab.air.send(GPMS, &map.bytes());
    relay.await_leg(ENGINE, MEDIA);
    hear(MEDIA, 40);
    relay.delete(&format!("/v1/conversations?group={ENGINE}&bearer=unicast")).ok();
    assert_eq!(relay.conversation(ENGINE).unwrap()["legs"].as_array().unwrap().len(), 1);
    lab.air.burst(MEDIA, &speech(7, 60..70));
    sink.expect(&speech(7, 60..70));
    sink.assert_quiet();
}

#[test]
fn a_lease_without_a_priority_is_marked_by_the_announced_qci() {
    let relay = Relay::start(&format!("{DEAF}[relay]\ninterface = 'absent1'\nqci_dscp.65 = 44"));
    let ask = || relay.post("/v1/relay", &json!({ "bearer": A2, "client": "a" })).ok().json();
    assert_eq!(ask()["dscp"], 0);
    post(&relay, fixture("01")).ok();
    assert_eq!([&bearer(&relay, A2)["qci"], &ask()["dscp"]], [65, 44]);
}
