//! Multicast memberships, held on sockets that receive nothing.
//!
//! The kernel limits a socket's memberships and walks their list for every packet that the socket
//! gets. Idle holders of 20 each avoid both, and receiving sockets hear every joined group.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use socket2::{Domain, Socket, Type};

use super::kernel::listeners;
use super::links::{InterfaceIndexes, LinkChanges, LinkState};
use super::sys;
use crate::control::{Channel, Interface, InterfaceName};

/// The stock value of `igmp_max_memberships`.
const PER_HOLDER: usize = 20;

/// A group, and the source if the join is source-specific.
type Key = (IpAddr, Option<IpAddr>);

struct Holder {
    socket: Socket,
    is_ipv4: bool,
    /// No group comes twice, so the limit on sources is never met.
    groups: Vec<IpAddr>,
    capacity: usize,
}

struct Member {
    users: usize,
    /// The number of its holder, or why it is not joined.
    holder: Result<u64, String>,
}

/// The memberships on one interface, or without one wherever the routing table says.
#[derive(Default)]
struct Link {
    state: Option<LinkState>,
    members: HashMap<Key, Member>,
    holders: BTreeMap<u64, Holder>,
    next_holder: u64,
}

pub struct Memberships {
    links: BTreeMap<Option<Interface>, Link>,
    indexes: Arc<InterfaceIndexes>,
}

impl Memberships {
    pub fn new(indexes: Arc<InterfaceIndexes>) -> Self {
        Self { links: BTreeMap::new(), indexes }
    }

    /// Starts following a channel's interface, and returns its index or 0.
    pub fn watch(&mut self, channel: &Channel) -> u32 {
        let link = self.links.entry(channel.interface).or_insert_with(|| {
            let state = look_up(channel.interface).unwrap_or(None);
            channel.interface.inspect(|i| self.indexes.set(i.id, state.map(|state| state.index)));
            Link { state, ..Link::default() }
        });
        link.state.map_or(0, |state| state.index)
    }

    /// The channel's interface must be watched. For unicast there is nothing to join.
    pub fn join(&mut self, channel: &Channel) {
        let Some(link) = self.links.get_mut(&channel.interface) else { return };
        let key = (channel.stream.address(), channel.source);
        if let Some(member) = link.members.get_mut(&key) {
            member.users += 1;
        } else if key.0.is_multicast() {
            let holder = link.hold(key);
            link.members.insert(key, Member { users: 1, holder });
        }
    }

    pub fn leave(&mut self, channel: &Channel) {
        let key = (channel.stream.address(), channel.source);
        let Some(link) = self.links.get_mut(&channel.interface) else { return };
        let Some(member) = link.members.get_mut(&key) else { return };
        member.users -= 1;
        if member.users == 0
            && let Some(Member { holder: Ok(number), .. }) = link.members.remove(&key)
        {
            link.let_go(number, key);
        }
    }

    pub fn fault(&self, channel: &Channel) -> Option<String> {
        let link = self.links.get(&channel.interface)?;
        match (channel.interface, link.state) {
            (Some(Interface { name, .. }), None) => {
                Some(format!("interface {name} does not exist"))
            }
            (Some(Interface { name, .. }), Some(LinkState { up: false, .. })) => {
                Some(format!("interface {name} is down"))
            }
            _ => {
                link.members.get(&(channel.stream.address(), channel.source))?.holder.clone().err()
            }
        }
    }

    /// Leaves and joins every group, which is how a process without privilege has the kernel
    /// report them again. A packet that comes in between is lost.
    pub fn report_again(&mut self) {
        for link in self.links.values_mut() {
            let Some(LinkState { index, .. }) = link.state else { continue };
            for (&(group, source), member) in &mut link.members {
                let Some(holder) =
                    member.holder.as_ref().ok().and_then(|number| link.holders.get_mut(number))
                else {
                    continue;
                };
                let rejoin = |join| sys::membership(&holder.socket, join, index, group, source);
                if let Err(error) = rejoin(false).and_then(|()| rejoin(true)) {
                    holder.groups.retain(|&held| held != group);
                    member.holder = Err(explain(&error));
                }
            }
        }
    }

    /// Leaves every group.
    pub fn clear(&mut self) {
        self.links.clear();
    }

    /// The interface index and group of every join.
    pub(super) fn held(&self) -> impl Iterator<Item = (u32, IpAddr)> {
        self.links.values().flat_map(|link| {
            let groups = link.holders.values().flat_map(|holder| &holder.groups);
            groups.filter_map(|&group| Some((link.state?.index, group)))
        })
    }

    pub fn joined(&self) -> usize {
        self.links
            .values()
            .flat_map(|link| link.holders.values())
            .map(|holder| holder.groups.len())
            .sum()
    }

    /// Rejoins on re-created devices and retries what failed. Returns the interfaces that have
    /// come up (`true`) or gone.
    pub fn refresh(&mut self, changes: &LinkChanges) -> Vec<(InterfaceName, bool)> {
        let mut news = Vec::new();
        let listed = (changes.affects_links() && !changes.is_periodic()).then(listed_groups);
        for (&interface, link) in &mut self.links {
            let Ok(state) = look_up(interface) else { continue };
            let old = std::mem::replace(&mut link.state, state);
            let replaced = old.is_some_and(|old| {
                state.map(|new| new.index) != Some(old.index)
                    || changes.may_have_deleted(old.index)
                    || listed.as_ref().is_some_and(|listed| link.has_lost_groups(old.index, listed))
            });
            if replaced {
                // These must close first: on a new device with the old index, closing them would
                // undo the new joins.
                link.holders.clear();
            }
            if let Some(interface) = interface {
                self.indexes.set(interface.id, state.map(|state| state.index));
                let [was_up, up] = [old, state].map(|state| state.is_some_and(|state| state.up));
                news.extend((was_up != up).then_some((interface.name, up)));
            }
            let mut members = std::mem::take(&mut link.members);
            for (&key, member) in
                members.iter_mut().filter(|(_, member)| replaced || member.holder.is_err())
            {
                member.holder = link.hold(key);
            }
            link.members = members;
        }
        news
    }
}

/// The kernel's memberships, each under its interface's index and under 0 for any interface.
fn listed_groups() -> HashSet<(u32, IpAddr)> {
    listeners::members()
        .into_keys()
        .flat_map(|(index, group)| [(index, group), (0, group)])
        .collect()
}

fn look_up(interface: Option<Interface>) -> io::Result<Option<LinkState>> {
    interface.map_or(Ok(Some(LinkState { index: 0, up: true })), |interface| {
        LinkState::of(interface.name)
    })
}

impl Link {
    /// The kernel forgets joins without a word when the device that the routing table chose is
    /// deleted, and those of IPv6 when the MTU falls below 1280.
    fn has_lost_groups(&self, index: u32, listed: &HashSet<(u32, IpAddr)>) -> bool {
        let mut held = self.holders.values().flat_map(|holder| &holder.groups);
        !listed.is_empty() && held.any(|&group| !listed.contains(&(index, group)))
    }

    fn hold(&mut self, (group, source): Key) -> Result<u64, String> {
        let index = self.state.ok_or("the interface does not exist")?.index;
        let fits = |h: &Holder| {
            h.groups.len() < h.capacity
                && h.is_ipv4 == group.is_ipv4()
                && !h.groups.contains(&group)
        };
        for (&number, holder) in self.holders.iter_mut().rev().filter(|(_, holder)| fits(holder)) {
            match sys::membership(&holder.socket, true, index, group, source) {
                Ok(()) => {
                    holder.groups.push(group);
                    return Ok(number);
                }
                // The host's limits are lower than stock.
                Err(error) if is_limit(&error) => holder.capacity = holder.groups.len(),
                Err(error) => return Err(explain(&error)),
            }
        }
        let socket = Socket::new(Domain::for_address(SocketAddr::new(group, 0)), Type::DGRAM, None)
            .and_then(|socket| {
                sys::membership(&socket, true, index, group, source).map(|()| socket)
            })
            .map_err(|error| explain(&error))?;
        self.next_holder += 1;
        let holder =
            Holder { socket, is_ipv4: group.is_ipv4(), groups: vec![group], capacity: PER_HOLDER };
        self.holders.insert(self.next_holder, holder);
        Ok(self.next_holder)
    }

    fn let_go(&mut self, number: u64, (group, source): Key) {
        let Some((holder, state)) = self.holders.get_mut(&number).zip(self.state) else { return };
        holder.groups.retain(|&held| held != group);
        if holder.groups.is_empty() {
            self.holders.remove(&number);
        } else if let Err(error) =
            sys::membership(&holder.socket, false, state.index, group, source)
        {
            tracing::debug!("cannot leave {group}: {error}");
        }
    }
}

fn is_limit(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}

/// An error with the setting that lies behind it.
pub(super) fn explain(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EMFILE) => {
            "too many open files; raise the limit (ulimit -n, or LimitNOFILE in systemd)".into()
        }
        Some(libc::ENODEV) => "no interface to join on; set `interface` under [receive]".into(),
        _ if is_limit(error) => {
            format!("{error}; raise net.ipv4.igmp_max_memberships or net.core.optmem_max")
        }
        _ => error.to_string(),
    }
}
