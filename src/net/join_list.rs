//! Finds the joins that the kernel has dropped without a word. It does so when the device that the
//! routing table chose is deleted, and to those of IPv6 when the MTU falls below 1280.

use foldhash::HashSet;

use super::kernel::listeners;
use super::memberships::Join;
use crate::model::Interface;

pub(super) struct ListedJoin {
    pub interface: Option<Interface>,
    /// 0 where the routing table chose.
    pub index: u32,
    pub join: Join,
    pub serial: u64,
}

#[derive(Default)]
pub struct JoinList(pub(super) Vec<ListedJoin>);

impl JoinList {
    /// This takes time by the square of the host's groups, so call it without a lock.
    pub fn forgotten_by_kernel(mut self) -> Self {
        // Twice, because a group that is left during a reading can hide another from it.
        for _ in 0..2 {
            if self.0.is_empty() {
                break;
            }
            let members = listeners::members().into_keys();
            let known: HashSet<_> =
                members.flat_map(|(index, group)| [(index, group), (0, group)]).collect();
            // An empty list is one that could not be read.
            self.0.retain(|listed| {
                !known.is_empty() && !known.contains(&(listed.index, listed.join.group))
            });
        }
        self
    }
}
