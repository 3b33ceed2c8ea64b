//! Deadlines, at most one for each key.

use std::collections::BTreeSet;
use std::hash::Hash;

use foldhash::HashMap;

use super::Time;

#[derive(Debug)]
pub struct Timers<K> {
    by_time: BTreeSet<(Time, K)>,
    by_key: HashMap<K, Time>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: HashMap::default() }
    }
}

impl<K: Clone + Hash + Ord> Timers<K> {
    /// Replaces the key's deadline. `None` cancels it.
    pub fn set(&mut self, key: K, deadline: Option<Time>) {
        if self.by_key.get(&key).copied() == deadline {
            return;
        }
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key.clone()));
        }
        if let Some(deadline) = deadline {
            self.by_key.insert(key.clone(), deadline);
            self.by_time.insert((deadline, key));
        }
    }

    /// Brings the key's deadline forward, if it is later or not set.
    pub fn set_no_later_than(&mut self, key: K, deadline: Time) {
        let earliest = self.by_key.get(&key).map_or(deadline, |&old| old.min(deadline));
        self.set(key, Some(earliest));
    }

    pub fn next(&self) -> Option<Time> {
        self.by_time.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        self.next().filter(|&deadline| deadline <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
