//! Subcommands, flags, exit statuses and the JSON of `replay`.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::Path;
use std::process::Output;

use serde_json::Value;
use tempfile::TempDir;

use crate::answers::{Lists, expect};
use crate::gateway::Gateway;
use crate::{PATIENCE, copy_files, files_in, fixture, mbsrelay, speech};

/// A folder with the files of `config/` and the capture.
fn workplace() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy_files(&fixture("config"), folder.path());
    fs::copy(fixture("air.pcap.gz"), folder.path().join("air.pcap.gz")).unwrap();
    folder
}

fn run(folder: &Path, line: &str) -> Output {
    mbsrelay().args(line.split(' ')).current_dir(folder).output().unwrap()
}

#[track_caller]
fn succeed(folder: &Path, line: &str) -> String {
    let output = run(folder, line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn json_of(folder: &Path, line: &str) -> Value {
    serde_json::from_str(&succeed(folder, line)).unwrap()
}

/// What stands before `--help` is parsed and nothing is done, which suits the flags that would
/// send multicast or need root.
#[test]
fn every_flag_is_accepted() {
    let folder = tempfile::tempdir().unwrap();
    for line in [
        "-v demo --verbose",
        "demo --keep-running",
        "demo --drive",
        "run -c a.toml",
        "run --config a.toml -v",
        "check -c a.toml --listen",
        "check --config a.toml --listen 3600",
        "status -c a.toml --json",
        "status --config a.toml --address 127.0.0.1:9470",
        "status --url http://localhost:9470/",
        "replay a.pcap -c a.toml --json --out folder --decrypt --write-ip b.pcap --rohc small",
        "replay - --config a.toml --send --speed 0.5 --loop 2 --rohc large",
        "simulate --scenario a.toml --interface lo --ttl 0 --seconds 1.5 --groups 9",
        "simulate --out a.pcapng",
        "generate folder",
    ] {
        succeed(folder.path(), &format!("{line} --help"));
        assert_eq!(run(folder.path(), &format!("{line} --unknown --help")).status.code(), Some(2));
    }
    for line in ["-h", "help replay", "-V", "--version"] {
        assert!(succeed(folder.path(), line).contains("mbsrelay"));
    }
}

#[test]
fn exit_statuses_tell_failure_from_wrong_usage() {
    let folder = workplace();
    fs::write(folder.path().join("wrong.toml"), "unknown = 1").unwrap();
    fs::write(folder.path().join("right.toml"), "receive = { path = 'socket' }").unwrap();
    let status = |line| run(folder.path(), line).status.code().unwrap();
    assert_eq!(status("replay gateway.toml"), 1);
    for line in
        ["run -c wrong.toml", "check -c wrong.toml", "simulate --scenario wrong.toml --out a.pcap"]
    {
        assert_eq!(status(line), 2, "{line}");
    }
    // Whether it passes depends on the host.
    assert!(matches!(status("check -c right.toml"), 0 | 1));
}

#[test]
fn replay_prints_the_released_json() {
    let folder = workplace();
    let mut report = json_of(folder.path(), "replay air.pcap.gz --config air.toml --json");
    let mut timeline = report.as_object_mut().unwrap().remove("timeline").unwrap();
    // The release dropped what a second leg sent under the same numbers as a duplicate, though it
    // differed. Such packets go out until the legs are seen to disagree, which is sooner.
    for (figure, released, right) in [
        ("/conversations/4/rtp", 60, 64),
        ("/dropped/duplicate", 5, 0),
        ("/dropped/divergent", 55, 56),
        ("/forwarded", 117, 121),
    ] {
        let figure = report.pointer_mut(figure).unwrap();
        assert_eq!(*figure, right);
        *figure = released.into();
    }
    let mut entries = timeline.as_array_mut().unwrap().iter_mut();
    let verdict = &mut entries.find(|entry| entry["type"] == "legs_diverged").unwrap()["seconds"];
    assert_eq!(std::mem::replace(verdict, 3.07.into()), 3.05);
    expect("replay", &report, Lists::Same);
    expect("timeline", &timeline, Lists::MayGrow);

    // A pcap file of an unknown link type, with one frame and the start of another.
    let words = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 147, 0, 0, 4, 4, 0, 0, 0, 4, 4];
    let odd = folder.path().join("odd.pcap");
    fs::write(&odd, words.map(u32::to_le_bytes).concat()).unwrap();
    let output =
        mbsrelay().args(["replay", "-", "--json"]).stdin(File::open(odd).unwrap()).output();
    expect(
        "replay-damaged",
        &serde_json::from_slice(&output.unwrap().stdout).unwrap(),
        Lists::Same,
    );
}

#[test]
fn replay_writes_and_sends_what_it_is_asked_to() {
    let folder = workplace();
    let folder = folder.path();
    succeed(folder, "replay air.pcap.gz -c air.toml --out calls --decrypt --write-ip ip.pcap");
    assert!(folder.join("calls/decrypted").is_dir());
    assert!(files_in(&folder.join("calls")).iter().any(|file| file.is_file()));
    let streams = |file| json_of(folder, &format!("replay {file} --json"))["streams"].take();
    assert_eq!(streams("ip.pcap"), streams("air.pcap.gz"));

    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    let config = format!(
        "group = [{{ id = 'sip:narrow@example.org', sinks = [{{ media = '{}' }}] }}]
         conversation = [{{ group = 'sip:narrow@example.org', media = '127.0.0.1:47000' }}]",
        sink.local_addr().unwrap()
    );
    fs::write(folder.join("send.toml"), config).unwrap();
    succeed(folder, "replay air.pcap.gz -c send.toml --send --speed 100 --loop 2");
    for number in [0, 1, 2, 4, 5].repeat(2) {
        let mut packet = [0; 100];
        let length = sink.recv(&mut packet).unwrap();
        assert_eq!(packet[..length], speech(number));
    }
}

#[test]
fn simulate_takes_every_key_of_a_scenario() {
    let folder = workplace();
    let file = folder.path().join("scenario.toml");
    let scenario = fs::read_to_string(&file).unwrap();
    for transport in ["udp", "tcp", "auto"] {
        fs::write(&file, scenario.replace("\"udp\"", &format!("\"{transport}\""))).unwrap();
        let sent = succeed(folder.path(), "simulate --scenario scenario.toml --out a.pcap");
        assert!(sent.contains("sip:drone-1@example.org"), "{sent}");
    }
    succeed(folder.path(), "simulate --out b.pcapng --seconds 5 --groups 2");
    let report = json_of(folder.path(), "replay b.pcapng --json");
    assert_eq!(report["conversations"].as_array().unwrap().len(), 2);
}

#[test]
fn status_finds_the_gateway_by_its_file() {
    let folder = workplace();
    let gateway = Gateway::start(&folder.path().join("state.toml"));
    let config = format!("http = {{ listen = '{}' }}", gateway.address);
    fs::write(folder.path().join("status.toml"), config).unwrap();
    assert!(succeed(folder.path(), "status --config status.toml").contains("sip:kept@example.org"));
}

#[test]
fn generate_writes_the_manual_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    succeed(folder.path(), "generate share");
    for file in ["man/man1/mbsrelay.1", "bash-completion/completions/mbsrelay"] {
        assert!(folder.path().join("share").join(file).is_file(), "{file}");
    }
}
