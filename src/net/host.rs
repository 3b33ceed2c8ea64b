//! Settings and counters of the host that can stop reception.

use crate::control::InterfaceName;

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

/// How many packets reverse-path filtering has dropped in this network namespace.
pub fn reverse_path_drops() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/thread-self/net/netstat").ok()?;
    let mut lines = text.lines().map(str::split_ascii_whitespace);
    let (_, value) =
        lines.next()?.zip(lines.next()?).find(|&(name, _)| name == "IPReversePathFilter")?;
    value.parse().ok()
}
