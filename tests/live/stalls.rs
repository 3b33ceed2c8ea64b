//! A log reader, a service manager, a disk or a client that stalls holds up nothing else.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::thread;

use serde_json::json;

use crate::air::*;
use crate::harness::*;
use crate::missing::{await_waiting, group_ids, subscribe, with_state};

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn a_log_that_nobody_reads_holds_up_neither_calls_nor_the_exit() {
    let (folder, sink, input) =
        (tempfile::tempdir().unwrap(), Listener::loopback(), unused_address());
    let file = folder.path().join("mbsrelay.toml");
    fs::write(&file, "[http]\nlisten = '127.0.0.1:0'\n".to_owned() + &group("*", &[&sink]))
        .unwrap();
    let (reader, writer) = io::pipe().unwrap();
    let mut command = mbsrelay(["run", "--verbose", "--config"]);
    command.arg(file).stdout(writer.try_clone().unwrap()).stderr(writer);
    let mut gateway = KilledOnDrop(command.spawn().unwrap());
    drop(command);
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    let address = lines.find_map(|line| line.split_once("the API is at http://")?.1.parse().ok());
    let api = Client::new(address.unwrap());

    // Each takes the stream from the last, and logs its name four times: more than a pipe holds.
    for number in 0..200 {
        api.post(
            "/v1/conversations",
            &json!({"group": format!("sip:{number:0200}"), "media": input}),
        )
        .ok();
    }
    Sender::loopback().burst(input, &speech(7, 0..10));
    sink.expect(&speech(7, 0..10));
    api.get("/healthz").ok();
    signal(&gateway.0, libc::SIGTERM);
    assert!(eventually("the gateway to end", || gateway.0.try_wait().unwrap()).success());
    assert!(!lines.any(|line| line.ends_with("stopped")), "the pipe never filled");
}

#[test]
fn a_service_manager_that_stalls_hears_of_readiness_later_and_holds_up_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let fill = || loop {
        // A new socket each time, so that it is the receiver's queue that fills.
        let filler = UnixDatagram::unbound().unwrap();
        filler.set_nonblocking(true).unwrap();
        if filler.send_to(b"", &path).is_err() {
            break;
        }
    };
    fill();
    let mut relay = Relay::start_with(
        "[http]\nlisten = '127.0.0.1:0'",
        &[("NOTIFY_SOCKET", path.to_str().unwrap())],
    );
    wait_until("the warning", || relay.log().contains("cannot reach systemd"));
    let mut message = [0; 7];
    while &message != b"READY=1" {
        systemd.recv(&mut message).unwrap();
    }
    fill();
    relay.signal(libc::SIGTERM);
    assert!(relay.await_exit().success());
}

#[test]
fn a_reload_that_hangs_does_not_hold_up_the_exit() {
    let folder = tempfile::tempdir().unwrap();
    let mut relay = Relay::start("");
    let token = folder.path().join("token");
    run_to_end(Command::new("mkfifo").arg(&token)).exits(0);
    fs::write(relay.config_file(), format!("http.token_file = '{}'", token.display())).unwrap();
    relay.signal(libc::SIGHUP);
    // This returns once the gateway has opened the pipe, from which nothing ever comes.
    let _silent = File::options().write(true).open(&token).unwrap();
    relay.signal(libc::SIGTERM);
    assert!(relay.await_exit().success());
}

/// A file system in a file, which only the calling thread and what it starts can see.
struct FreezableDisk(PathBuf);

impl FreezableDisk {
    fn mount(within: &std::path::Path) -> Self {
        mount_small_disk(within, "32m");
        let (image, disk) = (within.join("image"), within.join("disk"));
        fs::create_dir(&disk).unwrap();
        tool(&format!("mkfs.ext4 -q {} 16m", image.display()));
        tool(&format!("mount -o loop {} {}", image.display(), disk.display()));
        Self(disk)
    }

    /// Every write hangs until `act` is over.
    fn while_frozen(&self, act: impl FnOnce()) {
        struct Thaw<'a>(&'a FreezableDisk);
        impl Drop for Thaw<'_> {
            fn drop(&mut self) {
                tool(&format!("fsfreeze --unfreeze {}", self.0.0.display()));
            }
        }
        tool(&format!("fsfreeze --freeze {}", self.0.display()));
        let _thaw = Thaw(self);
        act();
    }
}

#[test]
#[ignore = "needs root, mount, mkfs.ext4, fsfreeze and loop devices"]
fn a_state_disk_that_hangs_costs_only_the_changes_made_meanwhile() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().to_owned();
    let on_a_disk_of_its_own = move || {
        let (lab, disk) = (Lab::new("socket"), FreezableDisk::mount(&path));
        let sink = lab.sink();
        let tables = format!(
            "[receive]\ninterface = 'air0'\npath = 'socket'\n\
             [[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n{}",
            group(ENGINE, &[&sink])
        );
        let mut relay = with_state(&disk.0, &tables);
        subscribe(&relay, "sip:a").ok();
        disk.while_frozen(|| {
            thread::scope(|scope| {
                let change = || subscribe(&relay, "sip:refused");
                let changes: Vec<_> = (0..20).map(|_| scope.spawn(change)).collect();
                lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
                relay.await_leg(ENGINE, MEDIA);
                lab.air.burst(MEDIA, &speech(7, 0..10));
                sink.expect(&speech(7, 0..10));
                relay.get("/healthz").ok();
                assert!(!changes.iter().any(|change| change.is_finished()));
                for refused in changes.into_iter().map(|change| change.join().unwrap()) {
                    assert!(refused.status == 503 && refused.body.contains("does not answer"));
                }
            });
            await_waiting(&relay, "state_dir", true);
        });
        await_waiting(&relay, "state_dir", false);
        subscribe(&relay, "sip:b").ok();
        assert!(!fs::read_to_string(disk.0.join("journal")).unwrap().contains("refused"));

        disk.while_frozen(|| {
            assert_eq!(subscribe(&relay, "sip:unanswered").status, 503);
            relay.signal(libc::SIGTERM);
            // The kernel does not let the process go while a thread is in a frozen file system.
            wait_until("the gateway to stop", || relay.log().ends_with("stopped\n"));
        });
        assert!(relay.await_exit().success());
        assert_eq!(group_ids(&with_state(&disk.0, ""))[..2], ["sip:a", "sip:b"]);
    };
    thread::spawn(on_a_disk_of_its_own).join().unwrap();
}

#[test]
fn idle_and_stalled_clients_neither_end_the_event_stream_nor_lock_others_out() {
    let half_a_body = "POST /v1/groups HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{";
    let kept_alive = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    for said in ["", "GET /hea", half_a_body, kept_alive] {
        let relay = Relay::start("");
        let mut events = relay.events();
        let connect = |_| {
            let mut stream = TcpStream::connect(relay.address).unwrap();
            stream.write_all(said.as_bytes()).unwrap();
            stream
        };
        let _crowd: Vec<TcpStream> = (0..300).map(connect).collect();
        relay.post("/v1/conversations", &json!({"group": ENGINE, "media": unused_address()})).ok();
        assert_eq!(events.next("conversation_started")["group"], ENGINE);
    }
}

#[test]
fn idle_clients_do_not_push_out_a_lease_that_is_being_asked_for() {
    let address = unused_address();
    let _relay = Relay::start(&format!(
        "[receive]\ninterface = 'air0'\n[relay]\ninterface = 'lan0'\nlisten = '{address}'"
    ));
    let mut asking = TcpStream::connect(address).unwrap();
    let head = "POST /v1/relay HTTP/1.1\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n";
    asking.write_all(head.as_bytes()).unwrap();
    asking.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    let _crowd: Vec<_> = (0..300).map(|_| TcpStream::connect(address).unwrap()).collect();
    Client::new(address).get("/v1/relay").ok();
    asking.write_all(b"{}").unwrap();
    let mut status = [0; 12];
    asking.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 400");
}
