//! Settings and counters of the host that can stop reception.

use crate::model::InterfaceName;

/// The command that turns reverse-path filtering off on an interface, if it is on. The larger of
/// the interface's setting and that for all applies, and loose mode drops too.
pub fn reverse_path_fix(interface: InterfaceName) -> Option<String> {
    let is_on = |scope: &&str| {
        let mode = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{scope}/rp_filter"));
        mode.is_ok_and(|mode| mode.trim() != "0")
    };
    let scopes = ["all", interface.as_str()].into_iter().filter(is_on);
    let settings: Vec<String> = scopes
        .map(|scope| format!("net.ipv4.conf.{}.rp_filter=0", scope.replace('.', "/")))
        .collect();
    (!settings.is_empty()).then(|| format!("sysctl -w {}", settings.join(" ")))
}

/// The older version of IGMP, or else of MLD, to which a setting holds an interface.
pub(super) fn forced_membership_version(interface: InterfaceName, is_ipv4: bool) -> Option<u8> {
    let (family, key, current) =
        if is_ipv4 { ("ipv4", "force_igmp_version", 3) } else { ("ipv6", "force_mld_version", 2) };
    let setting = |scope| {
        let text = std::fs::read_to_string(format!("/proc/sys/net/{family}/conf/{scope}/{key}"));
        text.ok()?.trim().parse().ok().filter(|version| (1..current).contains(version))
    };
    ["all", interface.as_str()].into_iter().filter_map(setting).min()
}

/// How many packets reverse-path filtering has dropped in this network namespace.
pub fn reverse_path_drops() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/thread-self/net/netstat").ok()?;
    let mut lines = text.lines().map(str::split_ascii_whitespace);
    let (_, value) =
        lines.next()?.zip(lines.next()?).find(|&(name, _)| name == "IPReversePathFilter")?;
    value.parse().ok()
}
