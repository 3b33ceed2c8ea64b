//! The part of a merge that the kernel path's program works on too; see `bpf/merge_state.h`.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};

use super::Losses;
use super::before::BeforeMerge;
use super::divergence::Divergence;
use super::numberings::Numberings;
use super::recent::RecentState;
use crate::forward::Counter;

/// What one leg has contributed.
#[derive(Default)]
#[repr(C)]
pub(super) struct LegShare {
    pub first: Counter,
    pub repaired: Counter,
}

/// Made of atomic integers alone. The order puts what two legs need into few cache lines.
#[derive(Default)]
#[repr(C, align(64))]
pub struct SharedMerge {
    pub(super) recent: RecentState,
    shares: [LegShare; 16],
    /// For each leg, one more than the milliseconds that it is behind the first; 0 if not known.
    pub(super) lags: [AtomicU16; 16],
    pub(super) divergence: Divergence,
    /// When the newest speech came, with the number of its leg in the low bits.
    pub(super) leader: AtomicU64,
    /// Until when `before` matters.
    pub(super) before_until: AtomicU64,
    /// One bit for each leg that has its address in common with another, so that a copy looks like a repeat.
    pub(super) shared_addresses: AtomicU16,
    pub(super) withheld_legs: AtomicU16,
    pub(super) asked_to_grow: AtomicU8,
    /// Only the program uses it.
    leader_processor: AtomicU8,
    pub(super) numberings: Numberings,
    pub(super) before: BeforeMerge,
    pub(super) losses: Losses,
}

impl SharedMerge {
    #[inline]
    pub(super) fn share_of(&self, leg: u8) -> &LegShare {
        &self.shares[usize::from(leg & 15)]
    }

    #[inline]
    pub(super) fn shares_address(&self, leg: u8) -> bool {
        self.shared_addresses.load(Relaxed) >> leg & 1 != 0
    }
}

#[cfg(test)]
pub(crate) fn c_facts() -> crate::model::c_layout::CFacts {
    use crate::model::c_layout::c_layout;
    let memory = super::Merge::MEMORY.as_millis() as usize;
    [
        c_layout!(SharedMerge = "merge" {
            divergence, leader, before_until, shared_addresses, withheld_legs, asked_to_grow, leader_processor, lags,
            numberings, shares, before, losses, recent,
        }),
        c_layout!(LegShare = "leg_share" { first, repaired }),
        super::divergence::c_facts(),
        super::numberings::c_facts(),
        super::before::c_facts(),
        super::losses::c_facts(),
        super::recent::c_facts(),
        vec![("MERGE_MEMORY / MILLISECOND".into(), memory)],
    ]
    .concat()
}
