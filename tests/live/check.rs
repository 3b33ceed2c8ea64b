//! `mbsrelay check`: each reason for hearing nothing, made on a TUN device.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use mbsrelay::wire::ip::write_udp;

use crate::air::*;
use crate::harness::*;

const SENDER: &str = "192.0.2.44:4000";
const SENDER_6: &str = "[2001:db8::44]:4000";
const GROUP_6: &str = "[ff15::77]:46100";

fn packet(from: &str, to: &str) -> Vec<u8> {
    let mut packet = Vec::new();
    write_udp(address(from), address(to), &rtp(7, 0), &mut packet).unwrap();
    packet
}

/// The report, with `meanwhile` called over and over. Unless `is_privileged`, root has no rights.
fn check(config: &str, options: &[&str], is_privileged: bool, meanwhile: impl Fn()) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("c.toml"), config).unwrap();
    let mut command = Command::new("setpriv");
    command
        .args((!is_privileged).then_some("--bounding-set=-all"))
        .arg(env!("CARGO_BIN_EXE_mbsrelay"));
    command.args(["check", "--config", "c.toml"]).args(options).current_dir(&folder);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        meanwhile();
        std::thread::sleep(Duration::from_millis(10));
    }
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Listens to `group` in a new namespace, after the shell command `setup`, while `packet` comes.
fn diagnose(
    setup: &str,
    (group, keys): (&str, &str),
    packet: &[u8],
    is_privileged: bool,
) -> String {
    Namespace::enter_new();
    let modem = Tun::up("wwan0");
    run_to_end(Command::new("sh").args(["-c", setup])).exits(0);
    let config = format!(
        "[[bearer]]\nid = '{BEARER}'\ninterface = 'wwan0'\ngeneral_purpose = '{group}'\n{keys}"
    );
    check(&config, &["--listen", "1"], is_privileged, || {
        if !packet.is_empty() {
            modem.write(packet)
        }
    })
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn listening_names_why_packets_do_not_reach_the_socket() {
    let (v4, v6) = ((GENERAL_PURPOSE, ""), (GROUP_6, ""));
    let (good, good_6) = (packet(SENDER, GENERAL_PURPOSE), packet(SENDER_6, GROUP_6));
    let with = |packet: &[u8], at: usize, new: &[u8]| {
        [&packet[..at], new, &packet[at + new.len()..]].concat()
    };
    let filter = "echo 2 >/proc/sys/net/ipv4/conf/wwan0/rp_filter";
    let own = "ip addr add 192.0.2.44/24 dev wwan0";
    let mended = format!("{own}; echo 1 >/proc/sys/net/ipv4/conf/wwan0/accept_local");
    let firewall = "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; policy drop; }'";
    let query = [
        &[0x60, 0, 0, 0, 0, 32, 0, 1][..],
        &good_6[8..40],
        &[58, 0, 5, 2, 0, 0, 1, 0, 130],
        &[0; 23],
    ]
    .concat();
    let cases = [
        ("", v4, good.clone(), true, "packets reached the socket"),
        ("", v6, good_6.clone(), true, "packets reached the socket"),
        ("", v4, with(&good, 26, &[0, 0]), true, "packets reached the socket"),
        (&mended, v4, good.clone(), true, "packets reached the socket"),
        (filter, v4, good.clone(), true, "reverse-path filter drops them"),
        (own, v4, good.clone(), true, "fix: sysctl -w net.ipv4.conf.wwan0.accept_local=1"),
        ("", v4, with(&good, 40, b"harm"), true, "they have a bad checksum"),
        ("", v4, with(&good, 8, &[200]), true, "they have a bad checksum"),
        ("", v6, with(&good_6, 60, b"harm"), true, "they have a bad checksum"),
        ("", v6, with(&good_6, 46, &[0, 0]), true, "zero, which IPv6 forbids"),
        (
            "",
            (GENERAL_PURPOSE, "source = '192.0.2.1'"),
            good.clone(),
            true,
            "drops those from 192.0.2.44",
        ),
        (firewall, v4, good.clone(), true, "a firewall"),
        (firewall, v6, good_6.clone(), true, "a firewall"),
        ("", v4, vec![], true, "nothing is on the link"),
        ("", v4, packet(SENDER, MEDIA), true, "carries 239.77.1.10:46000 instead"),
        ("", v6, query, true, "querier on the link speaks MLDv1"),
        ("ip link set wwan0 down", v4, vec![], true, "46100: interface wwan0 is down"),
        ("", v4, good.clone(), false, "packets reached the socket"),
        (filter, v4, good.clone(), false, "the socket none; the reverse-path filter"),
        ("", v4, with(&good, 40, b"harm"), false, "the host counts bad checksums"),
        (firewall, v4, good.clone(), false, "CAP_NET_RAW"),
    ];
    std::thread::scope(|scope| {
        for (setup, channel, packet, is_privileged, expected) in &cases {
            scope.spawn(move || {
                let report = diagnose(setup, *channel, packet, *is_privileged);
                assert!(report.contains(expected), "{expected:?} is not in\n{report}");
            });
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_host_is_looked_at_and_each_fault_has_its_fix() {
    Namespace::enter_new();
    let (_modem, folder) = (Tun::up("wwan0"), tempfile::tempdir().unwrap());
    let socket = folder.path().join("mixer");
    let sinks = group(ENGINE, &[&"10.0.9.2:5004", &format!("unix:{}", socket.display())]);
    let config = format!("[receive]\ninterface = 'wwan0'\nbuffer = 4096\n{sinks}");
    let api = TcpListener::bind("127.0.0.1:9470").unwrap();
    let versions = ["ipv4/conf/wwan0/force_igmp_version", "ipv6/conf/wwan0/force_mld_version"];
    versions.iter().for_each(|setting| sysctl(setting, "1"));
    let report = check(&config, &[], false, || {});
    for expected in [
        "sysctl -w net.ipv4.conf.wwan0.force_igmp_version=0",
        "sysctl -w net.ipv6.conf.wwan0.force_mld_version=0",
        "ip route add 10.0.9.2",
        "mixer takes nothing",
        "needs CAP_BPF CAP_NET_ADMIN CAP_PERFMON",
        "ss -ltnp sport = :9470",
    ] {
        assert!(report.contains(expected), "{expected:?} is not in\n{report}");
    }

    drop(api);
    versions.iter().for_each(|setting| sysctl(setting, "0"));
    ip("route add 10.0.9.2 dev wwan0");
    let _mixer = Listener::unix(&socket);
    wait_until("no warning", || !check(&config, &[], true, || {}).contains("warning"));
}
