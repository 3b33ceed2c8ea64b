//! The user's own speech, which the bearer brings back (TS 24.380 10.3.3 1 b).

use mbsrelay::__internal::control::ControlSetup;
use mbsrelay::__internal::forward::DropReason::OwnSpeech;
use mbsrelay::__internal::wire::Ssrc;
use mbsrelay::__internal::wire::floor::{Change, Indicator, Message};
use mbsrelay::Group;

use crate::air::*;
use crate::offline::Offline;
use crate::rig::*;

const USER: &str = "sip:alice@example.org";
const MIXER: &str = "127.0.0.1:5004";
const MONITOR: &str = "127.0.0.1:6004";

fn device() -> Rig {
    let mut setup = ControlSetup::default();
    setup.identity.users.insert(mbsrelay::Service::Mcptt, USER.parse().unwrap());
    let mut rig = Rig::around(Offline::new(setup), &[]);
    rig.subscribe(ENGINE, [sink(MIXER)]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig
}

fn bytes(message: &Message<'_>) -> Vec<u8> {
    let mut datagram = Vec::new();
    message.write(Ssrc(SERVER), &mut datagram);
    datagram
}

fn taken_by(user: &str, ssrc: Option<u32>) -> Vec<u8> {
    bytes(&Message {
        change: Change::Taken,
        user: Some(user),
        audio_ssrc: ssrc.map(Ssrc),
        ..Message::default()
    })
}

/// Whether the mixer gets the next packets of a sender.
fn is_heard(rig: &mut Rig, ssrc: u32, first: u16) -> bool {
    rig.take_deliveries();
    rig.send(MEDIA, &speech(ssrc, first..first + 5));
    let heard = rig.take_at(MIXER);
    assert!(heard.is_empty() || heard == speech(ssrc, first..first + 5));
    !heard.is_empty()
}

#[test]
fn speech_right_behind_a_floor_taken_that_names_the_user_is_withheld_and_is_not_loss() {
    let mut rig = device();
    let floor = [taken_by("sip:alice@EXAMPLE.org", Some(1)), idle(SERVER), taken(SERVER, 1)];
    rig.rush(MEDIA, &[&floor[..1], &speech(1, 0..10), &floor[1..], &speech(1, 10..20)].concat());
    rig.catch_up();
    assert_eq!(rig.take_at(MIXER), [&floor[..], &speech(1, 10..20)].concat());
    let packets = rig.status(ENGINE).unwrap().packets;
    assert_eq!((packets.rtp, packets.lost, rig.dropped(OwnSpeech), rig.held()), (10, 0, 10, 0));
    assert!(!OwnSpeech.is_loss());
}

#[test]
fn the_ssrc_stays_the_users_for_its_last_packets_and_no_longer() {
    let mut rig = device();
    rig.send(MEDIA, &[taken_by(USER, Some(1))]);
    rig.pass(20_000);
    assert!(!is_heard(&mut rig, 1, 0) && is_heard(&mut rig, 2, 0));
    rig.send(MEDIA, &[idle(SERVER), taken(SERVER, 2)]);
    assert!(!is_heard(&mut rig, 1, 5));
    rig.pass(1100);
    assert!(is_heard(&mut rig, 1, 10));
}

#[test]
fn in_doubt_speech_is_forwarded() {
    let mut rig = device();
    rig.send(MEDIA, &[taken_by(USER, None)]);
    assert!(is_heard(&mut rig, 1, 0));
    rig.send(MEDIA, &[taken_by(USER, Some(1)), taken_by(TALKER, None)]);
    assert!(is_heard(&mut rig, 1, 5));
    rig.send(MEDIA, &[taken_by("sip:Alice@example.org", Some(1))]);
    assert!(is_heard(&mut rig, 1, 10));
}

#[test]
fn the_users_own_video_is_passed_on() {
    let mut setup = ControlSetup::default();
    setup.identity.users.insert(mbsrelay::Service::Mcvideo, USER.parse().unwrap());
    let mut rig = Rig::around(Offline::new(setup), &[]);
    rig.subscribe(ENGINE, [sink(MIXER)]).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA).video(46004, 46006));
    rig.send(MEDIA, &[taken_by(USER, Some(1))]);
    assert!(is_heard(&mut rig, 1, 0));
}

#[test]
fn among_several_talkers_only_the_user_is_withheld() {
    let mut rig = device();
    let both = Message {
        change: Change::Taken,
        user: Some(TALKER),
        audio_ssrc: Some(Ssrc(2)),
        indicator: Some(Indicator::MULTI_TALKER),
        granted_users: [USER, TALKER].into_iter().collect(),
        granted_ssrcs: [Ssrc(1), Ssrc(2)].into_iter().collect(),
        ..Message::default()
    };
    rig.send(MEDIA, &[bytes(&both)]);
    rig.pass(5000);
    assert!(!is_heard(&mut rig, 1, 0) && is_heard(&mut rig, 2, 0));
}

#[test]
fn a_configured_ssrc_reaches_only_the_recorder_and_a_sink_that_asks_and_each_once() {
    let (mut rig, mut monitor) = (Rig::new(&[]), sink(MONITOR));
    monitor.own_speech = true;
    let mut group =
        Group::new("*".parse().unwrap(), [sink(MIXER), monitor.clone(), sink("record")]);
    group.own_ssrcs = vec![1];
    rig.control.input().subscribe(group.clone()).unwrap();
    rig.map(&Map::new(ENGINE, MEDIA));
    rig.map(&Map::new(ENGINE, OTHER_MEDIA).on(OTHER_BEARER));
    let call = [speech(1, 0..5), speech(2, 0..5)].concat();
    for packet in call.chunks(1) {
        rig.send(MEDIA, packet);
        rig.send(OTHER_MEDIA, packet);
    }
    assert_eq!(
        [MIXER, MONITOR, "record"].map(|sink| rig.take_at(sink)),
        [&call[5..], &call, &call]
    );
    assert_eq!((rig.dropped(OwnSpeech), rig.held()), (5, 0));

    group.sinks = vec![monitor];
    rig.control.input().subscribe(group.clone()).unwrap();
    rig.send(MEDIA, &speech(1, 5..10));
    assert_eq!(
        (rig.take_at(MONITOR), rig.dropped(OwnSpeech), rig.held()),
        (speech(1, 5..10), 5, 0)
    );

    group.own_ssrcs = vec![1; 17];
    assert_eq!(rig.control.input().subscribe(group).unwrap_err().field, "own_ssrcs");
}
