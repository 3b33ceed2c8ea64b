//! One group with a call in each service, through the API, a reload and a restart.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use serde_json::{Value, json};

use crate::air::*;
use crate::harness::*;

const VIDEO: &str = "service = 'mcvideo'\n";

fn services(relay: &Relay, list: &str) -> Value {
    relay.list(list).iter().map(|entry| entry["service"].clone()).collect()
}

/// Each conversation's service and first media address.
fn calls(relay: &Relay) -> Value {
    relay.list("conversations").iter().map(|call| json!([call["service"], call["media"]])).collect()
}

fn with_state(folder: &Path) -> String {
    format!("state_dir = '{}'\n[http]\nlisten = '127.0.0.1:0'\n", folder.display())
}

fn save_leg(folder: &Path, leg: Value) {
    let record = json!([{"conversation": leg}]);
    let checksum = crc32fast::hash(record.to_string().as_bytes());
    let journal = format!("mbsrelay-state 1\n{checksum:08x} {record}\n");
    fs::write(folder.join("journal"), journal).unwrap();
}

fn with_audio(media: SocketAddr, audio: SocketAddr) -> String {
    conversation(ENGINE, media) + &format!("audio = '{audio}'\n")
}

fn reload(relay: &Relay, edit: impl FnOnce(String) -> String) {
    fs::write(relay.config_file(), edit(fs::read_to_string(relay.config_file()).unwrap())).unwrap();
    let mut events = relay.events();
    relay.signal(libc::SIGHUP);
    events.next("reloaded");
}

#[test]
fn the_api_a_reload_and_a_restart_keep_the_services_apart() {
    let (folder, [voice_sink, video_sink]) =
        (tempfile::tempdir().unwrap(), [(); 2].map(|()| Listener::loopback()));
    let [voice, video, audio] = [(); 3].map(|()| unused_address());
    let state_dir = folder.path().display();
    let file = format!("state_dir = '{state_dir}'\n[http]\nlisten = '127.0.0.1:0'\n")
        + &group(ENGINE, &[&voice_sink])
        + &conversation(ENGINE, voice);
    let relay = Relay::start_file(&file);
    let leg = json!({"group": ENGINE, "media": video, "audio": audio});
    assert_eq!(relay.post("/v1/conversations", &leg).ok().json()["service"], "mcvideo");
    assert_eq!(services(&relay, "conversations?service=mcvideo"), json!(["mcvideo"]));
    assert_eq!(relay.get("/v1/conversations?service=fax").json()["field"], "service");
    let sdp = relay.get(&format!("/v1/conversations/{ENGINE}/sdp?service=mcdata"));
    assert_eq!(sdp.json()["field"], "service");

    let video_table = group(ENGINE, &[&video_sink]) + VIDEO;
    reload(&relay, |file| file + &video_table);
    Sender::loopback().send(voice, &rtp(7, 0));
    Sender::loopback().burst(video, &speech(7, 0..2));
    voice_sink.expect(&[rtp(7, 0)]);
    video_sink.expect(&speech(7, 0..2));
    let series = format!("conversation_rtp_packets_total{{group=\"{ENGINE}\"");
    relay.await_metric(&format!("{series}}}"), 1);
    relay.await_metric(&format!("{series},service=\"mcvideo\"}}"), 2);

    relay.post("/v1/groups", &json!({"id": ENGINE, "service": "mcdata"})).ok();
    relay.delete(&format!("/v1/groups?id={ENGINE}&service=mcvideo")).ok();
    drop(relay);
    let file = file + &video_table;
    let relay = Relay::start_file(&file);
    assert_eq!(services(&relay, "groups"), json!([null, "mcdata"]));
    assert_eq!(services(&relay, "conversations"), json!(["mcptt", "mcvideo"]));

    relay.delete(&format!("/v1/conversations?group={ENGINE}&service=mcptt")).ok();
    relay.delete(&format!("/v1/groups?id={ENGINE}")).ok();
    drop(relay);
    let relay = Relay::start_file(&file);
    assert_eq!(services(&relay, "groups"), json!([]));
    assert_eq!(services(&relay, "conversations"), json!(["mcvideo"]));
}

#[test]
fn a_reload_can_give_a_port_range_to_another_service() {
    let relay = Relay::start(&(group("*", &[&"127.0.0.1:20000-20009"]) + VIDEO));
    reload(&relay, |file| file.replace(VIDEO, ""));
    assert_eq!(services(&relay, "groups"), json!([null]));
}

#[test]
fn a_saved_leg_that_only_its_ports_show_to_be_video_can_be_ended_for_good() {
    let (folder, [video, audio]) =
        (tempfile::tempdir().unwrap(), [(); 2].map(|()| unused_address()));
    save_leg(folder.path(), json!({"group": ENGINE, "media": video, "audio": audio}));
    let file = with_state(folder.path());
    let relay = Relay::start_file(&file);
    relay.post("/v1/conversations", &json!({"group": ENGINE, "media": unused_address()})).ok();
    drop(relay);
    let relay = Relay::start_file(&file);
    assert_eq!(services(&relay, "conversations"), json!(["mcptt", "mcvideo"]));
    relay.delete(&format!("/v1/conversations?group={ENGINE}&service=mcvideo")).ok();
    drop(relay);
    assert_eq!(services(&Relay::start_file(&file), "conversations"), json!(["mcptt"]));
}

#[test]
fn a_saved_leg_without_a_service_outranks_the_files_whichever_has_audio() {
    let [first, moved, audio] = [(); 3].map(|()| unused_address());
    for (table, media, audio, service) in [
        (with_audio(first, audio), first, None, "mcptt"),
        (with_audio(first, audio), moved, None, "mcptt"),
        (conversation(ENGINE, first), moved, Some(audio), "mcvideo"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        save_leg(folder.path(), json!({"group": ENGINE, "media": media, "audio": audio}));
        // The second start reads what the first has made of the folder.
        for _ in 0..2 {
            let relay = Relay::start_file(&(with_state(folder.path()) + &table));
            assert_eq!(calls(&relay), json!([[service, media]]), "{table}");
        }
    }
}

#[test]
fn a_saved_leg_outranks_the_files_that_a_reload_gives_audio() {
    let folder = tempfile::tempdir().unwrap();
    let [first, moved, audio] = [(); 3].map(|()| unused_address());
    let relay = Relay::start_file(&(with_state(folder.path()) + &conversation(ENGINE, first)));
    relay.post("/v1/conversations", &json!({"group": ENGINE, "media": moved})).ok();
    reload(&relay, |file| file.replace(&conversation(ENGINE, first), &with_audio(first, audio)));
    assert_eq!(calls(&relay), json!([["mcptt", moved]]));
}

#[test]
fn voice_that_the_api_starts_beside_the_files_video_leaves_that_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let [video, audio, voice, moved] = [(); 4].map(|()| unused_address());
    let file = with_state(folder.path()) + &with_audio(video, audio);
    let mut relay = Relay::start_file(&file);
    for media in [voice, moved] {
        relay.post("/v1/conversations", &json!({"group": ENGINE, "media": media})).ok();
        let both = json!([["mcptt", media], ["mcvideo", video]]);
        assert_eq!(calls(&relay), both);
        drop(relay);
        relay = Relay::start_file(&file);
        assert_eq!(calls(&relay), both);
    }
}
