//! Reads the nftables ruleset, which also holds the rules of `iptables-nft`. The numbers are those of
//! `linux/netfilter/nf_tables.h`.

use std::io;
use std::sync::Arc;

use foldhash::HashMap;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::expressions::{self, Scope};
use super::rules::{BaseChain, Chain, Firewall, Hook, Rule, Verdict};
use super::set::{Element, Set, Value};
use crate::net::kernel::raw_netlink::{Attributes, RawNetlink, array_at, push_text, text};

const SUBSYSTEM: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8;
const GET_TABLES: u16 = SUBSYSTEM | 1;
const GET_CHAINS: u16 = SUBSYSTEM | 4;
const GET_RULES: u16 = SUBSYSTEM | 7;
const GET_SETS: u16 = SUBSYSTEM | 10;
const GET_ELEMENTS: u16 = SUBSYSTEM | 13;
/// The size of `struct nfgenmsg`, whose first octet is the family.
const HEADER_LENGTH: usize = 4;
/// The first attribute of every message.
const TABLE_NAME: u16 = 1;

const TABLE_FLAGS: u16 = 2;
const TABLE_IS_DORMANT: u32 = 1;

const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const HOOK_DEVICE: u16 = 3;
const HOOK_DEVICES: u16 = 4;
const INET_INGRESS: u32 = 5;
const NETDEV_INGRESS: u32 = 0;

const RULE_CHAIN: u16 = 2;
const RULE_HANDLE: u16 = 3;
const RULE_EXPRESSIONS: u16 = 4;

const SET_NAME: u16 = 2;
const SET_FLAGS: u16 = 3;
const SET_KEY_LENGTH: u16 = 5;
const SET_DESCRIPTION: u16 = 9;
const DESCRIPTION_PARTS: u16 = 2;
const PART_LENGTH: u16 = 1;
const SET_HAS_INTERVALS: u32 = 0x4;
/// Its elements time out, or rules add them.
const SET_IS_DYNAMIC: u32 = 0x30;
const ELEMENTS: u16 = 3;
const ELEMENT_KEY: u16 = 1;
const ELEMENT_DATA: u16 = 2;
const ELEMENT_FLAGS: u16 = 3;
const ELEMENT_KEY_END: u16 = 10;
const ELEMENT_ENDS_INTERVAL: u32 = 1;
const ELEMENT_CATCHES_ALL: u32 = 2;

/// A lookup in a larger set is taken to have any outcome.
const MAX_ELEMENTS: usize = 1 << 16;
const MAX_RULES: usize = 1 << 16;

/// A family and a table's name.
type TableKey = (u8, String);

/// What the rules of one table can refer to.
#[derive(Default)]
struct NftTable {
    chains: HashMap<String, usize>,
    sets: HashMap<String, Arc<Set>>,
}

struct SetHeader {
    table: TableKey,
    name: String,
    flags: u32,
    key_length: usize,
    parts: Vec<usize>,
}

impl Scope for NftTable {
    fn chain(&self, name: &str) -> Option<usize> {
        self.chains.get(name).copied()
    }

    fn set(&self, name: &str) -> Option<Arc<Set>> {
        self.sets.get(name).cloned()
    }
}

pub(in crate::net::kernel::policy) fn subscribe() -> io::Result<RawNetlink> {
    RawNetlink::subscribe(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32])
}

pub(in crate::net::kernel::policy) fn read() -> io::Result<Firewall> {
    let mut netlink = RawNetlink::open(NETLINK_NETFILTER)?;
    let mut firewall = Firewall::default();
    let mut tables = HashMap::<TableKey, NftTable>::default();
    list(&mut netlink, GET_TABLES, |key, table| {
        let is_dormant = table.be32(TABLE_FLAGS).unwrap_or(0) & TABLE_IS_DORMANT != 0;
        if !is_dormant && family_name(key.0).is_some() {
            tables.insert(key, NftTable::default());
        }
    })?;
    if tables.is_empty() {
        return Ok(firewall);
    }
    list(&mut netlink, GET_CHAINS, |key, chain| {
        let (Some(table), Some(name)) = (tables.get_mut(&key), chain.text(CHAIN_NAME)) else {
            return;
        };
        let (index, family) = (firewall.chains.len(), family_name(key.0).unwrap_or_default());
        firewall.base_chains.extend(base_chain(key.0, index, chain));
        let described = format!("chain {name} in nftables table {family} {}", key.1);
        firewall.chains.push(Chain { name: described, rules: Vec::new() });
        table.chains.insert(name, index);
    })?;
    firewall.sort_base_chains();

    let mut headers = Vec::new();
    list(&mut netlink, GET_SETS, |key, set| headers.extend(SetHeader::read(key, set)))?;
    for header in headers {
        let Some(table) = tables.get_mut(&header.table) else { continue };
        firewall.has_dynamic_sets |= header.flags & SET_IS_DYNAMIC != 0;
        if let Some(set) = header.read_elements(&mut netlink, table) {
            table.sets.insert(header.name, Arc::new(set));
        }
    }

    let mut count = 0;
    list(&mut netlink, GET_RULES, |key, rule| {
        let Some(table) = tables.get(&key) else { return };
        let chain = rule.text(RULE_CHAIN).and_then(|name| table.chain(&name));
        count += 1;
        if let Some(chain) = chain.filter(|_| count <= MAX_RULES) {
            let handle = rule.get(RULE_HANDLE).and_then(|handle| array_at(handle, 0));
            firewall.chains[chain].rules.push(Rule {
                number: handle.map_or(0, u64::from_be_bytes),
                steps: expressions::read(rule.nested(RULE_EXPRESSIONS), table),
            });
        }
    })?;
    if count > MAX_RULES {
        return Err(io::Error::other(format!("there are more than {MAX_RULES}")));
    }
    Ok(firewall)
}

fn list(
    netlink: &mut RawNetlink,
    kind: u16,
    mut each: impl FnMut(TableKey, Attributes),
) -> io::Result<()> {
    netlink.dump(kind, &[0; HEADER_LENGTH], |message| {
        let attributes = Attributes::after(HEADER_LENGTH, message);
        if let (Some(&family), Some(table)) = (message.first(), attributes.text(TABLE_NAME)) {
            each((family, table), attributes);
        }
    })
}

/// `None` for the families whose rules see the same on both paths.
fn family_name(family: u8) -> Option<&'static str> {
    match family.into() {
        libc::NFPROTO_INET => Some("inet"),
        libc::NFPROTO_IPV4 => Some("ip"),
        libc::NFPROTO_IPV6 => Some("ip6"),
        libc::NFPROTO_NETDEV => Some("netdev"),
        _ => None,
    }
}

fn base_chain(family: u8, index: usize, chain: Attributes) -> Option<BaseChain> {
    let hook = chain.nested(CHAIN_HOOK);
    let devices = hook.nested(HOOK_DEVICES).iter().map(|(_, name)| text(name));
    Some(BaseChain {
        chain: index,
        hook: match (family.into(), hook.be32(HOOK_NUMBER)?) {
            (libc::NFPROTO_NETDEV, NETDEV_INGRESS) | (libc::NFPROTO_INET, INET_INGRESS) => {
                Hook::Ingress(devices.chain(hook.text(HOOK_DEVICE)).collect())
            }
            (libc::NFPROTO_NETDEV, _) => {
                Hook::SinkRoute(devices.chain(hook.text(HOOK_DEVICE)).collect())
            }
            (_, number) => Hook::of_inet(number)?,
        },
        priority: hook.be32(HOOK_PRIORITY)?.cast_signed(),
        is_ipv4: match family.into() {
            libc::NFPROTO_IPV4 => Some(true),
            libc::NFPROTO_IPV6 => Some(false),
            _ => None,
        },
        drops_by_default: chain.be32(CHAIN_POLICY) == Some(libc::NF_DROP as u32),
    })
}

impl SetHeader {
    fn read(table: TableKey, set: Attributes) -> Option<Self> {
        let parts = set.nested(SET_DESCRIPTION).nested(DESCRIPTION_PARTS).iter();
        let parts =
            parts.filter_map(|(_, part)| Some(Attributes(part).be32(PART_LENGTH)? as usize));
        Some(Self {
            table,
            name: set.text(SET_NAME)?,
            flags: set.be32(SET_FLAGS).unwrap_or(0),
            key_length: set.be32(SET_KEY_LENGTH)? as usize,
            parts: parts.collect(),
        })
    }

    /// `None` if the set is too large, or has just been deleted.
    fn read_elements(&self, netlink: &mut RawNetlink, table: &NftTable) -> Option<Set> {
        let mut request = vec![self.table.0, 0, 0, 0];
        push_text(&mut request, TABLE_NAME, &self.table.1);
        push_text(&mut request, SET_NAME, &self.name);
        let (mut elements, mut interval_ends, mut catch_all) = (Vec::new(), Vec::new(), None);
        let mut is_too_large = false;
        let each = |message: &[u8]| {
            for (_, element) in Attributes::after(HEADER_LENGTH, message).nested(ELEMENTS).iter() {
                is_too_large |= elements.len() + interval_ends.len() >= MAX_ELEMENTS;
                if is_too_large {
                    return;
                }
                let element = Attributes(element);
                let flags = element.be32(ELEMENT_FLAGS).unwrap_or(0);
                let first = expressions::data(element, ELEMENT_KEY).unwrap_or_default();
                let value = element_value(element, table);
                if flags & ELEMENT_CATCHES_ALL != 0 {
                    catch_all = Some(value);
                } else if flags & ELEMENT_ENDS_INTERVAL != 0 {
                    interval_ends.push(first);
                } else {
                    let last = expressions::data(element, ELEMENT_KEY_END).unwrap_or(first.clone());
                    elements.push(Element { first, last, value });
                }
            }
        };
        netlink.dump(GET_ELEMENTS, &request, each).ok()?;
        let mut parts = Vec::new();
        if self.flags & SET_HAS_INTERVALS != 0 && self.parts.len() > 1 {
            parts.clone_from(&self.parts);
        } else if self.flags & SET_HAS_INTERVALS != 0 {
            end_intervals(&mut elements, interval_ends);
        }
        (!is_too_large).then(|| Set::new(self.key_length, parts, elements, catch_all))
    }
}

fn element_value(element: Attributes, table: &NftTable) -> Value {
    if element.get(ELEMENT_DATA).is_none() {
        return Value::Member;
    }
    match expressions::data(element, ELEMENT_DATA) {
        Some(data) => Value::Data(data),
        None => Value::Verdict(
            expressions::verdict(element, ELEMENT_DATA, table).unwrap_or(Verdict::Unknown),
        ),
    }
}

/// The kernel keeps an interval as two elements: its first key, and the first key after it.
fn end_intervals(elements: &mut [Element], mut ends: Vec<Vec<u8>>) {
    ends.sort();
    for element in elements {
        let end = ends.get(ends.partition_point(|end| *end <= element.first));
        // Without an end it runs to the highest key, which comes before 0.
        element.last = end.cloned().unwrap_or(vec![0; element.first.len()]);
        for octet in element.last.iter_mut().rev() {
            *octet = octet.wrapping_sub(1);
            if *octet != 0xff {
                break;
            }
        }
    }
}
