//! Datagrams stored end to end in memory that is reserved once.

use std::ops::Range;

/// A bounded list of datagrams, each with a label. Memory that is never used is never touched.
pub struct Batch<T> {
    bytes: Vec<u8>,
    entries: Vec<(T, Range<u32>)>,
}

impl<T> Batch<T> {
    pub fn new(datagrams: usize, bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), entries: Vec::with_capacity(datagrams) }
    }

    #[inline]
    pub fn has_room(&self, datagrams: usize, bytes: usize) -> bool {
        self.entries.capacity() - self.entries.len() >= datagrams
            && self.bytes.capacity() - self.bytes.len() >= bytes
    }

    pub fn is_half_full(&self) -> bool {
        !self.has_room(self.entries.len(), self.bytes.len())
    }

    /// False, with nothing stored, if there is no room.
    #[must_use]
    #[inline]
    pub fn push(&mut self, label: T, datagram: &[u8]) -> bool {
        let fits = self.has_room(1, datagram.len());
        if fits {
            let start = self.bytes.len() as u32;
            self.bytes.extend_from_slice(datagram);
            self.entries.push((label, start..self.bytes.len() as u32));
        }
        fits
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> (&T, &[u8]) {
        let (label, range) = &self.entries[index];
        (label, &self.bytes[range.start as usize..range.end as usize])
    }

    #[inline]
    pub fn label_mut(&mut self, index: usize) -> &mut T {
        &mut self.entries[index].0
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&T, &[u8])> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// A stable sort that does not allocate.
    pub fn sort_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        self.entries.sort_unstable_by_key(|(label, range)| (key(label), range.start, range.end));
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }
}
