//! Tunnelled and compressed bearers in a running gateway.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use mbsrelay::Config;

use super::*;
use crate::air::*;
use crate::harness::*;

fn config(keys: &str, sink: &Listener) -> String {
    let bearer = format!("id = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n{keys}");
    format!("[[bearer]]\n{bearer}\n{}", group(ENGINE, &[sink]))
}

fn with_input(keys: &str) -> (Relay, SocketAddr, Listener) {
    let (input, sink) = (unused_address(), Listener::loopback());
    (Relay::start(&config(&format!("input = '{input}'\n{keys}"), &sink)), input, sink)
}

/// The IP packets of a whole call, whose Map names a bearer that the gateway does not know.
pub(super) fn call(voice: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let map = Map::new(ENGINE, MEDIA).on(OTHER_BEARER);
    [in_ip(GENERAL_PURPOSE, &[map.bytes()]), in_ip(MEDIA, voice), in_ip(MEDIA, &[map.unmap()])]
        .concat()
}

/// Speech with a silence descriptor now and then, which is short enough for Ethernet to pad.
pub(super) fn speech_with_pauses() -> Vec<Vec<u8>> {
    (0..60).map(|n| rtp_of_size(1, n, if n % 10 < 7 { 73 } else { 19 })).collect()
}

#[test]
fn an_input_takes_whole_ip_packets_with_nothing_to_join() {
    let (relay, input, sink) = with_input("");
    relay.get("/readyz").ok();
    let (air, late) = (Sender::loopback(), in_ip(MEDIA, &[rtp(1, 50)]));
    air.burst(input, &[call(&speech(1, 0..50)), late.clone()].concat());
    sink.expect(&speech(1, 0..50));
    relay.await_dropped("unassociated", 1);
    air.burst(input, &[vec![0x11; 40], late[0][..50].to_vec()]);
    relay.await_dropped("malformed", 1);
    relay.await_dropped("truncated", 1);
    assert_eq!(relay.metric("memberships"), 0);
}

#[test]
fn fragments_inside_an_input_are_joined_or_counted() {
    let (relay, input, sink) = with_input("");
    let large = rtp_of_size(1, 0, 2000);
    let packets = call(std::slice::from_ref(&large));
    let (header, payload) = packets[1].split_at(20);
    let fragment = |id: u8, start: usize, end: usize| {
        let mut packet = [header, &payload[start..end]].concat();
        let flags = (start / 8) as u16 | u16::from(end < payload.len()) << 13;
        packet[2..4].copy_from_slice(&((20 + end - start) as u16).to_be_bytes());
        packet[5] = id;
        packet[6..8].copy_from_slice(&flags.to_be_bytes());
        packet
    };
    let overlapping = [fragment(1, 0, 800), fragment(1, 400, 1200)];
    let whole = [fragment(2, 1200, 2008), fragment(2, 0, 1200)];
    Sender::loopback().burst(input, &[&packets[..1], &overlapping, &whole].concat());
    sink.expect(&[large]);
    relay.await_dropped("fragment", 1);
}

#[test]
fn an_input_takes_rohc_frames_and_joins_at_the_next_refresh() {
    for (keys, max_cid) in [("rohc = 'Small'", 15), ("max_cid = 100", 100)] {
        let (relay, input, sink) = with_input(keys);
        let packets = call(&speech(1, 0..50));
        let frames = compressed(max_cid, &packets[1..]);
        // The Map comes uncompressed, which the same port takes too.
        Sender::loopback().burst(input, &[&packets[..1], &frames[10..]].concat());
        wait_until("the Unmap", || relay.metric("consumed_packets_total") == 2);
        let missed = relay.metric("dropped_packets_total{reason=\"rohc_no_context\"") as u16;
        assert!((1..20).contains(&missed), "{missed}");
        sink.expect(&speech(1, 10 + missed..50));
    }
}

#[test]
fn an_input_takes_rohc_version_2_without_being_told() {
    let (_relay, input, sink) = with_input("rohc = 'small'");
    let frames = compressed_in(Version::Two, 15, &call(&speech_with_pauses()));
    Sender::loopback().burst(input, &frames);
    sink.expect(&speech_with_pauses());
}

#[test]
fn an_input_whose_port_is_taken_is_not_ready_until_it_is_free() {
    let (input, sink) = (unused_address(), Listener::loopback());
    let other = UdpSocket::bind(input).unwrap();
    let relay = Relay::start(&config(&format!("input = '{input}'"), &sink));
    assert!(relay.get("/readyz").body.contains("cannot bind"));
    assert_eq!(relay.list("bearers")[0]["state"], "failed");
    drop(other);
    wait_until("the port to be bound", || relay.get("/readyz").status == 200);
}

#[test]
fn contradictory_bearer_keys_are_refused_by_name() {
    for (keys, key) in [
        ("rohc = 'medium'", "rohc"),
        ("max_cid = 16384", "max_cid"),
        ("rohc = 'small'\nmax_cid = 16", "max_cid"),
        ("input = '239.1.1.1:5000'", "input"),
        ("input = '127.0.0.1:0'", "input"),
        ("input = '127.0.0.1:5000'\ninterface = 'wwan0'", "interface"),
    ] {
        let error = Config::parse(&format!("[[bearer]]\nid = '{BEARER}'\n{keys}")).unwrap_err();
        assert_eq!(error.key, Some(format!("bearer[0].{key}")), "{error}");
    }
}

/// Puts frames on `air1`, as the far end of the bearer would.
fn transmit(server: &Namespace, frames: &[Vec<u8>]) {
    let script = "import socket, sys\n\
                  link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)\n\
                  link.bind(('air1', 0))\n\
                  for frame in sys.argv[1:]: link.send(bytes.fromhex(frame))";
    let frames = frames.iter().map(|frame| Hex(&in_ethernet(frame)).to_string());
    server.run(|| run_to_end(Command::new("python3").args(["-c", script]).args(frames)).exits(0));
}

on_each_path!(padded_rohc_frames_are_read_from_an_interface_even_after_it_is_made_again);

fn padded_rohc_frames_are_read_from_an_interface_even_after_it_is_made_again(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, voice) = (lab.sink(), speech_with_pauses());
    let relay = lab.relay_on("air0", &config("rohc = 'large'", &sink));
    for is_new in [false, true] {
        if is_new {
            ip("link delete air0");
            wait_until("the loss to be noticed", || relay.get("/readyz").status != 200);
            lab.server.connect("air", Lab::AIR);
            wait_until("the link to be followed", || relay.get("/readyz").status == 200);
        }
        transmit(&lab.server, &compressed(1000, &call(&voice)));
        sink.expect(&voice);
    }
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_missing_capability_is_named() {
    Namespace::enter_new();
    let folder = tempfile::tempdir().unwrap();
    let text = config("rohc = 'small'\ninterface = 'lo'", &Listener::loopback());
    let file = write_with_mode(folder.path().join("mbsrelay.toml"), text, 0o644);
    let without = |command: &str| {
        let mut setpriv = Command::new("setpriv");
        setpriv.args(["--bounding-set=-net_raw", env!("CARGO_BIN_EXE_mbsrelay"), command, "-c"]);
        setpriv.arg(&file);
        setpriv
    };
    assert!(run_to_end(&mut without("check")).exits(0).stdout.contains("CAP_NET_RAW"));
    let log = folder.path().join("log");
    let mut child = without("run").stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
    wait_until("the start", || fs::read_to_string(&log).unwrap().contains("running"));
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(fs::read_to_string(&log).unwrap().contains("on lo needs CAP_NET_RAW"));
}
