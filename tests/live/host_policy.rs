//! `auto` leaves to sockets what the host's policy would touch, and nothing else. `kernel` bypasses it.

use std::process::Command;

use crate::air::*;
use crate::harness::*;

fn sh(script: &str) {
    run_to_end(Command::new("sh").args(["-ec", script])).exits(0);
}

/// A call that is under way, to a sink at 10.0.2.2:7000.
struct Call {
    lab: Lab,
    sink: Listener,
    relay: Relay,
    sent: u16,
}

impl Call {
    fn start(path: &'static str) -> Self {
        Self::start_in(Lab::new(path))
    }

    fn start_in(lab: Lab) -> Self {
        let sink = lab.far.run(|| Listener::bind("10.0.2.2:7000"));
        let relay = lab.relay(&standing(&[&sink], MEDIA));
        Self { lab, sink, relay, sent: 0 }
    }

    fn talk(&mut self) -> Vec<Vec<u8>> {
        let packets = speech(7, self.sent..self.sent + 5);
        self.sent += 5;
        self.lab.air.burst(MEDIA, &packets);
        packets
    }

    #[track_caller]
    fn expect_heard(&mut self) {
        let packets = self.talk();
        self.sink.expect(&packets);
        self.sink.assert_quiet();
    }

    #[track_caller]
    fn expect_kernel_path(&mut self) {
        wait_until("the kernel path to carry a whole burst", || {
            let before = self.relay.metric(BY_KERNEL);
            self.expect_heard();
            self.relay.metric(BY_KERNEL) == before + 5
        });
        self.relay.await_path(ENGINE, "kernel");
    }

    /// Has sockets take a burst, and returns it.
    #[track_caller]
    fn talk_through_sockets(&mut self) -> Vec<Vec<u8>> {
        let (received, by_kernel) =
            (self.relay.metric("received_packets_total"), self.relay.metric(BY_KERNEL));
        let packets = self.talk();
        self.relay.await_metric("received_packets_total", received + 5);
        assert_eq!(self.relay.metric(BY_KERNEL), by_kernel);
        packets
    }

    fn check(&self) -> String {
        run_to_end(mbsrelay(["check", "--config"]).arg(self.relay.config_file())).exits(0).stdout
    }
}

const ESP: &str =
    "ip xfrm policy add dst 10.0.2.2/32 dir out priority 9 tmpl proto esp mode transport";

fn nft(hook: &str, rules: &str) -> String {
    let family = if hook.starts_with("egress") { "netdev" } else { "inet" };
    let kind = if rules.contains("nat") || rules.contains("masquerade") { "nat" } else { "filter" };
    format!(
        "nft 'table {family} host {{ chain c {{ type {kind} hook {hook} priority 0; {rules}; }}; }}'"
    )
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_ipsec_policy_that_appears_in_mid_call_gets_no_speech_in_clear() {
    let mut call = Call::start("auto");
    call.expect_kernel_path();
    sh(ESP);
    await_reason(&call.relay, "would require IPsec for the packets for the sink 10.0.2.2:7000");
    call.talk_through_sockets();
    call.sink.assert_quiet();
    // A policy of higher priority that lets this port pass.
    sh("ip xfrm policy add dst 10.0.2.0/24 proto udp dport 7000 dir out priority 1");
    call.relay.await_path(ENGINE, "kernel");
    call.expect_kernel_path();
    sh("ip xfrm policy flush; ip xfrm policy add dst 239.0.0.0/8 dir in action block");
    await_reason(&call.relay, "would drop the packets that arrive");
}

#[test]
#[ignore = "needs root and iproute2"]
fn ipsec_policies_for_other_traffic_change_nothing() {
    let lab = Lab::new("auto");
    for other in [
        "dst 10.0.2.3/32",
        "src 10.9.0.0/16",
        "proto tcp",
        "proto udp dport 7001",
        "mark 5",
        "if_id 3",
        "dst ::/0",
    ] {
        sh(&format!("ip xfrm policy add {other} dir out action block"));
    }
    Call::start_in(lab).expect_kernel_path();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn firewall_nat_and_marks_work_as_with_sockets() {
    let mut call = Call::start("auto");
    let elsewhere = call.lab.far.run(|| Listener::bind("10.0.2.3:7100"));
    let again = |call: &mut Call| {
        sh("nft flush ruleset");
        call.relay.await_path(ENGINE, "kernel");
        call.expect_kernel_path();
    };
    again(&mut call);
    sh(&nft("output", "udp dport 7000 dnat ip to 10.0.2.3:7100"));
    await_reason(&call.relay, "rule 2 of chain c in nftables table inet host would apply NAT to");
    elsewhere.expect(&call.talk_through_sockets());

    again(&mut call);
    sh(&nft("postrouting", "ip daddr 10.0.2.0/24 drop"));
    await_reason(&call.relay, "would drop the packets for the sink");
    call.talk_through_sockets();

    for (hook, rules, reason) in [
        ("output", "udp dport 7000 meta mark set 7", "would mark"),
        ("output", "oifname \"out0\" ip dscp set ef", "would change"),
        ("output", "oif != lo meta length > 100 drop", "may drop"),
        ("output", "oif != lo limit rate over 10/second drop", "may drop"),
        ("egress device out0", "meta skuid 0 udp dport 7000 drop", "would drop"),
        ("output", "udp dport 7000 notrack", "would act on"),
        ("output", "ip daddr 10.0.2.2 counter", "would count"),
        (
            "output",
            "policy drop; oif lo accept; ct state established accept",
            "the policy of chain c",
        ),
        ("postrouting", "oif != lo masquerade random", "would apply NAT"),
        ("input", "ip daddr 239.0.0.0/8 drop", "would drop the packets that arrive"),
        ("ingress device air0", "udp dport 46000 drop", "would drop the packets that arrive"),
    ] {
        again(&mut call);
        sh(&nft(hook, rules));
        await_reason(&call.relay, reason);
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables and iptables"]
fn a_router_whose_rules_do_not_touch_the_call_keeps_the_kernel_path() {
    const NFTABLES: &str = r#"nft -f - <<'END'
        table inet fw {
            set blocked { type ipv4_addr; flags interval, timeout; elements = { 10.0.2.3-10.0.9.9, 10.0.0.0/24 } }
            chain flood { limit rate 25/second return; drop; }
            chain from_lan { ct status dnat accept; accept; }
            chain from_wan { udp sport 67 udp dport 68 accept; meta pkttype multicast accept; reject; }
            chain input {
                type filter hook input priority 0; policy drop;
                iif lo accept
                ct state vmap { established : accept, related : accept, invalid : drop }
                tcp flags & (fin | syn | rst | ack) == syn jump flood
                ip frag-off & 0x1fff != 0 drop
                rt type 0 drop
                iifname vmap { "out0" : jump from_lan, "air0" : jump from_wan }
            }
            chain forward { type filter hook forward priority 0; policy drop; log; }
            chain output {
                type filter hook output priority 0; policy drop;
                counter
                oif lo accept
                meta mark set ct mark
                ip daddr @blocked log drop
                ip daddr . udp dport { 10.0.2.0/24 . 1-1023, 10.0.3.1 . 7000 } reject
                meta skuid 4711 drop
                limit rate 5/second accept
                ct state established counter accept
                ct state new oifname "out*" accept
            }
            chain nat { type nat hook postrouting priority 100; oifname "air0" snat ip to 10.0.1.1; masquerade; }
        }
END"#;
    const IPTABLES: &str = "-restore <<'END'
*nat
:DOCKER - [0:0]
-A OUTPUT ! -d 127.0.0.0/8 -m addrtype --dst-type LOCAL -j DOCKER
-A DOCKER -p udp --dport 7000 -j DNAT --to-destination 172.17.0.2
-A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
-A POSTROUTING -o out0 -j MASQUERADE
COMMIT
*filter
:INPUT DROP [0:0]
:FORWARD DROP [0:0]
:SERVICES - [0:0]
-A INPUT -i lo -j ACCEPT
-A INPUT -m conntrack --ctstate INVALID -j DROP
-A INPUT -f -j DROP
-A INPUT -i air+ -g SERVICES
-A SERVICES -p udp -m multiport --dports 53,46000:46999 -j ACCEPT
-A OUTPUT -p tcp --dport 25 -j REJECT
-A OUTPUT -d 10.0.2.2 -p udp ! --dport 7000 -j DROP
COMMIT
END";
    for router in
        [NFTABLES.into(), format!("iptables-nft{IPTABLES}"), format!("iptables-legacy{IPTABLES}")]
    {
        let mut call = Call::start("auto");
        // A rule that only logs shows that sockets deliver too, and when the rest has been read.
        sh(&format!("{}\n{router}", nft("output", "udp dport 7000 log")));
        await_reason(&call.relay, "would log");
        let packets = call.talk_through_sockets();
        assert_eq!(call.sink.next_source().ip(), Family::V4.host(Lab::OUT, 1));
        call.sink.expect(&packets);
        sh("nft delete table inet host");
        call.expect_kernel_path();
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_packet_has_no_state_before_connection_tracking() {
    let raw = |rules| {
        format!(
            "nft 'table ip raw {{ chain c {{ type filter hook prerouting priority raw; {rules}; }}; }}'"
        )
    };
    let call = Call::start("auto");
    sh(&raw("ct state new accept; udp dport 46000 drop"));
    await_reason(&call.relay, "would drop the packets that arrive");

    // A socket's packet for this host would pass, having been tracked on its way out.
    let (lab, sink) = (Lab::new("auto"), Listener::bind("127.0.0.1:7000"));
    sh(&raw("ct state new,established accept; udp dport 7000 drop"));
    let relay = lab.relay(&standing(&[&sink], MEDIA));
    lab.air.burst(MEDIA, &speech(7, 0..5));
    sink.expect(&speech(7, 0..5));
    await_reason(&relay, "may drop the packets for the sink");
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_hop_limit_of_the_outgoing_interface_is_used() {
    let lab = Lab::new("auto");
    sysctl("ipv6/conf/out0/hop_limit", "9");
    let (sink, tap) = (lab.sink_at(Family::V6, 2), lab.far.run(Tap::open));
    let relay = lab.relay(&standing(&[&sink], MEDIA));
    expect_by_kernel(&relay, &[&sink], |rtp| lab.air.burst(MEDIA, rtp));
    assert_eq!(tap.next_to(address(&sink).port())[7], 9);
}

#[test]
#[ignore = "needs root and iproute2"]
fn speech_keeps_its_order_when_the_program_is_attached_again() {
    let mut call = Call::start("auto");
    sh(
        "tc qdisc replace dev air0 clsact; tc filter add dev air0 ingress protocol arp u32 match u32 0 0",
    );
    wait_until("the program to become a filter", || {
        tool("tc filter show dev air0 ingress").contains("mbsrelay")
    });
    call.expect_kernel_path();
    let since_attaching = call.relay.metric(BY_SOCKET);
    sh(
        "tc qdisc del dev air0 clsact; tc qdisc replace dev air0 clsact; tc filter add dev air0 ingress protocol arp u32 match u32 0 0",
    );
    wait_until("the program to be back", || {
        tool("tc filter show dev air0 ingress").contains("mbsrelay")
    });
    // The first packet goes up, behind any that the worker may still have.
    call.expect_kernel_path();
    assert!(call.relay.metric(BY_SOCKET) > since_attaching);
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn a_legacy_rule_is_found_without_an_announcement() {
    let mut call = Call::start("auto");
    call.expect_kernel_path();
    sh(
        "iptables-legacy -A OUTPUT -p tcp -j ACCEPT; iptables-legacy -A OUTPUT -d 10.0.2.2 -j REJECT",
    );
    await_reason(&call.relay, "rule 2 of chain OUTPUT in iptables table filter would drop");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn only_the_call_that_is_touched_falls_back_and_it_follows_its_route() {
    let mut call = Call::start("auto");
    let other = call.lab.sink_at(Family::V4, 3);
    let group = serde_json::json!({"id": LADDER, "sinks": [{"media": other.to_string()}]});
    call.relay.post("/v1/groups", &group).ok();
    call.lab.air.send(GENERAL_PURPOSE, &Map::new(LADDER, OTHER_MEDIA).bytes());
    call.lab.far.connect("alt", 3);
    sh(&nft("output", "oifname \"alt0\" drop"));
    call.expect_kernel_path();
    ip("route add 10.0.2.2/32 via 10.0.3.2");
    await_reason(&call.relay, "would drop");
    call.relay.await_path(LADDER, "kernel");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_routing_rule_by_port_is_obeyed() {
    let mut call = Call::start("auto");
    call.lab.far.connect("alt", 3);
    sh(
        "ip route add default via 10.0.3.2 table 7; ip rule add ipproto udp dport 8000-8999 table 7",
    );
    call.expect_kernel_path();
    ip("rule add ipproto udp dport 7000-7999 table 7");
    await_reason(&call.relay, "a routing rule by port");
    call.talk_through_sockets();
    assert_eq!(call.sink.next_source().ip(), Family::V4.host(3, 1));
}

#[test]
#[ignore = "needs root and iproute2"]
fn tc_filters_come_first_whenever_they_appear() {
    let mut call = Call::start("auto");
    call.expect_kernel_path();
    let monitor = Namespace::aside();
    monitor.connect("mon", 4);
    let mirrored = monitor.run(|| Listener::joining(MEDIA, MEDIA, "10.0.4.2"));
    let is_filter = || tool("tc filter show dev air0 ingress").contains("mbsrelay");
    // Without TCX the qdisc is there already.
    sh(
        "tc qdisc replace dev air0 clsact; tc filter add dev air0 ingress protocol arp u32 match u32 0 0",
    );
    wait_until("the program to become a filter", is_filter);
    call.expect_kernel_path();

    sh(
        "tc filter add dev air0 ingress protocol ip u32 match ip protocol 17 0xff action mirred egress mirror dev mon0",
    );
    wait_until("status to show it", || {
        let packets = call.talk_through_sockets();
        [&call.sink, &mirrored].iter().for_each(|listener| listener.expect(&packets));
        call.relay.conversation(ENGINE).unwrap()["path"] == "socket"
    });
    await_reason(&call.relay, "a tc filter takes the packets");
    // This takes the program's filter with it.
    sh("tc qdisc del dev air0 clsact");
    call.expect_kernel_path();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_listener_on_a_macvlan_in_a_container_goes_on_hearing() {
    let mut call = Call::start("auto");
    let container = Namespace::aside();
    container.add_macvlan("air0", "10.0.1.9/24");
    call.expect_kernel_path();
    let listener = container.run(|| Listener::joining(MEDIA, MEDIA, "10.0.1.9"));
    await_reason(&call.relay, "macvlan");
    let packets = call.talk_through_sockets();
    [&call.sink, &listener].iter().for_each(|listener| listener.expect(&packets));
    drop(listener);
    call.expect_kernel_path();
    container.run(|| sh("ip link add br0 up type bridge; ip link set upper master br0"));
    await_reason(&call.relay, "what takes all multicast from air0");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_bridge_keeps_the_packets_of_its_port() {
    let call = Call::start("auto");
    sh("ip link add br0 up type bridge; ip link set air0 master br0");
    await_reason(&call.relay, "the bridge, bond or VRF that air0 belongs to");
}

/// A sender to which the gateway's host has no route.
fn stranger(lab: &Lab) -> Sender {
    lab.server.run(|| {
        ip("addr add 10.99.0.1/32 dev air1");
        Sender::from_address([10, 99, 0, 1].into())
    })
}

#[test]
#[ignore = "needs root, iproute2, nftables and iptables"]
fn rules_by_sender_keep_out_only_that_sender() {
    for rule in [
        "echo 1 >/proc/sys/net/ipv4/conf/air0/rp_filter".into(),
        nft("input", "ip saddr 10.99.0.0/16 drop"),
        "iptables-legacy -t raw -A PREROUTING -m rpfilter --invert -j DROP".into(),
    ] {
        let lab = Lab::new("auto");
        sh(&rule);
        let mut call = Call::start_in(lab);
        let stranger = stranger(&call.lab);
        await_reason(&call.relay, "none has yet shown its sender");
        stranger.burst(MEDIA, &speech(9, 0..5));
        await_reason(&call.relay, "would drop the packets that arrive");
        wait_until("the server to be found welcome", || {
            call.expect_heard();
            call.relay.conversation(ENGINE).unwrap()["path"] == "kernel"
        });
        stranger.burst(MEDIA, &speech(9, 5..10));
        call.expect_kernel_path();
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn kernel_bypasses_it_all_and_check_says_what() {
    assert!(Call::start("kernel").check().contains("no policy for the kernel path to bypass"));
    let lab = Lab::new("kernel");
    sh(ESP);
    sh(&nft("input", "udp dport 46000 drop"));
    sh(
        "ip rule add dport 9 table 7; tc qdisc replace dev air0 clsact; tc filter add dev air0 ingress protocol arp u32 match u32 0 0",
    );
    let container = Namespace::aside();
    container.add_macvlan("air0", "10.0.1.9/24");
    let mut call = Call::start_in(lab);
    call.expect_kernel_path();
    // The host drops the floor message, so the speech behind it must not follow it up.
    call.lab.air.send(MEDIA, &taken(SERVER, 7));
    call.expect_heard();
    let said = call.check();
    for words in [
        "would require IPsec for the packets for the sink 10.0.2.2:7000, but path = \"kernel\" bypasses it",
        "table inet host would drop the packets that arrive for 239.77.1.10:46000",
        "routing by port",
        "the tc ingress filters on air0",
        "such as a macvlan",
    ] {
        assert!(said.contains(words), "{words} is not in:\n{said}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn kernel_loses_no_speech_behind_a_floor_message_that_reverse_path_filtering_drops() {
    let mut lab = Lab::new("kernel");
    sysctl("ipv4/conf/all/rp_filter", "2");
    lab.air = stranger(&lab);
    let mut call = Call::start_in(lab);
    call.expect_kernel_path();
    let known = || call.relay.log().contains("reverse-path filtering on air0 would drop");
    wait_until("the sender to be judged", known);
    call.lab.air.send(MEDIA, &taken(SERVER, 7));
    call.expect_heard();
}
