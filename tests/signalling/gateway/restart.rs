//! The state folder. Dropping a `Relay` is SIGKILL.

use std::fs;
use std::path::PathBuf;

use mbsrelay::{Config, Gateway, Group};
use serde_json::json;

use super::*;
use crate::air::*;
use crate::harness::*;

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn key(&self) -> String {
        format!("state_dir = '{}'\n", self.0.path().display())
    }

    pub fn relay(&self, config: &str) -> Relay {
        Relay::start_file(&format!("{}[http]\nlisten = '127.0.0.1:0'\n{config}", self.key()))
    }
}

fn file() -> String {
    let groups = [ENGINE, LADDER].map(|id| group(id, &[&"127.0.0.1:5004"])).concat();
    [DEAF, &groups, &conversation(ENGINE, MEDIA), &conversation(LADDER, OTHER_MEDIA)].concat()
}

fn leg(number: usize, bearer: &str) -> Value {
    let (group, media) = numbered(number);
    json!({"group": group, "bearer": bearer, "media": media.to_string()})
}

/// What the version 1 fixture holds.
fn assert_changed(relay: &Relay) {
    let sessions = ["00a00300f110", "00a00400f110", B1, "00b00200f110"];
    assert_eq!(column(relay, "bearers", "id"), sessions);
    assert_eq!(bearer(relay, B1)["general_purpose"], "232.10.20.1:40200");
    assert_eq!(bearer(relay, sessions[0])["announcements"][0]["aliases"][1], "00c004993921");
    assert_eq!(bearer(relay, sessions[1])["announcements"][0]["rohc_max_cid"], 31);
    assert_eq!(column(relay, "groups", "id"), ["*", ENGINE]);
    assert_eq!(relay.list("groups")[1]["call"], CALL);
    assert_eq!(column(relay, "conversations", "group"), [numbered(2).0]);
}

#[test]
fn what_was_acknowledged_survives_sigkill() {
    let folder = Folder::new();
    let relay = folder.relay(&file());
    for sample in ["01", "04", "05", "06"] {
        post(&relay, fixture(sample)).ok();
    }
    relay.post("/v1/groups", &json!({"id": "*", "sinks": [{"media": "127.0.0.1:7000-7999"}]})).ok();
    relay
        .post(
            "/v1/groups",
            &json!({"id": ENGINE, "call": CALL, "sinks": [{"media": "unix:/run/a"}]}),
        )
        .ok();
    relay.delete(&format!("/v1/groups?id={LADDER}")).ok();
    relay.delete(&format!("/v1/conversations?group={LADDER}")).ok();
    relay.post("/v1/conversations", &leg(1, A2)).ok();
    relay.post("/v1/conversations", &leg(2, B1)).ok();
    // It takes the stream of the file's conversation, which stays ended when this one ends.
    relay.post("/v1/conversations", &json!({"group": "sip:usurper", "media": MEDIA})).ok();
    relay.delete("/v1/conversations?group=sip:usurper").ok();
    post(&relay, fixture("03")).ok();
    assert_eq!(relay.post("/v1/conversations", &json!({"group": "*", "media": MEDIA})).status, 400);
    assert_eq!(relay.delete("/v1/groups?id=sip:nobody").status, 404);
    assert_changed(&relay);
    drop(relay);
    let journal = fs::read_to_string(folder.path("journal")).unwrap();
    assert!(!journal.contains("ARoFAVoX"), "MIKEY data was saved");
    for _ in 0..2 {
        assert_changed(&folder.relay(&file()));
    }
    // Once the file has dropped an entry, writing it again brings it back.
    drop(folder.relay(DEAF));
    assert_eq!(column(&folder.relay(&file()), "groups", "id"), ["*", ENGINE, LADDER]);
}

#[test]
fn announcements_do_not_outlive_their_user() {
    let folder = Folder::new();
    let relay = |user: &str| folder.relay(&format!("{DEAF}[signalling]\nuser = 'sip:{user}'\n"));
    // Those saved without a user belong to the first that is named.
    post(&folder.relay(DEAF), fixture("01")).ok();
    post(&relay("ann"), fixture("04")).ok();
    assert_eq!(column(&folder.relay(DEAF), "bearers", "id"), [A1, A2, B1]);
    assert_eq!(column(&relay("ann"), "bearers", "id"), [A1, A2, B1]);
    for user in ["bob", "ann"] {
        assert!(relay(user).list("bearers").is_empty());
    }
}

const VERSION_1: &str = include_str!("../../fixtures/state/journal-1");

#[test]
fn version_1_opens() {
    let folder = Folder::new();
    fs::write(folder.path("journal"), VERSION_1).unwrap();
    assert_changed(&folder.relay(&file()));
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 1);
}

#[test]
fn a_damaged_or_newer_file_is_set_aside_and_never_overwritten() {
    let folder = Folder::new();
    let cases = [
        (VERSION_1.replace("232.10.20.1", "232.10.20.2"), "damaged at line 3", 2),
        (VERSION_1[..VERSION_1.find("00b00200f110").unwrap()].into(), "damaged at line 4", 3),
        (VERSION_1.replace("state 1", "state 2"), "newer release", 0),
        (String::new(), "damaged at line 1", 0),
    ];
    for (text, cause, bearers) in &cases {
        fs::write(folder.path("journal"), text).unwrap();
        let relay = folder.relay(DEAF);
        assert!(relay.log().contains(cause) && relay.log().contains("journal.set-aside-"));
        assert_eq!(relay.list("bearers").len(), *bearers);
        post(&relay, fixture("07")).ok();
    }
    for (number, (text, ..)) in (1..).zip(cases) {
        let kept = folder.path(&format!("journal.set-aside-{number}"));
        assert_eq!(fs::read_to_string(kept).unwrap(), text);
    }
}

#[test]
fn a_change_that_cannot_be_saved_is_refused() {
    let folder = Folder::new();
    let relay = folder.relay(DEAF);
    post(&relay, fixture("04")).ok();
    fs::create_dir(folder.path("journal.new")).unwrap();
    fs::remove_file(folder.path("journal")).unwrap();
    assert_eq!(post(&relay, fixture("01")).status, 503);
    let refused = relay.post("/v1/conversations", &leg(1, B1));
    assert_eq!((refused.status, &refused.json()["field"]), (503, &json!("state_dir")));
    assert_eq!(column(&relay, "bearers", "id"), [B1]);
    assert!(relay.list("conversations").is_empty());
}

#[test]
fn two_gateways_cannot_share_a_folder() {
    let folder = Folder::new();
    let relay = folder.relay(DEAF);
    let second = run_to_end(mbsrelay(["run", "--config"]).arg(relay.config_file())).exits(1);
    assert!(second.stderr.contains("another gateway"), "{second:?}");
}

#[test]
fn the_journal_stays_in_proportion_and_channels_are_not_saved() {
    let folder = Folder::new();
    let gateway = Gateway::start(Config::parse(&(folder.key() + DEAF)).unwrap()).unwrap();
    let (channel, _packets) = gateway.channel(1).unwrap();
    gateway.subscribe(Group::new(LADDER.parse().unwrap(), [channel])).unwrap();
    let path = |round| format!("unix:/{round:0>100}").parse::<mbsrelay::SinkAddress>().unwrap();
    for round in 0..300 {
        let sinks = vec![mbsrelay::Sink::new(path(round)); 64];
        gateway.subscribe(Group::new(ENGINE.parse().unwrap(), sinks)).unwrap();
    }
    assert!(fs::metadata(folder.path("journal")).unwrap().len() < 1100 << 10);
    let copy = Folder::new();
    fs::copy(folder.path("journal"), copy.path("journal")).unwrap();
    let groups = copy.relay(DEAF).list("groups");
    assert_eq!((groups.len(), &groups[0]["sinks"][0]["media"]), (1, &json!(path(299))));
}

#[test]
#[ignore = "needs root and iproute2"]
fn after_sigkill_the_subchannel_is_joined_and_reported_again() {
    let (lab, folder, mut server) = (Lab::new("socket"), Folder::new(), Peer::at("127.0.0.1"));
    let sink = lab.sink();
    let config =
        format!("[receive]\ninterface = 'air0'\n{}{}", server.config(), group("*", &[&sink]));
    let relay = folder.relay(&config);
    assert_eq!(server.ask(&relay, fixture("01")), 200);
    server.answer(200);
    drop(relay);
    let relay = folder.relay(&config);
    assert!(server.answer(200).contains(">listening<"));
    lab.air.send(GPMS, &Map::new(ENGINE, MEDIA).on(A2).bytes());
    relay.await_leg(ENGINE, MEDIA);
    lab.air.burst(MEDIA, &speech(7, 0..10));
    sink.expect(&speech(7, 0..10));
}
