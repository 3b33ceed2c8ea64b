//! What is particular to the kernel path. The other modules run on both paths.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::air::*;
use crate::harness::*;

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn sinks_of_both_families_near_and_far_are_served_from_every_kind_of_input() {
    let lab = Lab::new("kernel");
    let tun = Tun::up("modem0");
    for (input, local) in Family::BOTH
        .into_iter()
        .flat_map(|f| ["127.0.0.1:0", "[::1]:0", "10.0.2.1:0", "[fd00:0:0:2::1]:0"].map(|l| (f, l)))
    {
        let media = input.pick(MEDIA, "[ff15::4d01]:46000");
        let sinks = [
            lab.sink(),
            Listener::bind(local),
            lab.sink_at(Family::V6, 3),
            lab.sink_at(Family::V4, 3),
        ];
        let config = standing(&sinks.each_ref().map(|sink| sink as _), media);
        let sender = lab.sender(input, 2);
        expect_by_kernel(&lab.relay_on("air0", &config), &sinks.each_ref(), |rtp| {
            sender.burst(media, rtp)
        });
        expect_by_kernel(&lab.relay_on("modem0", &config), &sinks.each_ref(), |rtp| {
            tun.burst(media, rtp)
        });
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn streams_with_the_same_shortcut_keep_their_own_sinks_through_changes() {
    let lab = Lab::new("kernel");
    let (first, second, moved) = (lab.sink(), lab.sink(), lab.sink());
    // The addresses differ only above their last 16 bits.
    let (media, rival) = ("239.77.1.10:46000", "239.78.1.10:46000");
    let other = group(LADDER, &[&second]) + &conversation(LADDER, rival);
    let relay = lab.relay(&(other + &standing(&[&first], media)));
    relay.await_path(LADDER, "kernel");
    expect_by_kernel(&relay, &[&first], |rtp| lab.air.burst(media, rtp));
    expect_by_kernel(&relay, &[&second], |rtp| lab.air.burst(rival, rtp));

    relay.post("/v1/groups", &json!({"id": LADDER, "sinks": [{"media": moved.to_string()}]})).ok();
    expect_by_kernel(&relay, &[&moved], |rtp| lab.air.burst(rival, rtp));
    relay.delete(&format!("/v1/conversations?group={LADDER}")).ok();
    lab.air.burst(rival, &speech(7, 60..80));
    expect_by_kernel(&relay, &[&first], |rtp| lab.air.burst(media, rtp));
    [first, second, moved].iter().for_each(Listener::assert_quiet);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_multicast_sink_is_served_if_this_host_need_not_hear_it() {
    let lab = Lab::new("kernel");
    let sink = lab.far.run(|| Listener::joining("0.0.0.0:5004", "239.9.9.9:5004", "10.0.2.2"));
    let keys = "media = '239.9.9.9:5004', interface = 'out0', loopback = false";
    let relay = lab.relay(&format!(
        "{}[[group]]\nid = '*'\nsinks = [{{ {keys} }}]",
        conversation(ENGINE, MEDIA)
    ));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn both_paths_give_the_same_figures() {
    let figures = ["socket", "kernel"].map(|path| -> Value {
        let lab = Lab::new(path);
        let sink = lab.sink();
        let relay = lab.relay(&standing(&[&sink], MEDIA));
        relay.await_path(ENGINE, path);
        let numbers =
            [65_533, 65_530, 65_535, 0, 3, 3, 1, 90, 40, 20_000, 91, 30_000, 30_001, 30_005];
        let talkers = (1..=6).flat_map(|ssrc| numbers.map(|number| rtp(ssrc, number)));
        let packets: Vec<_> = talkers.chain(speech(6, 30_006..30_010)).collect();
        lab.air.burst(MEDIA, &packets);
        sink.expect(&packets);
        relay.await_metric(
            if path == "kernel" { BY_KERNEL } else { BY_SOCKET },
            packets.len() as u64,
        );
        let mut status = relay.conversation(ENGINE).unwrap();
        // Packets 20 ms apart by their timestamps came all at once.
        let jitter = status["packets"]["jitter_seconds"].take().as_f64().unwrap();
        assert!(
            (0.015..0.1).contains(&jitter) && status["idle_seconds"].is_number(),
            "{jitter} on {path}"
        );
        let names = [
            "received_packets",
            "forwarded_bytes",
            "sequence_missed_packets",
            "sequence_recovered_packets",
        ];
        json!([status["packets"], names.map(|name| relay.metric(&format!("{name}_total")))])
    });
    assert_eq!(figures[0], figures[1]);
    assert_eq!((&figures[0][0]["lost"], &figures[0][0]["restarts"]), (&json!(552), &json!(6)));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn changes_of_neighbour_and_route_are_followed() {
    let lab = Lab::new("kernel");
    let sink = lab.sink();
    let relay = lab.relay(&standing(&[&sink], MEDIA));
    let send = |rtp: &[Vec<u8>]| lab.air.burst(MEDIA, rtp);
    expect_by_kernel(&relay, &[&sink], send);

    ip("neigh del 10.0.2.2 dev out0");
    relay.await_path(ENGINE, "socket");
    lab.far.run(|| ip("link set out1 address 02:00:00:00:00:42"));
    ip("neigh replace 10.0.2.2 dev out0 lladdr 02:00:00:00:00:42");
    expect_by_kernel(&relay, &[&sink], send);

    lab.far.connect("alt", 3);
    ip("route add unreachable 10.0.2.2/32");
    relay.await_path(ENGINE, "socket");
    ip("route replace 10.0.2.2/32 via 10.0.3.2");
    relay.await_path(ENGINE, "kernel");
    relay.while_stopped(|| {
        send(&[rtp(8, 0)]);
        assert_eq!(sink.next_source().ip(), Family::V4.host(3, 1));
    });
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn nothing_forwards_after_sigkill_and_other_filters_keep_working() {
    let lab = Lab::new("kernel");
    let tc =
        |arguments: &str| run_to_end(Command::new("tc").args(arguments.split(' '))).exits(0).stdout;
    let (sink, ordinary, blocked) =
        (lab.sink(), Listener::bind("10.0.1.1:7000"), Listener::bind("10.0.1.1:7001"));
    tc("qdisc add dev air0 clsact");
    // Classic BPF: drop if the UDP destination port is 7001, otherwise go on.
    let filter = "4,40 0 0 36,21 0 1 7001,6 0 0 2,6 0 0 4294967295";
    run_to_end(
        Command::new("tc")
            .args("filter add dev air0 ingress bpf da bytecode".split(' '))
            .arg(filter),
    )
    .exits(0);
    let mut relay = lab.relay(&standing(&[&sink], MEDIA));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
    let only_one_passes = || {
        [&blocked, &ordinary].into_iter().for_each(|to| lab.air.send(to, b"other traffic"));
        assert_eq!(ordinary.recv(), b"other traffic");
        blocked.assert_quiet();
    };
    only_one_passes();
    relay.signal(libc::SIGKILL);
    relay.await_exit();
    lab.air.burst(MEDIA, &speech(7, 100..110));
    only_one_passes();
    sink.assert_quiet();
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_filter_that_a_killed_gateway_left_forwards_nothing_and_the_next_start_removes_it() {
    let lab = Lab::new("auto");
    let filters = || tool("tc filter show dev air0 ingress");
    // Behind another filter the program is a filter too, as it always is without TCX.
    tool("tc qdisc add dev air0 clsact");
    tool("tc filter add dev air0 ingress protocol arp u32 match u32 0 0");
    let sink = lab.sink();
    for (signal, leaves_filter) in [(libc::SIGTERM, false), (libc::SIGKILL, true)] {
        let mut relay = lab.relay(&standing(&[&sink], MEDIA));
        expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
        relay.signal(signal);
        relay.await_exit();
        assert_eq!(filters().contains("mbsrelay"), leaves_filter);
    }
    let listener = Listener::joining(MEDIA, MEDIA, "10.0.1.1");
    wait_until("the filter to let packets pass", || {
        lab.air.send(MEDIA, &rtp(7, 20));
        listener.try_recv().is_some()
    });
    let _next = Relay::start(&format!(
        "[receive]\ninterface = 'air0'\npath = 'socket'\n{}",
        standing(&[&sink], MEDIA)
    ));
    assert!(!filters().contains("mbsrelay"));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_gateway_leaves_no_qdisc_behind_and_neither_does_check() {
    let lab = Lab::new("auto");
    let sink = lab.sink();
    let mut relay = lab.relay(&standing(&[&sink], MEDIA));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
    let check =
        || run_to_end(mbsrelay(["check", "--config"]).arg(relay.config_file())).exits(0).stdout;
    assert!(check().contains("its program loads"));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
    relay.signal(libc::SIGTERM);
    relay.await_exit();
    run_to_end(mbsrelay(["check", "--config"]).arg(relay.config_file())).exits(0);
    tool("tc qdisc add dev air0 ingress");
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn speech_does_not_wait_for_ever_for_a_stalled_worker() {
    let lab = Lab::new("kernel");
    let sink = lab.sink();
    let relay = lab.relay(&standing(&[&sink], MEDIA));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
    let mut sent = 20..20;
    relay.while_stopped(|| {
        lab.air.send(MEDIA, &taken(SERVER, 7));
        wait_until("speech to pass", || {
            lab.air.send(MEDIA, &rtp(7, sent.end));
            sent.end += 1;
            sink.try_recv().is_some()
        });
    });
    // The floor message and all that had waited still come.
    assert!(sent.len() > 1);
    sent.for_each(|_| drop(sink.recv()));
    sink.assert_quiet();
}

/// To the program, a stopped process looks as one does just after a suspend.
#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_worker_decides_on_a_silent_mapped_leg_until_expiry_has_been_checked_again() {
    let lab = Lab::new("kernel");
    let (sink, standing_sink) = (lab.sink(), lab.sink());
    let relay = lab.relay(&(group(LADDER, &[&sink]) + &standing(&[&standing_sink], MEDIA)));
    lab.air.send(GENERAL_PURPOSE, &Map::new(LADDER, OTHER_MEDIA).bytes());
    relay.await_path(LADDER, "kernel");
    relay.while_stopped(|| {
        std::thread::sleep(Duration::from_millis(6100));
        lab.air.send(OTHER_MEDIA, &rtp(8, 0));
        lab.air.send(MEDIA, &rtp(7, 0));
        standing_sink.expect(&[rtp(7, 0)]);
        sink.assert_quiet();
    });
    sink.expect(&[rtp(8, 0)]);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn status_gives_the_reason_for_sockets() {
    let lab = Lab::new("auto");
    let far = lab.sink();
    let relay = lab.relay(&standing(&[&far], MEDIA));
    let send_to = |sinks: &[String]| {
        let sinks: Vec<Value> = sinks.iter().map(|sink| json!({"media": sink})).collect();
        relay.post("/v1/groups", &json!({"id": ENGINE, "sinks": sinks})).ok();
    };
    for (sinks, reason) in [
        (vec!["10.0.2.77:5004".into()], "10.0.2.77 has no known MAC address"),
        (vec!["192.0.2.1:5004".into()], "192.0.2.1 has no plain unicast or multicast route"),
        ((1..=17).map(|port| format!("10.0.2.2:{port}")).collect(), "more than 16 sinks"),
    ] {
        send_to(&sinks);
        await_reason(&relay, reason);
    }
    let address = relay.address.to_string();
    let said = run_to_end(&mut mbsrelay(["status", "--address", &address])).exits(0).stdout;
    assert!(
        said.contains(&format!("sockets carry {ENGINE}: the group has more than 16 sinks")),
        "{said}"
    );

    // These depend on the packets.
    send_to(&[far.to_string()]);
    ip("link set out0 mtu 1280");
    let packets = [(1400, "too big for a sink's link"), (2000, "fragmented")];
    for (sequence, (size, reason)) in (0..).step_by(1000).zip(packets) {
        let mut sequences = sequence..;
        wait_until(reason, || {
            lab.air.send(MEDIA, &rtp_of_size(7, sequences.next().unwrap(), size));
            far.recv();
            relay.conversation(ENGINE).unwrap()["path_reason"]
                .as_str()
                .is_some_and(|said| said.contains(reason))
        });
    }
    wait_until("small packets to take the kernel path", || {
        lab.air.send(MEDIA, &rtp(8, 0));
        let status = relay.conversation(ENGINE).unwrap();
        status["path"] == "kernel" && status["path_reason"].is_null()
    });
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_sink_whose_address_moves_to_this_host_is_followed() {
    let lab = Lab::new("kernel");
    let (far, other) = (lab.sink(), lab.sink_at(Family::V4, 3));
    let relay = lab.relay(&standing(&[&far, &other], MEDIA));
    let send = |rtp: &[Vec<u8>]| lab.air.burst(MEDIA, rtp);
    expect_by_kernel(&relay, &[&far, &other], send);
    ip("addr add 10.0.2.2/32 dev lo");
    // Without a route to the other sink it is the sockets' turn, which shows that the news has come.
    ip("route add unreachable 10.0.2.3/32");
    relay.await_path(ENGINE, "socket");
    ip("route del unreachable 10.0.2.3/32");
    expect_by_kernel(&relay, &[&Listener::bind(&far), &other], send);
    far.assert_quiet();
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn conversations_beyond_the_programs_room_are_left_to_sockets() {
    let lab = Lab::new("kernel");
    let sink = lab.sink();
    let tables: String = (0..300).map(numbered).map(|(id, at)| conversation(&id, at)).collect();
    let relay = lab.relay(&format!("kernel_conversations = 256\n{}{tables}", group("*", &[&sink])));
    for number in 0..300 {
        lab.air.send(numbered(number).1, &rtp(number as u32, 0));
        sink.expect(&[rtp(number as u32, 0)]);
    }
    relay.await_metric(BY_SOCKET, 44);
    relay.await_metric(BY_KERNEL, 256);
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_missing_capability_is_named() {
    Namespace::enter_new();
    let folder = tempfile::tempdir().unwrap();
    let run = |path: &str| {
        let file = folder.path().join("mbsrelay.toml");
        std::fs::write(&file, format!("[receive]\ninterface = 'lo'\npath = '{path}'")).unwrap();
        let mut command = Command::new("timeout");
        command.args([
            "--preserve-status",
            "2",
            "setpriv",
            "--bounding-set=-bpf,-sys_admin",
            "--inh-caps=-all",
        ]);
        run_to_end(command.args([env!("CARGO_BIN_EXE_mbsrelay"), "run", "--config"]).arg(file))
    };
    assert!(
        run("kernel")
            .exits(1)
            .stderr
            .contains("cannot use the kernel path: the process lacks CAP_BPF")
    );
    assert_eq!(run("auto").exits(0).stderr.matches("CAP_BPF").count(), 1);
}
