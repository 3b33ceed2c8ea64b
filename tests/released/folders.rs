//! A state folder and a recordings folder that the release wrote open whole.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::answers::{Lists, expect};
use crate::gateway::{Gateway, free_address};
use crate::{copy_files, files_in, fixture, mbsrelay, name_of, speech, wait_until};

/// Copies a stored folder beside a configuration that uses it, and returns that file.
fn set_up(work: &Path, folder: &str) -> PathBuf {
    copy_files(&fixture(folder), &work.join(folder));
    fs::copy(fixture("config/state.toml"), work.join("state.toml")).unwrap();
    work.join("state.toml")
}

#[test]
fn the_stored_folders_have_every_kind_of_entry() {
    let journal = fs::read_to_string(fixture("state/journal")).unwrap();
    for kind in [
        r#"[{"group":"#,
        r#"[{"conversation":"#,
        r#"[{"announcement":"#,
        r#"{"removed":{"group":"#,
        r#"{"removed":{"conversation":"#,
        r#"{"forgotten":{"group":"#,
        r#"{"forgotten":{"conversation":"#,
        r#"{"forgotten":{"announcement":"#,
    ] {
        assert!(journal.contains(kind), "{kind}");
    }
    let files = files_in(&fixture("recordings"));
    for extension in ["pcapng", "amr", "awb", "jsonl"] {
        assert!(files.iter().any(|file| name_of(file).ends_with(extension)), "{extension}");
    }
    let index = json!(index_lines(&files)).to_string();
    for kind in
        [r#""capture""#, r#""burst""#, r#""codec":null"#, r#""user":null"#, r#""emergency":true"#]
    {
        assert!(index.contains(kind), "{kind}");
    }
}

#[test]
fn the_state_folder_is_restored_whole() {
    let work = tempfile::tempdir().unwrap();
    let config = set_up(work.path(), "state");
    // The second start reads what the first has made of the folder.
    for _ in 0..2 {
        let gateway = Gateway::start(&config);
        let restored = json!({
            "bearers": gateway.get("/v1/bearers"),
            "groups": gateway.get("/v1/groups"),
            "conversations": gateway.get("/v1/conversations"),
        });
        expect("state", &restored, Lists::Same);
        gateway.stop();
    }
    let files = files_in(&work.path().join("state"));
    assert!(!files.iter().any(|file| name_of(file).contains("set-aside")), "{files:?}");
}

/// The API does not show all of an announcement. But a repeat is an update if anything differs.
#[test]
fn restored_announcements_have_lost_nothing() {
    let work = tempfile::tempdir().unwrap();
    let gateway = Gateway::start(&set_up(work.path(), "state"));
    let mut events = gateway.events();
    for file in files_in(&fixture("messages")).iter().filter(|it| name_of(it).ends_with(".sip")) {
        let message = fs::read_to_string(file).unwrap();
        assert_eq!(gateway.ask("POST /v1/announcements", &message).status, 200);
    }
    gateway.ask("PUT /v1/radio", r#"{"service_areas": [257]}"#);
    events.next("service_areas");
    assert_eq!(events.seen.iter().find(|event| event["type"] == "announced"), None);
}

fn index_lines(files: &[PathBuf]) -> Vec<Value> {
    let indexes = files.iter().filter(|file| name_of(file).ends_with(".jsonl"));
    let text: String = indexes.map(|file| fs::read_to_string(file).unwrap()).collect();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn recording_goes_on_after_the_stored_files() {
    let work = tempfile::tempdir().unwrap();
    let gateway = Gateway::start(&set_up(work.path(), "recordings"));
    let stored = files_in(&fixture("recordings"));
    let size: u64 =
        stored.iter().map(|it| it.metadata().unwrap().len().next_multiple_of(4096)).sum();
    wait_until("every file to be counted", || {
        gateway.has_metric(&format!("mbsrelay_recording_bytes {size}"))
    });

    let (group, input) = ("sip:narrow@example.org", free_address());
    gateway
        .ask("POST /v1/groups", &json!({"id": group, "sinks": [{"media": "record"}]}).to_string());
    let leg = json!({"group": group, "media": input, "interface": "lo"});
    gateway.ask("POST /v1/conversations", &leg.to_string());
    let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
    for number in [0, 1, 2, 4, 5] {
        sender.send_to(&speech(number), input).unwrap();
    }
    wait_until("the packets", || gateway.get("/v1/summary")["forwarded"] == 5);
    gateway.stop();

    let files = files_in(&work.path().join("recordings"));
    let (old, new) = files.split_at(stored.len());
    for (kept, stored) in old.iter().zip(&stored) {
        assert_eq!(
            (name_of(kept), fs::read(kept).unwrap()),
            (name_of(stored), fs::read(stored).unwrap())
        );
    }
    assert!(name_of(&new[0]).starts_with(&format!("{:010}-", stored.len() + 1)), "{new:?}");

    // The release recorded the same packets, so the sound and the index must come out the same.
    let sound = |files: &[PathBuf]| {
        fs::read(files.iter().find(|it| name_of(it).ends_with(".amr")).unwrap()).unwrap()
    };
    assert_eq!(sound(new), sound(old));
    let today = index_lines(new);
    for line in index_lines(old).iter().filter(|line| line["group"] == group) {
        let same = today.iter().find(|it| it["type"] == line["type"]).unwrap();
        for (key, value) in line.as_object().unwrap() {
            match key.as_str() {
                "start" | "end" | "file" => assert!(same[key].is_string(), "{key}"),
                _ => assert_eq!(same.get(key), Some(value), "{key}"),
            }
        }
    }
}

#[test]
fn the_oldest_stored_file_gives_way_to_the_cap() {
    let work = tempfile::tempdir().unwrap();
    let config = set_up(work.path(), "recordings");
    let files = files_in(&work.path().join("recordings"));
    let oldest = files.iter().find(|file| !name_of(file).ends_with(".jsonl")).unwrap();
    File::options().write(true).open(oldest).unwrap().set_len(1 << 20).unwrap();
    let _gateway = Gateway::start(&config);
    wait_until("the oldest file to go", || !oldest.exists());
    assert!(files.iter().all(|file| file == oldest || file.exists()));
}

#[test]
fn every_stored_capture_is_read_to_its_end() {
    let mut reports = json!({});
    for file in files_in(&fixture("recordings")).iter().filter(|it| name_of(it).ends_with("pcapng"))
    {
        let output = mbsrelay().args(["replay", "--json"]).arg(file).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report.get("warning"), None);
        reports[name_of(file)] =
            json!({"frames": report["frames"], "udp": report["udp"], "streams": report["streams"]});
    }
    expect("captures", &reports, Lists::Same);
}
