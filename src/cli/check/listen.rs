//! Joins the file's channels for a while, and counts what reaches the interface and the socket.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, SockFilter, Socket, Type};

use super::procfs::{self, Drops};
use super::verdict::{Link, Tally, judge};
use super::{Cause, Finding, device, warning};
use crate::config::Config;
use crate::model::{Interface, JoinSpec, StreamId};
use crate::net::Memberships;
use crate::wire::ip::{self, Packet};

const BUFFER: usize = 1 << 20;
/// How much is read from one socket in a round, so that a flood cannot keep the check from ending.
const AT_ONCE: usize = 1024;
const ROUND: Duration = Duration::from_millis(10);
const MAX_STRAYS: usize = 4;

struct Probe {
    channel: JoinSpec,
    socket: UdpSocket,
    tally: Tally,
}

/// One interface, or without a name all of them.
struct Watched {
    tap: Option<Socket>,
    received_before: u64,
    link: Link,
}

pub(super) fn listen(config: &Config, time: Duration) -> Vec<Finding> {
    // Only multicast is joined, since a unicast port would be taken from a running gateway.
    let run = match config.dry_run() {
        Ok(run) => run,
        Err(refusal) => return vec![warning(refusal.to_string(), "correct the file")],
    };
    if run.joined.is_empty() {
        let fix = "give a [[bearer]] the `general_purpose` address that `mbsrelay status` shows";
        return vec![warning("the file names no multicast channel to listen to", fix)];
    }
    let (mut memberships, drops_before) = (Memberships::new(Arc::default()), Drops::now());
    let (mut findings, mut probes) = (Vec::new(), Vec::new());
    let mut links = BTreeMap::<Option<Interface>, Watched>::new();
    for &channel in &run.joined {
        if channel.interface.is_some_and(|interface| run.fed.contains(&interface)) {
            let what = format!(
                "{} is compressed or tunnelled, so only the gateway can hear it",
                channel.stream
            );
            findings.push(warning(what, "mbsrelay status"));
            continue;
        }
        let index = memberships.watch(&channel);
        let socket = open(&channel, index).map_err(|error| error.to_string());
        memberships.join(&channel);
        match memberships.fault(&channel).map_or(socket, Err) {
            Ok(socket) => probes.push(Probe { channel, socket, tally: Tally::default() }),
            Err(fault) => {
                let is_ipv6 = channel.stream.address().is_ipv6();
                let found = channel.interface.and_then(|it| device::obstacle(it.name, is_ipv6));
                let Cause { what, fix } = found.unwrap_or(Cause::new(fault, "ip link; ss -uanp"));
                findings.push(warning(format!("cannot listen to {}: {what}", channel.stream), fix));
                continue;
            }
        }
        links.entry(channel.interface).or_insert_with(|| Watched {
            tap: tap(index).ok(),
            received_before: channel.interface.map_or(0, |it| procfs::received_packets(it.name)),
            link: Link::default(),
        });
    }
    tracing::info!("listening for {} s; channels: {}", time.as_secs(), probes.len());
    let (start, mut buffer) = (Instant::now(), vec![0; 1 << 16]);
    while !probes.is_empty() && start.elapsed() < time {
        std::thread::sleep(ROUND);
        for (&interface, Watched { tap, link, .. }) in &mut links {
            for _ in 0..AT_ONCE {
                let Some(Ok(length)) = tap.as_mut().map(|tap| tap.read(&mut buffer)) else { break };
                observe(&buffer[..length], interface, link, &mut probes);
            }
        }
        for Probe { channel, socket, tally } in &mut probes {
            let arrivals = std::iter::from_fn(|| socket.recv_from(&mut buffer).ok()).take(AT_ONCE);
            let is_wanted = |from: IpAddr| channel.source.is_none_or(|source| source == from);
            tally.at_socket += arrivals.filter(|(_, from)| is_wanted(from.ip())).count();
        }
    }
    let drops = Drops::now().since(drops_before);
    for (interface, Watched { tap, received_before, link }) in &mut links {
        let received = interface.map(|it| procfs::received_packets(it.name));
        link.received = received.map_or(0, |now| now.saturating_sub(*received_before));
        link.is_tapped = tap.is_some();
        if link.has_mld_1_querier {
            let what = "a querier on the link speaks MLDv1, which cannot ask for one source";
            findings.push(warning(what, "set the link's querier to MLDv2"));
        }
    }
    let verdicts = probes
        .iter()
        .map(|it| judge(&it.channel, &it.tally, &links[&it.channel.interface].link, drops));
    findings.into_iter().chain(verdicts).collect()
}

fn observe(packet: &[u8], interface: Option<Interface>, link: &mut Link, probes: &mut [Probe]) {
    // Hop-by-hop options, then an ICMPv6 query of 24 octets (RFC 3810 8.1).
    link.has_mld_1_querier |= packet.len() == 72
        && [packet[0] >> 4, packet[6], packet[40], packet[48]] == [6, 0, 58, 130];
    let Ok(Packet::Udp(udp)) = ip::parse(packet) else { return };
    let stream = StreamId::from(udp.destination);
    let is_for = |it: &&mut Probe| it.channel.interface == interface && it.channel.stream == stream;
    let own = probes.iter_mut().filter(is_for);
    let takers = own.map(|it| it.tally.see(&it.channel, udp.source.ip(), packet)).count();
    if takers == 0 && stream.address().is_multicast() {
        link.stray_ipv6_packets += u64::from(stream.address().is_ipv6());
        if link.strays.len() < MAX_STRAYS {
            link.strays.insert(stream);
        }
    }
}

fn open(channel: &JoinSpec, index: u32) -> io::Result<UdpSocket> {
    let mut address = SocketAddr::from(channel.stream);
    if let SocketAddr::V6(address) = &mut address {
        address.set_scope_id(index);
    }
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_recv_buffer_size(BUFFER)?;
    if let Some(interface) = channel.interface {
        // Before Linux 5.7 it needs a privilege; the socket then hears other interfaces too.
        let _ = socket.bind_device(Some(interface.name.as_str().as_bytes()));
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// A packet socket for what arrives on the interface with this index, or with 0 on any.
fn tap(index: u32) -> io::Result<Socket> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
    let step = |code: u32, yes, no, value: u32| SockFilter::new(code as u16, yes, no, value);
    let load = |what: i32| step(BPF_LD | BPF_ABS, 0, 0, (libc::SKF_AD_OFF + what).cast_unsigned());
    let filter = [
        load(libc::SKF_AD_PKTTYPE),
        step(BPF_JMP | BPF_JEQ, 3, 0, libc::PACKET_OUTGOING.into()),
        load(libc::SKF_AD_IFINDEX),
        step(BPF_JMP | if index == 0 { BPF_JGE } else { BPF_JEQ }, 0, 1, index),
        step(BPF_RET, 0, 0, u32::MAX),
        step(BPF_RET, 0, 0, 0),
    ];
    let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
    let socket =
        Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(every_protocol.into()))?;
    socket.attach_filter(&filter)?;
    socket.set_recv_buffer_size(BUFFER)?;
    Ok(socket)
}
