//! The sets and maps that rules look things up in.

use super::rules::Verdict;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Set {
    pub key_length: usize,
    /// The lengths of a key's parts, if each part has a range of its own.
    parts: Vec<usize>,
    /// In order of `first`.
    elements: Vec<Element>,
    /// For a key that no element has.
    catch_all: Option<Value>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Element {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Value {
    /// In a set that is no map.
    Member,
    Data(Vec<u8>),
    Verdict(Verdict),
}

impl Set {
    /// Without `parts` the elements must not overlap.
    pub(super) fn new(
        key_length: usize,
        parts: Vec<usize>,
        mut elements: Vec<Element>,
        catch_all: Option<Value>,
    ) -> Self {
        elements.sort_by(|a, b| a.first.cmp(&b.first));
        Self { key_length, parts, elements, catch_all }
    }

    /// The ranges may overlap.
    pub(super) fn of_ranges<const N: usize>(ranges: impl Iterator<Item = [[u8; N]; 2]>) -> Self {
        let elements = ranges.map(|[first, last]| Element {
            first: first.into(),
            last: last.into(),
            value: Value::Member,
        });
        Self::new(N, vec![N], elements.collect(), None)
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&Value> {
        let element = if self.parts.is_empty() {
            let after = self.elements.partition_point(|element| *element.first <= *key);
            self.elements[..after].last().filter(|element| *key <= *element.last)
        } else {
            self.elements.iter().find(|element| self.has_every_part(element, key))
        };
        element.map(|element| &element.value).or(self.catch_all.as_ref())
    }

    /// Everything that a lookup can find.
    pub(super) fn values(&self) -> impl Iterator<Item = &Value> {
        self.elements.iter().map(|element| &element.value).chain(&self.catch_all)
    }

    fn has_every_part(&self, element: &Element, key: &[u8]) -> bool {
        let mut start = 0;
        self.parts.iter().all(|length| {
            let part = start..start + length;
            // Each part begins a new register.
            start += length.next_multiple_of(4);
            (element.first.get(part.clone())..=element.last.get(part.clone()))
                .contains(&key.get(part))
        })
    }
}
