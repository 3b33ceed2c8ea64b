//! Keys from the file, the API and the library, in a running gateway.

use std::slice::from_ref;

use mbsrelay::{Config, Conversation, Gateway, Group, RefusalKind};

use super::*;
use crate::air::*;
use crate::harness::*;
use crate::srtp::libsrtp;

fn player(sink: &Listener) -> String {
    format!("[[group]]\nid = '{ENGINE}'\nsinks = [{{ media = '{sink}', decrypt = true }}]\n")
}

fn check(folder: &Path) -> Finished {
    let file = write_with_mode(folder.join("mbsrelay.toml"), "keys_file = 'keys.toml'", 0o644);
    run_to_end(mbsrelay(["check", "--config"]).arg(file))
}

#[test]
fn a_keys_file_is_refused_if_others_can_read_it_and_errors_do_not_quote_it() {
    let folder = tempfile::tempdir().unwrap();
    let (path, table) = (folder.path().join("keys.toml"), key_table(MSCCK));
    assert!(check(folder.path()).exits(2).stderr.contains("keys.toml: cannot be read"));
    for (text, mode, message) in [
        (table.clone(), 0o640, "chmod 600"),
        (table.clone(), 0o604, "chmod 600"),
        (table.replace("'\nrand", "\nrand"), 0o600, "line 3 is not valid TOML"),
        (table.replace("'\nrand", "f'\nrand"), 0o600, "`key` must be"),
    ] {
        write_with_mode(path.clone(), text, mode);
        let error = check(folder.path()).exits(2).stderr;
        assert!(error.contains("mbsrelay.toml:1: keys_file") && error.contains(message), "{error}");
        assert!(!error.contains(&Hex(&secret(MSCCK)[..4]).to_string()), "{error}");
    }
    let windows = format!("\u{feff}{}", table.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [windows.into_bytes(), utf16] {
        write_with_mode(path.clone(), content, 0o600);
        check(folder.path()).exits(0);
    }
}

#[test]
fn the_api_names_the_field_of_a_bad_key_and_reads_none_back() {
    let relay = Relay::start("");
    let hex = Hex(&secret(GMK)).to_string();
    for (body, field) in [
        (json!({"id": "50000001", "master_key": hex}).to_string(), "master_salt"),
        (json!({"id": hex, "master_key": hex}).to_string(), "id"),
        (json!({"id": "50000001", "key": hex, "rand": hex, "cs_id": hex}).to_string(), "cs_id"),
        (json!(hex).to_string(), "body"),
        (format!("{{\"key\": {hex}"), "body"),
    ] {
        let answer = relay.request("POST", "/v1/keys", body.as_bytes());
        assert_eq!((answer.status, &answer.json()["field"]), (400, &json!(field)));
        assert!(!answer.body.contains(&hex[..8]), "{answer:?}");
    }
    assert_eq!(relay.get("/v1/keys").status, 405);
    assert_eq!(relay.delete("/v1/keys?id=50000001").status, 404);
    assert_eq!(relay.delete("/v1/keys?id=5").status, 400);
}

#[test]
fn keys_are_rotated_and_removed_in_mid_call() {
    let (input, sink, air) = (unused_address(), Listener::loopback(), Sender::loopback());
    let bearer =
        format!("id = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\ninput = '{input}'");
    let relay = Relay::start(&format!("[[bearer]]\n{bearer}\n{}", player(&sink)));
    let send = |to, datagrams: &[Vec<u8>]| air.burst(input, &in_ip(to, datagrams));
    let (map, next_gmk, mut events) = (Map::new(ENGINE, MEDIA), KeyId(GMK.0 + 1), relay.events());
    let (mut server, mut talker) = (Sealer::new(MSCCK), Sealer::new(GMK));

    send(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
    assert_eq!(events.next("key_missing")["key_id"], "50000b02");
    for id in [MSCCK, GMK] {
        relay.post("/v1/keys", &key_json(id)).ok();
    }
    send(GENERAL_PURPOSE, &[server.rtcp(map.bytes())]);
    relay.await_leg(ENGINE, MEDIA);
    send(MEDIA, &talker.rtp(&speech(1, 0..5)));
    for id in [NEXT_MSCCK, next_gmk] {
        relay.post("/v1/keys", &key_json(id)).ok();
    }
    send(MEDIA, &Sealer::new(next_gmk).rtp(&speech(1, 5..10)));
    sink.expect(&speech(1, 0..10));

    for id in [MSCCK, GMK] {
        relay.delete(&format!("/v1/keys?id={id}")).ok();
    }
    send(MEDIA, &[talker.rtp(&speech(1, 10..11)), vec![server.rtcp(map.unmap())]].concat());
    relay.await_dropped("unknown_key", 3);
    send(MEDIA, &[Sealer::new(NEXT_MSCCK).rtcp(map.unmap())]);
    assert_eq!(events.next("conversation_ended")["reason"], "unmapped");
    sink.assert_quiet();
}

#[test]
fn a_reload_rotates_the_files_keys_and_moves_an_input() {
    let (folder, [first, second]) =
        (tempfile::tempdir().unwrap(), [(); 2].map(|()| unused_address()));
    let (sink, air, keys) =
        (Listener::loopback(), Sender::loopback(), keys_file(folder.path(), &[GMK]));
    let file = |input| {
        let (keys, leg) = (keys.display(), conversation(ENGINE, MEDIA));
        let bearer =
            format!("bearer = '{BEARER}'\n[[bearer]]\nid = '{BEARER}'\ninput = '{input}'\n");
        format!(
            "keys_file = '{keys}'\n[http]\nlisten = '127.0.0.1:0'\n{leg}{bearer}{}",
            player(&sink)
        )
    };
    let (relay, next, posted) =
        (Relay::start_file(&file(first)), KeyId(GMK.0 + 1), KeyId(GMK.0 + 2));
    relay.post("/v1/keys", &key_json(posted)).ok();
    keys_file(folder.path(), &[next]);
    fs::write(relay.config_file(), file(second)).unwrap();
    let mut events = relay.events();
    relay.signal(libc::SIGHUP);
    events.next("reloaded");
    for (id, sequences) in [(GMK, 0..2), (next, 2..4), (posted, 4..6)] {
        air.burst(second, &in_ip(MEDIA, &Sealer::new(id).rtp(&speech(1, sequences))));
    }
    sink.expect(&speech(1, 2..6));
    relay.await_dropped("unknown_key", 2);
    wait_until("the old input to be closed", || std::net::UdpSocket::bind(first).is_ok());
}

#[test]
fn only_a_recorder_that_decrypts_gets_sound_from_srtp() {
    for decrypt in [true, false] {
        let (folder, media) = (tempfile::tempdir().unwrap(), unused_address());
        let (keys, calls) = (keys_file(folder.path(), &[GMK]), folder.path().join("calls"));
        let mut relay = Relay::start_file(&format!(
            "keys_file = {keys:?}\n[http]\nlisten = '127.0.0.1:0'\n\
             [recording]\nfolder = {calls:?}\nmax_mib = 1\n\
             [[group]]\nid = '*'\nsinks = [{{ media = 'record', decrypt = {decrypt} }}]\n{}",
            conversation(ENGINE, media)
        ));
        // One octet-aligned AMR-WB frame of 12.65 kbit/s.
        let frame = |n| [&rtp(1, n)[..12], &[0xf0, 0x14], &[0x58; 32]].concat();
        Sender::loopback().burst(media, &Sealer::new(GMK).rtp(&Vec::from_iter((0..9).map(frame))));
        relay.await_metric("received_packets_total", 9);
        relay.signal(libc::SIGTERM);
        assert!(relay.await_exit().success());
        let names = fs::read_dir(calls).unwrap().map(|entry| entry.unwrap().path());
        assert_eq!(
            names.filter(|name| name.extension().unwrap() == "awb").count(),
            usize::from(decrypt)
        );
    }
}

#[test]
fn the_library_installs_and_removes_keys() {
    let mut config = Config::default();
    config.receive.path = mbsrelay::PathChoice::Socket;
    let (gateway, media) = (Gateway::start(config).unwrap(), unused_address());
    let (sink, mut packets) = gateway.channel(8).unwrap();
    gateway.subscribe(Group::new(ENGINE.parse().unwrap(), [sink.decrypting()])).unwrap();
    gateway.start_conversation(&Conversation::new(ENGINE.parse().unwrap(), None, media)).unwrap();
    gateway.install_key(key(GMK)).unwrap();
    Sender::loopback().burst(media, &Sealer::new(GMK).rtp(&[rtp(1, 0)]));
    assert_eq!(packets.recv_timeout(PATIENCE).unwrap().data, rtp(1, 0));
    gateway.remove_key(GMK).unwrap();
    assert_eq!(gateway.remove_key(GMK).unwrap_err().kind, RefusalKind::NotFound);
}

#[test]
#[ignore = "needs libsrtp2-dev"]
fn a_call_that_libsrtp_protects_goes_through_the_gateway() {
    let (input, sink, air) = (unused_address(), Listener::loopback(), Sender::loopback());
    let bearer =
        format!("id = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\ninput = '{input}'");
    let relay = Relay::start(&format!("[[bearer]]\n{bearer}\n{}", player(&sink)));
    let (master_key, master_salt) = libsrtp::MASTER.split_at(32);
    let protect = |mode, id: KeyId, packets: &[Vec<u8>]| {
        let key = json!({"id": id, "master_key": master_key, "master_salt": master_salt});
        relay.post("/v1/keys", &key).ok();
        libsrtp::protect(mode, &id.to_string(), packets).1
    };
    let map = Map::new(ENGINE, MEDIA);
    let control = protect("rtcp", MSCCK, &[map.bytes(), map.unmap()]);
    let floor = protect("rtcp", MUSIK, &[taken(7, 1)]);
    // libsrtp has no RFC 4771, so the rollover counter is appended here.
    let mut voice = protect("rtp", GMK, &speech(1, 0..20));
    voice.iter_mut().for_each(|packet| packet.extend([0; 4]));

    let mut events = relay.events();
    air.burst(input, &in_ip(GENERAL_PURPOSE, &control[..1]));
    air.burst(input, &in_ip(MEDIA, &[floor, voice].concat()));
    sink.expect(&[vec![taken(7, 1)], speech(1, 0..20)].concat());
    assert_eq!(events.next("talker")["talkers"][0]["user"], TALKER);
    air.burst(input, &in_ip(MEDIA, &control[1..]));
    assert_eq!(events.next("conversation_ended")["reason"], "unmapped");
}

on_each_path!(
    a_protected_unmap_stops_untouched_media_at_the_right_packet,
    an_unmap_under_the_musik_does_so_too,
    a_forgery_reaches_only_the_sink_that_does_not_decrypt,
);

fn a_protected_unmap_stops_untouched_media_at_the_right_packet(path: &'static str) {
    unmap_in_a_backlog(path, GENERAL_PURPOSE, None);
}

fn an_unmap_under_the_musik_does_so_too(path: &'static str) {
    unmap_in_a_backlog(path, MEDIA, Some(MUSIK));
}

fn unmap_in_a_backlog(path: &'static str, channel: &str, other_key: Option<KeyId>) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    // With an address of its own, floor control does not hold back the media behind it.
    let sinks = format!("sinks = [{{ media = '{sink}', floor = '10.0.2.2:9' }}]");
    let relay = lab.relay(&format!("[[group]]\nid = '{ENGINE}'\n{sinks}"));
    relay.post("/v1/keys", &key_json(MSCCK)).ok();
    let (map, mut server) = (Map::new(ENGINE, MEDIA), Sealer::new(MSCCK));
    let voice = Sealer::new(GMK).rtp(&speech(1, 0..20));
    lab.air.send(GENERAL_PURPOSE, &server.rtcp(map.bytes()));
    relay.await_leg(ENGINE, MEDIA);
    let by_path = format!("forwarded_packets_total{{kind=\"rtp\",path=\"{path}\"");
    wait_until("the path to forward", || {
        lab.air.send(MEDIA, &voice[0]);
        sink.expect(from_ref(&voice[0]));
        relay.metric(&by_path) > 0
    });
    if let Some(id) = other_key {
        relay.post("/v1/keys", &key_json(id)).ok();
        server = Sealer::new(id);
    }
    relay.while_stopped(|| {
        lab.air.burst(MEDIA, &voice[1..10]);
        lab.air.send(channel, &server.rtcp(map.unmap()));
        lab.air.burst(MEDIA, &voice[10..]);
    });
    sink.expect(&voice[1..10]);
    relay.await_dropped("unassociated", 10);
    sink.assert_quiet();
}

fn a_forgery_reaches_only_the_sink_that_does_not_decrypt(path: &'static str) {
    let lab = Lab::new(path);
    let (ordinary, player) = (lab.sink(), lab.sink());
    let sinks = format!("{{ media = '{ordinary}' }}, {{ media = '{player}', decrypt = true }}");
    let relay = lab.relay(&format!("[[group]]\nid = '{ENGINE}'\nsinks = [{sinks}]\n"));
    relay.post("/v1/keys", &key_json(GMK)).ok();
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    relay.await_leg(ENGINE, MEDIA);
    let mut voice = Sealer::new(GMK).rtp(&speech(1, 0..20));
    voice.insert(5, forged(&voice[5]));
    lab.air.burst(MEDIA, &voice);
    ordinary.expect(&voice);
    player.expect(&speech(1, 0..20));
    relay.await_metric(&format!("forwarded_packets_total{{kind=\"rtp\",path=\"{path}\""), 21);
    assert_eq!(relay.metric("received_packets_total"), 22);
    assert_eq!(relay.metric("unopened_packets_total{reason=\"forged\""), 1);
    assert_eq!(relay.conversation(ENGINE).unwrap()["path"], path);
}
