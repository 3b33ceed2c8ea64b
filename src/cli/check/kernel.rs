//! Whether the kernel path would load here, and what of the host's policy stands in its way.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::{Finding, bearer_interfaces, warning};
use crate::config::{Config, PathChoice};
use crate::model::{Flow, InterfaceName};
use crate::net::kernel::{self, Survey};

/// How many channels, and how many addresses of sinks, are looked at.
const MAX_LOOKED_AT: usize = 4096;
/// How many of the rules that touch them are named.
const MAX_NAMED: usize = 16;

pub(super) fn findings(config: &Config) -> Vec<Finding> {
    let (is_required, outcome) = match config.receive.path {
        PathChoice::Socket => return Vec::new(),
        PathChoice::Auto => (false, "sockets will be used"),
        PathChoice::Kernel => (true, "the gateway will not start"),
    };
    let missing = kernel::missing_capabilities().join(" ");
    if !missing.is_empty() {
        return vec![warning(
            format!("the kernel path needs {missing}; without them {outcome}"),
            "setcap cap_bpf,cap_net_admin,cap_perfmon+ep \"$(command -v mbsrelay)\"",
        )];
    }
    let refusal = |reason: String| {
        warning(
            format!("the kernel path is not available, so {outcome}: {reason}"),
            "mend that, or set path = \"socket\" under [receive]",
        )
    };
    let mut survey = match Survey::load(config.receive.kernel_conversations) {
        Ok(survey) => survey,
        Err(reason) => return vec![refusal(reason)],
    };
    let interfaces = bearer_interfaces(config);
    let faults = interfaces.iter().filter_map(|&name| survey.try_attaching(name).err());
    let mut findings: Vec<Finding> = faults.map(refusal).collect();
    if findings.is_empty() {
        findings.push(Finding::Fine(
            "this process has the rights that the kernel path needs, and its program loads".into(),
        ));
    }
    let touched = touched_flows(config, &mut survey);
    if is_required {
        findings.extend(bypassed(&mut survey, &interfaces, touched));
    } else {
        let obeyed = |what| Finding::Fine(format!("{what}; sockets will carry what it touches"));
        findings.extend(touched.into_iter().map(obeyed));
    }
    findings
}

/// Calls and sinks that come later are not in the file, so each kind of policy is named too.
fn bypassed(
    survey: &mut Survey,
    interfaces: &BTreeSet<InterfaceName>,
    touched: Vec<String>,
) -> Vec<Finding> {
    let mut kinds: Vec<String> = survey.kinds_of_policy().into_iter().map(String::from).collect();
    for &name in interfaces {
        kinds.extend(
            survey.has_tc_filters(name).then(|| format!("the tc ingress filters on {name}")),
        );
        kinds.extend(
            survey
                .has_upper_devices(name)
                .then(|| format!("listeners on a device above {name}, such as a macvlan")),
        );
    }
    let all = (!kinds.is_empty())
        .then(|| format!("path = \"kernel\" bypasses on this host: {}", kinds.join(", ")));
    let each = touched.into_iter().map(|what| format!("{what}, but path = \"kernel\" bypasses it"));
    let fix = "set path = \"auto\", which leaves to sockets only the calls that are affected";
    let mut findings: Vec<_> = all.into_iter().chain(each).map(|what| warning(what, fix)).collect();
    if findings.is_empty() {
        findings
            .push(Finding::Fine("this host has no policy for the kernel path to bypass".into()));
    }
    findings
}

/// The multicast that the file names. A general purpose subchannel stands for the calls of its bearer.
fn channels(config: &Config) -> impl Iterator<Item = (InterfaceName, SocketAddr, Option<IpAddr>)> {
    let default = config.receive.interface;
    let bearers = config.bearers.iter().filter(|bearer| bearer.input.is_none());
    let general_purpose = bearers.filter_map(move |bearer| {
        Some((bearer.interface.or(default)?, bearer.general_purpose?, bearer.source))
    });
    let standing = config.conversations.iter().filter_map(move |conversation| {
        let bearer = config
            .bearers
            .iter()
            .find(|bearer| conversation.bearer.iter().any(|id| id.names_same_bearer(&bearer.id)));
        let interface =
            conversation.interface.or(bearer.and_then(|bearer| bearer.interface)).or(default)?;
        Some((
            interface,
            conversation.media,
            conversation.source.or(bearer.and_then(|bearer| bearer.source)),
        ))
    });
    general_purpose.chain(standing).filter(|(_, address, _)| address.ip().is_multicast())
}

/// One sentence for each rule that touches a channel or a sink of the file.
fn touched_flows(config: &Config, survey: &mut Survey) -> Vec<String> {
    let mut touched = Vec::new();
    for (interface, group, source) in channels(config).take(MAX_LOOKED_AT) {
        let interference = survey.on_receiving(interface, group, source);
        touched.extend(interference.map(|rule| (rule, format!("that arrive for {group}"))));
    }
    let sinks = config.sinks();
    for sink in sinks.take(MAX_LOOKED_AT) {
        for (to, _) in
            [Flow::Media, Flow::Audio].iter().filter_map(|&flow| sink.address(flow).udp())
        {
            touched.extend(
                survey.on_sending(sink, to).map(|rule| (rule, format!("for the sink {to}"))),
            );
        }
    }
    let mut named = BTreeSet::new();
    let first_of_each = touched.into_iter().filter(|(rule, _)| named.insert(rule.to_string()));
    first_of_each
        .take(MAX_NAMED)
        .map(|(rule, which)| format!("{rule} the packets {which}"))
        .collect()
}
