//! Numbers that stand for values which many hold in common.

use std::hash::Hash;
use std::ops::Index;

use foldhash::HashMap;
use slab::Slab;

pub struct Interned<T> {
    /// Each with its number of holders.
    values: Slab<(T, u32)>,
    numbers: HashMap<T, u32>,
}

impl<T> Default for Interned<T> {
    fn default() -> Self {
        Self { values: Slab::new(), numbers: HashMap::default() }
    }
}

impl<T: Clone + Eq + Hash> Interned<T> {
    /// The value's number, to be given back with [`release`](Self::release).
    pub fn acquire(&mut self, value: T) -> u32 {
        let entry = self.numbers.entry(value);
        let number =
            *entry.or_insert_with_key(|value| self.values.insert((value.clone(), 0)) as u32);
        self.values[number as usize].1 += 1;
        number
    }

    pub fn number_of(&self, value: &T) -> Option<u32> {
        self.numbers.get(value).copied()
    }

    pub fn release(&mut self, number: u32) {
        let (_, holders) = &mut self.values[number as usize];
        *holders -= 1;
        if *holders == 0 {
            self.numbers.remove(&self.values.remove(number as usize).0);
        }
    }
}

impl<T> Index<u32> for Interned<T> {
    type Output = T;

    fn index(&self, number: u32) -> &T {
        &self.values[number as usize].0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_lasts_as_long_as_its_last_holder() {
        let mut names = Interned::default();
        let [a, b, again] = ["a", "b", "a"].map(|name| names.acquire(name));
        assert_eq!((again, names[a], names[b]), (a, "a", "b"));
        names.release(a);
        assert_eq!(names.number_of(&"a"), Some(a));
        names.release(again);
        assert_eq!(names.number_of(&"a"), None);
    }
}
