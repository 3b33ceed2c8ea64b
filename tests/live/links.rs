//! Interfaces that come late, go and come back.
//!
//! The gateway also looks at its interfaces every 4 s. Many rounds within [`PATIENCE`] show,
//! without a stopwatch, that it acts on the kernel's news instead.

use std::cell::Cell;
use std::time::Instant;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    an_interface_is_waited_for_and_rejoined_when_recreated,
    an_interface_recreated_unseen_with_its_old_index_is_rejoined,
    a_link_local_group_on_a_shared_port_follows_its_interface,
    a_modem_that_changes_to_raw_ip_is_followed,
    ipv6_groups_outlast_an_mtu_too_small_for_them,
    a_sinks_interface_is_waited_for_and_followed,
    reverse_path_filtering_is_named_and_counted,
);

const MEDIA_V6: &str = "[ff3e::4d01]:46000";

/// A gateway on `wwan0` with an any-source IPv4 and a source-specific IPv6 conversation.
fn modem_relay(lab: &Lab, sink: &Listener) -> Relay {
    let tables = [group("*", &[sink]), conversation(ENGINE, MEDIA), conversation(LADDER, MEDIA_V6)];
    lab.relay_on("wwan0", &(tables.concat() + "source = '2001:db8::44'"))
}

/// On the kernel path the process is stopped meanwhile, so that only the program can forward.
#[track_caller]
fn expect_on(path: &str, relay: &Relay, exchange: impl FnOnce()) {
    relay.await_path(ENGINE, path);
    if path == "kernel" { relay.while_stopped(exchange) } else { exchange() }
}

#[track_caller]
fn expect_from_modem(path: &str, relay: &Relay, tun: &Tun, sink: &Listener, talker: u32) {
    wait_until("both joins", || joined_groups("wwan0").len() == 2);
    wait_until("readiness", || relay.get("/readyz").status == 200);
    expect_on(path, relay, || {
        for media in [MEDIA, MEDIA_V6] {
            tun.burst(media, &speech(talker, 0..3));
            sink.expect(&speech(talker, 0..3));
        }
    });
}

fn an_interface_is_waited_for_and_rejoined_when_recreated(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = modem_relay(&lab, &sink);
    let not_ready = relay.get("/readyz");
    assert!(not_ready.status == 503 && not_ready.body.contains("wwan0 does not exist"));
    assert_eq!(relay.conversation(ENGINE).unwrap()["state"], "failed");

    // More rounds than a socket can hold memberships, in case stale ones are kept.
    let start = Instant::now();
    (0..30).for_each(|round| expect_from_modem(path, &relay, &Tun::up("wwan0"), &sink, round));
    assert!(start.elapsed() < PATIENCE);

    let tun = Tun::up("wwan0");
    expect_from_modem(path, &relay, &tun, &sink, 30);
    let mut events = relay.events();
    ip("link set wwan0 down");
    while events.next("interface")["up"] == true {}
    ip("link set wwan0 up");
    expect_from_modem(path, &relay, &tun, &sink, 31);
}

fn an_interface_recreated_unseen_with_its_old_index_is_rejoined(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let create = || {
        ip("link add wwan0 index 77 up type veth peer name radio0");
        ip("addr add 10.0.7.2/24 dev radio0");
        ip("link set radio0 up");
        sysctl("ipv4/conf/wwan0/accept_local", "1");
    };
    create();
    let relay = lab.relay_on("wwan0", &(group("*", &[&sink]) + &conversation(ENGINE, MEDIA)));
    for talker in 0..2 {
        relay.while_stopped(|| {
            ip("link delete wwan0");
            create();
        });
        wait_until("the join", || joined_groups("wwan0").len() == 1);
        let radio = Sender::from_address(Family::V4.host(7, 2));
        radio.options().set_multicast_loop_v4(false).unwrap();
        expect_on(path, &relay, || {
            radio.burst(MEDIA, &speech(talker, 0..5));
            sink.expect(&speech(talker, 0..5));
        });
    }
}

fn a_link_local_group_on_a_shared_port_follows_its_interface(path: &'static str) {
    let (lab, media) = (Lab::new(path), "[ff12::4d01]:46000");
    // With the port taken, the gateway binds to the group, and such a bind names the interface.
    let (sink, _neighbour) = (lab.sink(), Listener::bind("[::1]:46000"));
    let relay = lab.relay_on("wwan0", &(group("*", &[&sink]) + &conversation(ENGINE, media)));
    for talker in 0..3 {
        let tun = Tun::up("wwan0");
        wait_until("the join", || joined_groups("wwan0").len() == 1);
        wait_until("readiness", || relay.get("/readyz").status == 200);
        // Floor control reaches the sink only through the socket.
        tun.burst(media, &[taken(SERVER, talker)]);
        sink.expect(&[taken(SERVER, talker)]);
    }
}

fn a_modem_that_changes_to_raw_ip_is_followed(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    tun.set_link_type(libc::ARPHRD_ETHER);
    let sink = lab.sink();
    let relay = modem_relay(&lab, &sink);
    tun.set_link_type(libc::ARPHRD_NONE);
    let mut events = relay.events();
    ip("link set wwan0 up");
    while events.next("interface")["up"] == false {}
    expect_from_modem(path, &relay, &tun, &sink, 7);
}

fn ipv6_groups_outlast_an_mtu_too_small_for_them(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    let sink = lab.sink();
    let relay = modem_relay(&lab, &sink);
    ip("link set wwan0 mtu 1000");
    wait_until("the failure", || relay.conversation(LADDER).unwrap()["state"] == "failed");
    ip("link set wwan0 mtu 1500");
    expect_from_modem(path, &relay, &tun, &sink, 7);
}

/// The sink is behind a raw-IP link, as on a VPN.
fn a_sinks_interface_is_waited_for_and_followed(path: &'static str) {
    let lab = Lab::new(path);
    let neighbour = lab.sink();
    let sinks =
        format!("{{ media = '10.0.8.2:5004', interface = 'vpn0' }}, {{ media = '{neighbour}' }}");
    let standing = conversation(ENGINE, MEDIA);
    let relay = lab.relay(&format!("{standing}[[group]]\nid = '*'\nsinks = [{sinks}]"));
    let (start, sent) = (Instant::now(), Cell::new(0));
    let send = |packet: Vec<u8>| {
        lab.air.send(MEDIA, &packet);
        neighbour.expect(&[packet]);
        sent.set(sent.get() + 1);
    };
    let lost = || {
        relay.await_metric("forwarded_packets_total", sent.get());
        relay.metric("sink_dropped_copies_total")
    };
    let is_lost = || {
        let before = lost();
        send(rtp(7, 0));
        lost() == before + 1
    };
    let expect_lost = || {
        relay.await_path(ENGINE, "socket");
        assert!(is_lost());
    };
    let expect_delivered = || {
        wait_until("the sink to be served", || !is_lost());
        let tap = Tap::open();
        expect_on(path, &relay, || {
            send(rtp(7, 1));
            let packet = tap.next_to(5004);
            assert_eq!((&packet[16..20], &packet[28..]), (&[10, 0, 8, 2][..], &rtp(7, 1)[..]));
        });
    };
    for _ in 0..8 {
        expect_lost();
        let _vpn = Tun::up("vpn0");
        ip("addr add 10.0.8.1/24 dev vpn0");
        expect_delivered();
        ip("link set vpn0 down");
        expect_lost();
        ip("link set vpn0 up");
        expect_delivered();
    }
    assert!(start.elapsed() < PATIENCE);
}

fn reverse_path_filtering_is_named_and_counted(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    let (sink, mut dropped) = (lab.sink(), 0);
    let relay = modem_relay(&lab, &sink);
    assert!(!relay.log().contains("rp_filter"));
    for (scope, mode) in [("all", "1"), ("wwan0", "1"), ("all", "2"), ("wwan0", "2")] {
        let (setting, logged) = (format!("ipv4/conf/{scope}/rp_filter"), relay.log().len());
        let fix = format!("run: sysctl -w net.ipv4.conf.{scope}.rp_filter=0\n");
        sysctl(&setting, mode);
        if mode == "1" {
            assert!(modem_relay(&lab, &sink).log().contains(&fix));
        } else {
            ip("link set wwan0 down");
            wait_until("the link to be missed", || relay.get("/readyz").status == 503);
            ip("link set wwan0 up");
            wait_until("the warning", || relay.log()[logged..].contains(&fix));
        }
        tun.burst(MEDIA, &[taken(SERVER, 7)]);
        dropped += 1;
        relay.await_metric("reverse_path_dropped_packets_total", dropped);
        sysctl(&setting, "0");
        tun.burst(MEDIA, &[idle(SERVER)]);
        sink.expect(&[idle(SERVER)]);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn inputs_without_an_interface_follow_routes_and_addresses() {
    Namespace::enter_new();
    let (sink, unicast) = (Listener::loopback(), "10.0.8.1:47000");
    let tables = [group("*", &[&sink]), conversation(ENGINE, MEDIA), conversation(LADDER, unicast)];
    let (relay, start) = (Relay::start(&tables.concat()), Instant::now());
    for talker in 0..8 {
        let tun = Tun::up("wwan0");
        ip("addr add 10.0.8.1/24 dev wwan0");
        ip("route add default dev wwan0");
        wait_until("the join", || joined_groups("wwan0").len() == 1);
        relay.await_leg(LADDER, unicast);
        for input in [MEDIA, unicast] {
            tun.burst(input, &[rtp(talker, 0)]);
            sink.expect(&[rtp(talker, 0)]);
        }
    }
    assert!(start.elapsed() < PATIENCE);
}
