//! Leases on a relay box, and a remote device that asks for them.

use std::num::NonZeroU16;

use mbsrelay::__internal::control::{LeaseCommand, RelaySettings, UpstreamSettings};
use mbsrelay::__internal::forward::RELAY_SOURCE_PORT;
use mbsrelay::__internal::model::{Arrival, InterfaceId};
use mbsrelay::{
    Config, EndReason, Event, Impairment, Lease, LeaseRequest, RefusalKind, UpstreamState,
};
use serde_json::json;

use crate::air::*;
use crate::rig::*;

/// Interfaces are numbered as they are first named.
const AIR: u16 = 1;
const LAN: u16 = 2;
const OTHER_GENERAL_PURPOSE: &str = "239.77.0.2:46100";

fn arrival(rig: &mut Rig, interface: u16, to: &str) -> Arrival {
    Arrival { interface: NonZeroU16::new(interface).map(InterfaceId), ..rig.arrival(to) }
}

fn hear(rig: &mut Rig, interface: u16, to: &str, datagrams: &[Vec<u8>]) {
    for datagram in datagrams {
        let arrival = arrival(rig, interface, to);
        rig.receive(arrival, datagram);
        rig.catch_up();
    }
}

/// Lets time pass, with reception judged.
fn wait(rig: &mut Rig, milliseconds: u64) {
    for _ in 0..milliseconds / 50 {
        rig.pass(50);
        rig.control.catch_up(rig.now);
    }
}

fn set_radio(rig: &mut Rig, update: serde_json::Value) {
    rig.control.input().set_radio(&serde_json::from_value(update).unwrap()).unwrap();
}

fn set_quality(rig: &mut Rig, bearer: &str, quality: u8) {
    set_radio(rig, json!({ "bearers": { bearer: { "quality": quality } } }));
}

fn relay_box(groups: &[&str]) -> Rig {
    let mut rig = Rig::on("air0", groups);
    let settings = RelaySettings {
        interface: "lan0".parse().unwrap(),
        longest_lease: std::time::Duration::from_secs(10),
        ttl: 1,
        priority_dscp: [11, 12, 13, 14, 15, 16, 17, 18],
        qci_dscp: [(65, 46)].into(),
    };
    rig.control.input().offer_relay(settings).unwrap();
    rig
}

fn request(client: &str, priority: Option<u8>) -> LeaseRequest {
    let mut request = LeaseRequest::new(BEARER.parse().unwrap(), client);
    request.priority = priority;
    request
}

/// Each datagram repeated, with its DSCP.
fn repeated(rig: &mut Rig) -> Vec<(u8, Vec<u8>)> {
    rig.take_repeats().into_iter().map(|(sink, packet)| (sink.dscp.unwrap(), packet)).collect()
}

fn marked(dscp: u8, datagrams: &[Vec<u8>]) -> Vec<(u8, Vec<u8>)> {
    datagrams.iter().map(|datagram| (dscp, datagram.clone())).collect()
}

#[test]
fn a_bearer_is_repeated_once_however_many_ask_and_whether_or_not_it_is_wanted() {
    for groups in [&[][..], &[ENGINE]] {
        let (mut rig, map) = (relay_box(groups), Map::new(ENGINE, MEDIA).with_floor(46002));
        hear(&mut rig, AIR, GENERAL_PURPOSE, &[map.bytes()]);
        assert_eq!(repeated(&mut rig), []);
        for client in ["a", "b", "c"] {
            rig.control.input().lease(&request(client, Some(3))).unwrap();
        }
        assert!(rig.is_joined(MEDIA) && rig.is_joined(FLOOR));
        hear(&mut rig, AIR, GENERAL_PURPOSE, &[map.bytes()]);
        hear(&mut rig, AIR, FLOOR, &[taken(1, 7)]);
        hear(&mut rig, AIR, MEDIA, &[rtp(7, 0), b"unreadable".into()]);
        hear(&mut rig, AIR, FLOOR, &[map.unmap()]);
        assert!(rig.status(ENGINE).is_none());
        rig.pass(400);
        hear(&mut rig, AIR, FLOOR, &[map.unmap()]);
        let sent =
            [map.bytes(), taken(1, 7), rtp(7, 0), b"unreadable".into(), map.unmap(), map.unmap()];
        assert_eq!(repeated(&mut rig), marked(13, &sent));
        assert_eq!(rig.take(ENGINE).len(), 2 * groups.len());
        rig.pass(1000);
        assert!(!rig.is_joined(MEDIA) && !rig.is_in_table(address(MEDIA)));
    }
}

#[test]
fn nothing_is_repeated_from_another_bearer_interface_or_relay() {
    let mut rig = relay_box(&[ENGINE, LADDER]);
    rig.control.input().lease(&request("a", None)).unwrap();
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    rig.control.input().start(&standing(LADDER, Some(OTHER_BEARER), OTHER_MEDIA)).unwrap();
    let mut backwards = standing("sip:third@example.org", Some(BEARER), "239.77.1.12:46000");
    backwards.interface = "lan0".parse().ok();
    rig.control.input().start(&backwards).unwrap();
    hear(&mut rig, AIR, OTHER_MEDIA, &[rtp(7, 0)]);
    hear(&mut rig, LAN, MEDIA, &[rtp(7, 1)]);
    hear(&mut rig, LAN, "239.77.1.12:46000", &[rtp(7, 2)]);
    let from_a_relay = Arrival { source_port: RELAY_SOURCE_PORT, ..arrival(&mut rig, AIR, MEDIA) };
    rig.receive(from_a_relay, &rtp(7, 3));
    hear(&mut rig, AIR, MEDIA, &[rtp(7, 4)]);
    assert_eq!(repeated(&mut rig), marked(0, &[rtp(7, 4)]));
    assert_eq!(rig.take(ENGINE), speech(7, 3..5));
}

#[test]
fn the_highest_priority_marks_the_bearer_and_repeating_ends_with_the_last_lease() {
    let mut rig = relay_box(&[]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    rig.take_events();
    let marks = |rig: &mut Rig, milliseconds| {
        rig.pass(milliseconds);
        hear(rig, AIR, MEDIA, &[rtp(7, 0)]);
        repeated(rig).into_iter().map(|(dscp, _)| dscp).collect::<Vec<_>>()
    };
    rig.control.input().lease(&request("low", Some(8))).unwrap();
    assert_eq!(rig.control.input().lease(&request("high", Some(2))).unwrap().lease_seconds, 10.0);
    assert_eq!(marks(&mut rig, 9000), [12]);
    rig.control.input().lease(&request("low", Some(8))).unwrap();
    assert_eq!(marks(&mut rig, 1000), [18]);
    assert_eq!(marks(&mut rig, 8900), [18]);
    assert_eq!(marks(&mut rig, 100), [0u8; 0]);
    assert!(!rig.is_joined(MEDIA) && rig.control.view().leases().is_empty());
    let events = rig.take_events().into_iter().map(|event| match event {
        Event::LeaseStarted { client, .. } => format!("+{client}"),
        Event::LeaseEnded { client, expired: true, .. } => format!("-{client}"),
        other => panic!("{other:?}"),
    });
    assert_eq!(events.collect::<Vec<_>>(), ["+low", "+high", "-high", "-low"]);
}

#[test]
fn a_lease_says_whether_the_bearer_is_received() {
    let (mut rig, mut asked) = (relay_box(&[]), request("a", None));
    asked.service_areas = serde_json::from_value(json!([257])).unwrap();
    let lease = rig.control.input().lease(&asked).unwrap();
    assert_eq!((lease.receiving, lease.general_purpose), (true, Some(address(GENERAL_PURPOSE))));
    set_radio(&mut rig, json!({ "service_areas": [258] }));
    assert!(!rig.control.input().lease(&asked).unwrap().receiving);
    set_radio(&mut rig, json!({ "service_areas": [257] }));
    set_quality(&mut rig, BEARER, 0);
    assert!(!rig.control.input().lease(&asked).unwrap().receiving);

    asked.bearer = OTHER_BEARER.parse().unwrap();
    assert!(!rig.control.input().lease(&asked).unwrap().receiving);
    rig.control.input().add_bearer(bearer(OTHER_BEARER, OTHER_GENERAL_PURPOSE)).unwrap();
    hear(&mut rig, AIR, OTHER_GENERAL_PURPOSE, &[idle(1)]);
    assert_eq!(repeated(&mut rig).len(), 1);
    assert!(rig.control.input().lease(&asked).unwrap().receiving);
}

#[test]
fn leases_and_relayed_bearers_are_bounded() {
    let mut rig = relay_box(&[]);
    let mut ask = |bearer: usize, client: usize| {
        let bearer = format!("{bearer:06x}00f110").parse().unwrap();
        let outcome = rig.control.input().lease(&LeaseRequest::new(bearer, client.to_string()));
        outcome.map(drop).map_err(|refusal| (refusal.kind, refusal.field))
    };
    (0..256).chain(0..1).for_each(|client| ask(0, client).unwrap());
    assert_eq!(ask(0, 256), Err((RefusalKind::Limit, "client".into())));
    (1..64).for_each(|bearer| ask(bearer, 0).unwrap());
    assert_eq!(ask(64, 0), Err((RefusalKind::Limit, "bearer".into())));
}

fn device(always: bool) -> Rig {
    let mut rig = Rig::on("air0", &[ENGINE]);
    let (interface, hold) = ("lan0".parse().unwrap(), std::time::Duration::from_secs(3));
    let settings = UpstreamSettings { interface, client: "d".into(), priority: None, always, hold };
    rig.control.input().use_upstream(settings).unwrap();
    wait(&mut rig, 50);
    rig
}

fn upstream(rig: &Rig) -> Option<UpstreamState> {
    rig.control.view().bearer(&BEARER.parse().unwrap()).unwrap().upstream
}

/// For each leg, whether it is relayed.
fn paths(rig: &Rig) -> Vec<bool> {
    rig.status(ENGINE).into_iter().flat_map(|call| call.legs).map(|leg| leg.relayed).collect()
}

fn granted() -> Lease {
    relay_box(&[]).control.input().lease(&request("d", None)).unwrap()
}

#[test]
fn a_device_asks_when_reception_turns_bad_and_lets_go_well_after_it_is_good() {
    let mut rig = device(false);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    hear(&mut rig, AIR, MEDIA, &speech(7, 0..5));
    hear(&mut rig, LAN, MEDIA, &speech(7, 5..6));
    assert!(matches!(rig.control.input().poll_lease_command(), LeaseCommand::Wait(_)));

    set_quality(&mut rig, BEARER, 1);
    assert_eq!(rig.control.input().poll_lease_command(), LeaseCommand::Ask(request("d", None)));
    rig.control.input().finish_lease_request(&BEARER.parse().unwrap(), Ok(granted()));
    assert_eq!((paths(&rig), upstream(&rig)), (vec![false, true], Some(UpstreamState::Relayed)));
    hear(&mut rig, LAN, MEDIA, &speech(7, 3..8));
    hear(&mut rig, AIR, MEDIA, &speech(7, 7..9));
    assert_eq!(rig.take(ENGINE), speech(7, 0..9));

    // The radio's own hold-down is 2 s.
    set_quality(&mut rig, BEARER, 5);
    wait(&mut rig, 4800);
    assert_eq!(paths(&rig), [false, true]);
    wait(&mut rig, 1000);
    assert_eq!((rig.take_endings(), paths(&rig)), (vec![EndReason::Released], vec![false]));
    assert!(matches!(rig.control.input().poll_lease_command(), LeaseCommand::Release { .. }));
    wait(&mut rig, 1000);
    let mut joined = rig.control.joins.keys();
    assert!(joined.all(|channel| channel.interface.unwrap().name.as_str() == "air0"));
}

#[test]
fn a_lease_is_renewed_in_time_and_a_failure_is_retried_ever_more_slowly() {
    let (mut rig, bearer) = (device(true), BEARER.parse().unwrap());
    let mut next_after = |outcome| {
        assert!(matches!(rig.control.input().poll_lease_command(), LeaseCommand::Ask(_)));
        rig.control.input().finish_lease_request(&bearer, outcome);
        let LeaseCommand::Wait(until) = rig.control.input().poll_lease_command() else {
            panic!("it asks at once")
        };
        let pause = (until - rig.now).as_millis() as u64;
        rig.pass(pause);
        pause
    };
    let pauses: Vec<u64> = (0..7).map(|_| next_after(Err("refused".into()))).collect();
    assert_eq!(pauses, [250, 500, 1000, 2000, 4000, 8000, 8000]);
    for (seconds, pause) in [(10.0, 2000), (1.5, 500), (-1.0, 250), (1e300, 250)] {
        let mut lease = granted();
        lease.lease_seconds = seconds;
        assert_eq!(next_after(Ok(lease)), pause);
    }
    assert_eq!(next_after(Err("refused".into())), 250);
}

#[test]
fn each_path_has_its_own_maps_and_unmaps() {
    for (first, second) in [(AIR, LAN), (LAN, AIR)] {
        for unmap_at in [MEDIA, GENERAL_PURPOSE] {
            let (mut rig, map) = (device(true), Map::new(ENGINE, MEDIA));
            hear(&mut rig, first, GENERAL_PURPOSE, &[map.bytes(), map.bytes()]);
            assert_eq!(paths(&rig).len(), if first == AIR { 2 } else { 1 });
            hear(&mut rig, second, GENERAL_PURPOSE, &[map.bytes()]);
            hear(&mut rig, first, MEDIA, &speech(7, 0..2));
            hear(&mut rig, first, unmap_at, &[map.unmap(), map.unmap(), map.unmap()]);
            assert_eq!(paths(&rig), [second == LAN]);
            hear(&mut rig, second, MEDIA, &speech(7, 0..3));
            hear(&mut rig, second, unmap_at, &[map.unmap()]);
            assert_eq!((rig.take(ENGINE), paths(&rig)), (speech(7, 0..3), vec![]));
        }
    }
}

#[test]
fn what_the_relay_brings_says_nothing_of_the_devices_own_reception() {
    let (mut rig, map) = (device(false), Map::new(ENGINE, MEDIA));
    let talk = |rig: &mut Rig, interface, sequences| {
        for packet in speech(7, sequences) {
            hear(rig, interface, GENERAL_PURPOSE, &[map.bytes()]);
            hear(rig, interface, MEDIA, &[packet]);
            wait(rig, 50);
        }
    };
    talk(&mut rig, AIR, 0..10);
    wait(&mut rig, 2300);
    assert_eq!(paths(&rig), [false, true]);
    talk(&mut rig, LAN, 10..200);
    let impairment = |rig: &Rig| rig.control.view().reception(&map.bearer).impairment;
    assert_eq!(impairment(&rig), Some(Impairment::Silence));

    // The verdict ends with the call, but nothing shows that the next could be heard.
    hear(&mut rig, LAN, MEDIA, &[map.unmap()]);
    wait(&mut rig, 60_000);
    assert_eq!((impairment(&rig), paths(&rig)), (None, vec![]));
    talk(&mut rig, LAN, 200..220);
    assert_eq!(paths(&rig), [true]);
    talk(&mut rig, AIR, 220..320);
    assert_eq!((upstream(&rig), paths(&rig)), (None, vec![false]));
    assert_eq!(rig.take(ENGINE), speech(7, 0..320));
}

#[test]
fn a_call_known_only_from_the_relay_goes_on_directly_after_letting_go() {
    let mut rig = device(false);
    set_quality(&mut rig, BEARER, 0);
    hear(&mut rig, LAN, GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).bytes()]);
    set_quality(&mut rig, BEARER, 5);
    wait(&mut rig, 5800);
    hear(&mut rig, AIR, MEDIA, &[rtp(7, 0)]);
    assert_eq!((rig.take(ENGINE), paths(&rig)), (speech(7, 0..1), vec![false]));
}

#[test]
fn a_signalling_bearer_and_a_media_bearer_may_come_by_different_paths() {
    for (bad, maps_on, media_on) in [(BEARER, LAN, AIR), (OTHER_BEARER, AIR, LAN)] {
        let (mut rig, map) = (device(false), Map::new(ENGINE, MEDIA).on(OTHER_BEARER));
        set_quality(&mut rig, bad, 0);
        hear(&mut rig, maps_on, GENERAL_PURPOSE, &[map.bytes()]);
        hear(&mut rig, media_on, MEDIA, &[rtp(7, 0)]);
        hear(&mut rig, maps_on, GENERAL_PURPOSE, &[map.unmap()]);
        assert_eq!((rig.take(ENGINE), paths(&rig)), (speech(7, 0..1), vec![]));
    }
}

#[test]
fn a_wrong_relay_or_upstream_table_names_its_key() {
    let (relay, upstream) =
        ("[relay]\ninterface = 'lan0'\n", "[upstream]\nrelay = '192.0.2.1:9471'\n");
    let on_lan = format!("[[bearer]]\nid = '{BEARER}'\ninterface = 'lan0'");
    let cases = [
        ("[relay]\ninterface = 'air0'".into(), "relay.interface"),
        (format!("{relay}{on_lan}"), "relay.interface"),
        (format!("{relay}listen = '0.0.0.0:9471'"), "relay.listen"),
        (format!("{relay}max_lease_seconds = 0"), "relay.max_lease_seconds"),
        (format!("{relay}priority_dscp = [64, 0, 0, 0, 0, 0, 0, 0]"), "relay.priority_dscp"),
        (format!("{relay}qci_dscp = {{ voice = 46 }}"), "relay.qci_dscp"),
        (format!("{upstream}interface = 'air0'"), "upstream.interface"),
        (format!("{upstream}interface = 'lan0'\npriority = 9"), "upstream.priority"),
        (format!("{upstream}interface = 'lan0'\nclient = 'a b'"), "upstream.client"),
        (format!("{upstream}interface = 'lan0'\nwhen = 'never'"), "upstream.when"),
    ];
    for (text, key) in cases {
        let error = Config::parse(&format!("[receive]\ninterface = 'air0'\n{text}")).unwrap_err();
        assert_eq!(error.key.as_deref(), Some(key), "{error}");
    }
    assert_eq!(Config::parse(relay).unwrap_err().key.as_deref(), Some("relay.interface"));
}
