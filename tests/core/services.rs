//! One group with a call in each service at once.

use mbsrelay::__internal::model::{ConversationKey, SubscriptionKey};
use mbsrelay::__internal::wire::signalling::Incoming;
use mbsrelay::Service::{self, Mcdata, Mcptt, Mcvideo};
use mbsrelay::{Config, Conversation, ConversationStatus, EndReason, Event, Group, RefusalKind};

use crate::air::*;
use crate::rig::*;

const DATA: &str = "239.77.1.12:46000";
const SECOND_BEARER: &str = "bbbbbb00f110";
const UNICAST: &str = "192.0.2.50:46000";

fn video(group: &str, media: impl ToString) -> Map {
    Map::new(group, media).video(46004, 46006)
}

fn map_all(rig: &mut Rig) {
    rig.map(&Map::new(ENGINE, DATA).data());
    rig.map(&video(ENGINE, OTHER_MEDIA));
    rig.map(&Map::new(ENGINE, MEDIA));
}

fn table(id: &str, service: Option<Service>, to: &str) -> Group {
    let mut group = Group::new(id.parse().unwrap(), [sink(to)]);
    group.service = service;
    group
}

fn leg_in(service: Service, bearer: Option<&str>, media: &str) -> Conversation {
    let mut leg = standing(ENGINE, bearer, media);
    leg.service = Some(service);
    leg
}

/// Announces [`SECOND_BEARER`] and then cancels it.
fn announce_and_cancel(rig: &mut Rig, service: &str) {
    let area = "<mbms-service-area-id>0007</mbms-service-area-id>";
    for areas in [format!("<mbms-service-areas>{area}</mbms-service-areas>"), String::new()] {
        let root = format!("{service}-mbms-usage-info");
        let body = format!(
            "<{root} xmlns=\"urn:3gpp:ns:{service}MbmsUsage:1.0\"><announcement>\
             <TMGI>{SECOND_BEARER}</TMGI>{areas}</announcement><version>1</version></{root}>"
        );
        let message = format!(
            "MESSAGE sip:device@example.org SIP/2.0\r\n\
             P-Asserted-Identity: <sip:server@example.org>\r\n\
             Content-Type: application/vnd.3gpp.{root}+xml\r\n\r\n{body}"
        );
        let Ok(Incoming::Announcements(message)) = Incoming::from_sip(message.as_bytes()) else {
            panic!("not an announcement: {message}");
        };
        let plan = rig.control.view().plan_announcements(&message).unwrap();
        rig.control.input().commit_announcements(plan).unwrap();
        while rig.control.input().apply_announcement() {}
    }
}

fn each<T>(rig: &Rig, read: impl Fn(ConversationStatus) -> T) -> Vec<T> {
    rig.control.view().conversations(None).map(read).collect()
}

fn legs(rig: &Rig) -> Vec<(Service, usize)> {
    each(rig, |call| (call.service, call.legs.len()))
}

fn sinks(rig: &Rig) -> Vec<String> {
    each(rig, |call| call.sinks.iter().map(|sink| sink.media.to_string()).collect())
}

#[test]
fn each_service_has_its_own_packets_loss_and_talkers() {
    let mut rig = Rig::new(&[ENGINE]);
    map_all(&mut rig);
    rig.take_events();
    rig.send(MEDIA, &[taken(SERVER, 7), rtp(7, 0), rtp(7, 1)]);
    rig.send(OTHER_MEDIA, &[rtp(7, 0), rtp(7, 3), idle(SERVER)]);
    assert_eq!(rig.take(ENGINE).len(), 6, "the same packet in another service is no copy");
    assert_eq!(
        each(&rig, |call| (call.service, call.packets.rtp, call.packets.lost, call.talkers.len())),
        [(Mcptt, 2, 0, 1), (Mcvideo, 2, 2, 0), (Mcdata, 0, 0, 0)]
    );
    assert!(matches!(rig.take_events()[..], [Event::Talker { service: Mcptt, .. }]));
}

#[test]
fn each_service_ends_alone_unless_none_is_named() {
    let (mut rig, group) = (Rig::new(&[ENGINE]), ENGINE.parse().unwrap());
    map_all(&mut rig);
    assert_eq!(rig.status(ENGINE).unwrap().service, Mcptt);
    assert_eq!(rig.control.view().bearer(&BEARER.parse().unwrap()).unwrap().conversations, 3);
    rig.take_events();
    rig.send(GENERAL_PURPOSE, &[video(ENGINE, OTHER_MEDIA).unmap()]);
    assert!(matches!(
        rig.take_events()[..],
        [
            Event::LegEnded { service: Mcvideo, .. },
            Event::ConversationEnded { service: Mcvideo, .. }
        ]
    ));
    let refusal = rig.control.input().end(&group, Some(Mcvideo), None).unwrap_err();
    assert_eq!((refusal.kind, &*refusal.field), (RefusalKind::NotFound, "service"));
    rig.control.input().end(&group, Some(Mcptt), None).unwrap();
    assert_eq!(rig.status(ENGINE).unwrap().service, Mcdata);
    map_all(&mut rig);
    rig.control.input().end(&group, None, None).unwrap();
    assert_eq!(legs(&rig), []);
}

#[test]
fn a_list_resumes_between_two_services_of_one_group() {
    let mut rig = Rig::new(&[ENGINE]);
    map_all(&mut rig);
    let last = ConversationKey::new(&ENGINE.parse().unwrap(), Mcptt);
    let rest = rig.control.view().conversations(Some(&last)).map(|call| call.service);
    assert_eq!(Vec::from_iter(rest), [Mcvideo, Mcdata]);
}

#[test]
fn a_unicast_leg_without_a_service_joins_the_only_mapped_call_or_else_is_voice() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.map(&video(ENGINE, OTHER_MEDIA));
    rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
    rig.send(OTHER_MEDIA, &speech(7, 0..2));
    rig.send(UNICAST, &speech(7, 0..3));
    assert_eq!(rig.take(ENGINE), speech(7, 0..3));

    rig.map(&Map::new(ENGINE, MEDIA));
    rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
    assert_eq!(legs(&rig), [(Mcptt, 1), (Mcvideo, 2)], "a repeat moves nothing");
    rig.control.input().start(&standing(ENGINE, None, "192.0.2.50:46010")).unwrap();
    assert_eq!(legs(&rig), [(Mcptt, 2), (Mcvideo, 1)]);
}

#[test]
fn a_leg_without_a_service_shares_the_only_call_in_either_order() {
    let second = Some(SECOND_BEARER);
    for (bearer, media) in [(None, UNICAST), (second, OTHER_MEDIA), (second, MEDIA)] {
        for (service, first) in [(Mcvideo, 0), (Mcvideo, 1), (Mcdata, 0), (Mcdata, 1)] {
            let mut rig = Rig::with_limits(&[ENGINE], |limits| limits.conversations = 1);
            let both = [leg_in(service, Some(BEARER), MEDIA), standing(ENGINE, bearer, media)];
            for leg in [&both[first], &both[1 - first]] {
                let plan = rig.control.input().plan_start(leg).unwrap();
                assert!(plan.into_standing_legs().unwrap().is_empty());
                rig.control.input().start(leg).unwrap();
            }
            assert_eq!(legs(&rig), [(service, 2)], "{media} {first}");
            if service == Mcvideo {
                rig.send(MEDIA, &speech(7, 0..2));
                rig.send(media, &speech(7, 0..3));
                assert_eq!(rig.take(ENGINE), speech(7, 0..3), "{media} {first}");
            }
            rig.pass(36_000);
            assert!(both.iter().all(|leg| rig.control.input().has_standing_leg(leg)));
        }
    }
}

#[test]
fn a_leg_without_a_service_is_voice_beside_another_services_on_its_bearer() {
    let both = [leg_in(Mcvideo, Some(BEARER), OTHER_MEDIA), standing(ENGINE, Some(BEARER), MEDIA)];
    for first in [0, 1] {
        let mut rig = Rig::new(&[ENGINE]);
        rig.control.input().start(&both[first]).unwrap();
        rig.control.input().start(&both[1 - first]).unwrap();
        assert_eq!(legs(&rig), [(Mcptt, 1), (Mcvideo, 1)]);
    }
}

#[test]
fn a_leg_without_a_service_follows_a_leg_that_is_given_one_but_not_a_map() {
    let mut rig = Rig::new(&[ENGINE]);
    rig.control.input().start(&standing(ENGINE, None, UNICAST)).unwrap();
    rig.map(&video(ENGINE, OTHER_MEDIA));
    assert_eq!(legs(&rig), [(Mcptt, 1), (Mcvideo, 1)]);
    rig.send(GENERAL_PURPOSE, &[video(ENGINE, OTHER_MEDIA).unmap()]);
    rig.control.input().start(&standing(ENGINE, Some(BEARER), MEDIA)).unwrap();
    for service in [Mcvideo, Mcdata, Mcptt] {
        rig.control.input().start(&leg_in(service, Some(BEARER), MEDIA)).unwrap();
        assert_eq!(legs(&rig), [(service, 2)]);
    }
}

#[test]
fn a_map_takes_over_a_standing_leg_without_a_service_only_on_its_own_stream() {
    let (mut rig, started) = (Rig::new(&[ENGINE]), standing(ENGINE, Some(BEARER), MEDIA));
    rig.control.input().start(&started).unwrap();
    let elsewhere = video(ENGINE, OTHER_MEDIA);
    rig.send(GENERAL_PURPOSE, &[elsewhere.bytes(), elsewhere.unmap(), elsewhere.unmap()]);
    assert_eq!((legs(&rig), rig.take_endings()), (vec![(Mcptt, 1)], vec![EndReason::Unmapped]));

    rig.map(&Map::new(ENGINE, MEDIA).data());
    rig.pass(36_000);
    assert_eq!(legs(&rig), [(Mcdata, 1)], "it still stands");
    assert!(rig.control.input().remove_standing_leg(&started));
    assert_eq!(legs(&rig), []);
}

#[test]
fn a_cancellation_in_any_service_ends_a_leg_that_names_none() {
    for service in ["mcptt", "mcvideo", "mcdata"] {
        let mut rig = Rig::new(&[ENGINE]);
        rig.control.input().start(&standing(ENGINE, Some(SECOND_BEARER), MEDIA)).unwrap();
        announce_and_cancel(&mut rig, service);
        assert_eq!((legs(&rig), rig.take_endings()), (vec![], vec![EndReason::Cancelled]));

        rig.control.input().start(&leg_in(Mcptt, Some(SECOND_BEARER), MEDIA)).unwrap();
        announce_and_cancel(&mut rig, service);
        assert_eq!(legs(&rig).is_empty(), service == "mcptt", "{service}");
    }
}

#[test]
fn the_most_particular_subscription_serves_each_call() {
    let mut rig = Rig::new(&[]);
    map_all(&mut rig);
    let to = |port: u16| if port == 0 { String::new() } else { format!("127.0.0.1:{port}") };
    for (id, service, port, ports) in [
        ("*", Some(Mcdata), 1, [0, 0, 1]),
        ("*", None, 2, [2, 2, 1]),
        (ENGINE, Some(Mcvideo), 3, [2, 3, 1]),
        (ENGINE, None, 4, [4, 3, 4]),
    ] {
        rig.control.input().subscribe(table(id, service, &to(port))).unwrap();
        assert_eq!(sinks(&rig), ports.map(to));
    }
    let served = rig.control.view().groups(None).map(|status| status.conversations);
    assert_eq!(Vec::from_iter(served), [0, 0, 2, 1]);
    rig.send(OTHER_MEDIA, &[rtp(7, 0)]);
    assert_eq!(rig.take_deliveries()[0].to, [to(3)]);
    rig.control.input().unsubscribe(&ENGINE.parse().unwrap()).unwrap();
    assert_eq!(sinks(&rig), [2, 2, 1].map(to));
}

#[test]
fn each_call_has_a_port_of_the_range_that_serves_it() {
    let mut rig = Rig::new(&[]);
    rig.control.input().subscribe(table("*", None, "127.0.0.1:20000-20001")).unwrap();
    map_all(&mut rig);
    assert_eq!(sinks(&rig), ["", "127.0.0.1:20001", "127.0.0.1:20000"]);

    let overlapping = table("*", Some(Mcvideo), "127.0.0.1:20001-20009");
    assert_eq!(rig.control.input().subscribe(overlapping).unwrap_err().field, "sinks");
    rig.control.input().subscribe(table("*", Some(Mcvideo), "127.0.0.1:30000-30009")).unwrap();
    assert_eq!(sinks(&rig), ["127.0.0.1:20001", "127.0.0.1:30000", "127.0.0.1:20000"]);

    let key = SubscriptionKey::new(&"*".parse().unwrap(), Some(Mcvideo));
    rig.control.input().remove_subscription(&key).unwrap();
    assert_eq!(sinks(&rig), ["127.0.0.1:20001", "", "127.0.0.1:20000"]);
    let onto_a_sink = standing(LADDER, None, "127.0.0.1:20000");
    assert!(rig.control.input().start(&onto_a_sink).is_err());
}

#[test]
fn the_file_has_a_group_and_a_leg_on_a_bearer_once_for_each_service() {
    let group = |keys| format!("[[group]]\nid = '{ENGINE}'\n{keys}\n");
    let leg = |media, keys| {
        format!(
            "[[conversation]]\ngroup = '{ENGINE}'\nbearer = '{BEARER}'\nmedia = '{media}'\n{keys}\n"
        )
    };
    let video = "service = 'MCVideo'";
    let file = [group(""), group(video), leg(OTHER_MEDIA, video), leg(MEDIA, "")].concat();
    Config::parse(&file).unwrap();
    for again in [group(video), leg(DATA, video), leg(DATA, "")] {
        assert!(Config::parse(&(file.clone() + &again)).is_err(), "{again}");
    }
}
