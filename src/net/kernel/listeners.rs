//! Finds the groups that other programs on this host have joined.
//!
//! The program takes a packet before any socket sees it, which would leave such a listener deaf.

use std::fs::File;
use std::net::{IpAddr, Ipv6Addr};
use std::os::unix::fs::FileExt;

use foldhash::HashMap;

use super::Mode;
use super::hops::multicast_mac;

/// The kernel's lists of memberships. Reading them takes time by the square of their length.
pub struct Listing {
    pub(super) members: HashMap<(u32, IpAddr), usize>,
    pub(super) joined_from_above: Vec<(u32, IpAddr)>,
}

/// They stay open, since opening them costs as much as reading them.
pub struct MembershipFiles {
    igmp: Option<File>,
    igmp6: Option<File>,
    dev_mcast: Option<File>,
}

impl MembershipFiles {
    pub fn open() -> Self {
        let open = |name| File::open(format!("/proc/thread-self/net/{name}")).ok();
        Self { igmp: open("igmp"), igmp6: open("igmp6"), dev_mcast: open("dev_mcast") }
    }

    pub fn read(&self, mode: Mode) -> Listing {
        let members = members_in(&read(&self.igmp), &read(&self.igmp6));
        let joined_from_above = match mode {
            Mode::Obey => joined_from_above(&members, &read(&self.dev_mcast)),
            Mode::Bypass => Vec::new(),
        };
        Listing { members, joined_from_above }
    }
}

fn read(file: &Option<File>) -> String {
    let (mut text, mut page) = (String::new(), [0; 4096]);
    while let Some(Ok(length @ 1..)) =
        file.as_ref().map(|it| it.read_at(&mut page, text.len() as u64))
    {
        // An interface's name may be any octets, and the offset must stay right.
        text.extend(page[..length].iter().map(|&octet| char::from(octet & 0x7f)));
    }
    text
}

/// For each interface index and group, how many sockets have joined it.
pub(in crate::net) fn members() -> HashMap<(u32, IpAddr), usize> {
    MembershipFiles::open().read(Mode::Bypass).members
}

fn members_in(igmp: &str, igmp6: &str) -> HashMap<(u32, IpAddr), usize> {
    let mut members = HashMap::default();
    let mut ifindex = 0;
    for line in igmp.lines() {
        let mut words = line.split_ascii_whitespace();
        let (Some(first), Some(second)) = (words.next(), words.next()) else { continue };
        if !line.starts_with('\t') {
            ifindex = first.parse().unwrap_or(0);
        } else if let (Ok(group), Ok(users)) = (u32::from_str_radix(first, 16), second.parse()) {
            members.insert((ifindex, group.to_ne_bytes().into()), users);
        }
    }
    for line in igmp6.lines() {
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
fn joined_from_above(members: &HashMap<(u32, IpAddr), usize>, listing: &str) -> Vec<(u32, IpAddr)> {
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
