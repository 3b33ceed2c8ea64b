//! A bounded map that forgets what has gone unused longest.

use std::hash::Hash;

use foldhash::HashMap;

pub struct Recent<K, V> {
    /// Each value with the tick of its last use.
    entries: HashMap<K, (u64, V)>,
    tick: u64,
    limit: usize,
}

impl<K: Eq + Hash, V> Recent<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { entries: HashMap::default(), tick: 0, limit }
    }

    /// Runs `act` on the value of `key`, or on a new one from `make`. Only if it succeeds does that
    /// count as a use, and is a new value kept.
    #[inline]
    pub fn try_with<T, E>(
        &mut self,
        key: K,
        make: impl FnOnce() -> V,
        act: impl FnOnce(&mut V) -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some((used, value)) = self.entries.get_mut(&key) {
            let result = act(value)?;
            self.tick += 1;
            *used = self.tick;
            return Ok(result);
        }
        let mut value = make();
        act(&mut value).inspect(|_| self.insert(key, value))
    }

    /// It does not count as a use.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    #[cold]
    fn insert(&mut self, key: K, value: V) {
        if self.entries.len() >= self.limit {
            // An eighth at a time, so that the search is paid for by many insertions.
            let mut uses: Vec<u64> = self.entries.values().map(|&(used, _)| used).collect();
            let cut = *uses.select_nth_unstable(self.limit / 8).1;
            self.entries.retain(|_, (used, _)| *used > cut);
        }
        self.tick += 1;
        self.entries.insert(key, (self.tick, value));
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K) -> bool) {
        self.entries.retain(|key, _| keep(key));
    }
}
