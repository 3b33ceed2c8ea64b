//! The limits on joining, and what the network upstream hears of it.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use socket2::{Domain, Protocol, Socket, Type};

use crate::air::*;
use crate::harness::*;

on_each_path!(
    a_thousand_ipv6_groups_are_joined_with_stock_limits,
    a_group_may_have_more_sources_than_a_socket_holds,
    a_join_beyond_a_limit_names_it_and_is_made_when_it_is_raised,
    sources_are_still_filtered_after_a_version_2_query,
    groups_are_reported_again_only_if_asked,
    changing_other_groups_costs_a_group_no_packet_and_no_leave,
    two_gateways_on_one_interface_both_forward_everything,
);

/// IGMPv3 records for joining and leaving any source (RFC 3376 4.2.12).
const JOIN: u8 = 4;
const LEAVE: u8 = 3;

fn a_thousand_ipv6_groups_are_joined_with_stock_limits(path: &'static str) {
    let lab = Lab::new(path);
    let (sender, sink) = (lab.sender(Family::V6, 2), lab.sink());
    let media = |number: usize| format!("[ff15::1:{number:x}]:46000");
    let tables: String = (0..1000).map(|n| conversation(&numbered(n).0, media(n))).collect();
    let _relay = lab.relay(&(group("*", &[&sink]) + &tables));
    assert_eq!(joined_groups("air0").len(), 1001);
    for number in 0..1000 {
        sender.send(media(number), &rtp(number as u32, 0));
        sink.expect(&[rtp(number as u32, 0)]);
    }
}

fn a_group_may_have_more_sources_than_a_socket_holds(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    let (sink, media) = (lab.sink(), "232.77.1.10:46000");
    let source = |host: u8| IpAddr::from([192, 0, 2, host]);
    let table = |host: u8| {
        conversation(&numbered(host.into()).0, media) + &format!("source = '{}'\n", source(host))
    };
    let tables: String = (1..=11).map(table).collect();
    let _relay = lab.relay_on("wwan0", &(group("*", &[&sink]) + &tables));
    for host in (1..=12).rev() {
        let (from, mut packet) = (SocketAddr::new(source(host), 40000), Vec::new());
        mbsrelay::wire::ip::write_udp(from, address(media), &rtp(host.into(), 0), &mut packet)
            .unwrap();
        tun.write(&packet);
    }
    (1..=11).rev().for_each(|host| sink.expect(&[rtp(host, 0)]));
}

fn a_join_beyond_a_limit_names_it_and_is_made_when_it_is_raised(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&group("*", &[&sink]));
    let is_retried = |group, media| {
        // Any news of a link brings the next attempt forward.
        ip(&format!("link set air0 alias {}", address(media).ip()));
        relay.await_leg(group, media);
        lab.air.send(media, &rtp(7, 0));
        sink.expect(&[rtp(7, 0)]);
    };
    sysctl("ipv4/igmp_max_memberships", "0");
    lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, MEDIA).bytes());
    let failed = eventually("the conversation", || relay.conversation(ENGINE));
    assert_eq!(failed["state"], "failed");
    assert!(failed["legs"][0]["error"].as_str().unwrap().contains("igmp_max_memberships"));
    sysctl("ipv4/igmp_max_memberships", "20");
    is_retried(ENGINE, MEDIA);

    let limit = |files| tool(&format!("prlimit --pid {} --nofile={files}:", relay.process_id()));
    limit(3);
    lab.air.send(GENERAL_PURPOSE, &Map::new(LADDER, "239.77.1.11:46010").bytes());
    wait_until("the warning", || relay.log().contains("ulimit -n"));
    limit(1024);
    is_retried(LADDER, "239.77.1.11:46010");
}

fn sources_are_still_filtered_after_a_version_2_query(path: &'static str) {
    let lab = Lab::new(path);
    let (sink, media) = (lab.sink(), "232.77.1.10:46000");
    let tables = group(ENGINE, &[&sink]) + &conversation(ENGINE, media);
    let _relay = lab.relay(&(tables + "source = '10.0.1.2'\n"));
    lab.server.run(|| {
        let igmp = Some(Protocol::from(libc::IPPROTO_IGMP));
        let querier = Socket::new(Domain::IPV4, Type::from(libc::SOCK_RAW), igmp).unwrap();
        querier.set_multicast_if_v4(&[10, 0, 1, 2].into()).unwrap();
        let query = [0x11, 100, 0xee, 0x9b, 0, 0, 0, 0];
        querier.send_to(&query, &address("224.0.0.1:0").into()).unwrap();
    });
    wait_until("version 2", || {
        std::fs::read_to_string("/proc/thread-self/net/igmp").unwrap().contains("V2")
    });
    lab.sender(Family::V4, 3).burst(media, &speech(3, 0..10));
    lab.air.burst(media, &speech(2, 0..10));
    sink.expect(&speech(2, 0..10));
}

fn records(tap: &Tap) -> impl Iterator<Item = (u8, IpAddr)> {
    std::iter::repeat_with(|| tap.next_report()).flatten().map(|(kind, group)| (kind, group.into()))
}

fn groups_are_reported_again_only_if_asked(path: &'static str) {
    let lab = Lab::new(path);
    let (tap, sinks) = (lab.server.run(Tap::open), [lab.sink(), lab.sink()]);
    let tables = |media| group(ENGINE, &[&sinks[0], &sinks[1]]) + &conversation(ENGINE, media);
    let _silent = lab.relay_on("air0", &tables(OTHER_MEDIA));
    let relay = lab.relay_on("air0", &format!("rejoin_seconds = 1\n{}", tables(MEDIA)));
    // The kernel sends each report twice.
    let mut reports = [0, 0];
    for record in records(&tap) {
        let is_rejoined = record == (JOIN, address(MEDIA).ip());
        reports[usize::from(is_rejoined)] += 1;
        if reports[1] == 4 {
            break;
        }
    }
    assert!(reports[0] <= 2, "{reports:?}");
    lab.air.burst(MEDIA, &speech(7, 0..10));
    sinks.iter().for_each(|sink| sink.expect(&speech(7, 0..10)));
    assert_eq!(relay.conversation(ENGINE).unwrap()["path"], path);
}

fn changing_other_groups_costs_a_group_no_packet_and_no_leave(path: &'static str) {
    let lab = Lab::new(path);
    let (tap, sink) = (lab.server.run(Tap::open), lab.sink());
    let _relay = lab.relay(&(group("*", &[&sink]) + &conversation(ENGINE, MEDIA)));
    for sequence in 0..100 {
        let map = Map::new(LADDER, numbered(usize::from(sequence % 5)).1);
        lab.air.burst(GENERAL_PURPOSE, &[map.bytes(), map.unmap()]);
        lab.air.send(MEDIA, &rtp(7, sequence));
    }
    sink.expect(&speech(7, 0..100));
    let mut leaves = records(&tap).filter(|&(kind, _)| kind == LEAVE);
    let mut left = BTreeSet::new();
    while left.len() < 5 {
        left.extend(leaves.next().map(|(_, group)| group));
    }
    assert_eq!(left, (0..5).map(|number| numbered(number).1.ip()).collect());
}

fn two_gateways_on_one_interface_both_forward_everything(path: &'static str) {
    let lab = Lab::new(path);
    let sinks = [lab.sink(), lab.sink()];
    let relays = sinks.each_ref().map(|sink| {
        lab.relay(&format!(
            "workers = 3\n{}{}",
            group(ENGINE, &[sink]),
            conversation(ENGINE, MEDIA)
        ))
    });
    relays.iter().for_each(|relay| relay.await_path(ENGINE, "socket"));
    lab.air.burst(MEDIA, &speech(7, 0..100));
    sinks.iter().for_each(|sink| sink.expect(&speech(7, 0..100)));
    let [first, second] = relays;
    drop(first);
    second.await_path(ENGINE, path);
    lab.air.burst(MEDIA, &speech(7, 100..200));
    sinks[1].expect(&speech(7, 100..200));
    sinks.iter().for_each(Listener::assert_quiet);
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_capped_receive_buffer_is_named() {
    Namespace::enter_new();
    let cap = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    let asked = cap.trim().parse::<u32>().unwrap() + 4096;
    let (folder, standing) = (tempfile::tempdir().unwrap(), conversation(ENGINE, unused_address()));
    let (file, log) = (folder.path().join("mbsrelay.toml"), folder.path().join("log"));
    std::fs::write(&file, format!("receive.buffer = {asked}\n{}{standing}", group("*", &[])))
        .unwrap();
    let mut gateway = Command::new("setpriv")
        .args(["--bounding-set=-net_admin", "--inh-caps=-all", "timeout", "30"])
        .args([env!("CARGO_BIN_EXE_mbsrelay"), "run", "--config"])
        .arg(file)
        .stderr(std::fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    let fix = format!("sysctl -w net.core.rmem_max={asked}");
    wait_until("the warning", || std::fs::read_to_string(&log).unwrap().contains(&fix));
    signal(&gateway, libc::SIGTERM);
    gateway.wait().unwrap();
}
