//! The user's documents from files, the API and the library.

use std::fs;

use mbsrelay::{Config, Conversation, DocumentKind, Gateway, Service};
use serde_json::{Value, json};

use crate::air::*;
use crate::api::assert_refused;
use crate::documents::*;
use crate::harness::*;
use crate::reload::reload;

const ROUTE: &str = "/v1/user-documents";

fn ids(relay: &Relay) -> Vec<Value> {
    relay.list("groups").into_iter().map(|group| group["id"].clone()).collect()
}

fn template(sink: impl std::fmt::Display) -> String {
    format!("[user_groups]\nsinks = [{{ media = '{sink}' }}]\n")
}

#[test]
fn a_posted_profile_subscribes_and_names_its_groups_until_it_is_forgotten() {
    let (sink, input) = (Listener::loopback(), unused_address());
    let relay = Relay::start(&(conversation(ENGINE, input) + &template(&sink)));
    let answer = relay.with("Content-Type", "text/plain").request("PUT", ROUTE, PROFILE.as_bytes());
    let taken = json!({"kind": "profile", "service": "mcptt", "origin": "api", "groups": 3});
    assert_eq!((answer.json(), relay.list("user-documents")), (taken.clone(), vec![taken]));
    Sender::loopback().send(input, &rtp(7, 0));
    sink.expect(&[rtp(7, 0)]);
    let group = &relay.list("groups")[1];
    let shown = json!([group["name"], group["from_document"], group["conversations"]]);
    assert_eq!(shown, json!(["Engine 7", true, 1]));
    let address = relay.log().split_once("http://").unwrap().1.lines().next().unwrap().to_owned();
    let status = run_to_end(&mut mbsrelay(["status", "--address", &address])).exits(0);
    assert!(status.stdout.contains(&format!("{ENGINE} \"Engine 7\"")), "{}", status.stdout);

    assert_refused(relay.request("POST", ROUTE, &PROFILE.as_bytes()[..400]), 400, "body");
    let as_data = relay.request("POST", &format!("{ROUTE}?service=mcdata"), PROFILE.as_bytes());
    assert_refused(as_data, 400, "service");
    relay.delete(&format!("{ROUTE}?kind=affiliation")).ok();
    assert_eq!(ids(&relay).len(), 3);
    relay.delete(ROUTE).ok();
    assert_eq!(relay.conversation(ENGINE).unwrap()["state"], "unwanted");
}

#[test]
fn a_document_needs_a_template_and_a_service() {
    let relay = Relay::start("[user_groups.mcptt]\nsinks = [{ media = '127.0.0.1:9' }]");
    let post =
        |query: &str, xml: &str| relay.request("POST", &format!("{ROUTE}{query}"), xml.as_bytes());
    let bare = "<presence xmlns='urn:ietf:params:xml:ns:pidf'/>";
    assert_refused(post("", VIDEO_PROFILE), 400, "user_groups.sinks");
    assert_refused(post("", bare), 400, "service");
    post("?service=mcptt", bare).ok();
    post("", AFFILIATION).ok();
    assert_eq!(post("", bare).json()["service"], "mcptt");
    assert!(ids(&relay).is_empty());
}

#[test]
fn posted_documents_outlive_a_restart_but_not_their_user() {
    let folder = tempfile::tempdir().unwrap();
    let start = |user: &str| {
        let head =
            format!("state_dir = '{}'\nhttp.listen = '127.0.0.1:0'\n", folder.path().display());
        Relay::start_file(&format!("{head}signalling.user = '{user}'\n{}", template("127.0.0.1:9")))
    };
    let relay = start(TALKER);
    for xml in [PROFILE, VIDEO_PROFILE, &affiliation(&[LADDER])] {
        relay.request("POST", ROUTE, xml.as_bytes()).ok();
    }
    relay.delete(&format!("{ROUTE}?service=mcvideo")).ok();
    drop(relay);
    let groups = start(TALKER).list("groups");
    assert_eq!((groups.len(), &groups[0]["name"]), (1, &json!("Drehleiter Süd")));
    assert!(ids(&start("sip:other@example.org")).is_empty());
}

#[test]
fn files_are_read_again_on_a_reload_and_give_way_to_what_is_posted() {
    let range = "sinks = [{ media = '127.0.0.1:20000-20009' }]\n";
    let every = format!("[[group]]\nid = '*'\n{range}");
    let relay = Relay::start(&(conversation(ENGINE, unused_address()) + &every));
    let write = |xml: &str| fs::write(relay.config_file().with_file_name("me.xml"), xml).unwrap();
    write(&profile(&[(ENGINE, "Engine")]));
    let table = format!("[user_groups]\nfiles = ['me.xml']\n{range}");
    reload(&relay, "reloaded", |file| file.replace(&every, &table));
    assert_eq!(relay.conversation(ENGINE).unwrap()["sinks"][0]["media"], "127.0.0.1:20000");
    assert_eq!(reload(&relay, "reloaded", |file| file)["changes"], 0);
    let file = relay.config_file();
    let checked = run_to_end(mbsrelay(["check", "--config"]).arg(file)).exits(0);
    assert!(checked.stdout.contains("the MCPTT user profile has 1 groups"), "{}", checked.stdout);

    write("<mcptt-user-profile>");
    let event = reload(&relay, "reload_refused", |file| file);
    assert!(event["reason"].as_str().unwrap().contains("me.xml: the XML is unreadable"), "{event}");
    assert_eq!(ids(&relay), [ENGINE]);
    relay.request("POST", ROUTE, profile(&[(TALKER, "")]).as_bytes()).ok();
    write(&profile(&[(LADDER, "")]));
    reload(&relay, "reloaded", |file| file);
    assert_eq!(ids(&relay), [TALKER]);
    relay.delete(ROUTE).ok();
    assert_eq!(ids(&relay), [LADDER]);
    reload(&relay, "reloaded", |file| file.replace(&table, &every));
    assert_eq!(ids(&relay), ["*"]);
}

#[test]
fn the_library_gives_a_long_profiles_groups_to_a_channel() {
    let mut config = Config::parse("[receive]\npath = 'socket'").unwrap();
    let gateway = Gateway::start(config.clone()).unwrap();
    let (sink, mut packets) = gateway.channel(16).unwrap();
    config.user_groups.sinks.push(sink);
    gateway.reload(config).unwrap();
    let (groups, input) = (Vec::from_iter((0..3000).map(|n| numbered(n).0)), unused_address());
    let xml = profile(&Vec::from_iter(groups.iter().map(|id| (&**id, "Crew"))));
    gateway
        .start_conversation(&Conversation::new(groups[9].parse().unwrap(), None, input))
        .unwrap();
    assert_eq!(gateway.set_user_document(xml.as_bytes(), None).unwrap().groups, 3000);
    assert_eq!(gateway.groups().count(), 3000);
    Sender::loopback().send(input, &rtp(7, 0));
    assert_eq!(packets.recv_timeout(PATIENCE).unwrap().group.as_str(), groups[9]);
    gateway.forget_user_documents(Some(DocumentKind::Profile), Some(Service::Mcptt)).unwrap();
    assert_eq!(gateway.groups().count(), 0);
}
