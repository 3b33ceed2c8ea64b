//! What an announcement says of keys and ROHC.

use base64::prelude::*;
use mbsrelay::__internal::control::ControlSetup;
use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::wire::signalling::Incoming;
use mbsrelay::{Service, System};

use super::replay::{Folder, RAW};
use super::*;
use crate::air::*;
use crate::harness::*;
use crate::offline::Offline;
use crate::rig::Rig;

/// It announces these, and ROHC with a `max-cid` of 31.
const MESSAGE: &str = include_str!("../../fixtures/signalling/06-mcptt-mbms-ipv6-rohc-key.sip");
const ANNOUNCED: &str = "00a00400f110";
const ANNOUNCED_KEY: KeyId = KeyId(0x5a17_c3e1);
const SUBCHANNEL: &str = "[ff35::8000:a004]:40400";
const SOURCE: &str = "[2001:db8:10::20]:40000";
const VOICE: &str = "[ff15::1]:46000";

fn announce(rig: &mut Rig, message: &str) {
    let Ok(Incoming::Announcements(message)) = Incoming::from_sip(message.as_bytes()) else {
        panic!("not an announcement")
    };
    rig.control.announce(&message).unwrap();
}

fn hear(rig: &mut Rig, datagram: &[u8]) {
    let mut arrival = rig.arrival(SUBCHANNEL);
    arrival.source = address(SOURCE).ip();
    rig.receive(arrival, datagram);
    rig.catch_up();
}

/// The IP packets of a call on the announced bearer.
fn call(map: Vec<u8>, voice: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let wrap = |to, datagram: &Vec<u8>| {
        let mut packet = Vec::new();
        ip::write_udp(address(SOURCE), address(to), datagram, &mut packet).unwrap();
        packet
    };
    [wrap(SUBCHANNEL, &map)].into_iter().chain(voice.iter().map(|it| wrap(VOICE, it))).collect()
}

#[test]
fn an_announced_key_id_confines_the_mscck_whichever_comes_first() {
    for key_is_first in [false, true] {
        let mut rig = Rig::new(&[ENGINE, LADDER]);
        rig.control.input().install_keys(key_is_first.then(|| key(ANNOUNCED_KEY))).unwrap();
        announce(&mut rig, MESSAGE);
        rig.control.input().install_keys((!key_is_first).then(|| key(ANNOUNCED_KEY))).unwrap();

        let map = Map::new(ENGINE, VOICE).on(ANNOUNCED);
        hear(&mut rig, &Map::new(ENGINE, VOICE).bytes());
        assert_eq!((rig.dropped(DropReason::Unprotected), rig.legs(ENGINE)), (1, vec![]));
        hear(&mut rig, &Sealer::new(ANNOUNCED_KEY).rtcp(map.bytes()));
        // Another subchannel, which is clear, can neither move that leg nor take its port.
        rig.map(&Map::new(ENGINE, MEDIA).on(ANNOUNCED));
        rig.map(&Map::new(LADDER, VOICE));
        assert_eq!((rig.legs(ENGINE), rig.legs(LADDER)), (vec![VOICE.into()], vec![]));

        // The old key stays confined when the server moves on to another.
        announce(&mut rig, &MESSAGE.replace("ARoFAVoXw+EA", "ARoFAVoXw+IA"));
        rig.map(&Map::new(LADDER, MEDIA));
        assert_eq!(rig.legs(LADDER), [MEDIA]);
    }
}

/// Announces each service's subchannel of a bearer, and installs its key if it has one.
fn with_subchannels(rig: &mut Rig, all: &[(Service, &str, &str, Option<KeyId>)]) {
    for &(service, bearer, subchannel, id) in all {
        let (to, mikey) =
            (address(subchannel), |id: KeyId| [[1, 26, 5, 1], id.0.to_be_bytes()].concat());
        let line =
            id.map(|id| format!("a=key-mgmt:mikey {}\r\n", BASE64_STANDARD.encode(mikey(id))));
        let sdp = format!(
            "m=application {} udp x\r\nc=IN IP4 {}\r\n{}",
            to.port(),
            to.ip(),
            line.unwrap_or_default()
        );
        rig.announce((service, System::Lte), bearer, &sdp, 1);
        rig.control.input().install_keys(id.map(key)).unwrap();
    }
}

#[test]
fn an_announced_mscck_covers_its_own_services_subchannel_whatever_bearer_a_map_names() {
    let (mut rig, other, video) = (Rig::new(&["*"]), "239.77.0.2:46100", "239.77.0.3:46100");
    with_subchannels(
        &mut rig,
        &[
            (Service::Mcptt, BEARER, GENERAL_PURPOSE, Some(MSCCK)),
            (Service::Mcptt, OTHER_BEARER, other, Some(NEXT_MSCCK)),
            (Service::Mcvideo, BEARER, video, None),
            (Service::Mcdata, BEARER, GENERAL_PURPOSE, None),
        ],
    );
    let (mut server, mut stranger) = (Sealer::new(MSCCK), Sealer::new(NEXT_MSCCK));
    let map = |number| Map::new(&numbered(number).0, numbered(number).1);
    let mut is_obeyed = |to, number, datagram| {
        rig.send(to, &[datagram]);
        !rig.legs(&numbered(number).0).is_empty()
    };
    assert!(is_obeyed(GENERAL_PURPOSE, 1, server.rtcp(map(1).on(OTHER_BEARER).bytes())));
    assert!(is_obeyed(video, 2, map(2).video(46004, 46006).bytes()));
    assert!(is_obeyed(GENERAL_PURPOSE, 3, map(3).data().bytes()));
    assert!(!is_obeyed(GENERAL_PURPOSE, 4, stranger.rtcp(map(4).bytes())));
    assert!(!is_obeyed(GENERAL_PURPOSE, 4, map(4).on("0000ff").bytes()));
    assert!(!is_obeyed(GENERAL_PURPOSE, 4, map(4).video(46004, 46006).bytes()));
    assert!(!is_obeyed(&numbered(1).1.to_string(), 4, map(4).bytes()));
}

#[test]
fn a_subchannel_takes_its_key_from_a_message_that_lists_only_a_media_bearer() {
    let mut rig = Rig::new(&[ENGINE]);
    with_subchannels(&mut rig, &[(Service::Mcptt, BEARER, GENERAL_PURPOSE, Some(MSCCK))]);
    let mikey = BASE64_STANDARD.encode([[1, 26, 5, 1], NEXT_MSCCK.0.to_be_bytes()].concat());
    let sdp =
        format!("m=application 46100 udp x\r\nc=IN IP4 239.77.0.1\r\na=key-mgmt:mikey {mikey}\r\n");
    let body = announcement(Service::Mcptt, System::Lte, OTHER_BEARER, &sdp, Some(1));
    let body = body.replace("<GPMS>1</GPMS>", "");
    let Ok(Incoming::Announcements(message)) =
        Incoming::from_body(MULTIPART, body.as_bytes(), None)
    else {
        panic!("not an announcement")
    };
    rig.control.announce(&message).unwrap();
    rig.control.input().install_keys([key(NEXT_MSCCK)]).unwrap();
    rig.send(GENERAL_PURPOSE, &[Sealer::new(NEXT_MSCCK).rtcp(Map::new(ENGINE, MEDIA).bytes())]);
    assert_eq!(rig.legs(ENGINE), [MEDIA]);
}

#[test]
fn paging_is_read_under_the_mscck_and_floor_control_under_an_mkfc() {
    let (mut rig, mkfc, map) = (Rig::new(&[ENGINE]), KeyId(0x4000_0d04), Map::new(ENGINE, MEDIA));
    rig.control.input().install_keys([key(MSCCK), key(mkfc)]).unwrap();
    rig.send(GENERAL_PURPOSE, &[Sealer::new(MSCCK).rtcp([map.bytes(), map.paging()].concat())]);
    rig.send(MEDIA, &[Sealer::new(mkfc).rtcp(taken(SERVER, 7))]);
    assert!(rig.take_events().iter().any(|event| matches!(event, mbsrelay::Event::Paging { .. })));
    assert_eq!(rig.status(ENGINE).unwrap().talkers[0].user.as_deref(), Some(TALKER));
}

#[test]
fn mcdata_under_the_musik_is_decrypted_and_reported_as_heard_without_a_gmk() {
    let (mut rig, mut group) = (Rig::new(&[]), mbsrelay::Group::new(ENGINE.parse().unwrap(), []));
    group.sinks = vec![crate::rig::sink("127.0.0.1:5004").decrypting()];
    group.call = Some("sip:call@example.org".into());
    rig.control.input().subscribe(group).unwrap();
    rig.control.input().judge_reception(true);
    with_subchannels(&mut rig, &[(Service::Mcdata, BEARER, GENERAL_PURPOSE, None)]);
    let last_report = |rig: &mut Rig| {
        rig.pass(1000);
        rig.control.view().reports().iter().rfind(|it| it.call().is_some()).map(|it| it.status())
    };
    rig.map(&Map::new(ENGINE, MEDIA).data());
    assert_eq!(last_report(&mut rig), Some("not-listening"));
    rig.control.input().install_keys([key(MUSIK)]).unwrap();
    rig.send(MEDIA, &Sealer::new(MUSIK).rtp(&speech(1, 0..3)));
    assert_eq!((last_report(&mut rig), rig.take(ENGINE)), (Some("listening"), speech(1, 0..3)));
}

#[test]
fn an_unmap_on_the_legs_subchannel_counts_under_the_musik_and_in_clear_only_with_the_setting() {
    for (clear_unmaps, is_announced) in [(false, false), (false, true), (true, false), (true, true)]
    {
        let setup = ControlSetup { clear_unmaps, ..ControlSetup::default() };
        let mut rig = Rig::around(Offline::new(setup), &[ENGINE, LADDER]);
        rig.control.input().install_keys([key(MSCCK), key(MUSIK)]).unwrap();
        with_subchannels(
            &mut rig,
            &[(Service::Mcptt, BEARER, GENERAL_PURPOSE, Some(MSCCK))][..is_announced.into()],
        );
        let (mut server, mut floor) = (Sealer::new(MSCCK), Sealer::new(MUSIK));
        let map = Map::new(ENGINE, MEDIA).on("0000ff");
        rig.send(GENERAL_PURPOSE, &[server.rtcp(Map::new(LADDER, OTHER_MEDIA).bytes())]);
        for (to, message, ends) in [
            (MEDIA, floor.rtcp(map.unmap()), true),
            (MEDIA, server.rtcp(map.unmap()), true),
            (MEDIA, map.unmap(), clear_unmaps),
            (GENERAL_PURPOSE, floor.rtcp(map.unmap()), false),
            (GENERAL_PURPOSE, map.unmap(), false),
            (OTHER_MEDIA, floor.rtcp(map.clone().five_g(7).unmap()), false),
            (OTHER_MEDIA, map.clone().five_g(7).unmap(), false),
            (MEDIA, floor.rtcp(Map::new(LADDER, MEDIA).bytes()), false),
        ] {
            rig.send(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
            rig.send(to, &[message]);
            assert_eq!(
                rig.legs(ENGINE).is_empty(),
                ends,
                "at {to}, {clear_unmaps}, {is_announced}"
            );
        }
    }
}

#[test]
fn an_announced_bearer_with_rohc_is_received_through_its_input_and_no_key_shows() {
    let (input, sink, folder) =
        (unused_address(), Listener::loopback(), tempfile::tempdir().unwrap());
    let (state, keys) = (folder.path().join("state"), keys_file(folder.path(), &[ANNOUNCED_KEY]));
    let text = format!(
        "state_dir = {state:?}\nkeys_file = {keys:?}\n[http]\nlisten = '127.0.0.1:0'\n\
         [[bearer]]\nid = '{ANNOUNCED}'\ninput = '{input}'\n"
    );
    let relay = Relay::start_file(&text);
    let mut events = relay.events();
    relay.post("/v1/keys", &key_json(GMK)).ok();
    let sinks = json!([{"media": sink.to_string(), "decrypt": true}]);
    relay.post("/v1/groups", &json!({"id": ENGINE, "sinks": sinks})).ok();
    let sip = relay.with("Content-Type", "message/sip");
    sip.request("POST", "/v1/announcements", MESSAGE.as_bytes()).ok();
    assert_eq!(events.next("report")["status"], "listening");

    let map = Sealer::new(ANNOUNCED_KEY).rtcp(Map::new(ENGINE, VOICE).on(ANNOUNCED).bytes());
    let voice = Sealer::new(GMK).rtp(&speech(1, 0..30));
    Sender::loopback().burst(input, &compressed(31, &call(map, &voice)));
    sink.expect(&speech(1, 0..30));

    let routes = ["/metrics", "/v1/bearers", "/v1/groups", "/v1/conversations", "/v1/reports"];
    let mut shown: Vec<_> = routes.map(|route| relay.get(route).ok().body).into();
    let saved = state.read_dir().unwrap().map(|entry| fs::read(entry.unwrap().path()).unwrap());
    let saved: String = saved.map(|file| String::from_utf8_lossy(&file).into_owned()).collect();
    assert!(saved.contains(ANNOUNCED) && saved.contains("decrypt"));
    shown.extend([saved, relay.log()]);
    for text in shown {
        assert!(
            !text.contains("made-up") && !text.contains(&Hex(b"made-up").to_string()),
            "{text}"
        );
    }
}

#[test]
fn an_announced_bearer_with_rohc_and_nowhere_to_read_it_is_not_receivable() {
    let mut config = mbsrelay::Config::default();
    config.receive.path = mbsrelay::PathChoice::Socket;
    let gateway = mbsrelay::Gateway::start(config).unwrap();
    // Media only, so that nothing is joined.
    let _ = gateway
        .receive_message(MESSAGE.replace("m=application 40400", "m=application 00009").as_bytes())
        .unwrap();
    assert!(
        gateway.bearers().into_iter().any(|it| it.error.is_some_and(|e| e.contains("`input`")))
    );
}

#[test]
fn an_announcement_in_a_capture_turns_rohc_on() {
    let (folder, map) = (Folder::new(), Map::new(ENGINE, VOICE).on(ANNOUNCED).bytes());
    let sip = in_ip("192.0.2.50:5060", &[MESSAGE.into()]);
    folder.capture(RAW, &[sip, compressed(31, &call(map, &speech(1, 0..30)))].concat());
    assert_eq!(folder.replay(&[]).0["conversations"][0]["rtp"], 30);
}
