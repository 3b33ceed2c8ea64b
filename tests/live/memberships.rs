//! The limits on joining, and what the network upstream hears of it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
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
        mbsrelay::__internal::wire::ip::write_udp(
            from,
            address(media),
            &rtp(host.into(), 0),
            &mut packet,
        )
        .unwrap();
        tun.write(&packet);
    }
    // Each is another call, so they have no order.
    let mut heard = Vec::from_iter((1..=11).map(|_| sink.recv()));
    heard.sort();
    assert_eq!(heard, Vec::from_iter((1..=11).map(|host| rtp(host, 0))));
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

/// The IGMP and MLD messages that name `group`, each with its IP header.
fn messages_naming(tap: &Tap, group: IpAddr) -> impl Iterator<Item = Vec<u8>> {
    let (octets, protocol_at, protocol) = match group {
        IpAddr::V4(group) => (group.octets().to_vec(), 9, 2),
        IpAddr::V6(group) => (group.octets().to_vec(), 6, 0),
    };
    std::iter::repeat_with(move || {
        tap.next(|packet| {
            packet[protocol_at] == protocol && packet.windows(octets.len()).any(|its| its == octets)
        })
    })
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_group_that_another_program_holds_is_reported_again_as_the_kernel_would() {
    let cases = [
        (MEDIA, "", "0"),
        (MEDIA, "", "1"),
        (MEDIA, "", "2"),
        ("232.77.1.10:46000", "source = '10.0.1.2'\n", "0"),
        ("[ff15::4d01]:46000", "", "0"),
        ("[ff15::4d01]:46000", "", "1"),
        ("[ff3e::4d01]:46000", "source = 'fd00:0:0:1::2'\n", "0"),
    ];
    let try_case = |(media, source, version): (&str, &str, &str)| {
        let (lab, channel) = (Lab::new("socket"), address(media).ip());
        let family = if channel.is_ipv4() { Family::V4 } else { Family::V6 };
        let setting = ("ipv4/conf/air0/force_igmp_version", "ipv6/conf/air0/force_mld_version");
        sysctl(family.pick(setting.0, setting.1), version);
        let tables = group("*", &[]) + &conversation(ENGINE, media) + source;
        let tap = lab.server.run(Tap::open);
        let _other = lab.relay_on("air0", &tables);
        // The headers differ in identification and flow label.
        let body = |packet: Vec<u8>| packet[family.pick(12, 6)..].to_vec();
        let kernels = body(messages_naming(&tap, channel).next().unwrap());
        let _relay = lab.relay_on("air0", &format!("rejoin_seconds = 1\n{tables}"));
        // The kernel repeats its own only once.
        for message in messages_naming(&tap, channel).take(4) {
            assert_eq!(body(message), kernels, "{media} with version {version}");
        }
    };
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(move || try_case(case));
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and setpriv"]
fn without_a_raw_socket_groups_are_joined_anew_and_a_shared_one_is_named() {
    let lab = Lab::new("socket");
    let (tap, folder) = (lab.server.run(Tap::open), tempfile::tempdir().unwrap());
    let (file, log) = (folder.path().join("mbsrelay.toml"), folder.path().join("log"));
    let tables = group("*", &[]) + &conversation(ENGINE, MEDIA);
    std::fs::write(&file, format!("[receive]\ninterface = 'air0'\nrejoin_seconds = 1\n{tables}"))
        .unwrap();
    let mut gateway = Command::new("setpriv")
        .args(["--bounding-set=-all", "--inh-caps=-all", "timeout", "60"])
        .args([env!("CARGO_BIN_EXE_mbsrelay"), "run", "--config"])
        .arg(file)
        .stderr(std::fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    // The kernel sends each report twice.
    records(&tap).filter(|&record| record == (JOIN, address(MEDIA).ip())).nth(3);
    let is_named = || std::fs::read_to_string(&log).unwrap().contains("cannot refresh 239.77.1.10");
    assert!(!is_named());
    let _other = Listener::joining(MEDIA, MEDIA, "10.0.1.1");
    wait_until("the warning", is_named);
    signal(&gateway, libc::SIGTERM);
    gateway.wait().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn groups_are_left_in_the_order_in_which_the_kernel_lists_them() {
    let lab = Lab::new("socket");
    let mut relay = lab.relay(&group("*", &[]));
    let map = |number| Map::new(&numbered(number).0, numbered(number).1);
    // Later joins fill the places that these leave, so the order is not that of the sockets.
    (0..50).for_each(|number| lab.air.send(GENERAL_PURPOSE, &map(number).bytes()));
    relay.await_metric("memberships", 51);
    (0..50).step_by(3).for_each(|number| lab.air.send(GENERAL_PURPOSE, &map(number).unmap()));
    wait_until("the groups to be left", || relay.metric("memberships") == 34);
    (50..80).for_each(|number| lab.air.send(GENERAL_PURPOSE, &map(number).bytes()));
    relay.await_metric("memberships", 64);
    let listing = ip("maddr show dev air0");
    let listed = listing.split_whitespace().filter_map(|word| word.parse::<Ipv4Addr>().ok());
    let listed: Vec<IpAddr> = listed.filter(|it| it.octets()[0] == 239).map(IpAddr::V4).collect();

    // With version 2 each leave is a message of its own, sent at once by whoever reported last.
    sysctl("ipv4/conf/air0/force_igmp_version", "2");
    let tap = lab.server.run(Tap::open);
    ip("link set air0 down");
    ip("link set air0 up");
    let mut reported = BTreeSet::new();
    let next = |kind: u8| {
        let message = tap.next(|it| it.len() == 32 && (it[9], it[24], it[28]) == (2, kind, 239));
        IpAddr::from([message[28], message[29], message[30], message[31]])
    };
    while reported.len() < listed.len() {
        reported.insert(next(0x16));
    }
    relay.signal(libc::SIGTERM);
    assert!(relay.await_exit().success());
    assert_eq!(listed.iter().map(|_| next(0x17)).collect::<Vec<_>>(), listed);
}
