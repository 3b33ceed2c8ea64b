//! Turns the expressions of an nftables rule into steps. Each function names the attributes of its
//! expression as `linux/netfilter/nf_tables.h` numbers them.

use std::sync::Arc;

use super::fields::Field;
use super::rules::{Step, Verdict};
use super::set::Set;
use super::xtables::Extension;
use crate::net::kernel::policy::datagram::PolicyAction;
use crate::net::kernel::raw_netlink::Attributes;

/// Finds what a rule refers to by name.
pub(super) trait Scope {
    fn chain(&self, name: &str) -> Option<usize>;
    /// `None` if its elements are not known.
    fn set(&self, name: &str) -> Option<Arc<Set>>;
}

pub(super) fn read(expressions: Attributes, scope: &impl Scope) -> Vec<Step> {
    const NAME: u16 = 1;
    const DATA: u16 = 2;
    let mut steps = Vec::new();
    for (_, expression) in expressions.iter() {
        let name = Attributes(expression).text(NAME).unwrap_or_default();
        let data = Attributes(expression).nested(DATA);
        let step = match name.as_str() {
            "match" => {
                steps.extend(extension(data).as_match());
                continue;
            }
            "target" => {
                steps.extend(extension(data).as_target());
                continue;
            }
            "last" => continue,
            "immediate" => immediate(data, scope),
            "payload" => payload(data),
            "meta" => meta(data),
            "ct" => connection(data),
            "fib" => route(data),
            "exthdr" => option(data),
            "bitwise" => Some(mask(data).unwrap_or(Step::LoadUnknown)),
            "byteorder" => byte_order(data),
            "cmp" => compare(data),
            "range" => range(data),
            "lookup" => lookup(data, scope),
            "objref" => object(data),
            "masq" if data.iter().all(|(_, value)| value == [0; 4]) => Some(Step::Masquerade),
            "counter" => Some(Step::Count),
            "limit" | "connlimit" => Some(Step::Doubt),
            "hash" | "numgen" | "osf" | "rt" | "socket" | "tunnel" | "xfrm" | "inner" => {
                Some(Step::LoadUnknown)
            }
            "masq" | "nat" | "redir" => Some(Step::Act(PolicyAction::Translate)),
            "reject" => Some(Step::Act(PolicyAction::Drop)),
            "dup" => Some(Step::Act(PolicyAction::Copy)),
            "log" => Some(Step::Act(PolicyAction::Log)),
            "quota" => Some(Step::Act(PolicyAction::Count)),
            _ => None,
        };
        steps.push(step.unwrap_or(Step::Act(PolicyAction::Handle)));
    }
    steps
}

/// The octets in an `enum nft_data_attributes`.
pub(super) fn data(attributes: Attributes, kind: u16) -> Option<Vec<u8>> {
    const VALUE: u16 = 1;
    attributes.nested(kind).get(VALUE).map(Vec::from)
}

/// The verdict in an `enum nft_data_attributes`.
pub(super) fn verdict(attributes: Attributes, kind: u16, scope: &impl Scope) -> Option<Verdict> {
    const VERDICT: u16 = 2;
    const CODE: u16 = 1;
    const CHAIN: u16 = 2;
    let verdict = attributes.nested(kind).nested(VERDICT);
    let chain = verdict.text(CHAIN).and_then(|name| scope.chain(&name));
    Some(match verdict.be32(CODE)?.cast_signed() {
        libc::NF_ACCEPT => Verdict::Accept,
        libc::NF_DROP => Verdict::Drop,
        libc::NFT_CONTINUE | libc::NFT_BREAK => Verdict::Continue,
        libc::NFT_RETURN => Verdict::Return,
        libc::NFT_JUMP => Verdict::Jump(chain?),
        libc::NFT_GOTO => Verdict::Goto(chain?),
        _ => Verdict::Unknown,
    })
}

/// Registers are numbered in two ways: 0 to 4 have 16 octets, and 8 to 23 are the same in fours.
fn register(attributes: Attributes, kind: u16) -> Option<usize> {
    match attributes.be32(kind)? as usize {
        wide @ 0..=4 => Some(16 * wide),
        narrow @ 8..=23 => Some(4 * (narrow - 4)),
        _ => None,
    }
}

fn length(attributes: Attributes, kind: u16) -> Option<usize> {
    Some(attributes.be32(kind)? as usize).filter(|length| (1..=64).contains(length))
}

fn load(field: Option<Field>, to: usize) -> Step {
    field.map_or(Step::LoadUnknown, |field| Step::Load { field, to })
}

fn extension(expression: Attributes<'_>) -> Extension<'_> {
    const NAME: u16 = 1;
    const REVISION: u16 = 2;
    const INFO: u16 = 3;
    Extension {
        name: expression.text(NAME).unwrap_or_default(),
        revision: expression.be32(REVISION).unwrap_or(0),
        info: expression.get(INFO).unwrap_or_default(),
    }
}

fn immediate(expression: Attributes, scope: &impl Scope) -> Option<Step> {
    const TO: u16 = 1;
    const DATA: u16 = 2;
    match data(expression, DATA) {
        Some(value) => Some(Step::Constant { value, to: register(expression, TO)? }),
        None => verdict(expression, DATA, scope).map(Step::Verdict),
    }
}

fn payload(expression: Attributes) -> Option<Step> {
    const TO: u16 = 1;
    const BASE: u16 = 2;
    const OFFSET: u16 = 3;
    const LENGTH: u16 = 4;
    let Some(to) = register(expression, TO) else { return Some(Step::Act(PolicyAction::Change)) };
    let offset = usize::from(u16::try_from(expression.be32(OFFSET)?).ok()?);
    let range = offset..offset + length(expression, LENGTH)?;
    let field = match expression.be32(BASE)?.cast_signed() {
        libc::NFT_PAYLOAD_NETWORK_HEADER => Some(Field::IpHeader(range)),
        libc::NFT_PAYLOAD_TRANSPORT_HEADER => Some(Field::UdpHeader(range)),
        _ => None,
    };
    Some(load(field, to))
}

fn meta(expression: Attributes) -> Option<Step> {
    const TO: u16 = 1;
    const KEY: u16 = 2;
    const FROM: u16 = 3;
    const SECPATH: i32 = 25;
    let key = expression.be32(KEY)?.cast_signed();
    let Some(to) = register(expression, TO) else {
        return match key {
            libc::NFT_META_MARK => Some(Step::SetMark { from: register(expression, FROM)? }),
            _ => Some(Step::Act(PolicyAction::Change)),
        };
    };
    let field = match key {
        libc::NFT_META_PROTOCOL => Some(Field::EtherType),
        libc::NFT_META_MARK => Some(Field::Mark),
        libc::NFT_META_IIF => Some(Field::InputIndex),
        libc::NFT_META_OIF => Some(Field::OutputIndex),
        libc::NFT_META_IIFNAME => Some(Field::InputName),
        libc::NFT_META_OIFNAME => Some(Field::OutputName),
        libc::NFT_META_IIFGROUP => Some(Field::InputGroup),
        libc::NFT_META_OIFGROUP => Some(Field::OutputGroup),
        libc::NFT_META_SKUID => Some(Field::User),
        libc::NFT_META_SKGID => Some(Field::Group),
        libc::NFT_META_NFPROTO => Some(Field::Family),
        libc::NFT_META_L4PROTO => Some(Field::Protocol),
        libc::NFT_META_PKTTYPE => Some(Field::PacketType),
        SECPATH => Some(Field::HasIpsecPath),
        _ => None,
    };
    Some(load(field, to))
}

fn connection(expression: Attributes) -> Option<Step> {
    const TO: u16 = 1;
    const KEY: u16 = 2;
    const FROM: u16 = 4;
    let key = expression.be32(KEY)?.cast_signed();
    let Some(to) = register(expression, TO) else {
        return match key {
            libc::NFT_CT_MARK => Some(Step::SetMark { from: register(expression, FROM)? }),
            _ => None,
        };
    };
    let field = match key {
        libc::NFT_CT_STATE => Some(Field::TrackingState),
        libc::NFT_CT_STATUS => Some(Field::TrackingStatus),
        libc::NFT_CT_MARK => Some(Field::TrackingMark),
        _ => None,
    };
    Some(load(field, to))
}

fn route(expression: Attributes) -> Option<Step> {
    const TO: u16 = 1;
    const RESULT: u16 = 2;
    const FLAGS: u16 = 3;
    const DEVICE: u32 = 1;
    const ADDRESS_TYPE: u32 = 3;
    const OF_SOURCE: u32 = 1;
    const BY_INPUT_DEVICE: u32 = 1 << 3;
    const BY_OUTPUT_DEVICE: u32 = 1 << 4;
    const AS_FLAG: u32 = 1 << 5;
    let flags = expression.be32(FLAGS)?;
    let field = match (expression.be32(RESULT)?, flags & OF_SOURCE != 0) {
        _ if flags & BY_OUTPUT_DEVICE != 0 => None,
        (ADDRESS_TYPE, true) => Some(Field::SourceType),
        (ADDRESS_TYPE, false) => Some(Field::DestinationType),
        (DEVICE, true) => Some(Field::RouteBack {
            by_same_device: flags & BY_INPUT_DEVICE != 0,
            as_flag: flags & AS_FLAG != 0,
        }),
        _ => None,
    };
    Some(load(field, register(expression, TO)?))
}

/// An IP option, an extension header or an option of another protocol. The datagram has none.
fn option(expression: Attributes) -> Option<Step> {
    const TO: u16 = 1;
    const FLAGS: u16 = 5;
    const ASKS_IF_PRESENT: u32 = 1;
    match (register(expression, TO), expression.be32(FLAGS).unwrap_or(0) & ASKS_IF_PRESENT) {
        (Some(to), ASKS_IF_PRESENT) => Some(Step::Constant { value: vec![0], to }),
        (Some(_), _) => Some(Step::Fail),
        (None, _) => Some(Step::Doubt),
    }
}

/// `None` for shifts, and for operations on two registers.
fn mask(expression: Attributes) -> Option<Step> {
    const FROM: u16 = 1;
    const TO: u16 = 2;
    const AND: u16 = 4;
    const XOR: u16 = 5;
    Some(Step::Mask {
        from: register(expression, FROM)?,
        to: register(expression, TO)?,
        and: data(expression, AND)?,
        xor: data(expression, XOR)?,
    })
}

/// The kernel path runs only on little-endian processors, where both directions swap.
fn byte_order(expression: Attributes) -> Option<Step> {
    const FROM: u16 = 1;
    const TO: u16 = 2;
    const LENGTH: u16 = 4;
    const WORD: u16 = 5;
    Some(Step::SwapOctets {
        from: register(expression, FROM)?,
        to: register(expression, TO)?,
        length: length(expression, LENGTH)?,
        word: length(expression, WORD)?,
    })
}

fn compare(expression: Attributes) -> Option<Step> {
    const FROM: u16 = 1;
    const OPERATOR: u16 = 2;
    const DATA: u16 = 3;
    let value = data(expression, DATA)?;
    let (lowest, highest) = (vec![0; value.len()], vec![0xff; value.len()]);
    let (range, is_inverted) = match expression.be32(OPERATOR)?.cast_signed() {
        libc::NFT_CMP_EQ => (value.clone()..=value, false),
        libc::NFT_CMP_NEQ => (value.clone()..=value, true),
        libc::NFT_CMP_LTE => (lowest..=value, false),
        libc::NFT_CMP_GT => (lowest..=value, true),
        libc::NFT_CMP_GTE => (value..=highest, false),
        libc::NFT_CMP_LT => (value..=highest, true),
        _ => return Some(Step::Doubt),
    };
    Some(Step::Compare { from: register(expression, FROM)?, range, is_inverted })
}

fn range(expression: Attributes) -> Option<Step> {
    const FROM: u16 = 1;
    const OPERATOR: u16 = 2;
    const FIRST: u16 = 3;
    const LAST: u16 = 4;
    Some(Step::Compare {
        from: register(expression, FROM)?,
        range: data(expression, FIRST)?..=data(expression, LAST)?,
        is_inverted: expression.be32(OPERATOR)? != 0,
    })
}

fn lookup(expression: Attributes, scope: &impl Scope) -> Option<Step> {
    const SET: u16 = 1;
    const FROM: u16 = 2;
    const TO: u16 = 3;
    const FLAGS: u16 = 5;
    const VERDICT_REGISTER: usize = 0;
    let to = register(expression, TO);
    let Some(set) = scope.set(&expression.text(SET)?) else {
        return (to != Some(VERDICT_REGISTER)).then_some(Step::LoadUnknown);
    };
    let is_inverted = expression.be32(FLAGS).unwrap_or(0) & 1 != 0;
    Some(Step::Lookup { from: register(expression, FROM)?, set, is_inverted, to })
}

/// A named counter, limit, quota or the like.
fn object(expression: Attributes) -> Option<Step> {
    const KIND: u16 = 1;
    const COUNTER: u32 = 1;
    const LIMIT: u32 = 4;
    match expression.be32(KIND)? {
        COUNTER => Some(Step::Count),
        LIMIT => Some(Step::Doubt),
        _ => None,
    }
}
