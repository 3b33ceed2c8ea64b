//! Bad reception is noticed from the packets alone.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::*;
use crate::air::*;
use crate::harness::*;

on_each_path!(loss_and_silence_are_reported);

/// Calls `tick` every 20 ms, for at most a minute, while `wait` runs.
fn on_the_air<T>(mut tick: impl FnMut(u16) + Send, wait: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for count in (0..3000).take_while(|_| !is_done.load(Relaxed)) {
                tick(count);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        let result = wait();
        is_done.store(true, Relaxed);
        result
    })
}

fn loss_and_silence_are_reported(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay_on("air0", &format!("{}call = '{CALL}'", group(ENGINE, &[&sink])));
    post(&relay, fixture("01")).ok();
    let mut events = relay.events();
    let [listening, deaf] =
        ["listening", "not-listening"].map(|word| format!("{word} {A2} {CALL}"));
    let map = Map::new(ENGINE, MEDIA).on(A2).bytes();
    lab.air.send(GPMS, &map);
    assert_eq!(said(&events.next("report")), listening);

    let half_lost = |count| lab.air.send(MEDIA, &rtp(7, count * 2));
    assert_eq!(on_the_air(half_lost, || events.next("reception"))["impairment"], "loss");
    assert_eq!(said(&events.next("report")), deaf);
    assert_eq!(relay.conversation(ENGINE).unwrap()["path"], path);
    let only_maps = |_| lab.air.send(GPMS, &map);
    assert_eq!(said(&on_the_air(only_maps, || events.next("report"))), listening);

    assert_eq!(events.next("reception")["impairment"], "silence");
    assert_eq!(said(&events.next("report")), deaf);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_lost_interface_is_reported_and_a_failed_report_is_sent_again() {
    let (lab, mut server) = (Lab::new("socket"), Peer::at("127.0.0.1"));
    let relay = lab.relay_on("air0", &server.config());
    assert_eq!(server.ask(&relay, fixture("01")), 200);
    assert!(server.answer(503).contains(">listening<"));
    assert!(server.answer(200).contains(">listening<"));
    wait_until("the report to count", || bearer(&relay, A1)["reported"] == "listening");
    ip("link set air0 down");
    assert!(server.answer(200).contains(">not-listening<"));
    ip("link set air0 up");
    assert!(server.answer(200).contains(">listening<"));
}

#[test]
fn a_bearer_of_the_file_is_judged_without_any_signalling() {
    let (media, sink, sender) = (unused_address(), Listener::loopback(), Sender::loopback());
    let leg = format!("{}bearer = '{BEARER}'\n", conversation(ENGINE, media));
    let relay = Relay::start(&(group(ENGINE, &[&sink]) + &leg));
    let mut events = relay.events();
    let event =
        on_the_air(|count| sender.send(media, &rtp(7, count * 2)), || events.next("reception"));
    assert_eq!([&event["bearer"], &event["reception"]], [BEARER, "bad"]);
    assert_eq!(bearer(&relay, BEARER)["quality"], 0);
    // An idle bearer is not a bad one.
    assert_eq!(events.next("reception")["reception"], "good");
}
