//! What the targets share.

use std::sync::Arc;

use mbsrelay::__internal::forward::{Binding, Counters, Output, Totals};
use mbsrelay::__internal::model::Arrival;
use mbsrelay::{Flow, Key, KeyId};

/// A GMK, two MSCCKs and a MuSiK.
pub const KEY_IDS: [KeyId; 4] =
    [KeyId(0x0000_0a01), KeyId(0x5000_0b02), KeyId(0x5000_0b03), KeyId(0x6000_0c03)];

pub fn keys() -> [Key; 4] {
    KEY_IDS.map(|id| Key::derived(id, &[id.0 as u8; 16], &id.0.to_be_bytes(), 4).unwrap())
}

/// Cuts an input into records: two octets of choices, two of length, and the content.
pub fn records(mut input: &[u8]) -> impl Iterator<Item = ([u8; 2], &[u8])> {
    std::iter::from_fn(move || {
        let (&[first, second, high, low], rest) = input.split_first_chunk()?;
        let content;
        (content, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        Some(([first, second], content))
    })
}

/// Sinks that take everything.
#[derive(Default)]
pub struct Count(pub Arc<Counters>);

impl<S> Output<S> for Count {
    fn deliver(&mut self, binding: &Binding<S>, flow: Flow, _: &Arrival, packet: &[u8]) {
        if binding.sink_mode.is_counted() {
            self.0.count_forwarded(flow.kind(), packet.len());
        }
    }
}

impl Count {
    pub fn assert_all_accounted_for(&self) {
        let Totals { received, consumed, forwarded, dropped, .. } = Totals::sum([&*self.0]);
        assert_eq!(received, consumed + forwarded.iter().chain(&dropped).sum::<u64>());
    }
}
