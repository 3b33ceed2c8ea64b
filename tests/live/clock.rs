//! Legs expire by the time since boot, which counts a suspend and is the same on both paths.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::air::*;
use crate::harness::*;
use crate::stand_in::StandIn;

on_each_path!(a_time_namespace_changes_neither_ages_nor_timers);

fn tables(sink: &Listener) -> String {
    let bearer = format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
    format!("interface = 'air0'\n{bearer}{}", group("*", &[sink]))
}

/// The stand-in moves the clock but not the timers, so the packets always come first.
#[test]
#[ignore = "needs root and iproute2"]
fn after_a_suspend_a_leg_that_has_expired_forwards_nothing_until_its_next_map() {
    let (lab, stand_in) = (Lab::new("socket"), StandIn::build());
    let (sink, suspended) = (lab.sink(), tempfile::NamedTempFile::new().unwrap());
    let config = tables(&sink) + &conversation(LADDER, OTHER_MEDIA);
    let relay = stand_in.start(&config, &[("SUSPENDED", suspended.path().to_str().unwrap())]);
    let map = Map::new(ENGINE, MEDIA).bytes();
    lab.air.send(GENERAL_PURPOSE, &map);
    relay.await_leg(ENGINE, MEDIA);
    lab.air.send(MEDIA, &rtp(7, 0));
    sink.expect(&[rtp(7, 0)]);

    relay.while_stopped(|| {
        suspended.as_file().set_len(36).unwrap();
        lab.air.burst(MEDIA, &speech(8, 0..5));
        lab.air.send(OTHER_MEDIA, &rtp(9, 0));
    });
    sink.expect(&[rtp(9, 0)]);
    relay.await_dropped("unassociated", 5);
    lab.air.send(GENERAL_PURPOSE, &map);
    wait_until("the leg to forward again", || {
        lab.air.send(MEDIA, &rtp(7, 1));
        sink.try_recv().is_some()
    });
}

/// One test, because each half has to outlast the expiry.
#[test]
#[ignore = "needs root and iproute2"]
fn a_leg_does_not_expire_while_its_maps_are_queued_or_consumed_in_the_kernel() {
    std::thread::scope(|scope| {
        scope.spawn(outlast_expiry_with_maps_queued);
        scope.spawn(outlast_expiry_with_maps_consumed_in_the_kernel);
    });
}

fn repeat_past_expiry(lab: &Lab, map: &[u8]) {
    for _ in 0..37 {
        std::thread::sleep(Duration::from_secs(1));
        lab.air.send(GENERAL_PURPOSE, map);
    }
}

fn outlast_expiry_with_maps_consumed_in_the_kernel() {
    let lab = Lab::new("kernel");
    let (sink, map) = (lab.sink(), Map::new(ENGINE, MEDIA).bytes());
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    lab.air.send(GENERAL_PURPOSE, &map);
    relay.await_leg(ENGINE, MEDIA);
    repeat_past_expiry(&lab, &map);
    relay.await_metric("consumed_packets_total", 38);
    assert!(relay.conversation(ENGINE).unwrap()["age_seconds"].as_f64().unwrap() > 36.0);
    lab.air.send(MEDIA, &rtp(7, 0));
    sink.expect(&[rtp(7, 0)]);
}

/// The Maps wait behind so much else that the timers would otherwise come first.
fn outlast_expiry_with_maps_queued() {
    let lab = Lab::new("socket");
    let sink = lab.sink();
    let relay = lab.relay(&group(ENGINE, &[&sink]));
    let map = Map::new(ENGINE, MEDIA).bytes();
    lab.air.send(GENERAL_PURPOSE, &map);
    relay.await_leg(ENGINE, MEDIA);
    relay.while_stopped(|| {
        lab.air.burst(GENERAL_PURPOSE, &vec![vec![0]; 3000]);
        repeat_past_expiry(&lab, &map);
    });
    relay.await_metric("consumed_packets_total", 38);
    assert!(relay.conversation(ENGINE).unwrap()["age_seconds"].as_f64().unwrap() > 36.0);
}

fn a_time_namespace_changes_neither_ages_nor_timers(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, file) = (lab.sink(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, format!("[receive]\npath = '{path}'\n{}", tables(&sink))).unwrap();
    let mut gateway = Command::new("unshare")
        .args(["--time", "--boottime=86400", "--monotonic=3600", "timeout", "60"])
        .args([env!("CARGO_BIN_EXE_mbsrelay"), "run", "--config"])
        .arg(file.path())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let api = Client::new(address("127.0.0.1:9470"));
    wait_until("the gateway", || std::net::TcpStream::connect("127.0.0.1:9470").is_ok());
    api.get("/readyz").ok();
    let map = Map::new(ENGINE, MEDIA);
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    let forwarded = format!("forwarded_packets_total{{kind=\"rtp\",path=\"{path}\"");
    let mut sequences = 0..;
    wait_until("a packet on the path", || {
        lab.air.send(MEDIA, &rtp(7, sequences.next().unwrap()));
        api.metric(&forwarded) > 0
    });
    let idle = api.conversation(ENGINE).unwrap()["idle_seconds"].as_f64().unwrap();
    assert!(idle < PATIENCE.as_secs_f64(), "{idle}");

    // Only a timer ends the lingering membership.
    lab.air.send(GENERAL_PURPOSE, &map.unmap());
    wait_until("the group to be left", || joined_groups("air0").len() == 1);
    signal(&gateway, libc::SIGTERM);
    gateway.wait().unwrap();
}
