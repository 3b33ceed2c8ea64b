//! The kernel path on links that put something unusual before the IP header.

use std::process::Command;

use crate::air::*;
use crate::harness::*;

const ARPHRD_RAWIP: u16 = 519;

/// A frame to the media address, with `tag` after the MAC addresses.
fn frame(media: &str, tag: &[u8], datagram: &[u8]) -> Vec<u8> {
    let to = address(media);
    let (from, ether_type) = match to.is_ipv4() {
        true => ("192.0.2.44:40000", [0x08, 0x00]),
        false => ("[2001:db8::44]:40000", [0x86, 0xdd]),
    };
    let mut packet = Vec::new();
    mbsrelay::__internal::wire::ip::write_udp(address(from), to, datagram, &mut packet).unwrap();
    [&[1, 0, 0x5e, 0x4d, 1, 10, 2, 0, 0, 0, 0, 1], tag, &ether_type, &packet].concat()
}

fn expect_frames_by_kernel(lab: &Lab, tap: &Tun, tag: &[u8]) {
    for media in [MEDIA, "[ff15::4d01]:46000"] {
        let sinks = [Listener::loopback(), lab.sink(), lab.sink_at(Family::V6, 3)];
        let relay =
            lab.relay_on("modem0", &standing(&sinks.each_ref().map(|sink| sink as _), media));
        expect_by_kernel(&relay, &sinks.each_ref(), |rtp| {
            rtp.iter().for_each(|rtp| tap.write(&frame(media, tag, rtp)));
        });
        // What goes up still reaches the socket, and in order.
        let mixed = [rtp(7, 20), taken(SERVER, 7), rtp(7, 21)];
        mixed.iter().for_each(|datagram| tap.write(&frame(media, tag, datagram)));
        sinks.iter().for_each(|sink| sink.expect(&mixed));
        sinks.iter().for_each(Listener::assert_quiet);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn frames_with_a_priority_tag_are_forwarded_without_it() {
    let lab = Lab::new("auto");
    let tap = Tun::tap("modem0");
    // The sinks' host would ignore a tag, but this filter does not: classic BPF drops if one is present.
    tool("tc qdisc add dev out0 clsact");
    let drop_tagged = "4,32 0 0 4294963248,21 1 0 0,6 0 0 2,6 0 0 4294967295";
    run_to_end(
        Command::new("tc")
            .args("filter add dev out0 egress bpf da bytecode".split(' '))
            .arg(drop_tagged),
    )
    .exits(0);
    expect_frames_by_kernel(&lab, &tap, &[0x81, 0x00, 0xa0, 0x00]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn frames_of_another_vlan_are_left_alone() {
    let lab = Lab::new("auto");
    let (tap, sink) = (Tun::tap("modem0"), lab.sink());
    let relay = lab.relay_on("modem0", &standing(&[&sink], MEDIA));
    expect_by_kernel(&relay, &[&sink], |packets| {
        tap.write(&frame(MEDIA, &[0x81, 0x00, 0x00, 0x07], &rtp(9, 0)));
        packets.iter().for_each(|rtp| tap.write(&frame(MEDIA, &[], rtp)));
    });
}

fn raw_ip_tap() -> Tun {
    let tap = Tun::tap("modem0");
    tap.set_link_type(ARPHRD_RAWIP);
    ip("link set modem0 up");
    tap
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_raw_ip_link_may_have_an_ethernet_header() {
    expect_frames_by_kernel(&Lab::new("auto"), &raw_ip_tap(), &[]);
}

/// As qmimux does, which never says where its link header starts.
#[test]
#[ignore = "needs root, iproute2 and clang"]
fn a_raw_ip_link_may_have_any_octets_before_the_header() {
    const PREPEND: &str = r#"
        static long (*change_head)(void *skb, unsigned length, unsigned long flags) = (void *)43;
        __attribute__((section("tc"))) int prepend(unsigned *skb)
        {
            unsigned char *data = (void *)(long)skb[19], *end = (void *)(long)skb[20];
            if (data + 1 <= end && *data == 1)
                change_head(skb, 51, 0);
            return -1;
        }"#;
    let folder = tempfile::tempdir().unwrap();
    let (source, object) = (folder.path().join("prepend.c"), folder.path().join("prepend.o"));
    std::fs::write(&source, PREPEND).unwrap();
    run_to_end(
        Command::new("clang").args(["-target", "bpf", "-O2", "-c", "-o"]).args([&object, &source]),
    )
    .exits(0);
    let (lab, tap) = (Lab::new("auto"), raw_ip_tap());
    tool("tc qdisc add dev modem0 clsact");
    tool(&format!("tc filter add dev modem0 ingress bpf da obj {} sec tc", object.display()));
    expect_frames_by_kernel(&lab, &tap, &[]);
}
