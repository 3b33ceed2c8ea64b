//! Packets that a well-behaved sender's own kernel would not make.

use etherparse::Ipv4Header;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    damaged_and_incomplete_datagrams_reach_no_sink,
    padding_and_absent_checksums_make_no_difference_to_a_sink,
    floor_control_is_forwarded_in_any_company,
    junk_talkers_and_a_stalled_scraper_grow_neither_log_nor_metrics,
);

/// A 20-octet IPv4 header, UDP, and the datagram.
fn packet(datagram: &[u8]) -> Vec<u8> {
    let (from, mut packet) = (address("192.0.2.44:40000"), Vec::new());
    mbsrelay::__internal::wire::ip::write_udp(from, address(MEDIA), datagram, &mut packet).unwrap();
    packet
}

fn modem_relay(lab: &Lab, sink: &Listener) -> Relay {
    lab.relay_on("wwan0", &(group(ENGINE, &[sink]) + &conversation(ENGINE, MEDIA)))
}

fn damaged_and_incomplete_datagrams_reach_no_sink(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    for sink in [lab.sink(), lab.sink_at(Family::V6, 2), Listener::loopback()] {
        let _relay = modem_relay(&lab, &sink);
        // The TTL, the UDP length and the payload.
        for at in [60, 8, 25] {
            let mut damaged = packet(&rtp(7, 0));
            damaged[at] ^= 0x80;
            tun.write(&damaged);
        }
        let whole = packet(&rtp_of_size(7, 1, 2000));
        tun.write(&whole[..500]);
        let mut header = Ipv4Header::from_slice(&whole).unwrap().0;
        (header.more_fragments, header.dont_fragment, header.total_len) = (true, false, 1020);
        header.header_checksum = header.calc_header_checksum();
        tun.write(&[&header.to_bytes(), &whole[20..1020]].concat());
        tun.burst(MEDIA, &speech(7, 2..5));
        sink.expect(&speech(7, 2..5));
    }
}

fn padding_and_absent_checksums_make_no_difference_to_a_sink(path: &'static str) {
    let (lab, tun) = (Lab::new(path), Tun::up("wwan0"));
    for family in Family::BOTH {
        let (sink, tap) = (lab.sink_at(family, 2), lab.far.run(Tap::open));
        let _relay = modem_relay(&lab, &sink);
        let mut unchecked = packet(&rtp(7, 0));
        unchecked[26..28].fill(0);
        tun.write(&unchecked);
        sink.expect(&[rtp(7, 0)]);
        tap.next_to(address(&sink).port());

        let bare = rtp_of_size(7, 1, 12);
        tun.write(&[packet(&bare), vec![0xee; 6]].concat());
        assert!(tap.next_to(address(&sink).port()).ends_with(&bare));
        sink.expect(&[bare]);
    }
}

fn floor_control_is_forwarded_in_any_company(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&(group(ENGINE, &[&sink]) + &conversation(ENGINE, MEDIA)));
    let report = vec![0x80, 201, 0, 1, 0, 0, 0, 9];
    let opaque = [&[0x80, 204, 0, 4, 0, 0, 0, 9][..], &[0xa7; 12]].concat();
    let floor = [taken(SERVER, 7), [report.clone(), idle(SERVER)].concat(), opaque, report];
    for (sequence, floor) in (0..).zip(floor) {
        let call = [floor, rtp(7, sequence)];
        relay.while_stopped(|| lab.air.burst(MEDIA, &call));
        sink.expect(&call);
        // This one finds the worker idle, and so lets the program take over again.
        lab.air.send(MEDIA, &rtp(8, sequence));
        sink.expect(&[rtp(8, sequence)]);
    }
}

fn junk_talkers_and_a_stalled_scraper_grow_neither_log_nor_metrics(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&(group(ENGINE, &[&sink]) + &conversation(ENGINE, MEDIA)));
    let series = || relay.get("/metrics").ok().body.lines().count();
    let before = (series(), relay.log().lines().count());
    let mut scraper = std::net::TcpStream::connect(relay.address).unwrap();
    let request = format!("GET /metrics HTTP/1.1\r\nHost: {}\r\n\r\n", relay.address);
    std::io::Write::write_all(&mut scraper, request.repeat(200).as_bytes()).unwrap();
    for round in 0..20 {
        let talkers: Vec<_> = (0..100).map(|n| rtp(round * 100 + n, 0)).collect();
        for (number, talker) in talkers.iter().enumerate() {
            let refused = Map::new(ENGINE, format!("10.0.{round}.{number}:5000")).bytes();
            lab.air.burst(GENERAL_PURPOSE, &[refused[..number % refused.len()].into()]);
            lab.air.burst(GENERAL_PURPOSE, &vec![refused; usize::from(number < 5)]);
            lab.air.burst(MEDIA, &[vec![number as u8; number], talker.clone()]);
        }
        sink.expect(&talkers);
    }
    assert_eq!(series(), before.0);
    assert!(relay.log().lines().count() <= before.1 + 12, "{}", relay.log());
}
