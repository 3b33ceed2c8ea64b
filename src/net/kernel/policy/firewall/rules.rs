//! Rules as steps on the registers of nftables.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::evaluation::Evaluation;
use super::fields::{Field, Tracking};
use super::set::Set;
use crate::net::kernel::policy::datagram::{Action, Datagram, Direction, Interference};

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
    pub is_nat: bool,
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
    Untrack,
    Act(Action),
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
    /// Whether sockets would pass the datagram through this chain in another way than the program.
    fn is_bypassed_for(&self, datagram: &Datagram) -> bool {
        if self.is_ipv4.is_some_and(|is_ipv4| is_ipv4 != datagram.destination.is_ipv4()) {
            return false;
        }
        match (&self.hook, datagram.direction) {
            (Hook::Ingress(devices), Direction::In { .. }) => {
                devices.is_empty()
                    || devices.iter().any(|name| datagram.device.name.starts_with(name))
            }
            (Hook::Prerouting | Hook::Input, Direction::In { .. }) => true,
            (Hook::Output | Hook::Postrouting, Direction::Out { .. }) => true,
            // The program's packet is new to connection tracking here, and a socket's is not.
            (Hook::Prerouting | Hook::Input, Direction::Looped) => self.is_nat,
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
        self.run(datagram, Tracking::New).err().or_else(|| {
            let established = may_be_answered.then(|| self.run(datagram, Tracking::Established));
            Some(Interference { is_certain: false, ..established?.err()? })
        })
    }

    fn run(&self, datagram: &Datagram, tracking: Tracking) -> Result<(), Interference> {
        let mut evaluation = Evaluation::new(&self.chains, datagram, tracking);
        let mut bypassed = self.base_chains.iter().filter(|base| base.is_bypassed_for(datagram));
        bypassed.try_for_each(|base| evaluation.run_base_chain(base))
    }
}
