//! What can be told of the host without receiving or sending anything.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::{Finding, MAX_ALIKE, device, procfs, warning};
use crate::config::Config;
use crate::model::{InterfaceName, SinkAddress};
use crate::net::{self, LinkState};

/// Earlier versions have no source lists, so a source-specific join may get nothing.
pub(super) fn membership_versions(name: InterfaceName) -> Vec<Finding> {
    let old = |protocol: &str| format!("{name} speaks {protocol}, which cannot ask for one source");
    let igmp = procfs::igmp_version(name).map(|version| match version {
        3 => Finding::Fine(format!("{name} speaks IGMPv3")),
        _ => {
            let fix = procfs::reset("ipv4", name, "force_igmp_version");
            warning(
                old(&format!("IGMPv{version}")),
                fix.unwrap_or("set the link's querier to IGMPv3".into()),
            )
        }
    });
    let [(_, all), (_, own)] = procfs::setting("ipv6", name, "force_mld_version");
    let is_mld_1 = all == 1 || all == 0 && own == 1;
    let mld = procfs::reset("ipv6", name, "force_mld_version").filter(|_| is_mld_1);
    igmp.into_iter().chain(mld.map(|fix| warning(old("MLDv1"), fix))).collect()
}

pub(super) fn sinks(config: &Config) -> Vec<Finding> {
    let (mut hosts, mut paths) = (BTreeSet::new(), BTreeSet::new());
    for sink in config.sinks() {
        for (_, address) in sink.addresses() {
            if let SinkAddress::Unix(path) = address {
                paths.insert(path);
            } else if let Some((mut host, _)) = address.udp() {
                host.set_ip(host.ip().to_canonical());
                host.set_port(1);
                hosts.insert((host, sink.interface));
            }
        }
    }
    let routes = hosts.iter().filter_map(|&(host, interface)| route(host, interface));
    let sockets = paths.iter().filter_map(|path| unix_sink(path));
    let mut findings: Vec<_> = routes.take(MAX_ALIKE).chain(sockets.take(MAX_ALIKE)).collect();
    let looked_at = hosts.len() + paths.len();
    if findings.is_empty() && looked_at > 0 {
        findings.push(Finding::Fine(format!(
            "the sinks' hosts and sockets can be reached ({looked_at} looked at)"
        )));
    }
    findings
}

/// Connecting a datagram socket asks the routing table and sends nothing.
fn route(to: SocketAddr, interface: Option<InterfaceName>) -> Option<Finding> {
    let host = to.ip();
    if let Some(name) = interface {
        let what = format!("interface {name} of the sink at {host} is down or does not exist");
        return match LinkState::of(name) {
            Ok(Some(LinkState { up: true, .. })) if host.is_ipv6() => {
                let cause = device::has_no_ipv6(name)?;
                Some(warning(format!("the sink at {host} gets nothing: {}", cause.what), cause.fix))
            }
            Ok(Some(LinkState { up: true, .. })) => None,
            _ => Some(warning(what, format!("ip link set {name} up"))),
        };
    }
    let connect = || {
        let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
        socket.set_broadcast(true)?;
        socket.connect(&to.into())
    };
    let error = connect().err()?;
    if !matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable) {
        let what = format!("the host refuses to send to the sink at {host}: {error}");
        return Some(warning(
            what,
            format!("ip route get {host}, or give the sink an `interface`"),
        ));
    } else if host == Ipv4Addr::BROADCAST {
        let what = format!("nothing says on which link to broadcast to the sink at {host}");
        return Some(warning(what, "give the sink an `interface`"));
    }
    let fix = match host.is_loopback() {
        true => "ip link set lo up".into(),
        false => format!("ip route add {host} dev INTERFACE, or give the sink an `interface`"),
    };
    Some(warning(format!("there is no route to the sink at {host}: {error}"), fix))
}

fn unix_sink(path: &Path) -> Option<Finding> {
    let connect = || -> io::Result<()> {
        Socket::new(Domain::UNIX, Type::DGRAM, None)?.connect(&net::unix_address(path)?)
    };
    let (error, path) = (connect().err()?, path.display());
    let fix = match error.kind() {
        ErrorKind::PermissionDenied => {
            format!("let the gateway's user write to it: chmod g+w {path}")
        }
        _ if error.raw_os_error() == Some(libc::EPROTOTYPE) => "make it a datagram socket".into(),
        _ => "start the program that listens there; `ss -xap` lists the sockets".into(),
    };
    Some(warning(format!("the sink unix:{path} takes nothing: {error}"), fix))
}

pub(super) fn activation_program(config: &Config) -> Option<Finding> {
    let program = &config.activation.as_ref()?.program;
    let name = format!("the activation program {}", program.display());
    Some(match std::fs::metadata(program) {
        Ok(file) if file.is_file() && file.mode() & 0o111 != 0 => {
            Finding::Fine(format!("{name} is there"))
        }
        Ok(_) => {
            warning(format!("{name} is not executable"), format!("chmod +x {}", program.display()))
        }
        Err(error) => {
            warning(format!("{name} cannot be run: {error}"), "change `program` under [activation]")
        }
    })
}
