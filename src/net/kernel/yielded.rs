//! The multicast groups that others on this host listen to, whose packets the program must not take.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use super::listeners::Listing;
use super::reason::SocketReason;
use crate::net::Memberships;

/// By interface index and group.
#[derive(Default)]
pub(super) struct Yielded(HashMap<(u32, IpAddr), SocketReason>);

impl Yielded {
    pub(super) fn reason(&self, ifindex: u32, group: IpAddr) -> Option<&SocketReason> {
        self.0.get(&(ifindex, group))
    }

    /// Returns the groups that have gained their first such listener somewhere, or lost their last.
    pub(super) fn follow(&mut self, listing: Listing, own: &Memberships) -> HashSet<IpAddr> {
        let Listing { mut members, joined_from_above } = listing;
        let mut others = HashMap::default();
        others.extend(joined_from_above.into_iter().map(|key| (key, SocketReason::UpperDevice)));
        for key in own.held() {
            members.entry(key).and_modify(|users| *users = users.saturating_sub(1));
        }
        members.retain(|_, users| *users > 0);
        others.extend(members.into_keys().map(|key| (key, SocketReason::OtherListener)));

        let before = std::mem::replace(&mut self.0, others);
        let all = before.keys().chain(self.0.keys());
        all.filter(|key| before.get(key) != self.0.get(key)).map(|&(_, group)| group).collect()
    }
}
