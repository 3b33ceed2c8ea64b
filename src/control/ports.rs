//! Shares out the port ranges of one table of group `*`. A slot is one place in every range.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashSet;

use crate::model::ConversationKey;

pub(super) struct PortPool {
    capacity: u16,
    /// Longest free first.
    free: VecDeque<u16>,
    waiting: BTreeSet<ConversationKey>,
}

impl PortPool {
    /// Running conversations keep their slots where `capacity` allows it.
    pub(super) fn new(capacity: u16, held: impl Iterator<Item = u16>) -> Self {
        let held: HashSet<u16> = held.collect();
        let free = (0..capacity).filter(|slot| !held.contains(slot)).collect();
        Self { capacity, free, waiting: BTreeSet::new() }
    }

    /// The slot that a conversation holds or else a free one. Without either it waits.
    pub(super) fn take(&mut self, key: &ConversationKey, held: Option<u16>) -> Option<u16> {
        let slot = held.filter(|&slot| slot < self.capacity).or_else(|| self.free.pop_front());
        match slot {
            Some(_) => self.waiting.remove(key),
            None => self.waiting.insert(key.clone()),
        };
        slot
    }

    /// The conversation needs no slot any more. Returns one that was waiting and can now have its.
    pub(super) fn give_back(
        &mut self,
        key: &ConversationKey,
        slot: Option<u16>,
    ) -> Option<ConversationKey> {
        self.waiting.remove(key);
        self.free.push_back(slot.filter(|&slot| slot < self.capacity)?);
        self.waiting.pop_first()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Service;

    #[test]
    fn a_freed_slot_goes_to_a_conversation_that_still_waits() {
        let [a, b, c] = ["a", "b", "c"]
            .map(|name| ConversationKey::new(&name.parse().unwrap(), Service::Mcptt));
        let mut pool = PortPool::new(1, [0, 7].into_iter());
        assert_eq!(
            [pool.take(&a, Some(0)), pool.take(&b, Some(7)), pool.take(&c, None)],
            [Some(0), None, None]
        );
        assert_eq!(pool.give_back(&b, None), None);
        assert_eq!(pool.give_back(&a, Some(0)), Some(c.clone()));
        assert_eq!(pool.take(&c, None), Some(0));
    }
}
