//! What the gateway foresees of a firewall, against what the kernel does with a socket's datagram.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};

use fastrand::Rng;
use mbsrelay::__internal::net::kernel::Survey;
use mbsrelay::Sink;

use crate::harness::*;

const RULESETS: u64 = 30;
const SINKS: [&str; 8] = [
    "10.0.1.2:5004",
    "10.0.2.2:7000",
    "10.0.2.3:7001",
    "10.0.2.255:255",
    "127.0.0.1:7000",
    "[fd00:0:0:1::2]:7001",
    "[fd00:0:0:2::3]:256",
    "[::1]:5004",
];

const NFT_TESTS: [&str; 31] = [
    "ip daddr 10.0.2.2",
    "ip daddr != 10.0.2.0/25",
    "ip daddr 10.0.1.3-10.0.2.2",
    "ip daddr { 10.0.1.0/24, 10.0.2.3-10.0.2.200 }",
    "ip daddr != { 10.0.2.2, 127.0.0.1 }",
    "ip daddr { 10.0.2.3-255.255.255.255, 1.1.1.1 }",
    "ip saddr 10.0.2.1",
    "ip6 daddr fd00:0:0:2::/63",
    "ip6 saddr { ::1, fd00:0:0:1::/64 }",
    "udp dport 7000",
    "udp dport > 7000",
    "udp dport <= 255",
    "udp dport { 256-5004, 7001 }",
    "th dport != 5004-7000",
    "ip daddr . udp dport { 10.0.2.2 . 7000, 10.0.2.3 . 7000 }",
    "ip daddr . udp dport { 10.0.2.0/24 . 7001-7999, 127.0.0.0/8 . 1-7000 }",
    "oifname . udp dport { \"out0\" . 7001, \"lo\" . 5004 }",
    "tcp dport 7000",
    "meta l4proto { tcp, udp }",
    "meta nfproto ipv6",
    "oif \"out0\"",
    "oifname != \"a*\"",
    "oifname { \"lo\", \"air0\" }",
    "meta mark 0-5",
    "meta skuid { 1-9, 4711 }",
    "ip dscp ef",
    "ip6 dscp != ef",
    "ct state { new, established }",
    "ct state invalid",
    "fib daddr type local",
    "exthdr frag missing",
];

const IPTABLES_TESTS: [&[&str]; 6] = [
    &["-d A", "! -d A", "-d N", "-s N", "! -s N"],
    &["-o out0", "! -o a+", "-o lo"],
    &[
        "-p tcp",
        "! -p udp",
        "-p udp --dport 7000",
        "-p udp ! --dport 256:7000",
        "-p udp -m multiport --dports 255,5004:7000",
        "-p udp -m multiport ! --dports 7001,256",
    ],
    &[
        "-m conntrack --ctstate NEW,ESTABLISHED",
        "-m conntrack ! --ctstate INVALID",
        "-m conntrack --ctstate RELATED",
    ],
    &["-m addrtype --dst-type LOCAL", "-m addrtype ! --dst-type LOCAL"],
    &["-m mark --mark 1", "-m mark ! --mark 1/3", "-m comment --comment x"],
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn nftables(random: &mut Rng) -> String {
    let mut chain = |verdicts: &[&str]| -> String {
        let rule = |_| format!("{} {};", pick(random, &NFT_TESTS), pick(random, verdicts));
        (0..3).map(rule).collect()
    };
    let last = chain(&["accept", "drop", "return"]);
    let middle = chain(&["accept", "drop", "return", "jump last", "goto last"]);
    let map = "fib daddr type vmap { local : jump last, unicast : goto middle }";
    let first = chain(&["accept", "drop", "jump middle", "goto middle", map]);
    let (hook, policy) =
        (pick(random, &["output", "postrouting"]), pick(random, &["accept", "drop"]));
    let priority = pick(random, &["raw", "filter"]);
    format!(
        "flush ruleset; table inet t {{ chain last {{ {last} }}; chain middle {{ {middle} }}; \
         chain first {{ type filter hook {hook} priority {priority}; policy {policy}; {first} }}; }}\n"
    )
}

fn iptables(random: &mut Rng, [address, network]: [&str; 2]) -> String {
    let policy = pick(random, &["ACCEPT", "DROP"]);
    let mut text = format!("*filter\n:OUTPUT {policy} [0:0]\n:empty - [0:0]\n:user - [0:0]\n");
    for (chain, targets) in [
        ("OUTPUT", &["-j ACCEPT", "-j DROP", "-j user", "-g user", "-j empty"][..]),
        ("user", &["-j ACCEPT", "-j DROP", "-j RETURN", "-g empty"]),
    ] {
        for _ in 0..3 {
            text += &format!("-A {chain}");
            for kind in IPTABLES_TESTS {
                if random.u8(..3) == 0 {
                    let test = format!("{} ", pick(random, kind));
                    text += &format!(
                        " {}",
                        test.replace(" A ", &format!(" {address} "))
                            .replace(" N ", &format!(" {network} "))
                    );
                }
            }
            text += &format!(" {}\n", pick(random, targets));
        }
    }
    text + "COMMIT\n"
}

fn load(command: &[&str], rules: &str) {
    let mut child =
        Command::new(command[0]).args(&command[1..]).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(rules.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "{rules}");
}

/// `load_rules` returns what it has loaded. A send fails if a rule drops it on its way out.
fn compare(mut load_rules: impl FnMut(&mut Rng) -> String) {
    let _lab = Lab::new("auto");
    ip("route del broadcast 10.0.2.255 table local");
    let mut outcomes = [0; 2];
    for seed in 0..RULESETS {
        let mut random = Rng::with_seed(seed);
        let rules = load_rules(&mut random);
        let mut survey = Survey::load(1).unwrap();
        for to in SINKS.map(|sink| sink.parse::<SocketAddr>().unwrap()) {
            let dscp = if random.bool() { 46 } else { 0 };
            let sink: Sink =
                serde_json::from_value(serde_json::json!({"media": to, "dscp": dscp})).unwrap();
            let socket =
                UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).unwrap();
            let options = socket2::SockRef::from(&socket);
            if to.is_ipv4() {
                options.set_tos_v4(dscp << 2)
            } else {
                options.set_tclass_v6(dscp << 2)
            }
            .unwrap();
            let is_dropped = socket.send_to(b"probe", to).is_err();
            let foreseen = survey.on_sending(&sink, to);
            assert_eq!(
                foreseen.as_ref().map(|rule| rule.drops_all()),
                is_dropped.then_some(true),
                "{to}: {foreseen:?} in\n{rules}"
            );
            outcomes[usize::from(is_dropped)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > RULESETS), "{outcomes:?}");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn nftables_drops_what_is_foreseen() {
    compare(|random| {
        let rules = nftables(random);
        load(&["nft", "-f", "-"], &rules);
        rules
    });
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn iptables_drops_what_is_foreseen_with_either_back_end() {
    for back_end in ["nft", "legacy"] {
        compare(|random| {
            let families =
                [("ip", ["10.0.2.2", "10.0.2.0/23"]), ("ip6", ["::1", "fd00:0:0:2::/63"])];
            let each = families.map(|(family, addresses)| {
                let rules = iptables(random, addresses);
                load(&[&format!("{family}tables-{back_end}-restore")], &rules);
                rules
            });
            each.concat()
        });
    }
}
