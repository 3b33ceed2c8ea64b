//! The host's firewalls, IPsec policies and cgroup programs at one moment.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::datagram::{Datagram, Direction, Interference, PolicyAction};
use super::firewall::{Firewall, iptables, nftables};
use super::ipsec::Ipsec;
use crate::net::sys::{self, ProgramHook};

/// A part is an error's text while it cannot be read, and then counts as interfering.
type Part<T> = Result<Arc<T>, String>;

#[derive(Clone, PartialEq, Eq)]
pub struct Rules {
    nftables: Part<Firewall>,
    iptables: Part<Firewall>,
    ipsec: Part<Ipsec>,
    has_cgroup_program: bool,
}

impl Rules {
    pub fn read() -> Self {
        Self {
            nftables: part(nftables::read()),
            iptables: part(iptables::read()),
            ipsec: part(Ipsec::read()),
            has_cgroup_program: has_cgroup_program(),
        }
    }

    /// Reads again what is said to have changed, and what changes without a word from the kernel.
    pub(super) fn read_again(&self, nftables_changed: bool, ipsec_changed: bool) -> Self {
        Self {
            nftables: match &self.nftables {
                Ok(known) if !nftables_changed && !known.has_dynamic_sets => Ok(known.clone()),
                _ => part(nftables::read()),
            },
            iptables: part(iptables::read()),
            ipsec: match &self.ipsec {
                Ok(known) if !ipsec_changed => Ok(known.clone()),
                _ => part(Ipsec::read()),
            },
            has_cgroup_program: has_cgroup_program(),
        }
    }

    /// The kinds of rule that the host has at all.
    pub(super) fn kinds(&self) -> Vec<&'static str> {
        let is_empty = |part: &Part<Firewall>| part.as_ref().is_ok_and(|rules| rules.is_empty());
        let kinds = [
            ("IPsec policies", !self.ipsec.as_ref().is_ok_and(|ipsec| ipsec.is_empty())),
            ("nftables firewall and NAT rules", !is_empty(&self.nftables)),
            ("iptables firewall and NAT rules", !is_empty(&self.iptables)),
            ("the eBPF programs of its cgroup", self.has_cgroup_program),
        ];
        kinds.into_iter().filter(|&(_, is_present)| is_present).map(|(name, _)| name).collect()
    }

    pub(super) fn ipsec_interference(&self, datagram: &Datagram) -> Option<Interference> {
        match &self.ipsec {
            Ok(ipsec) => ipsec.interference(datagram),
            Err(error) => Some(unreadable("IPsec policies", error)),
        }
    }

    pub(super) fn firewall_interference(&self, datagram: &Datagram) -> Option<Interference> {
        for (name, part) in [("nftables rules", &self.nftables), ("iptables rules", &self.iptables)]
        {
            let interference = match part {
                Ok(firewall) => firewall.interference(datagram),
                Err(error) => Some(unreadable(name, error)),
            };
            if interference.is_some() {
                return interference;
            }
        }
        let applies = self.has_cgroup_program && datagram.direction != Direction::Looped;
        applies.then(|| {
            Interference::possible("an eBPF program of the gateway's cgroup", PolicyAction::Handle)
        })
    }
}

fn unreadable(name: &str, error: &str) -> Interference {
    Interference::possible(format!("{name} that cannot be read ({error})"), PolicyAction::Handle)
}

fn part<T: Default>(read: io::Result<T>) -> Part<T> {
    /// What a kernel answers that was built without the part.
    const ABSENT: [i32; 5] = [
        libc::EPROTONOSUPPORT,
        libc::EAFNOSUPPORT,
        libc::EOPNOTSUPP,
        libc::ENOPROTOOPT,
        libc::EINVAL,
    ];
    match read {
        Ok(part) => Ok(Arc::new(part)),
        Err(error) if error.raw_os_error().is_some_and(|code| ABSENT.contains(&code)) => {
            Ok(Arc::default())
        }
        Err(error) => Err(error.to_string()),
    }
}

/// systemd's `IPAddressDeny=` is such a program, and so is a container network's load balancer.
fn has_cgroup_program() -> bool {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let Some(path) = groups.lines().find_map(|line| line.strip_prefix("0::")) else { return false };
    let roots = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"];
    let Some(folder) = roots.iter().find_map(|root| File::open(format!("{root}{path}")).ok())
    else {
        return false;
    };
    ProgramHook::for_udp_in_cgroup(folder.as_fd())
        .into_iter()
        .any(|hook| sys::attached_programs(hook).is_ok_and(|ids| !ids.is_empty()))
}
