//! Finds the groups that other programs on this host have joined.
//!
//! The program takes a packet before any socket sees it, which would leave such a listener deaf.

use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashMap;

use super::hops::multicast_mac;

/// The kernel's lists of memberships. Reading them takes time by the square of their length.
pub struct Listing {
    pub(super) members: HashMap<(u32, IpAddr), usize>,
    pub(super) joined_from_above: Vec<(u32, IpAddr)>,
}

impl Listing {
    pub fn read(mode: super::Mode) -> Self {
        let members = members();
        let joined_from_above =
            if mode == super::Mode::Obey { joined_from_above(&members) } else { Vec::new() };
        Self { members, joined_from_above }
    }
}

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

/// The groups among `members` that something above the interface has joined too, such as a macvlan
/// in a container. It shows only as one user more of the group's MAC address.
pub(super) fn joined_from_above(members: &HashMap<(u32, IpAddr), usize>) -> Vec<(u32, IpAddr)> {
    let listing = std::fs::read_to_string("/proc/thread-self/net/dev_mcast").unwrap_or_default();
    let mut users: HashMap<(u32, [u8; 6]), isize> = listing.lines().filter_map(mac_users).collect();
    for &(ifindex, group) in members.keys() {
        users.entry((ifindex, multicast_mac(group))).and_modify(|users| *users -= 1);
    }
    let has_more_users = |&(ifindex, group): &(u32, IpAddr)| {
        users.get(&(ifindex, multicast_mac(group))).is_some_and(|&users| users > 0)
    };
    members.keys().copied().filter(has_more_users).collect()
}

/// An address that `ip maddr add` has added is no listener.
fn mac_users(line: &str) -> Option<((u32, [u8; 6]), isize)> {
    let [ifindex, _, users, by_hand, mac] = line.split_ascii_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let [_, _, mac @ ..] = u64::from_str_radix(mac, 16).ok()?.to_be_bytes();
    let users = users.parse::<isize>().ok()? - by_hand.parse::<isize>().ok()?;
    Some(((ifindex.parse().ok()?, mac), users))
}
