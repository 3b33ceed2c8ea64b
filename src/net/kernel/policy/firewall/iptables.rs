//! Reads the tables of `iptables-legacy` and `ip6tables-legacy`. Their layouts are those of
//! `linux/netfilter_ipv4/ip_tables.h` and `linux/netfilter_ipv6/ip6_tables.h`.

use std::io;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::fields::Field;
use super::rules::{BaseChain, Chain, Firewall, Hook, Rule, Step, Verdict};
use super::xtables::{Extension, equals};
use crate::net::kernel::raw_netlink::{text, u16_at, u32_at};
use crate::net::sys;

const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
/// `struct ipt_getinfo`.
const INFO_LENGTH: usize = 84;
const VALID_HOOKS_AT: usize = 32;
const HOOK_ENTRIES_AT: usize = 36;
const UNDERFLOWS_AT: usize = 56;
const SIZE_AT: usize = 80;
/// `struct ipt_get_entries`.
const ENTRIES_SIZE_AT: usize = 32;
const ENTRIES_AT: usize = 40;
/// `struct xt_entry_match` and `struct xt_entry_target`.
const EXTENSION_HEADER: usize = 32;
const MAX_TABLE_BYTES: usize = 16 << 20;

const HOOK_NAMES: [&str; 5] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
/// In the order in which a packet meets them.
const TABLES: [&str; 5] = ["raw", "mangle", "nat", "filter", "security"];

/// What differs between the two families.
struct Family {
    is_ipv4: bool,
    /// As in `ip_tables`, `iptable_nat` and `iptables`.
    prefix: &'static str,
    address_length: usize,
    /// Where an IP header has its source address.
    source_at: usize,
    /// Where an entry has these.
    flags_at: usize,
    target_offset_at: usize,
    matches_at: usize,
    goto_flag: u8,
}

const FAMILIES: [Family; 2] = [
    Family {
        is_ipv4: true,
        prefix: "ip",
        address_length: 4,
        source_at: 12,
        flags_at: 82,
        target_offset_at: 88,
        matches_at: 112,
        goto_flag: 2,
    },
    Family {
        is_ipv4: false,
        prefix: "ip6",
        address_length: 16,
        source_at: 8,
        flags_at: 131,
        target_offset_at: 140,
        matches_at: 168,
        goto_flag: 4,
    },
];

/// A rule as the kernel has it.
struct Entry<'a> {
    offset: usize,
    bytes: &'a [u8],
    matches: &'a [u8],
    target: Extension<'a>,
}

pub(in crate::net::kernel::policy) fn read() -> io::Result<Firewall> {
    let mut firewall = Firewall::default();
    for family in &FAMILIES {
        for table in family.tables_in_use() {
            let (info, entries) = match family.fetch(table) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                // It was replaced between the two calls.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => family.fetch(table)?,
                fetched => fetched?,
            };
            let added = family.add_table(&mut firewall, table, &info, &entries[ENTRIES_AT..]);
            added
                .ok_or_else(|| io::Error::other(format!("table {table} has an unknown layout")))?;
        }
    }
    firewall.sort_base_chains();
    Ok(firewall)
}

impl Family {
    /// Asking for any other table would have the kernel load and register it.
    fn tables_in_use(&self) -> Vec<&'static str> {
        let prefix = self.prefix;
        let is_loaded =
            |module: String| Path::new(&format!("/sys/module/{module}/initstate")).exists();
        let mut tables = Vec::from(TABLES);
        match std::fs::read_to_string(format!("/proc/thread-self/net/{prefix}_tables_names")) {
            Ok(names) => tables.retain(|&table| names.lines().any(|name| name == table)),
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => tables.clear(),
            // Only root may read that list.
            Err(_) if is_loaded(format!("{prefix}_tables")) => {
                tables.retain(|table| is_loaded(format!("{prefix}table_{table}")));
            }
            Err(_) => {}
        }
        tables
    }

    fn fetch(&self, table: &str) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let (domain, level) = match self.is_ipv4 {
            true => (Domain::IPV4, libc::IPPROTO_IP),
            false => (Domain::IPV6, libc::IPPROTO_IPV6),
        };
        let socket = Socket::new(domain, Type::DGRAM, None)?;
        let request = |length| {
            let mut request = Vec::from(table);
            request.resize(length, 0);
            request
        };
        let mut info = request(INFO_LENGTH);
        sys::exchange_option(&socket, level, GET_INFO, &mut info)?;
        let size = u32_at(&info, SIZE_AT).unwrap_or(0);
        if size as usize > MAX_TABLE_BYTES {
            return Err(io::Error::other(format!("table {table} is too large")));
        }
        let mut entries = request(ENTRIES_AT + size as usize);
        entries[ENTRIES_SIZE_AT..][..4].copy_from_slice(&size.to_ne_bytes());
        sys::exchange_option(&socket, level, GET_ENTRIES, &mut entries)?;
        Ok((info, entries))
    }

    fn add_table(
        &self,
        firewall: &mut Firewall,
        table: &str,
        info: &[u8],
        bytes: &[u8],
    ) -> Option<()> {
        let entries = self.entries(bytes)?;
        let describe = |chain: &str| Chain {
            name: format!("chain {chain} in {}tables table {table}", self.prefix),
            rules: Vec::new(),
        };
        // Where each chain's first entry lies, and for a built-in one, its hook and its policy's entry.
        let mut starts = Vec::new();
        for (hook, name) in HOOK_NAMES.iter().enumerate() {
            if u32_at(info, VALID_HOOKS_AT)? >> hook & 1 != 0 {
                let policy_at = u32_at(info, UNDERFLOWS_AT + 4 * hook)? as usize;
                let start = u32_at(info, HOOK_ENTRIES_AT + 4 * hook)? as usize;
                starts.push((start, describe(name), Some((hook, policy_at))));
            }
        }
        // An entry with the target ERROR names the user's chain that follows it.
        for entry in entries.iter().filter(|entry| entry.target.name == "ERROR") {
            starts.push((
                entry.offset + entry.bytes.len(),
                describe(&text(entry.target.info)),
                None,
            ));
        }
        starts.sort_by_key(|&(start, ..)| start);
        let offsets: Vec<usize> = starts.iter().map(|&(start, ..)| start).collect();
        let first_index = firewall.chains.len();
        let chain_at = |offset| Some(first_index + offsets.binary_search(&offset).ok()?);
        for (start, mut chain, hook) in starts {
            let first = entries.partition_point(|entry| entry.offset < start);
            for entry in entries[first..].iter().take_while(|entry| entry.target.name != "ERROR") {
                if let Some((hook, _)) = hook.filter(|&(_, policy_at)| policy_at == entry.offset) {
                    let drops_by_default = self.verdict(entry, chain_at)? == Verdict::Drop;
                    firewall.base_chains.extend(Hook::of_inet(hook as u32).map(|hook| BaseChain {
                        chain: firewall.chains.len(),
                        hook,
                        priority: if table == "raw" { libc::NF_IP_PRI_RAW } else { 0 },
                        is_ipv4: Some(self.is_ipv4),
                        drops_by_default,
                    }));
                    break;
                }
                let number = chain.rules.len() as u64 + 1;
                chain.rules.push(Rule { number, steps: self.steps(entry, chain_at)? });
            }
            firewall.chains.push(chain);
        }
        Some(())
    }

    fn entries<'a>(&self, table: &'a [u8]) -> Option<Vec<Entry<'a>>> {
        let (mut entries, mut offset) = (Vec::new(), 0);
        while offset < table.len() {
            let target_at = usize::from(u16_at(table, offset + self.target_offset_at)?);
            let length = usize::from(u16_at(table, offset + self.target_offset_at + 2)?);
            let bytes = table.get(offset..offset + length)?;
            let matches = bytes.get(self.matches_at..target_at)?;
            entries.push(Entry {
                offset,
                bytes,
                matches,
                target: extension(bytes.get(target_at..)?)?.0,
            });
            offset += length;
        }
        Some(entries)
    }

    fn steps(&self, entry: &Entry, chain_at: impl Fn(usize) -> Option<usize>) -> Option<Vec<Step>> {
        let mut steps = self.header_tests(entry.bytes)?;
        let mut matches = entry.matches;
        while let Some((extension, rest)) = extension(matches) {
            steps.extend(extension.as_match());
            matches = rest;
        }
        if !entry.target.name.is_empty() {
            steps.extend(entry.target.as_target());
            return Some(steps);
        }
        match self.verdict(entry, chain_at)? {
            Verdict::Continue => steps.push(Step::Count),
            verdict => steps.push(Step::Verdict(verdict)),
        }
        Some(steps)
    }

    /// `struct ipt_ip` or `struct ip6t_ip6`.
    fn header_tests(&self, entry: &[u8]) -> Option<Vec<Step>> {
        const FRAGMENTS_ONLY: u8 = 1;
        let length = self.address_length;
        let address = |index: usize| entry.get(index * length..(index + 1) * length);
        let name =
            |index: usize| entry.get(4 * length + index * libc::IFNAMSIZ..)?.get(..libc::IFNAMSIZ);
        let in_header = |index: usize| {
            Field::IpHeader(self.source_at + index * length..self.source_at + (index + 1) * length)
        };
        let inversions = *entry.get(self.flags_at + 1)?;
        let is_inverted = |bit: u8| inversions >> bit & 1 != 0;
        let mut steps = [
            equals(Field::InputName, name(0)?, name(2)?, is_inverted(0)),
            equals(Field::OutputName, name(1)?, name(3)?, is_inverted(1)),
            equals(in_header(0), address(0)?, address(2)?, is_inverted(3)),
            equals(in_header(1), address(1)?, address(3)?, is_inverted(4)),
        ]
        .concat();
        let protocol = u16_at(entry, 4 * length + 4 * libc::IFNAMSIZ)?;
        let is_for_fragments = self.is_ipv4 && entry.get(self.flags_at)? & FRAGMENTS_ONLY != 0;
        let is_for_udp =
            protocol == 0 || (i32::from(protocol) == libc::IPPROTO_UDP) != is_inverted(6);
        if !is_for_udp || is_for_fragments != is_inverted(5) {
            steps.insert(0, Step::Fail);
        }
        Some(steps)
    }

    /// That of a standard target: below 0 one less than netfilter's negated, otherwise where to go on.
    fn verdict(&self, entry: &Entry, chain_at: impl Fn(usize) -> Option<usize>) -> Option<Verdict> {
        let is_goto = entry.bytes.get(self.flags_at)? & self.goto_flag != 0;
        let verdict = u32_at(entry.target.info, 0)?.cast_signed();
        Some(match usize::try_from(verdict) {
            Ok(next) if next == entry.offset + entry.bytes.len() => Verdict::Continue,
            Ok(offset) if is_goto => Verdict::Goto(chain_at(offset)?),
            Ok(offset) => Verdict::Jump(chain_at(offset)?),
            Err(_) => match !verdict {
                libc::NF_DROP => Verdict::Drop,
                libc::NF_ACCEPT => Verdict::Accept,
                libc::NF_REPEAT => Verdict::Return,
                _ => Verdict::Unknown,
            },
        })
    }
}

/// The first match or target, and what follows it.
fn extension(bytes: &[u8]) -> Option<(Extension<'_>, &[u8])> {
    let (first, rest) = bytes.split_at_checked(u16_at(bytes, 0)?.into())?;
    let (header, info) = first.split_at_checked(EXTENSION_HEADER)?;
    Some((Extension { name: text(&header[2..31]), revision: header[31].into(), info }, rest))
}
