//! The kernel's settings and counters, as this network namespace has them.

use std::fs;

use crate::model::InterfaceName;

fn read(name: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

/// The values of an interface's setting for `all` and for itself, each with its name for `sysctl`.
pub(super) fn setting(family: &str, name: InterfaceName, key: &str) -> [(String, usize); 2] {
    ["all", name.as_str()].map(|scope| {
        let value = super::sysctl(&format!("{family}/conf/{scope}/{key}")).unwrap_or(0);
        (format!("net.{family}.conf.{}.{key}", scope.replace('.', "/")), value)
    })
}

/// The command that zeroes a setting, unless it is zero already.
pub(super) fn reset(family: &str, name: InterfaceName, key: &str) -> Option<String> {
    let set = setting(family, name, key).into_iter().filter(|&(_, value)| value != 0);
    let words: Vec<String> = set.map(|(key, _)| key + "=0").collect();
    (!words.is_empty()).then(|| format!("sysctl -w {}", words.join(" ")))
}

pub(super) fn igmp_version(name: InterfaceName) -> Option<u8> {
    read("igmp").lines().find_map(|line| {
        let (device, rest) = line.split_once(':')?;
        let version = rest.split_whitespace().nth(1)?.strip_prefix('V')?.parse().ok();
        version.filter(|_| device.split_whitespace().nth(1) == Some(name.as_str()))
    })
}

pub(super) fn received_packets(name: InterfaceName) -> u64 {
    let of_line = |line: &str| {
        let counters = line.trim_start().strip_prefix(name.as_str())?.strip_prefix(':')?;
        counters.split_whitespace().nth(1)?.parse().ok()
    };
    read("dev").lines().find_map(of_line).unwrap_or(0)
}

/// Drops on every interface together.
#[derive(Clone, Copy)]
pub(super) struct Drops {
    pub reverse_path: u64,
    pub checksum: u64,
    pub ipv4: Passage,
    pub ipv6: Passage,
}

/// The kernel's counts on either side of the firewall's input hook.
#[derive(Clone, Copy)]
pub(super) struct Passage {
    multicast_before: u64,
    all_after: u64,
}

impl Passage {
    /// At least so much multicast did not pass.
    pub(super) fn stopped(self) -> u64 {
        self.multicast_before.saturating_sub(self.all_after)
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            multicast_before: self.multicast_before.saturating_sub(earlier.multicast_before),
            all_after: self.all_after.saturating_sub(earlier.all_after),
        }
    }
}

impl Drops {
    pub(super) fn now() -> Self {
        let snmp6 = read("snmp6");
        let ipv6 = |name: &str| {
            let value = |line: &str| line.strip_prefix(name)?.trim().parse().ok();
            snmp6.lines().find_map(value).unwrap_or(0)
        };
        let ipv4 = |file, section, name| column(file, section, name).unwrap_or(0);
        Self {
            reverse_path: ipv4("netstat", "TcpExt:", "IPReversePathFilter"),
            checksum: ipv4("snmp", "Udp:", "InCsumErrors") + ipv6("Udp6InCsumErrors"),
            ipv4: Passage {
                multicast_before: ipv4("netstat", "IpExt:", "InMcastPkts"),
                all_after: ipv4("snmp", "Ip:", "InDelivers"),
            },
            ipv6: Passage {
                multicast_before: ipv6("Ip6InMcastPkts"),
                all_after: ipv6("Ip6InDelivers"),
            },
        }
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            reverse_path: self.reverse_path.saturating_sub(earlier.reverse_path),
            checksum: self.checksum.saturating_sub(earlier.checksum),
            ipv4: self.ipv4.since(earlier.ipv4),
            ipv6: self.ipv6.since(earlier.ipv6),
        }
    }
}

/// These files have a line of names and then a line of values.
fn column(file: &str, section: &str, name: &str) -> Option<u64> {
    let text = read(file);
    let mut rows = text.lines().filter_map(|line| line.strip_prefix(section));
    let mut cells = rows.next()?.split_whitespace().zip(rows.next()?.split_whitespace());
    cells.find(|&(column, _)| column == name)?.1.parse().ok()
}
