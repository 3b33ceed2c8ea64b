//! Finds the groups that other programs on this host have joined.
//!
//! The program takes a packet before any socket sees it, which would leave such a listener deaf.

use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashMap;

/// For each interface index and group, how many sockets have joined it.
pub(in crate::net) fn members() -> HashMap<(u32, IpAddr), usize> {
    let read =
        |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
    let mut members = HashMap::default();
    let mut ifindex = 0;
    for line in read("igmp").lines() {
        let mut words = line.split_ascii_whitespace();
        let (Some(first), Some(second)) = (words.next(), words.next()) else { continue };
        if !line.starts_with('\t') {
            ifindex = first.parse().unwrap_or(0);
        } else if let (Ok(group), Ok(users)) = (u32::from_str_radix(first, 16), second.parse()) {
            members.insert((ifindex, group.to_ne_bytes().into()), users);
        }
    }
    for line in read("igmp6").lines() {
        if let [ifindex, _, group, users, ..] =
            line.split_ascii_whitespace().collect::<Vec<_>>()[..]
            && let (Ok(ifindex), Ok(group), Ok(users)) =
                (ifindex.parse(), u128::from_str_radix(group, 16), users.parse())
        {
            members.insert((ifindex, Ipv6Addr::from(group).into()), users);
        }
    }
    members
}
