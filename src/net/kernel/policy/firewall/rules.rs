//! Rules as steps on the registers of nftables.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::evaluation::Evaluation;
use super::fields::{Field, Tracking};
use super::set::Set;
use crate::net::kernel::policy::datagram::{Datagram, Direction, Interference, PolicyAction};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::net::kernel::policy) struct Firewall {
    pub(super) chains: Vec<Chain>,
    /// In order of priority.
    pub(super) base_chains: Vec<BaseChain>,
    /// Some set changes without an announcement.
    pub has_dynamic_sets: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Chain {
    /// Such as "chain output in nftables table inet filter".
    pub name: String,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct BaseChain {
    pub chain: usize,
    pub hook: Hook,
    pub priority: i32,
    /// `None` for both families.
    pub is_ipv4: Option<bool>,
    pub drops_by_default: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hook {
    /// With the names of its devices, which may be prefixes; none for all.
    Ingress(Vec<String>),
    Prerouting,
    Input,
    Output,
    Postrouting,
    /// The program's packets pass this too, but with no socket to own them.
    SinkRoute(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rule {
    /// Its handle in nftables, and its line number in iptables.
    pub number: u64,
    pub steps: Vec<Step>,
}

/// A register is given as its offset in octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Load {
        field: Field,
        to: usize,
    },
    Constant {
        value: Vec<u8>,
        to: usize,
    },
    /// Loads something that cannot be known beforehand.
    LoadUnknown,
    Mask {
        from: usize,
        to: usize,
        and: Vec<u8>,
        xor: Vec<u8>,
    },
    SwapOctets {
        from: usize,
        to: usize,
        length: usize,
        word: usize,
    },
    /// Ends the rule unless the register lies in the range, or if inverted, outside it.
    Compare {
        from: usize,
        range: RangeInclusive<Vec<u8>>,
        is_inverted: bool,
    },
    Lookup {
        from: usize,
        set: Arc<Set>,
        is_inverted: bool,
        to: Option<usize>,
    },
    /// A test that cannot be known beforehand, such as a rate limit.
    Doubt,
    /// A test that no plain UDP datagram passes.
    Fail,
    Count,
    /// Sets the packet's or the connection's mark.
    SetMark {
        from: usize,
    },
    /// With the port left as it is.
    Masquerade,
    Act(PolicyAction),
    Verdict(Verdict),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(usize),
    Goto(usize),
    /// A queue to a program, or a chain that was not found.
    Unknown,
}

impl Hook {
    /// From `enum nf_inet_hooks`. Forwarded packets are no concern of the gateway's.
    pub(super) fn of_inet(number: u32) -> Option<Self> {
        match number {
            0 => Some(Self::Prerouting),
            1 => Some(Self::Input),
            3 => Some(Self::Output),
            4 => Some(Self::Postrouting),
            _ => None,
        }
    }
}

impl BaseChain {
    fn sees(&self, datagram: &Datagram) -> bool {
        if self.is_ipv4.is_some_and(|is_ipv4| is_ipv4 != datagram.destination.is_ipv4()) {
            return false;
        }
        let is_sent = matches!(datagram.direction, Direction::Out { .. });
        let is_on = |devices: &[String]| {
            devices.is_empty() || devices.iter().any(|name| datagram.device.name.starts_with(name))
        };
        match &self.hook {
            Hook::Ingress(devices) => !is_sent && is_on(devices),
            Hook::Prerouting | Hook::Input => !is_sent,
            Hook::Output | Hook::Postrouting => is_sent,
            Hook::SinkRoute(devices) => is_sent && is_on(devices),
        }
    }

    /// At the same priority the order is that of loading, so it may come before or after.
    fn may_precede_tracking(&self, if_equal: bool) -> bool {
        match self.hook {
            Hook::Ingress(_) => true,
            Hook::Prerouting | Hook::Output if self.priority == libc::NF_IP_PRI_CONNTRACK => {
                if_equal
            }
            Hook::Prerouting | Hook::Output => self.priority < libc::NF_IP_PRI_CONNTRACK,
            _ => false,
        }
    }
}

impl Firewall {
    pub(super) fn sort_base_chains(&mut self) {
        self.base_chains.sort_by(|a, b| (&a.hook, a.priority).cmp(&(&b.hook, b.priority)));
    }

    /// Whether no packet can be touched, as after `iptables -L` on a host without rules.
    pub fn is_empty(&self) -> bool {
        let is_empty = |base: &BaseChain| self.chains[base.chain].rules.is_empty();
        self.base_chains.iter().all(|base| is_empty(base) && !base.drops_by_default)
    }

    pub fn interference(&self, datagram: &Datagram) -> Option<Interference> {
        // A sink's RTCP makes the flow an established one. Nobody answers multicast.
        let may_be_answered = !datagram.destination.ip().is_multicast();
        for base in self.base_chains.iter().filter(|base| base.sees(datagram)) {
            // Over loopback a socket's packet has been tracked already, and the program's has not.
            let may_be_tracked =
                !base.may_precede_tracking(false) || datagram.direction == Direction::Looped;
            let states = [
                (Tracking::Invalid, base.may_precede_tracking(true)),
                (Tracking::New, may_be_tracked),
                (Tracking::Established, may_be_tracked && may_be_answered),
            ];
            let possible = states.into_iter().filter(|&(_, is_possible)| is_possible);
            let outcomes: Vec<_> = possible
                .map(|(state, _)| {
                    Evaluation::new(&self.chains, datagram, state).run_base_chain(base).err()
                })
                .collect();
            if let Some(first) = outcomes.iter().flatten().next() {
                let is_certain = first.is_certain
                    && outcomes.iter().all(|outcome| outcome.as_ref() == Some(first));
                return Some(Interference { is_certain, ..first.clone() });
            }
        }
        None
    }
}
