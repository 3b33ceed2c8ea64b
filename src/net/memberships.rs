//! Multicast memberships, held on sockets that receive nothing.
//!
//! The kernel limits a socket's memberships and walks their list for every packet that the socket
//! gets. Idle holders of 20 each avoid both, and receiving sockets hear every joined group.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;
use socket2::{Domain, Socket, Type};

use super::join_list::{JoinList, ListedJoin};
use super::kernel::listeners;
use super::links::{InterfaceIndexes, LinkChanges, LinkState};
use super::{reports, sys};
use crate::model::{Interface, InterfaceName, JoinSpec};

/// The stock value of `igmp_max_memberships`.
const PER_HOLDER: usize = 20;
/// How many groups are joined in one call. Each takes longer the more the device has.
const JOIN_STEP: usize = 8;
const JOINING_AGAIN: &str = "the group is being joined again";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Join {
    pub group: IpAddr,
    /// Present if it is source-specific.
    pub source: Option<IpAddr>,
}

impl Join {
    fn of(spec: &JoinSpec) -> Self {
        Self { group: spec.stream.address(), source: spec.source }
    }
}

/// A join that the kernel has accepted.
#[derive(Clone, Copy)]
struct Membership {
    holder: u64,
    /// A later join on the link has a higher one.
    serial: u64,
}

struct MembershipSocket {
    socket: Socket,
    is_ipv4: bool,
    /// No group comes twice, so the limit on sources is never met.
    groups: Vec<IpAddr>,
    capacity: usize,
}

struct Member {
    users: u32,
    /// Those that were asked for first, such as general purpose subchannels, are joined again first.
    rank: u32,
    /// Or why it is not joined.
    held: Result<Membership, Box<str>>,
}

/// The memberships on one interface, or without one wherever the routing table says.
#[derive(Default)]
struct Link {
    state: Option<LinkState>,
    members: HashMap<Join, Member>,
    holders: BTreeMap<u64, MembershipSocket>,
    /// Those of a device that has been replaced, oldest first. They must close before their groups
    /// are joined again: on a new device with the old index, closing them would undo the new joins.
    outdated: Vec<MembershipSocket>,
    /// What [`Memberships::continue_joining`] has still to join, last first.
    to_join: Vec<Join>,
    /// How many joins the holders have.
    joined: usize,
    serial: u64,
    /// Whether the log has said that a group cannot be reported again.
    has_warned: bool,
}

pub struct Memberships {
    links: BTreeMap<Option<Interface>, Link>,
    indexes: Arc<InterfaceIndexes>,
}

impl Memberships {
    pub fn new(indexes: Arc<InterfaceIndexes>) -> Self {
        Self { links: BTreeMap::new(), indexes }
    }

    /// Starts following a join's interface, and returns its index or 0.
    pub fn watch(&mut self, spec: &JoinSpec) -> u32 {
        let link = self.links.entry(spec.interface).or_insert_with(|| {
            let state = look_up(spec.interface).unwrap_or(None);
            spec.interface.inspect(|i| self.indexes.set(i.id, state.map(|state| state.index)));
            Link { state, ..Link::default() }
        });
        link.state.map_or(0, |state| state.index)
    }

    /// The join's interface must be watched. For unicast there is nothing to join.
    pub fn join(&mut self, spec: &JoinSpec) {
        let Some(link) = self.links.get_mut(&spec.interface) else { return };
        let join = Join::of(spec);
        if let Some(member) = link.members.get_mut(&join) {
            member.users += 1;
        } else if join.group.is_multicast() {
            let must_wait = link.outdated.iter().any(|holder| holder.groups.contains(&join.group));
            link.to_join.extend(must_wait.then_some(join));
            let held = if must_wait { Err(JOINING_AGAIN.into()) } else { link.hold(join) };
            link.members.insert(join, Member { users: 1, rank: link.serial as u32, held });
        }
    }

    pub fn leave(&mut self, spec: &JoinSpec) {
        let join = Join::of(spec);
        let Some(link) = self.links.get_mut(&spec.interface) else { return };
        let Some(member) = link.members.get_mut(&join) else { return };
        member.users -= 1;
        if member.users == 0
            && let Some(Member { held: Ok(held), .. }) = link.members.remove(&join)
        {
            link.let_go(held, join);
        }
    }

    pub fn fault(&self, spec: &JoinSpec) -> Option<String> {
        let link = self.links.get(&spec.interface)?;
        match (spec.interface, link.state) {
            (Some(Interface { name, .. }), None) => {
                Some(format!("interface {name} does not exist"))
            }
            (Some(Interface { name, .. }), Some(LinkState { up: false, .. })) => {
                Some(format!("interface {name} is down"))
            }
            _ => link
                .members
                .get(&Join::of(spec))?
                .held
                .as_ref()
                .err()
                .map(|error| error.to_string()),
        }
    }

    /// Tells the network of every group again.
    pub fn report_again(&mut self) {
        for (&interface, link) in &mut self.links {
            let Some(LinkState { index, up: true }) = link.state else { continue };
            let joins = link.newest_first().into_iter().map(|(join, _)| join);
            let (ipv4, ipv6): (Vec<_>, Vec<_>) = joins.partition(|join| join.group.is_ipv4());
            for joins in [ipv4, ipv6].iter().filter(|joins| !joins.is_empty()) {
                let sent = match interface {
                    Some(interface) => reports::send(interface.name, index, joins),
                    None => Err(io::Error::other("set `interface` under [receive]")),
                };
                if let Err(error) = sent {
                    link.warn_of_other_members(index, joins, &error);
                    joins.iter().for_each(|&join| link.rejoin(join));
                }
            }
        }
    }

    /// Leaves every group.
    pub fn clear(&mut self) {
        self.links.values_mut().for_each(Link::let_go_of_all);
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
        self.links.values().map(|link| link.joined).sum()
    }

    /// The joins that the kernel has accepted.
    pub fn list(&self) -> JoinList {
        let joins = self.links.iter().flat_map(|(&interface, link)| {
            link.members.iter().filter_map(move |(&join, member)| {
                let serial = member.held.as_ref().ok()?.serial;
                Some(ListedJoin { interface, index: link.state?.index, join, serial })
            })
        });
        JoinList(joins.collect())
    }

    /// Notes what must be joined again: what has failed, and everything on a device that has been
    /// re-created or has `forgotten` groups. Returns the interfaces that have come up (`true`) or gone.
    pub fn refresh(
        &mut self,
        changes: &LinkChanges,
        forgotten: &JoinList,
    ) -> Vec<(InterfaceName, bool)> {
        let mut news = Vec::new();
        for (&interface, link) in &mut self.links {
            let Ok(state) = look_up(interface) else { continue };
            let old = std::mem::replace(&mut link.state, state);
            let mut forgotten = forgotten.0.iter().filter(|listed| listed.interface == interface);
            let is_replaced = old.is_some_and(|old| {
                state.map(|new| new.index) != Some(old.index)
                    || changes.may_have_deleted(old.index)
                    || forgotten.any(|listed| link.still_holds(listed))
            });
            if is_replaced {
                link.outdate();
            }
            if let Some(interface) = interface {
                self.indexes.set(interface.id, state.map(|state| state.index));
                let [was_up, up] = [old, state].map(|state| state.is_some_and(|state| state.up));
                news.extend((was_up != up).then_some((interface.name, up)));
            }
            link.queue_missing_joins();
        }
        news
    }

    /// Does a little of what [`refresh`](Self::refresh) has found to do. Returns false if nothing was left.
    pub fn continue_joining(&mut self) -> bool {
        self.links.values_mut().any(Link::continue_joining)
    }
}

fn look_up(interface: Option<Interface>) -> io::Result<Option<LinkState>> {
    interface.map_or(Ok(Some(LinkState { index: 0, up: true })), |interface| {
        LinkState::of(interface.name)
    })
}

impl Link {
    fn still_holds(&self, listed: &ListedJoin) -> bool {
        let held = self.members.get(&listed.join).and_then(|member| member.held.as_ref().ok());
        held.is_some_and(|held| held.serial == listed.serial)
    }

    fn outdate(&mut self) {
        self.outdated.extend(std::mem::take(&mut self.holders).into_values());
        self.joined = 0;
        for member in self.members.values_mut() {
            member.held = Err(JOINING_AGAIN.into());
        }
    }

    fn queue_missing_joins(&mut self) {
        let missing =
            self.members.iter().filter(|(_, member)| member.held.is_err() && self.state.is_some());
        let mut missing: Vec<_> = missing.map(|(&join, member)| (member.rank, join)).collect();
        missing.sort_unstable_by_key(|&(rank, _)| std::cmp::Reverse(rank));
        self.to_join = missing.into_iter().map(|(_, join)| join).collect();
    }

    fn continue_joining(&mut self) -> bool {
        if self.outdated.pop().is_some() {
            return true;
        } else if self.to_join.is_empty() {
            self.to_join = Vec::new();
            return false;
        }
        let step = self.to_join.split_off(self.to_join.len().saturating_sub(JOIN_STEP));
        for join in step.into_iter().rev() {
            if self.members.get(&join).is_some_and(|member| member.held.is_err()) {
                self.join_member(join);
            }
        }
        true
    }

    fn hold(&mut self, join: Join) -> Result<Membership, Box<str>> {
        self.serial += 1;
        let holder = self.join_on_a_holder(join)?;
        self.joined += 1;
        Ok(Membership { holder, serial: self.serial })
    }

    /// Returns the holder's number.
    fn join_on_a_holder(&mut self, Join { group, source }: Join) -> Result<u64, String> {
        let index = self.state.ok_or("the interface does not exist")?.index;
        let fits = |h: &MembershipSocket| {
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
        let holder = MembershipSocket {
            socket,
            is_ipv4: group.is_ipv4(),
            groups: vec![group],
            capacity: PER_HOLDER,
        };
        self.holders.insert(self.serial, holder);
        Ok(self.serial)
    }

    fn let_go(&mut self, held: Membership, Join { group, source }: Join) {
        let Some(holder) = self.holders.get_mut(&held.holder) else { return };
        holder.groups.retain(|&other| other != group);
        self.joined -= 1;
        if holder.groups.is_empty() {
            self.holders.remove(&held.holder);
        } else if let Some(state) = self.state
            && let Err(error) = sys::membership(&holder.socket, false, state.index, group, source)
        {
            tracing::debug!("cannot leave {group}: {error}");
        }
    }

    fn newest_first(&self) -> Vec<(Join, Membership)> {
        let held = |(&join, member): (&Join, &Member)| Some((join, *member.held.as_ref().ok()?));
        let mut all: Vec<_> = self.members.iter().filter_map(held).collect();
        all.sort_unstable_by_key(|(_, held)| std::cmp::Reverse(held.serial));
        all
    }

    /// The kernel searches a device's groups from the newest, so in any other order the time to
    /// leave them grows with the square of their number.
    fn let_go_of_all(&mut self) {
        self.outdated.drain(..).rev().for_each(drop);
        for (join, held) in self.newest_first() {
            self.let_go(held, join);
        }
    }

    /// This is how a process without privilege has the kernel report a group again. A packet that
    /// comes in between is lost.
    fn rejoin(&mut self, join: Join) {
        if let Some(&Member { held: Ok(held), .. }) = self.members.get(&join) {
            self.let_go(held, join);
            self.join_member(join);
        }
    }

    fn join_member(&mut self, join: Join) {
        let held = self.hold(join);
        self.members.entry(join).and_modify(|member| member.held = held);
    }

    /// The kernel reports no rejoin while the host has another member.
    fn warn_of_other_members(&mut self, index: u32, joins: &[Join], why_no_report: &io::Error) {
        if self.has_warned {
            return;
        }
        let mut own = HashMap::<IpAddr, usize>::default();
        joins.iter().for_each(|join| *own.entry(join.group).or_default() += 1);
        let shared = listeners::members().into_iter().find(|((listed_index, group), members)| {
            (index == 0 || index == *listed_index)
                && own.get(group).is_some_and(|own| members > own)
        });
        let Some(((_, group), _)) = shared else { return };
        self.has_warned = true;
        let remedy = match why_no_report.kind() {
            io::ErrorKind::PermissionDenied => "that needs CAP_NET_RAW".into(),
            _ => why_no_report.to_string(),
        };
        tracing::warn!(
            "`rejoin_seconds` cannot refresh {group}, or any group that another program has \
             joined too, unless the gateway sends the reports itself: {remedy}"
        );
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
