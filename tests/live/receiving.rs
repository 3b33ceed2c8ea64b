//! Joining, and receiving only what was joined.

use std::net::SocketAddr;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    either_family_is_forwarded_to_either_family,
    a_source_specific_join_admits_only_its_source,
    a_tun_device_with_an_address_is_received,
    a_tun_device_without_an_address_is_received,
    strays_reach_no_sink_and_no_state,
    another_listener_and_the_gateway_both_get_every_packet,
    a_local_sink_may_have_the_port_of_the_input,
    ten_thousand_groups_are_joined_with_stock_limits,
    joins_are_spread_when_the_limit_is_lower_than_stock,
    several_workers_forward_each_packet_once_and_in_order,
    loss_in_the_kernel_is_told_from_loss_on_the_air,
    sigterm_leaves_every_group,
);

const MEDIA_V6: &str = "[ff15::4d01]:46000";

fn either_family_is_forwarded_to_either_family(path: &'static str) {
    let lab = Lab::new(path);
    for (input, output) in Family::BOTH.into_iter().flat_map(|a| Family::BOTH.map(|b| (a, b))) {
        let (sender, sink) = (lab.sender(input, 2), lab.sink_at(output, 2));
        let general_purpose = input.pick(GENERAL_PURPOSE, "[ff15::4d00]:46100");
        let bearer = format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{general_purpose}'");
        let relay = lab.relay_on("air0", &(group(ENGINE, &[&sink]) + &bearer));
        let media = input.pick(MEDIA, MEDIA_V6);
        sender.send(general_purpose, &Map::new(ENGINE, media).bytes());
        relay.await_leg(ENGINE, media);
        let call = [vec![taken(SERVER, 7)], speech(7, 0..100), vec![idle(SERVER)]].concat();
        sender.burst(media, &call);
        sink.expect(&call);
    }
}

fn a_source_specific_join_admits_only_its_source(path: &'static str) {
    let lab = Lab::new(path);
    for family in Family::BOTH {
        let media = family.pick("232.77.1.10:46000", "[ff3e::4d01]:46000");
        let (source, first, second) = (family.host(Lab::AIR, 2), lab.sink(), lab.sink());
        let from = |group, host| {
            conversation(group, media) + &format!("source = '{}'\n", family.host(Lab::AIR, host))
        };
        let groups = group(ENGINE, &[&first]) + &group(LADDER, &[&second]);
        for has_second in [false, true] {
            let other = if has_second { from(LADDER, 3) } else { String::new() };
            let _relay = lab.relay(&format!("{groups}{}{other}", from(ENGINE, 2)));
            let filters = family.pick("mcfilter", "mcfilter6");
            let filters = std::fs::read_to_string(format!("/proc/thread-self/net/{filters}"));
            assert!(filters.unwrap().contains("air0"), "the kernel knows of {source}");
            lab.sender(family, 3).burst(media, &speech(3, 0..10));
            lab.sender(family, 2).burst(media, &speech(2, 0..10));
            first.expect(&speech(2, 0..10));
            second.expect(&speech(3, 0..if has_second { 10 } else { 0 }));
            second.assert_quiet();
        }
    }
}

fn receive_on_tun(path: &'static str, has_address: bool) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    if has_address {
        ip("addr add 100.64.0.9/32 dev wwan0");
    }
    ip("route add default dev out0");
    let (engine, ladder) = (lab.sink(), lab.sink_at(Family::V6, 2));
    let bearer = format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
    let groups = group(ENGINE, &[&engine]) + &group(LADDER, &[&ladder]);
    for source in ["", "source = '192.0.2.44'\n"] {
        let relay = lab.relay_on("wwan0", &format!("{groups}{bearer}{source}"));
        for (group, media, sink) in [(ENGINE, MEDIA, &engine), (LADDER, MEDIA_V6, &ladder)] {
            tun.burst(GENERAL_PURPOSE, &[Map::new(group, media).bytes()]);
            relay.await_leg(group, media);
            tun.burst(media, &speech(7, 0..50));
            sink.expect(&speech(7, 0..50));
        }
    }
}

fn a_tun_device_with_an_address_is_received(path: &'static str) {
    receive_on_tun(path, true);
}

fn a_tun_device_without_an_address_is_received(path: &'static str) {
    receive_on_tun(path, false);
}

fn strays_reach_no_sink_and_no_state(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&(group("*", &[&sink]) + &conversation(ENGINE, MEDIA)));
    let strays = [rtp(9, 0), Map::new(ENGINE, MEDIA).unmap(), Map::new(LADDER, MEDIA).bytes()];

    let other_group = Listener::joining(OTHER_MEDIA, OTHER_MEDIA, "10.0.1.1");
    lab.air.burst(OTHER_MEDIA, &strays);
    other_group.expect(&strays);
    lab.air.burst("10.0.1.1:46000", &strays);
    let other_link = Listener::joining(MEDIA, MEDIA, "10.0.2.1");
    lab.far.run(|| Sender::from_address(Family::V4.host(Lab::OUT, 2)).burst(MEDIA, &strays));
    other_link.expect(&strays);

    lab.air.burst(MEDIA, &speech(7, 0..5));
    sink.expect(&speech(7, 0..5));
    assert_eq!(relay.metric("consumed_packets_total"), 0);
    assert_eq!(relay.list("conversations").len(), 1);
}

fn another_listener_and_the_gateway_both_get_every_packet(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let listen = || Listener::joining("0.0.0.0:46000", MEDIA, "10.0.1.1");
    for listens_first in [true, false] {
        let early = listens_first.then(listen);
        let relay = lab.relay(&(group(ENGINE, &[&sink]) + &conversation(ENGINE, MEDIA)));
        let other = early.unwrap_or_else(listen);
        let is_on_sockets = || relay.conversation(ENGINE).unwrap()["path"] == "socket";
        assert!(is_on_sockets() || !listens_first);
        wait_until("the kernel path to give way", is_on_sockets);
        lab.air.burst(MEDIA, &speech(7, 0..50));
        sink.expect(&speech(7, 0..50));
        other.expect(&speech(7, 0..50));
    }
}

fn a_local_sink_may_have_the_port_of_the_input(path: &'static str) {
    let lab = Lab::new(path);
    let listen = || Listener::bind("127.0.0.1:46000");
    for listens_first in [true, false] {
        let early = listens_first.then(listen);
        let relay =
            lab.relay(&(group(ENGINE, &[&"127.0.0.1:46000"]) + &conversation(ENGINE, MEDIA)));
        let sink = early.unwrap_or_else(listen);
        lab.air.burst(MEDIA, &speech(7, 0..50));
        sink.expect(&speech(7, 0..50));
        relay.await_metric("received_packets_total", 50);
    }
}

fn forward_many_groups(lab: &Lab, count: usize) {
    let sink = lab.sink();
    let relay = lab.relay(&group("*", &[&sink]));
    let numbers: Vec<usize> = (0..count).collect();
    for some in numbers.chunks(500) {
        for (group, media) in some.iter().copied().map(numbered) {
            lab.air.send(GENERAL_PURPOSE, &Map::new(&group, media).bytes());
        }
        relay.await_metric("conversations", some[some.len() - 1] as u64 + 1);
    }
    assert_eq!(relay.metric("memberships"), count as u64 + 1);
    for some in numbers.chunks(500) {
        let packets: Vec<_> = some.iter().map(|&number| rtp(number as u32, 0)).collect();
        some.iter().zip(&packets).for_each(|(&n, packet)| lab.air.send(numbered(n).1, packet));
        sink.expect(&packets);
    }
    assert_eq!(relay.list("conversations").len(), count);
    assert!(relay.get("/metrics").body.lines().count() < 1000, "the series are bounded");
}

fn ten_thousand_groups_are_joined_with_stock_limits(path: &'static str) {
    forward_many_groups(&Lab::new(path), 10_000);
}

fn joins_are_spread_when_the_limit_is_lower_than_stock(path: &'static str) {
    let lab = Lab::new(path);
    sysctl("ipv4/igmp_max_memberships", "3");
    forward_many_groups(&lab, 50);
}

fn several_workers_forward_each_packet_once_and_in_order(path: &'static str) {
    let lab = Lab::new(path);
    let calls: Vec<_> = (0..8)
        .map(|number| {
            let (id, media) = numbered(number);
            (id, SocketAddr::new(media.ip(), 46000 + number as u16 / 2), lab.sink())
        })
        .collect();
    let tables = calls.iter().map(|(id, at, sink)| group(id, &[sink]) + &conversation(id, at));
    let relay = lab.relay(&format!("workers = 4\n{}", tables.collect::<String>()));
    for sequence in 0..200 {
        (0..).zip(&calls).for_each(|(ssrc, call)| lab.air.send(call.1, &rtp(ssrc, sequence)));
    }
    (0..).zip(&calls).for_each(|(ssrc, call)| call.2.expect(&speech(ssrc, 0..200)));
    relay.await_metric("forwarded_packets_total", 8 * 200);
    calls.iter().for_each(|call| call.2.assert_quiet());
}

fn loss_in_the_kernel_is_told_from_loss_on_the_air(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let tables = group(ENGINE, &[&sink]) + &conversation(ENGINE, MEDIA);
    let relay = lab.relay(&format!("buffer = 8192\n{tables}"));
    let lost = || {
        ["air", "kernel", "gateway"]
            .map(|at| relay.metric(&format!("lost_packets{{place=\"{at}\"")))
    };
    lab.air.burst(MEDIA, &[rtp(7, 0), rtp(7, 4)]);
    relay.await_metric("forwarded_packets_total", 2);
    assert_eq!(lost(), [3, 0, 0]);

    // Twice, because the kernel's count is a running total.
    for (first, sent) in [(5, 202), (205, 402)] {
        relay.while_stopped(|| lab.air.burst(MEDIA, &speech(7, first..first + 199)));
        let accounted = || relay.metric("forwarded_packets_total") + lost()[1];
        wait_until("the backlog to be read", || accounted() == sent - 1);
        lab.air.send(MEDIA, &rtp(7, first + 199));
        wait_until("the packet after the gap", || accounted() == sent);
        let [air, kernel, gateway] = lost();
        assert_eq!((air, kernel > 0, gateway), (3, path == "socket", 0));
        let sockets = std::fs::read_to_string("/proc/thread-self/net/udp").unwrap();
        let input = sockets.lines().find(|line| line.contains(&format!(":{:04X} ", 46000)));
        assert_eq!(input.unwrap().split_whitespace().last(), Some(&*kernel.to_string()));
    }

    let [air, kernel, _] = lost();
    ip("route add unreachable 10.0.2.2/32");
    relay.await_path(ENGINE, "socket");
    lab.air.burst(MEDIA, &speech(7, 405..410));
    relay.await_dropped("sink_unreachable", 5);
    assert_eq!(lost(), [air, kernel, 5]);
}

fn sigterm_leaves_every_group(path: &'static str) {
    let lab = Lab::new(path);
    let tables = [group("*", &[]), conversation(ENGINE, MEDIA), conversation(LADDER, MEDIA_V6)];
    let mut relay = lab.relay(&tables.concat());
    assert_eq!(joined_groups("air0").len(), 3);
    relay.signal(libc::SIGTERM);
    assert!(relay.await_exit().success());
    assert!(joined_groups("air0").is_empty());
}
