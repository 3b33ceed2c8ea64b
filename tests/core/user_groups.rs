//! The groups of the user's documents among the other subscriptions.

use std::sync::Arc;

use mbsrelay::__internal::control::GroupList;
use mbsrelay::__internal::model::SubscriptionKey;
use mbsrelay::__internal::wire::signalling::user_document::Listing;
use mbsrelay::{Config, Group, RefusalKind, Service, State};

use crate::air::*;
use crate::documents::*;
use crate::rig::*;

fn set_template(rig: &mut Rig, service: Option<Service>, media: &str) {
    let mut template = Group::new("*".parse().unwrap(), [sink(media)]);
    template.service = service;
    rig.control.input().set_template(service, Some(&template)).unwrap();
}

fn with_template(media: &str) -> Rig {
    let mut rig = Rig::new(&[]);
    set_template(&mut rig, None, media);
    rig
}

fn post(rig: &mut Rig, xml: &str) {
    let list = Arc::new(GroupList::of(Listing::read(xml.as_bytes()).unwrap(), []).unwrap());
    rig.control.input().edit_posted_documents(|posted| drop(posted.insert(list.key(), list)));
}

/// A call's sink and name.
fn call(rig: &Rig, group: &str) -> String {
    let status = rig.status(group).unwrap();
    let sinks = status.sinks.iter().map(|sink| sink.media.to_string());
    sinks.chain(status.name).collect::<Vec<_>>().join(" ")
}

#[test]
fn calls_of_groups_that_stay_keep_their_ports_and_their_packets() {
    let mut rig = with_template("127.0.0.1:20000-20009");
    post(&mut rig, &profile(&[(ENGINE, "Engine"), (LADDER, "Ladder")]));
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(LADDER, OTHER_MEDIA));
    rig.send(OTHER_MEDIA, &[rtp(7, 0)]);
    post(&mut rig, &profile(&[(TALKER, "New"), ("sip:ladder-2@EXAMPLE.ORG", "Ladder 2")]));
    rig.send(OTHER_MEDIA, &[rtp(7, 1)]);
    assert_eq!(rig.take_at("127.0.0.1:20001"), speech(7, 0..2));
    assert_eq!(call(&rig, LADDER), "127.0.0.1:20001 Ladder 2");
    assert_eq!(rig.status(LADDER).unwrap().packets.rtp, 2);
    assert_eq!(rig.status(ENGINE).unwrap().state, State::Unwanted);
}

#[test]
fn an_affiliation_decides_and_the_profile_names() {
    let mut rig = with_template("127.0.0.1:5004");
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(LADDER, OTHER_MEDIA));
    post(&mut rig, AFFILIATION);
    post(&mut rig, PROFILE);
    assert_eq!(
        [call(&rig, ENGINE), call(&rig, LADDER)],
        ["Engine 7", "127.0.0.1:5004 Drehleiter Süd"]
    );
    post(&mut rig, &affiliation(&[]));
    assert_eq!(
        (rig.control.view().groups(None).count(), rig.control.view().counts().conversations),
        (0, 0)
    );
}

#[test]
fn a_table_outranks_the_template_which_outranks_every_group() {
    let mut rig = with_template("127.0.0.1:20000-20009");
    rig.subscribe("*", [sink("127.0.0.1:21000-21009")]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    post(&mut rig, PROFILE);
    assert_eq!(call(&rig, ENGINE), "127.0.0.1:20000 Engine 7");
    let refusal = rig.control.input().unsubscribe(&ENGINE.parse().unwrap()).unwrap_err();
    assert!(refusal.kind == RefusalKind::NotFound && refusal.reason.contains("documents"));

    rig.subscribe(ENGINE, [sink("127.0.0.1:5004")]).unwrap();
    assert_eq!(call(&rig, ENGINE), "127.0.0.1:5004 Engine 7");
    let mut own = rig.control.view().group(&ENGINE.parse().unwrap(), None).unwrap().group;
    assert_eq!(own.name.replace("Ours".into()).unwrap(), "Engine 7");
    rig.control.input().subscribe(own).unwrap();
    assert_eq!(call(&rig, ENGINE), "127.0.0.1:5004 Ours");
    post(&mut rig, &profile(&[]));
    assert_eq!(call(&rig, ENGINE), "127.0.0.1:5004 Ours");
    rig.control.input().unsubscribe(&ENGINE.parse().unwrap()).unwrap();
    assert_eq!(call(&rig, ENGINE), "127.0.0.1:21001");
}

#[test]
fn each_service_has_its_own_groups_and_the_list_resumes_anywhere() {
    let mut rig = with_template("127.0.0.1:5004");
    set_template(&mut rig, Some(Service::Mcvideo), "127.0.0.1:5010");
    rig.subscribe(LADDER, [sink("127.0.0.1:5020")]).unwrap();
    post(&mut rig, PROFILE);
    post(&mut rig, VIDEO_PROFILE);
    rig.map(&Map::new("sip:drone@example.org", MEDIA));
    assert_eq!(rig.status("sip:drone@example.org").unwrap().state, State::Unwanted);
    let all: Vec<_> = rig.control.view().groups(None).map(|status| status.group).collect();
    let key = |group: &Group| SubscriptionKey::new(&group.id, group.service);
    assert_eq!(
        Vec::from_iter(all.iter().map(|it| format!("{} {}", key(it), it.sinks[0].media))),
        [
            "sip:all-call@example.org (mcptt) 127.0.0.1:5004",
            "sip:drone@example.org (mcvideo) 127.0.0.1:5010",
            "sip:engine-7@example.org (mcptt) 127.0.0.1:5004",
            "sip:engine-7@example.org (mcvideo) 127.0.0.1:5010",
            "sip:ladder-2@example.org 127.0.0.1:5020",
        ]
    );
    for (index, last) in all.iter().enumerate() {
        let rest = rig.control.view().groups(Some(&key(last))).map(|status| status.group);
        assert_eq!(rest.collect::<Vec<_>>(), all[index + 1..]);
    }
}

#[test]
fn a_wrong_template_or_file_is_refused_by_its_key() {
    let sample =
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/user-documents/mcptt-profile.xml");
    let range = "sinks = [{ media = '127.0.0.1:20000-20009' }]";
    for (text, key) in [
        (format!("files = ['{sample}']"), "user_groups.sinks"),
        (format!("{range}\nfiles = ['{sample}', '{sample}']"), "user_groups.files[1]"),
        (format!("{range}\nfiles = ['{sample}.absent']"), "user_groups.files[0]"),
        (
            format!("{range}\nfiles = ['{sample}']\n[limits]\nconversations = 2"),
            "user_groups.files",
        ),
        ("reorder_ms = 60".into(), "user_groups.sinks"),
        ("sinks = [{ media = 'record' }]".into(), "user_groups.sinks[0].media"),
        (format!("{range}\n[user_groups.mcvideo]\n{range}"), "user_groups.mcvideo.sinks"),
        (format!("{range}\n[[group]]\nid = '*'\n{range}"), "user_groups.sinks"),
        (
            format!("{range}\n[[conversation]]\ngroup = 'g'\nmedia = '127.0.0.1:20005'"),
            "conversation[0].media",
        ),
    ] {
        let error = Config::parse(&format!("[user_groups]\n{text}")).unwrap_err();
        assert_eq!(error.key.as_deref(), Some(key), "{error}");
    }
}
