//! SIGHUP and `Handle::reload`.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mbsrelay::{Config, Gateway, Group, Sink};
use serde_json::{Value, json};

use crate::air::*;
use crate::harness::*;

on_each_path!(untouched_conversations_lose_nothing_and_leave_no_group, legs_move_with_their_bearer);

/// Rewrites the file, and returns the event that says what came of it.
pub fn reload(relay: &Relay, outcome: &str, edit: impl FnOnce(String) -> String) -> Value {
    fs::write(relay.config_file(), edit(fs::read_to_string(relay.config_file()).unwrap())).unwrap();
    let mut events = relay.events();
    relay.signal(libc::SIGHUP);
    events.next(outcome)
}

/// The groups with their sinks, and the legs.
fn tables(relay: &Relay) -> Value {
    let groups = relay.list("groups").into_iter().map(|it| json!([it["id"], it["sinks"]]));
    let legs = relay
        .list("conversations")
        .into_iter()
        .map(|it| json!([it["group"], it["legs"][0]["media"]]));
    let bearers = relay.list("bearers").into_iter().map(|it| it["id"].clone());
    groups.chain(legs).chain(bearers).collect()
}

fn untouched_conversations_lose_nothing_and_leave_no_group(path: &'static str) {
    let lab = Lab::new(path);
    sysctl("ipv4/conf/air0/force_igmp_version", "2");
    let (sink, other) = (lab.sink(), lab.sink());
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    relay.await_leg(ENGINE, MEDIA);
    let (tap, is_done) = (lab.server.run(Tap::open), AtomicBool::new(false));
    let extra = group(LADDER, &[&other]) + &conversation(LADDER, OTHER_MEDIA);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for sequence in (0..u16::MAX).take_while(|_| !is_done.load(Relaxed)) {
                lab.air.send(MEDIA, &rtp(7, sequence));
                assert_eq!(sink.recv(), rtp(7, sequence));
            }
        });
        for _ in 0..5 {
            assert_eq!(reload(&relay, "reloaded", |file| file + &extra)["changes"], 2);
            lab.air.send(OTHER_MEDIA, &rtp(8, 0));
            other.expect(&[rtp(8, 0)]);
            reload(&relay, "reloaded", |file| file.replace(&extra, ""));
        }
        reload(&relay, "reloaded", |file| file.replace(ENGINE, "*") + "interface = 'air0'\n");
        is_done.store(true, Relaxed);
    });
    // An IGMPv2 leave, after an IP header with the router alert option.
    let is_leave = |packet: &Vec<u8>| packet[0] == 0x46 && packet[9] == 2 && packet[24] == 0x17;
    assert_eq!(tap.next(is_leave)[28..32], [239, 77, 1, 11]);
    assert_eq!(relay.conversation(ENGINE).unwrap()["path"], path);
}

fn legs_move_with_their_bearer(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, modem) = (lab.sink(), Tun::up("wwan0"));
    let standing = conversation(LADDER, OTHER_MEDIA) + &format!("bearer = '{BEARER}'\n");
    let relay = lab.relay(&(group("*", &[&sink]) + &standing));
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    relay.await_leg(ENGINE, MEDIA);
    reload(&relay, "reloaded", |file| file + "interface = 'wwan0'\n");
    modem.burst(GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).bytes()]);
    relay.await_leg(ENGINE, MEDIA);
    for media in [MEDIA, OTHER_MEDIA] {
        modem.burst(media, &speech(7, 0..3));
        sink.expect(&speech(7, 0..3));
    }
    wait_until("the old link to be left", || joined_groups("air0").is_empty());
}

#[test]
fn a_bad_file_or_a_refused_change_leaves_everything_as_it_was() {
    let (sink, [input, other, taken]) = (Listener::loopback(), [(); 3].map(|()| unused_address()));
    let old = group(ENGINE, &[&sink]) + &conversation(ENGINE, input);
    let relay = Relay::start(&old);
    relay.post("/v1/groups", &json!({"id": TALKER, "sinks": [{"media": taken.to_string()}]})).ok();
    let before = tables(&relay);

    let event = reload(&relay, "reload_refused", |file| file + "colour = 1\n");
    assert!(event["reason"].as_str().unwrap().contains("mbsrelay.toml:9"), "{event}");
    // Valid by itself, but its last table would receive what the API's group sends.
    let new = format!(
        "[[bearer]]\nid = '{BEARER}'\n{}{}{}",
        group(LADDER, &[&sink]),
        conversation(ENGINE, other),
        conversation(LADDER, taken)
    );
    let event =
        reload(&relay, "reload_refused", |file| file.replace(&(old + "colour = 1\n"), &new));
    assert!(event["reason"].as_str().unwrap().contains("packets would circle"), "{event}");

    assert_eq!(tables(&relay), before);
    Sender::loopback().send(input, &rtp(7, 0));
    sink.expect(&[rtp(7, 0)]);
    assert_eq!(relay.metric("reloads_total{result=\"refused\"}"), 2);
    assert_eq!(relay.metric("last_reload_refused"), 1);
    wait_until("the log", || {
        relay.log().contains("not reloaded, so the running configuration stays")
    });
}

#[test]
fn api_changes_stay_as_they_would_over_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (inputs, id) = ([(); 8].map(|()| unused_address()), |n: usize| numbered(n).0);
    let file = |sink: &str, legs: &[(usize, usize)]| -> String {
        legs.iter()
            .map(|&(n, at)| group(&id(n), &[&sink]) + &conversation(&id(n), inputs[at]))
            .collect()
    };
    let old = file("127.0.0.1:9", &[(0, 0), (1, 1), (2, 2), (3, 3), (4, 4)]);
    // Two swap their inputs, one goes, and a new one wants the input of the API's leg.
    let new = file("127.0.0.1:19", &[(0, 7), (1, 1), (2, 3), (3, 2), (5, 6)]);
    let mut outcomes = Vec::new();
    for state in [String::new(), format!("state_dir = '{}'\n", folder.path().display())] {
        let head = state.clone() + "[http]\nlisten = '127.0.0.1:0'\n";
        let relay = Relay::start_file(&(head.clone() + &old));
        relay.post("/v1/groups", &json!({"id": id(0), "sinks": [{"media": "127.0.0.1:29"}]})).ok();
        relay.delete(&format!("/v1/groups?id={}", id(1))).ok();
        for (n, at) in [(0, 5), (6, 6)] {
            relay
                .post(
                    "/v1/conversations",
                    &json!({"group": id(n), "media": inputs[at].to_string()}),
                )
                .ok();
        }
        reload(&relay, "reloaded", |_| head.clone() + &new);
        outcomes.push(tables(&relay));
        drop(relay);
        outcomes.extend((!state.is_empty()).then(|| tables(&Relay::start_file(&(head + &new)))));
    }
    assert_eq!([&outcomes[0], &outcomes[1]], [&outcomes[2]; 2]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_announcement_outlives_the_files_table_of_its_bearer() {
    let lab = Lab::new("socket");
    let relay = lab.relay_on("air0", "");
    let message = include_bytes!("../fixtures/signalling/01-mcptt-mbms-two-bearers.sip");
    relay.with("Content-Type", "message/sip").request("POST", "/v1/announcements", message).ok();
    let (joined, before, _modem) = (joined_groups("air0"), tables(&relay), Tun::up("wwan0"));
    let table = |it: &Value| format!("[[bearer]]\nid = {}\ninterface = 'wwan0'\n", it["id"]);
    let moved: String = relay.list("bearers").iter().map(table).collect();
    reload(&relay, "reloaded", |file| file + &moved);
    assert!(!joined.is_empty());
    assert_eq!((joined_groups("air0"), joined_groups("wwan0")), (vec![], joined.clone()));
    reload(&relay, "reloaded", |file| file.replace(&moved, ""));
    assert_eq!((joined_groups("air0"), tables(&relay)), (joined, before));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_removed_leg_takes_its_copy_from_a_relay_with_it() {
    let lab = Lab::new("socket");
    let leg = conversation(ENGINE, MEDIA) + &format!("bearer = '{BEARER}'\n");
    let upstream = "[upstream]\nrelay = '127.0.0.1:9'\ninterface = 'out0'\nwhen = 'always'\n";
    let relay = lab.relay(&(group(ENGINE, &[&lab.sink()]) + upstream + &leg));
    wait_until("two legs", || relay.conversation(ENGINE).unwrap()["legs"][1].is_object());
    reload(&relay, "reloaded", |file| file.replace(&leg, ""));
    assert_eq!(relay.conversation(ENGINE), None);
}

#[test]
fn the_library_reloads_many_tables_and_names_what_needs_a_restart() {
    let mut config = Config::parse("[receive]\npath = 'socket'").unwrap();
    let gateway = Gateway::start(config.clone()).unwrap();
    let group = |n| Group::new(numbered(n).0.parse().unwrap(), [Sink::new(address("127.0.0.1:9"))]);
    config.groups = (0..10_000).map(group).collect();
    config.receive.workers = 2;
    let reloaded = gateway.reload(config.clone()).unwrap();
    assert_eq!((reloaded.changes, reloaded.needs_restart), (10_000, vec!["receive"]));
    assert_eq!(gateway.reload(config.clone()).unwrap().changes, 0);
    config.groups.push(group(0));
    assert_eq!(gateway.reload(config).unwrap_err().field, "group[10000].id");
    assert_eq!(gateway.groups().count(), 10_000);
}
