//! A leg may have any port, even one that another socket of the gateway has.

use std::net::{SocketAddr, UdpSocket};

use mbsrelay::__internal::wire::ip::write_udp;
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    a_leg_may_have_the_port_of_a_sending_socket,
    a_map_may_name_the_port_of_sip_or_of_a_tunnel,
    sip_and_a_tunnel_may_come_to_the_port_of_a_group,
    a_leg_may_have_the_relays_source_port,
);

const THIRD: &str = "sip:third@example.org";

fn multicast(family: Family, port: u16) -> SocketAddr {
    address(format!("{}:{port}", family.pick("239.77.2.1", "[ff15::4d02]")))
}

fn any(family: Family, port: u16) -> SocketAddr {
    address(format!("{}:{port}", family.pick("0.0.0.0", "[::]")))
}

fn assert_forwards(from: &Sender, to: impl ToString, sink: &Listener) {
    let call = [vec![taken(SERVER, 7)], speech(7, 0..20)].concat();
    from.burst(to, &call);
    sink.expect(&call);
}

fn map_and_forward(lab: &Lab, relay: &Relay, family: Family, port: u16, sink: &Listener) {
    let media = multicast(family, port);
    lab.air.send(GENERAL_PURPOSE, &Map::new(LADDER, media).bytes());
    relay.await_leg(LADDER, media);
    assert_forwards(&lab.sender(family, 2), media, sink);
}

/// What the kernel has dropped at the UDP sockets of this namespace.
fn socket_drops() -> u64 {
    let read = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap();
    let sockets = read("udp") + &read("udp6");
    sockets.lines().filter_map(|line| line.split_whitespace().last()?.parse::<u64>().ok()).sum()
}

fn a_leg_may_have_the_port_of_a_sending_socket(path: &'static str) {
    let lab = Lab::new(path);
    for family in Family::BOTH {
        let sink = lab.sink_at(family, 2);
        let relay = lab.relay(&(group("*", &[&sink]) + &conversation(ENGINE, MEDIA)));
        lab.air.send(MEDIA, &rtp(7, 0));
        let port = sink.next_source().port();
        sink.expect(&[rtp(7, 0)]);
        map_and_forward(&lab, &relay, family, port, &sink);

        let own = SocketAddr::new(family.host(Lab::AIR, 1), port);
        for media in [any(family, port), own] {
            relay.post("/v1/conversations", &json!({"group": THIRD, "media": media})).ok();
            relay.await_leg(THIRD, media);
            assert_forwards(&lab.sender(family, 2), own, &sink);
        }
        assert_eq!(socket_drops(), 0);
    }
}

/// SIP on port 5060 and a tunnel on 2152, both at `listen`, whose bearer carries [`THIRD`].
fn listeners(lab: &Lab, listen: SocketAddr, before: &str, after: &str) -> Relay {
    let family = if listen.is_ipv4() { Family::V4 } else { Family::V6 };
    let proxy = SocketAddr::new(family.host(Lab::AIR, 2), 5060);
    let [sip, input] = [5060, 2152].map(|port| SocketAddr::new(listen.ip(), port));
    lab.relay(&format!(
        "{before}[signalling]\nlisten = '{sip}'\nproxy = '{proxy}'\nuser = 'sip:unit@example.org'\n\
         [[bearer]]\nid = '{OTHER_BEARER}'\ninput = '{input}'\n{}bearer = '{OTHER_BEARER}'\n{after}",
        conversation(THIRD, OTHER_MEDIA)
    ))
}

fn assert_listeners_hear(lab: &Lab, family: Family, sink: &Listener) {
    let own = family.host(Lab::AIR, 1);
    let server = lab.server.run(|| UdpSocket::bind((family.host(Lab::AIR, 2), 0)).unwrap());
    let mut packet = Vec::new();
    write_udp(address("192.0.2.44:4000"), address(OTHER_MEDIA), &rtp(9, 0), &mut packet).unwrap();
    server.send_to(&packet, (own, 2152)).unwrap();
    sink.expect(&[rtp(9, 0)]);

    let via = server.local_addr().unwrap();
    let request = format!(
        "OPTIONS {TALKER} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK{}\r\n\
         From: <{ENGINE}>;tag=1\r\nTo: <{TALKER}>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\n\
         Content-Length: 0\r\n\r\n",
        via.port()
    );
    server.send_to(request.as_bytes(), (own, 5060)).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut answer = [0; 2048];
    server.recv(&mut answer).unwrap();
    assert!(answer.starts_with(b"SIP/2.0 "));
}

fn a_map_may_name_the_port_of_sip_or_of_a_tunnel(path: &'static str) {
    let lab = Lab::new(path);
    for family in Family::BOTH {
        let sink = lab.sink();
        let relay = listeners(&lab, any(family, 0), "", &group("*", &[&sink]));
        // A listener on [::] has the port in both families.
        for (of_group, port) in Family::BOTH.into_iter().flat_map(|it| [(it, 5060), (it, 2152)]) {
            map_and_forward(&lab, &relay, of_group, port, &sink);
            assert_listeners_hear(&lab, family, &sink);
        }
        // The tunnel has heard none of the groups' packets.
        assert_eq!(relay.metric("dropped_packets_total"), 0);

        // Unicast can have only one receiver, and the listener stays that.
        relay.post("/v1/conversations", &json!({"group": ENGINE, "media": any(family, 5060)})).ok();
        assert_eq!(relay.conversation(ENGINE).unwrap()["state"], "failed");
        assert_listeners_hear(&lab, family, &sink);
    }
}

fn sip_and_a_tunnel_may_come_to_the_port_of_a_group(path: &'static str) {
    let lab = Lab::new(path);
    for family in Family::BOTH {
        for listen in [any(family, 0), SocketAddr::new(family.host(Lab::AIR, 1), 0)] {
            let (sink, media) = (lab.sink(), multicast(family, 5060));
            // Bearers are set up in the order of the file, and SIP after them all.
            let early = format!(
                "[[bearer]]\nid = '000001'\ngeneral_purpose = '{}'\n",
                multicast(family, 2152)
            );
            let tables = group("*", &[&sink]) + &conversation(ENGINE, media);
            let relay = listeners(&lab, listen, &early, &tables);
            relay.await_leg(ENGINE, media);
            assert_forwards(&lab.sender(family, 2), media, &sink);
            assert_listeners_hear(&lab, family, &sink);
        }
    }
}

fn a_leg_may_have_the_relays_source_port(path: &'static str) {
    let lab = Lab::new(path);
    for family in Family::BOTH {
        let (sink, tap) = (lab.sink(), lab.far.run(Tap::open));
        let unicast = conversation(THIRD, any(family, 9472));
        let tables = group("*", &[&sink]) + &unicast;
        let relay = lab.relay(&format!("[relay]\ninterface = 'out0'\n{tables}"));
        relay.post("/v1/relay", &json!({"bearer": BEARER, "client": "device"})).ok();
        map_and_forward(&lab, &relay, family, 9472, &sink);

        let repeated = tap.next_to(9472);
        let Ok(mbsrelay::__internal::wire::ip::Packet::Udp(udp)) =
            mbsrelay::__internal::wire::ip::parse(&repeated)
        else {
            panic!("it is UDP");
        };
        assert_eq!(udp.source, SocketAddr::new(family.host(Lab::OUT, 1), 9472));
        let own = SocketAddr::new(family.host(Lab::AIR, 1), 9472);
        assert_forwards(&lab.sender(family, 2), own, &sink);
    }
}
