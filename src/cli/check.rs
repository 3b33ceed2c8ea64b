//! `mbsrelay check`.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use super::Failure;
use crate::config::Config;
use crate::control::InterfaceName;
use crate::net::{self, LinkState};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

/// A warning may stop reception, but the file is valid and the gateway will run.
enum Finding {
    Fine(String),
    Warning { what: String, fix: String },
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let config = Config::load(&args.config)?;
    let mut out = io::stdout().lock();
    let counts = (config.bearers.len(), config.groups.len(), config.conversations.len());
    writeln!(
        out,
        "ok       the file is valid: {} bearers, {} groups, {} conversations",
        counts.0, counts.1, counts.2
    )?;
    let interfaces = interfaces(&config).into_iter().flat_map(interface);
    for finding in
        tables(&config).into_iter().chain(interfaces).chain(buffer(&config)).chain(files(&config))
    {
        match finding {
            Finding::Fine(what) => writeln!(out, "ok       {what}")?,
            Finding::Warning { what, fix } => {
                writeln!(out, "warning  {what}\n         fix: {fix}")?
            }
        }
    }
    Ok(())
}

fn warning(what: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding::Warning { what: what.into(), fix: fix.into() }
}

fn sysctl(path: &str) -> Option<usize> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().parse().ok()
}

fn interfaces(config: &Config) -> BTreeSet<InterfaceName> {
    let bearers = config.bearers.iter().map(|bearer| bearer.interface);
    let conversations = config.conversations.iter().map(|conversation| conversation.interface);
    let relay = config.relay.as_ref().map(|relay| relay.interface);
    let upstream = config.upstream.as_ref().map(|upstream| upstream.interface);
    bearers
        .chain(conversations)
        .chain([config.receive.interface, relay, upstream])
        .flatten()
        .collect()
}

fn tables(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    if interfaces(config).is_empty() {
        let what = "no interface is named, so the routing table chooses where to join";
        findings.push(warning(what, "set `interface` under [receive]"));
    }
    let groups: BTreeSet<_> = config.groups.iter().map(|group| &group.id).collect();
    let mut standing = config.conversations.iter().map(|conversation| &conversation.group);
    if groups.is_empty() {
        findings.push(warning(
            "no group is subscribed, so nothing is forwarded",
            "add a [[group]], or POST /v1/groups",
        ));
    } else if let Some(group) = standing
        .find(|group| !groups.contains(group))
        .filter(|_| !groups.iter().any(|id| id.is_every()))
    {
        findings.push(warning(
            format!("{group} has a conversation but is not subscribed"),
            "add a [[group]] for it",
        ));
    }
    findings
}

fn interface(name: InterfaceName) -> Vec<Finding> {
    let state = match LinkState::of(name) {
        Ok(Some(LinkState { up: true, .. })) => Finding::Fine(format!("interface {name} is up")),
        Ok(Some(_)) => {
            warning(format!("interface {name} is down"), format!("ip link set {name} up"))
        }
        Ok(None) | Err(_) => {
            let what = format!("interface {name} does not exist; the gateway will wait for it");
            return vec![warning(what, "compare the name with `ip link`")];
        }
    };
    let filtering = ["all", name.as_str()]
        .map(|scope| (scope, sysctl(&format!("ipv4/conf/{scope}/rp_filter"))));
    let settings: Vec<String> =
        (filtering.iter().filter(|(_, mode)| mode.is_some_and(|mode| mode != 0)))
            .map(|(scope, _)| format!("net.ipv4.conf.{}.rp_filter=0", scope.replace('.', "/")))
            .collect();
    let filter = if settings.is_empty() {
        Finding::Fine(format!("reverse-path filtering is off on {name}"))
    } else {
        let what = format!(
            "reverse-path filtering on {name} drops packets from senders that have no route back"
        );
        warning(what, format!("sysctl -w {}", settings.join(" ")))
    };
    vec![state, filter]
}

fn buffer(config: &Config) -> Option<Finding> {
    let (wanted, most) = (config.receive.buffer, sysctl("core/rmem_max")?);
    Some(if most >= wanted {
        Finding::Fine(format!("receive buffers of {wanted} bytes are allowed"))
    } else {
        let what = format!(
            "without CAP_NET_ADMIN receive buffers are capped at {most} bytes, so bursts may be lost"
        );
        warning(what, format!("sysctl -w net.core.rmem_max={wanted}"))
    })
}

fn files(config: &Config) -> Option<Finding> {
    let addresses = config.conversations.iter().flat_map(|conversation| conversation.addresses());
    let addresses: BTreeSet<_> = addresses.map(|(_, address)| address).collect();
    let ports: BTreeSet<u16> = addresses.iter().map(|address| address.port()).collect();
    // One for each port, one for every 20 groups, and some for the API and the sinks.
    let needed = (ports.len() + addresses.len() / 20 + 2 * config.bearers.len() + 300) as u64;
    let most = net::raise_file_limit().ok()?;
    Some(if most >= needed {
        Finding::Fine(format!("{most} open files are allowed"))
    } else {
        warning(
            format!("about {needed} open files are needed, but only {most} are allowed"),
            format!("ulimit -n {needed}"),
        )
    })
}
