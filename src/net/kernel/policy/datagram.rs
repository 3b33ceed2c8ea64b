//! What is known beforehand of every datagram of one flow, and what the host may do to them.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// A network interface as rules name it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    pub group: u32,
    pub is_ethernet: bool,
}

/// A UDP datagram without IP options. `None` stands for what differs from one to the next.
#[derive(Clone, Copy)]
pub(super) struct Datagram<'a> {
    pub source: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination: SocketAddr,
    pub traffic_class: Option<u8>,
    pub ttl: Option<u8>,
    pub device: &'a Device,
    pub direction: Direction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    /// For one of the gateway's sockets.
    In { route_back: Option<RouteBack> },
    /// From one of the gateway's sockets to a sink.
    Out { is_local: bool, masquerades_as_itself: bool },
    /// The same when loopback hands it back to this host.
    Looped,
}

/// Where the host would send an answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RouteBack {
    SameDevice,
    OtherDevice,
    Nowhere,
}

/// Something that the host would do to a flow's packets if sockets carried them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interference {
    /// Such as "rule 4 of chain output in nftables table inet filter".
    pub(super) policy: String,
    pub(super) action: PolicyAction,
    /// It does so to every packet, rather than perhaps to some.
    pub(super) is_certain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PolicyAction {
    Drop,
    Translate,
    Mark,
    Change,
    Copy,
    Log,
    Count,
    Protect,
    Reroute,
    /// Anything else, and what could not be read.
    Handle,
}

impl Interference {
    pub(super) fn certain(policy: impl Into<String>, action: PolicyAction) -> Self {
        Self { policy: policy.into(), action, is_certain: true }
    }

    pub(super) fn possible(policy: impl Into<String>, action: PolicyAction) -> Self {
        Self { policy: policy.into(), action, is_certain: false }
    }

    pub fn is_certain(&self) -> bool {
        self.is_certain
    }

    pub fn drops_all(&self) -> bool {
        self.is_certain && self.action == PolicyAction::Drop
    }
}

/// It ends in a verb, whose object the caller adds.
impl fmt::Display for Interference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.action {
            PolicyAction::Drop => "drop",
            PolicyAction::Translate => "apply NAT to",
            PolicyAction::Mark => "mark",
            PolicyAction::Change => "change",
            PolicyAction::Copy => "copy",
            PolicyAction::Log => "log",
            PolicyAction::Count => "count",
            PolicyAction::Protect => "require IPsec for",
            PolicyAction::Reroute => "reroute",
            PolicyAction::Handle => "act on",
        };
        write!(f, "{} {} {verb}", self.policy, if self.is_certain { "would" } else { "may" })
    }
}

/// An address as it lies in a header.
pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Whether two addresses, as octets, agree in their first `bits`.
pub(super) fn share_prefix(a: &[u8], b: &[u8], bits: u8) -> bool {
    a.iter().zip(b).enumerate().all(|(index, (a, b))| {
        let compared = usize::from(bits).saturating_sub(8 * index).min(8);
        u16::from(a ^ b) >> (8 - compared) == 0
    })
}

#[cfg(test)]
mod tests {
    use super::share_prefix;

    #[test]
    fn prefixes_end_within_an_octet() {
        let (a, b) = ([10, 78, 0b0100_0000, 1], [10, 78, 0b0110_0000, 2]);
        let shared: Vec<u8> = (0..=32).filter(|&bits| share_prefix(&a, &b, bits)).collect();
        assert_eq!(shared, (0..=18).collect::<Vec<_>>());
    }
}
