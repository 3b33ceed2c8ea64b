//! The kernel's IPsec policies, as `ip xfrm policy` lists them. Layouts are from `linux/xfrm.h`.

use std::io;
use std::net::IpAddr;

use netlink_sys::protocols::NETLINK_XFRM;

use super::datagram::{Datagram, Direction, Interference, PolicyAction, octets, share_prefix};
use crate::net::kernel::raw_netlink::{Attributes, RawNetlink, array_at, u16_at, u32_at};

const XFRM_MSG_GETPOLICY: u16 = 21;
const XFRM_MSG_GETDEFAULT: u16 = 40;
const XFRMA_TMPL: u16 = 5;
const XFRMA_POLICY_TYPE: u16 = 16;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;
const XFRM_POLICY_IN: u8 = 0;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_BLOCK: u8 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
/// The size of `struct xfrm_userpolicy_info`.
const POLICY_LENGTH: usize = 168;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Ipsec {
    /// In the order in which the kernel tries them.
    policies: Vec<XfrmPolicy>,
    blocks_other_input: bool,
    blocks_other_output: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct XfrmPolicy {
    is_outbound: bool,
    is_sub_policy: bool,
    priority: u32,
    index: u32,
    family: u16,
    destination: Endpoint,
    source: Endpoint,
    protocol: u8,
    ifindex: u32,
    /// `None` for a policy that lets packets pass in clear.
    action: Option<PolicyAction>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Endpoint {
    address: [u8; 16],
    prefix: u8,
    port: u16,
    port_mask: u16,
}

impl Ipsec {
    pub(super) fn subscribe() -> io::Result<RawNetlink> {
        RawNetlink::subscribe(NETLINK_XFRM, &[XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE])
    }

    pub(super) fn read() -> io::Result<Self> {
        let mut netlink = RawNetlink::open(NETLINK_XFRM)?;
        let mut ipsec = Self::default();
        netlink.dump(XFRM_MSG_GETPOLICY, &[], |message| {
            ipsec.policies.extend(XfrmPolicy::read(message))
        })?;
        // Of two with one priority, the one that does something counts.
        ipsec.policies.sort_by_key(|p| (!p.is_sub_policy, p.priority, p.action.is_none(), p.index));
        // Before Linux 5.16 this fails, and everything without a policy passes.
        let _ = netlink.request(XFRM_MSG_GETDEFAULT, &[0; 4], |defaults| {
            if let [input, _forward, output, ..] = *defaults {
                ipsec.blocks_other_input = input == XFRM_USERPOLICY_BLOCK;
                ipsec.blocks_other_output = output == XFRM_USERPOLICY_BLOCK;
            }
        });
        Ok(ipsec)
    }

    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn interference(&self, datagram: &Datagram) -> Option<Interference> {
        let is_outbound = matches!(datagram.direction, Direction::Out { .. });
        let mut is_certain = true;
        for policy in self.policies.iter().filter(|policy| policy.is_outbound == is_outbound) {
            let selects = policy.selects(datagram);
            if selects == Some(false) {
                continue;
            }
            is_certain &= selects.is_some();
            match policy.action {
                Some(action) => {
                    let policy = format!("the IPsec policy with index {}", policy.index);
                    // What arrives in clear despite a template is dropped.
                    let action = if is_outbound { action } else { PolicyAction::Drop };
                    return Some(Interference { policy, action, is_certain });
                }
                None if selects.is_some() && !policy.is_sub_policy => return None,
                None => {}
            }
        }
        let blocks = if is_outbound { self.blocks_other_output } else { self.blocks_other_input };
        let policy = blocks.then(|| "the default IPsec policy".into())?;
        Some(Interference { policy, action: PolicyAction::Drop, is_certain })
    }
}

impl XfrmPolicy {
    /// `None` also for one that cannot select an unmarked packet of an ordinary socket.
    fn read(message: &[u8]) -> Option<Self> {
        let attributes = Attributes::after(POLICY_LENGTH, message);
        let number = |kind| attributes.get(kind).and_then(|value| u32_at(value, 0)).unwrap_or(0);
        let [direction, verdict] = array_at(message, 160)?;
        if number(XFRMA_MARK) != 0
            || number(XFRMA_IF_ID) != 0
            || ![XFRM_POLICY_IN, XFRM_POLICY_OUT].contains(&direction)
        {
            return None;
        }
        let endpoint = |address_at, port_at: usize, prefix_at: usize| {
            Some(Endpoint {
                address: array_at(message, address_at)?,
                prefix: *message.get(prefix_at)?,
                port: u16::from_be_bytes(array_at(message, port_at)?),
                port_mask: u16::from_be_bytes(array_at(message, port_at + 2)?),
            })
        };
        Some(Self {
            is_outbound: direction == XFRM_POLICY_OUT,
            is_sub_policy: matches!(attributes.get(XFRMA_POLICY_TYPE), Some([(1..), ..])),
            priority: u32_at(message, 152)?,
            index: u32_at(message, 156)?,
            family: u16_at(message, 40)?,
            destination: endpoint(0, 32, 42)?,
            source: endpoint(16, 36, 43)?,
            protocol: *message.get(44)?,
            ifindex: u32_at(message, 48)?,
            action: match verdict {
                XFRM_POLICY_BLOCK => Some(PolicyAction::Drop),
                _ => attributes.get(XFRMA_TMPL).map(|_| PolicyAction::Protect),
            },
        })
    }

    /// `None` if that depends on the packet.
    fn selects(&self, datagram: &Datagram) -> Option<bool> {
        let to = datagram.destination;
        let family = if to.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        let answers = [
            Some(i32::from(self.family) == family),
            Some([0, libc::IPPROTO_UDP].contains(&self.protocol.into())),
            Some([0, datagram.device.index].contains(&self.ifindex)),
            self.destination.has_address(Some(to.ip())),
            self.destination.has_port(Some(to.port())),
            self.source.has_address(datagram.source),
            self.source.has_port(datagram.source_port),
        ];
        if answers.contains(&Some(false)) {
            return Some(false);
        }
        (!answers.contains(&None)).then_some(true)
    }
}

impl Endpoint {
    fn has_address(&self, address: Option<IpAddr>) -> Option<bool> {
        if self.prefix == 0 {
            return Some(true);
        }
        Some(share_prefix(&self.address, &octets(address?), self.prefix))
    }

    fn has_port(&self, port: Option<u16>) -> Option<bool> {
        if self.port_mask == 0 {
            return Some(true);
        }
        Some((port? ^ self.port) & self.port_mask == 0)
    }
}
