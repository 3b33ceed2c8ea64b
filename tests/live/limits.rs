//! Each stated limit, at it and far past it, with the binary's memory and time capped.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;

use serde_json::json;

use crate::air::*;
use crate::harness::*;

const MIB: usize = 1 << 20;
const MESSAGE: usize = 256 << 10;
const ANNOUNCEMENT: &str = include_str!("../fixtures/signalling/01-mcptt-mbms-two-bearers.sip");

fn capped(mib: usize, arguments: &[&str]) -> Finished {
    let limits = [format!("--data={}", mib * MIB), "--cpu=60".into(), "--core=0".into()];
    run_to_end(
        Command::new("prlimit").args(limits).arg(env!("CARGO_BIN_EXE_mbsrelay")).args(arguments),
    )
}

fn check(mib: usize, text: &str) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    capped(mib, &["check", "--config", file.path().to_str().unwrap()])
}

#[track_caller]
fn assert_refused(run: Finished, reason: &str) {
    let error = run.exits(2).stderr;
    assert!(error.contains(reason) && error.len() < 1000, "{error}");
}

#[test]
#[ignore = "needs prlimit"]
fn tables_are_taken_up_to_their_limits_and_refused_past_them() {
    let conversations = |count: u32| -> String {
        let media = |n: u32| format!("{}:46000", std::net::Ipv4Addr::from(0xef40_0000 + n));
        (0..count).map(|n| conversation(&format!("sip:{n}@example.org"), media(n))).collect()
    };
    let bearers = |count: u32| -> String {
        (0..count).map(|n| format!("[[bearer]]\nid = '{n:06x}00f110'\n")).collect()
    };
    let sinks = |count: u32| {
        format!(
            "[[group]]\nid = '*'\nsinks = [{}]",
            "{ media = '127.0.0.1:9' },".repeat(count as usize)
        )
    };
    let cases: [(&dyn Fn(u32) -> String, _, _); 3] =
        [(&conversations, 65_536, 131_072), (&bearers, 4096, 40_000), (&sinks, 64, 20_000)];
    for (file, limit, far) in cases {
        check(512, &file(limit)).exits(0);
        assert_refused(check(512, &file(far)), &format!("the limit of {limit} "));
    }
}

#[test]
fn an_error_far_into_a_large_file_has_its_line_and_key() {
    let tables = |n: usize| {
        let (id, media) = numbered(n);
        format!(
            "[[group]]\nid = '{id}'\n{}[[group.sinks]]\nmedia = '127.0.0.1:9'\n",
            conversation(&id, media)
        )
    };
    let file = (0..3000).map(tables).collect::<String>() + "[receive]\nworkers = 2\n";
    let config = mbsrelay::Config::parse(&file).unwrap();
    assert!(config.groups.iter().all(|group| group.sinks.len() == 1));
    assert_eq!(
        (config.groups.len(), config.conversations.len(), config.receive.workers),
        (3000, 3000, 2)
    );
    for (from, to, line, key) in [
        (tables(2900), tables(2900).replace(":9'", ":0'"), 20_307, "group[2900].sinks[0].media"),
        (tables(2900), tables(2900).replace(":46000", ""), 20_305, "conversation[2900].media"),
        ("workers = 2".into(), "workers = 0".into(), 21_002, "receive.workers"),
    ] {
        let error = mbsrelay::Config::parse(&file.replace(&from, &to)).unwrap_err();
        assert_eq!((error.line, error.key.as_deref()), (Some(line), Some(key)));
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_file_is_read_up_to_32_mib_whatever_it_holds() {
    let filled = |start: &str, unit: &str| {
        start.to_string() + &unit.repeat((32 * MIB - start.len()) / unit.len())
    };
    let sinks = format!("{{ media = 'unix:/{:0100}' }},", 0).repeat(3);
    let table = |n: u32| format!("[[group]]\nid = 'sip:{n:0113}@example.org'\nsinks = [{sinks}]\n");
    let valid: String = (0..64_000).map(table).collect();
    assert!(valid.len() > 31 * MIB);
    check(256, &valid).exits(0);
    for (start, unit) in [
        ("", "\n"),
        ("a = ", "["),
        ("a = [", "1,"),
        ("a = [", "{a=1},"),
        ("", "a."),
        ("", "="),
        ("", "a"),
        ("state_dir = 1", "1"),
    ] {
        let run = check(512, &filled(start, unit));
        assert!(
            matches!(run.code, Some(0 | 2)) && run.stderr.len() < 1000,
            "{unit}: {:?} {:.300}",
            run.code,
            run.stderr
        );
    }
    let huge = tempfile::NamedTempFile::new().unwrap();
    File::create(&huge).unwrap().set_len(8 << 30).unwrap();
    for path in [huge.path().to_str().unwrap(), "/dev/zero"] {
        assert_refused(capped(128, &["check", "--config", path]), "limit of 32 MiB");
    }
}

/// Sends 100 MiB after `head`, or as much as is taken, and returns the answer.
fn flood(to: std::net::SocketAddr, head: &str) -> String {
    let mut stream = TcpStream::connect(to).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(head.as_bytes()).unwrap();
    if (0..100).all(|_| stream.write_all(&[b'x'; MIB]).is_ok()) {
        let _ = stream.shutdown(Shutdown::Write);
    }
    let mut answer = [0; 64];
    let length = stream.read(&mut answer).unwrap_or(0);
    String::from_utf8_lossy(&answer[..length]).into()
}

#[test]
#[ignore = "needs root, iproute2 and prlimit"]
fn messages_are_taken_up_to_256_kib_and_32_levels() {
    Namespace::enter_new();
    let sip = address("127.0.0.1:5060");
    let relay = Relay::start(&format!(
        "[receive]\ninterface = 'lo'\npath = 'socket'\n[signalling]\nlisten = '{sip}'\nproxy = '127.0.0.1:5070'\nuser = '{TALKER}'\npublic_identity = '{TALKER}'"
    ));
    run_to_end(
        Command::new("prlimit")
            .args([format!("--pid={}", relay.id()), format!("--data={}", 64 * MIB)]),
    )
    .exits(0);

    let request = json!({"id": ENGINE}).to_string();
    let padded = |size: usize| request.clone() + &" ".repeat(size - request.len());
    let api = relay.with("Content-Type", "application/json");
    api.request("POST", "/v1/groups", padded(MESSAGE).as_bytes()).ok();
    assert_eq!(api.request("POST", "/v1/groups", padded(MESSAGE + 1).as_bytes()).status, 413);
    let post = format!("POST /v1/groups HTTP/1.1\r\nHost: {}\r\n", relay.address);
    for rest in [
        "Content-Length: 99999999999\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\nfffffff\r\n",
        "X: ",
    ] {
        assert!(!flood(relay.address, &(post.clone() + rest)).contains(" 20"));
    }

    let (head, body) = ANNOUNCEMENT.split_once("\r\n\r\n").unwrap();
    let head: String = head
        .lines()
        .filter(|line| !line.starts_with("Content-Length"))
        .map(|line| format!("{line}\r\n"))
        .collect();
    let with = |xml: String| {
        let body = body.replacen("<version>", &(xml + "<version>"), 1);
        format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())
    };
    let nested = |levels: usize| with("<a>".repeat(levels - 1) + &"</a>".repeat(levels - 1));
    let announce = |message: String| {
        relay.with("Content-Type", "message/sip").request(
            "POST",
            "/v1/announcements",
            message.as_bytes(),
        )
    };
    announce(nested(32)).ok();
    for levels in [33, 30_000] {
        let answer = announce(nested(levels));
        assert!(answer.status >= 400 && answer.body.contains("32"), "{answer:?}");
    }
    let mut stream = TcpStream::connect(sip).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(with(" ".repeat(MESSAGE - ANNOUNCEMENT.len() - 8)).as_bytes()).unwrap();
    let mut status = [0; 11];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"SIP/2.0 200");
    for rest in ["Content-Length: 999999999\r\n\r\n", "X: "] {
        assert!(!flood(sip, &(head.clone() + rest)).contains(" 200"));
    }
    relay.get("/healthz").ok();
}

#[test]
fn the_table_of_descriptors_is_grown_before_a_map_can_need_it() {
    let number_after = |file, label| -> usize {
        let text = fs::read_to_string(file).unwrap();
        text.split_once(label).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    let allowed = number_after("/proc/self/limits", "Max open files");
    let _gateway = mbsrelay::Gateway::start(mbsrelay::Config::default()).unwrap();
    assert!(number_after("/proc/self/status", "FDSize:") >= allowed.min(1 << 15));
}
