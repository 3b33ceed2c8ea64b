//! Release 18's forms, where the kernel path or the host's memberships bear on them.

use mbsrelay::{Service, System};
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    own_speech_right_behind_its_floor_taken_reaches_only_a_sink_that_asks,
    an_unmap_that_spells_the_group_otherwise_ends_a_backlog_at_the_right_packet,
    each_announced_source_is_heard,
);

fn own_speech_right_behind_its_floor_taken_reaches_only_a_sink_that_asks(path: &'static str) {
    let lab = Lab::new(path);
    let [mixer, floor, monitor] = [(); 3].map(|()| lab.sink());
    let relay = lab.relay(&format!(
        "[signalling]\nuser = '{TALKER}'\n[[group]]\nid = '{ENGINE}'\nsinks = [\
         {{ media = '{mixer}', floor = '{floor}' }}, \
         {{ media = '{monitor}', floor = '{floor}', own_speech = true }}]"
    ));
    lab.air
        .send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).with_floor(address(FLOOR).port()).bytes());
    relay.await_leg(ENGINE, MEDIA);
    relay.await_path(ENGINE, path);
    relay.while_stopped(|| {
        lab.air.burst(MEDIA, &speech(6, 0..20));
        lab.air.send(FLOOR, &taken(SERVER, 7));
        lab.air.burst(MEDIA, &speech(7, 0..20));
        lab.air.send(FLOOR, &idle(SERVER));
        lab.air.burst(MEDIA, &speech(8, 0..20));
    });
    monitor.expect(&[6, 7, 8].map(|ssrc| speech(ssrc, 0..20)).concat());
    mixer.expect(&[6, 8].map(|ssrc| speech(ssrc, 0..20)).concat());
    relay.await_dropped("own_speech", 20);
    assert_eq!(relay.metric("lost_packets"), 0);

    wait_until("the SSRC to be another's", || {
        lab.air.send(MEDIA, &rtp(7, 20));
        mixer.try_recv().is_some()
    });
    relay.await_path(ENGINE, path);
}

fn an_unmap_that_spells_the_group_otherwise_ends_a_backlog_at_the_right_packet(path: &'static str) {
    let lab = Lab::new(path);
    let (first, second, spelt) = (lab.sink(), lab.sink(), "sip:engine-7@EXAMPLE.ORG");
    let (relay, map) = (lab.relay(&group(ENGINE, &[&first])), Map::new(spelt, MEDIA));
    lab.air.send(GENERAL_PURPOSE, &map.bytes());
    relay.await_leg(ENGINE, MEDIA);
    relay.post("/v1/groups", &json!({"id": spelt, "sinks": [{"media": second.to_string()}]})).ok();
    relay.while_stopped(|| {
        lab.air.burst(MEDIA, &speech(7, 0..20));
        lab.air.send(GENERAL_PURPOSE, &map.unmap());
        lab.air.burst(MEDIA, &speech(7, 20..40));
    });
    second.expect(&speech(7, 0..20));
    relay.await_dropped("unassociated", 20);
    relay.delete(&format!("/v1/groups?id={spelt}")).ok();
    assert!(relay.list("groups").is_empty());
}

fn each_announced_source_is_heard(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, media) = (lab.sink(), "232.1.1.1:46000");
    let relay = lab.relay_on("air0", &group(ENGINE, &[&sink]));
    let sdp = "m=application 46100 udp MCPTT\r\nc=IN IP4 232.1.0.1/1\r\n\
               a=source-filter: incl IN IP4 232.1.0.1 10.0.1.2 10.0.1.3\r\n";
    let body = announcement(Service::Mcptt, System::Lte, BEARER, sdp, Some(1));
    relay
        .with("Content-Type", MULTIPART)
        .request("POST", "/v1/announcements", body.as_bytes())
        .ok();
    let senders = [2, 3].map(|host| lab.sender(Family::V4, host));
    senders[1].send("232.1.0.1:46100", &Map::new(ENGINE, media).bytes());
    relay.await_leg(ENGINE, media);
    for (sender, ssrc) in senders.iter().zip(1..) {
        sender.burst(media, &speech(ssrc, 0..10));
        sink.expect(&speech(ssrc, 0..10));
    }
}
