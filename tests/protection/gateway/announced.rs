//! What an announcement says of keys and ROHC.

use mbsrelay::__internal::forward::DropReason;
use mbsrelay::__internal::wire::signalling::Incoming;

use super::replay::{Folder, RAW};
use super::*;
use crate::air::*;
use crate::harness::*;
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
        rig.map(&map);
        assert_eq!((rig.dropped(DropReason::Unprotected), rig.legs(ENGINE)), (2, vec![]));
        hear(&mut rig, &Sealer::new(ANNOUNCED_KEY).rtcp(map.bytes()));
        assert_eq!(rig.legs(ENGINE), [VOICE]);

        // The old key stays confined when the server moves on to another.
        announce(&mut rig, &MESSAGE.replace("ARoFAVoXw+EA", "ARoFAVoXw+IA"));
        rig.map(&Map::new(LADDER, MEDIA));
        assert_eq!(rig.legs(LADDER), [MEDIA]);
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
        .receive_message(MESSAGE.replace("<GPMS>2</GPMS>", &" ".repeat(14)).as_bytes())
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
