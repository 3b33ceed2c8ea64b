//! Turns the matches and targets of iptables into steps. Their layouts are those of
//! `linux/netfilter/xt_*.h`, whichever back end holds the rule.

use std::sync::Arc;

use super::fields::Field;
use super::rules::Step;
use super::set::Set;
use crate::net::kernel::policy::datagram::PolicyAction;
use crate::net::kernel::raw_netlink::{u16_at, u32_at};

/// No match or target leaves anything in it for a later step.
const REGISTER: usize = 16;
const SOURCE_PORT: Field = Field::UdpHeader(0..2);
const DESTINATION_PORT: Field = Field::UdpHeader(2..4);

/// A match or a target, with its options.
pub(super) struct Extension<'a> {
    pub name: String,
    pub revision: u32,
    pub info: &'a [u8],
}

impl Extension<'_> {
    pub(super) fn as_match(&self) -> Vec<Step> {
        let info = self.info;
        let steps = match (self.name.as_str(), self.revision) {
            ("comment", _) => Some(Vec::new()),
            // The rule has tested the protocol already.
            ("udp", 0) => ports(info),
            ("multiport", 1) => port_list(info),
            ("state", 0) => {
                u32_at(info, 0).map(|states| has_any_bit(Field::TrackingState, states, false))
            }
            ("conntrack", 2 | 3) => connection(info),
            ("addrtype", 1) => address_types(info),
            ("mark", 1) => mark(Field::Mark, info),
            ("connmark", 1) => mark(Field::TrackingMark, info),
            ("rpfilter", 0) => reverse_path(info),
            // It keeps a list of the addresses that it has seen.
            ("recent", _) => Some(vec![Step::Act(PolicyAction::Handle)]),
            ("pkttype", 0) => packet_type(info),
            ("owner", 1) => owner(info),
            // IPv6 extension headers, of which the datagram has none.
            ("rt" | "frag" | "hbh" | "dst", _) => Some(vec![Step::Fail]),
            ("quota" | "nfacct", _) => Some(vec![Step::Act(PolicyAction::Count)]),
            _ => None,
        };
        steps.unwrap_or(vec![Step::Doubt])
    }

    pub(super) fn as_target(&self) -> Option<Step> {
        let is_zero = |length| self.info.iter().take(length).all(|&octet| octet == 0);
        Some(match self.name.as_str() {
            // Only its first word, the number of ranges in IPv4, is set unless ports are changed.
            "MASQUERADE"
                if self.info.iter().skip(1).all(|&octet| octet == 0)
                    && self.info.first() <= Some(&1) =>
            {
                Step::Masquerade
            }
            "MASQUERADE" | "SNAT" | "DNAT" | "REDIRECT" | "NETMAP" => {
                Step::Act(PolicyAction::Translate)
            }
            // Saving, restoring or clearing a mark of 0 changes nothing.
            "MARK" | "CONNMARK" if is_zero(4) => return None,
            "MARK" | "CONNMARK" => Step::Act(PolicyAction::Mark),
            "REJECT" => Step::Act(PolicyAction::Drop),
            "LOG" | "NFLOG" => Step::Act(PolicyAction::Log),
            "TEE" => Step::Act(PolicyAction::Copy),
            "DSCP" | "TOS" | "TTL" | "HL" | "CLASSIFY" => Step::Act(PolicyAction::Change),
            _ => Step::Act(PolicyAction::Handle),
        })
    }
}

/// Tests the bits of a field that `mask` has.
pub(super) fn equals(field: Field, value: &[u8], mask: &[u8], is_inverted: bool) -> Vec<Step> {
    if !is_inverted && mask.iter().all(|&octet| octet == 0) {
        return Vec::new();
    }
    let value: Vec<u8> = value.iter().zip(mask).map(|(value, mask)| value & mask).collect();
    vec![
        Step::Load { field, to: REGISTER },
        Step::Mask { from: REGISTER, to: REGISTER, and: mask.into(), xor: vec![0; mask.len()] },
        Step::Compare { from: REGISTER, range: value.clone()..=value, is_inverted },
    ]
}

fn has_any_bit(field: Field, bits: u32, is_inverted: bool) -> Vec<Step> {
    equals(field, &[0; 4], &bits.to_ne_bytes(), !is_inverted)
}

fn is_in(field: Field, set: Set, is_inverted: bool) -> Vec<Step> {
    vec![
        Step::Load { field, to: REGISTER },
        Step::Lookup { from: REGISTER, set: Arc::new(set), is_inverted, to: None },
    ]
}

/// `struct xt_udp`.
fn ports(info: &[u8]) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    for (index, field) in [SOURCE_PORT, DESTINATION_PORT].into_iter().enumerate() {
        let range = [u16_at(info, 4 * index)?, u16_at(info, 4 * index + 2)?];
        let is_inverted = info.get(8)? >> index & 1 != 0;
        if range != [0, u16::MAX] || is_inverted {
            let set = Set::of_ranges([range.map(u16::to_be_bytes)].into_iter());
            steps.extend(is_in(field, set, is_inverted));
        }
    }
    Some(steps)
}

/// `struct xt_multiport_v1`.
fn port_list(info: &[u8]) -> Option<Vec<Step>> {
    let (&which, &count) = (info.first()?, info.get(1)?);
    let field = [SOURCE_PORT, DESTINATION_PORT].get(usize::from(which))?.clone();
    let (mut ranges, mut index) = (Vec::new(), 0);
    while index < usize::from(count) {
        let last = index + usize::from(*info.get(32 + index)? != 0);
        ranges.push(
            [u16_at(info, 2 + 2 * index)?, u16_at(info, 2 + 2 * last)?].map(u16::to_be_bytes),
        );
        index = last + 1;
    }
    Some(is_in(field, Set::of_ranges(ranges.into_iter()), *info.get(47)? != 0))
}

/// `struct xt_conntrack_mtinfo2`, with which revision 3 begins.
fn connection(info: &[u8]) -> Option<Vec<Step>> {
    const STATE: u16 = 1;
    const STATE_ALIAS: u16 = 1 << 13;
    const PLAIN_STATES: u16 = 0xf;
    let (tests, inverted, states) = (u16_at(info, 146)?, u16_at(info, 148)?, u16_at(info, 150)?);
    let mut steps = Vec::new();
    if tests & STATE != 0 {
        let states = u32::from(states & PLAIN_STATES);
        steps = has_any_bit(Field::TrackingState, states, inverted & STATE != 0);
    }
    if tests & !(STATE | STATE_ALIAS) != 0 {
        steps.push(Step::Doubt);
    }
    Some(steps)
}

/// `struct xt_addrtype_info_v1`.
fn address_types(info: &[u8]) -> Option<Vec<Step>> {
    let (flags, mut steps) = (u32_at(info, 4)?, Vec::new());
    for (index, field) in [Field::SourceType, Field::DestinationType].into_iter().enumerate() {
        let types = u16_at(info, 2 * index)?;
        if types != 0 {
            let each = (0..u16::BITS).filter(|kind| types >> kind & 1 != 0);
            let set = Set::of_ranges(each.map(|kind| [kind.to_ne_bytes(); 2]));
            steps.extend(is_in(field, set, flags >> index & 1 != 0));
        }
    }
    // The other flags limit the test to one device.
    (flags >> 2 == 0).then_some(steps)
}

/// `struct xt_mark_mtinfo1`.
fn mark(field: Field, info: &[u8]) -> Option<Vec<Step>> {
    let passes = (u32_at(info, 0)? == 0) != (*info.get(8)? != 0);
    Some(vec![if passes { Step::Load { field, to: REGISTER } } else { Step::Fail }])
}

/// `struct xt_rpfilter_info`.
fn reverse_path(info: &[u8]) -> Option<Vec<Step>> {
    const LOOSE: u8 = 1;
    const INVERT: u8 = 8;
    let flags = info.first()?;
    let field = Field::RouteBack { by_same_device: flags & LOOSE == 0, as_flag: true };
    Some(equals(field, &[1], &[0xff], flags & INVERT != 0))
}

/// `struct xt_pkttype_info`.
fn packet_type(info: &[u8]) -> Option<Vec<Step>> {
    let kind = u8::try_from(u32_at(info, 0)?).ok()?;
    Some(equals(Field::PacketType, &[kind], &[0xff], u32_at(info, 4)? != 0))
}

/// `struct xt_owner_match_info`, where it names one user.
fn owner(info: &[u8]) -> Option<Vec<Step>> {
    const BY_USER: u8 = 1;
    let user = u32_at(info, 0)?;
    let names_one_user = *info.get(16)? == BY_USER && user == u32_at(info, 4)?;
    let is_inverted = *info.get(17)? != 0;
    names_one_user.then(|| equals(Field::User, &user.to_ne_bytes(), &[0xff; 4], is_inverted))
}
