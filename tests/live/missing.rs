//! Listening addresses and folders that are missing at the start, or go away later.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::json;

use crate::air::*;
use crate::harness::*;

pub fn with_state(folder: &Path, tables: &str) -> Relay {
    let top = format!("state_dir = '{}'\n[http]\nlisten = '127.0.0.1:0'\n", folder.display());
    Relay::start_file(&(top + tables))
}

pub fn subscribe(relay: &Client, id: &str) -> Response {
    relay.post("/v1/groups", &json!({"id": id}))
}

pub fn group_ids(relay: &Client) -> Vec<String> {
    relay.list("groups").iter().map(|group| group["id"].as_str().unwrap().into()).collect()
}

/// Waits until `/readyz`, which must be 200 throughout, does or does not name `key`.
#[track_caller]
pub fn await_waiting(relay: &Client, key: &str, is_waiting: bool) {
    wait_until(&format!("the wait for {key} to be {is_waiting}"), || {
        relay.get("/readyz").ok().body.contains(&format!("\nwaiting for {key}: ")) == is_waiting
    });
}

fn options(transport: &str) -> String {
    format!(
        "OPTIONS sip:unit@example.org SIP/2.0\r\nVia: SIP/2.0/{transport} a;branch=z9hG4bK1;rport\r\n\
         From: <sip:a@example.org>;tag=1\r\nTo: <sip:unit@example.org>\r\nCall-ID: 1\r\n\
         CSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
    )
}

fn assert_sip_answers(address: SocketAddr) {
    let mut answer = [0; 11];
    let udp = UdpSocket::bind((address.ip(), 0)).unwrap();
    udp.set_read_timeout(Some(PATIENCE)).unwrap();
    udp.send_to(options("UDP").as_bytes(), address).unwrap();
    udp.recv(&mut answer).unwrap();
    assert_eq!(&answer, b"SIP/2.0 200");
    let mut tcp = TcpStream::connect(address).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    tcp.write_all(options("TCP").as_bytes()).unwrap();
    tcp.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"SIP/2.0 200");
}

#[test]
#[ignore = "needs root and iproute2"]
fn every_listening_address_is_waited_for_while_calls_flow() {
    for family in Family::BOTH {
        Namespace::enter_new();
        let (host, sink, input) = (family.host(9, 1), Listener::loopback(), unused_address());
        let [http, leases, sip, proxy] = [80, 81, 5060, 5070].map(|p| SocketAddr::new(host, p));
        let relay = Relay::start_file(&format!(
            "[http]\nlisten = '{http}'\ntoken = 'a'\n\
             [receive]\ninterface = 'air0'\n[relay]\ninterface = 'lan0'\nlisten = '{leases}'\ntoken = 'a'\n\
             [signalling]\nlisten = '{sip}'\nproxy = '{proxy}'\nuser = 'sip:unit@example.org'\n{}{}",
            group(ENGINE, &[&sink]),
            conversation(ENGINE, input),
        ));
        Sender::loopback().burst(input, &speech(7, 0..10));
        sink.expect(&speech(7, 0..10));
        for key in ["http.listen", "relay.listen", "signalling.listen"] {
            assert!(relay.log().contains(&format!("waiting for {key}: no interface has {host}")));
        }
        for _ in 0..2 {
            ip(&format!("addr add {host} dev lo"));
            wait_until("the address to work", || TcpStream::connect(http).is_ok());
            let client = |address| Client::new(address).with("Authorization", "Bearer a");
            client(leases).get("/v1/relay").ok();
            assert_sip_answers(sip);
            wait_until("the waits to end", || client(http).get("/readyz").ok().body == "ready\n");
            ip(&format!("addr del {host}/{} dev lo", family.pick(32, 128)));
        }
    }
}

#[test]
fn a_port_that_is_taken_or_a_folder_that_is_a_file_stops_the_start() {
    let folder = tempfile::tempdir().unwrap();
    let (taken, udp) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Listener::bind(unused_address()));
    let (tcp, free) =
        (taken.local_addr().unwrap(), "http.listen = '127.0.0.1:0'\nreceive.interface = 'air0'");
    let sip = format!("{free}\n[signalling]\nproxy = '127.0.0.1:9'\nuser = 'sip:a@example.org'");
    for (text, cause) in [
        (format!("http.listen = '{tcp}'"), "in use"),
        (format!("{free}\nrelay = {{ interface = 'lan0', listen = '{tcp}' }}"), "in use"),
        (format!("{sip}\nlisten = '{tcp}'"), "in use"),
        (format!("{sip}\nlisten = '{udp}'"), "in use"),
        (format!("{free}\nstate_dir = 'a.toml'"), "not a directory"),
        (format!("{free}\nrecording = {{ folder = 'a.toml', max_mib = 1 }}"), "not a directory"),
    ] {
        fs::write(folder.path().join("a.toml"), text).unwrap();
        let ended = run_to_end(mbsrelay(["run", "--config"]).arg(folder.path().join("a.toml")));
        assert!(ended.code == Some(1) && ended.stderr.contains(cause), "{ended:?}");
    }
}

#[test]
fn a_state_folder_that_is_removed_is_made_again_with_all_that_was_saved() {
    let disk = tempfile::tempdir().unwrap();
    let folder = disk.path().join("state");
    let relay = with_state(&folder, "");
    subscribe(&relay, "sip:a").ok();
    fs::rename(&folder, disk.path().join("first")).unwrap();
    subscribe(&relay, "sip:b").ok();
    fs::rename(&folder, disk.path().join("second")).unwrap();
    wait_until("a new journal, with no change to prompt it", || folder.join("journal").exists());
    run_to_end(mbsrelay(["run", "--config"]).arg(relay.config_file())).exits(1);
    drop(relay);
    assert_eq!(group_ids(&with_state(&folder, "")), ["sip:a", "sip:b"]);
}

#[test]
fn a_journal_that_replaces_the_gateways_own_is_kept_aside() {
    let disk = tempfile::tempdir().unwrap();
    let [folder, other] = ["state", "other"].map(|name| disk.path().join(name));
    subscribe(&with_state(&other, ""), "sip:other").ok();
    let foreign = fs::read(other.join("journal")).unwrap();
    let relay = with_state(&folder, "");
    subscribe(&relay, "sip:a").ok();
    fs::rename(other.join("journal"), folder.join("journal")).unwrap();
    subscribe(&relay, "sip:b").ok();
    drop(relay);
    assert_eq!(fs::read(folder.join("journal.set-aside-1")).unwrap(), foreign);
    assert_eq!(group_ids(&with_state(&folder, "")), ["sip:a", "sip:b"]);
}

#[test]
fn a_state_folder_that_comes_late_is_read_and_then_takes_changes() {
    let disk = tempfile::tempdir().unwrap();
    let [link, mounted, away] = ["state", "mounted", "away"].map(|name| disk.path().join(name));
    let file = group("sip:kept", &[]) + &group("sip:removed", &[]);
    let file = file + &conversation("sip:kept", unused_address());
    let earlier = with_state(&away, &file);
    subscribe(&earlier, "sip:added").ok();
    earlier.delete("/v1/groups?id=sip:removed").ok();
    earlier.delete("/v1/conversations?group=sip:kept").ok();
    drop(earlier);

    symlink(&mounted, &link).unwrap();
    let relay = with_state(&link, &file);
    await_waiting(&relay, "state_dir", true);
    assert_eq!(subscribe(&relay, "sip:refused").status, 503);
    assert_eq!(group_ids(&relay), ["sip:kept", "sip:removed"]);
    fs::rename(away, mounted).unwrap();
    await_waiting(&relay, "state_dir", false);
    subscribe(&relay, "sip:later").ok();
    assert_eq!(group_ids(&relay), ["sip:added", "sip:kept", "sip:later"]);
    assert!(relay.list("conversations").is_empty());
}

#[test]
#[ignore = "needs root, and mount"]
fn a_read_only_disk_is_read_and_is_written_again_when_it_can_be() {
    let disk = tempfile::tempdir().unwrap();
    let path = disk.path().to_owned();
    let on_a_disk_of_its_own = move || {
        mount_small_disk(&path, "256k");
        let remount = |mode| tool(&format!("mount -o remount,{mode} {}", path.display()));
        let recording = format!("[recording]\nfolder = '{}/calls'\nmax_mib = 1", path.display());
        subscribe(&with_state(&path, &recording), "sip:a").ok();
        remount("ro");
        let relay = with_state(&path, &recording);
        assert_eq!(group_ids(&relay), ["sip:a"]);
        await_waiting(&relay, "recording.folder", true);
        for id in ["sip:b", "sip:c"] {
            let refused = subscribe(&relay, "sip:refused");
            assert!(refused.status == 503 && refused.body.contains("Read-only"), "{refused:?}");
            await_waiting(&relay, "state_dir", true);
            remount("rw");
            subscribe(&relay, id).ok();
            wait_until("the waits to end", || relay.get("/readyz").ok().body == "ready\n");
            // The disk is busy for as long as a file is open for writing.
            remount("ro");
        }
        drop(relay);
        assert_eq!(group_ids(&with_state(&path, "")), ["sip:a", "sip:b", "sip:c"]);
    };
    std::thread::spawn(on_a_disk_of_its_own).join().unwrap();
}
