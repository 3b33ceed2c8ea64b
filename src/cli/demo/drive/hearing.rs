//! What the listener heard of the one talk burst, stage by stage.

use std::time::Duration;

use crate::wire::amr::FRAME;
use crate::wire::rtp::{self, Kind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Account {
    pub heard: usize,
    pub missed: usize,
    /// Heard twice, or never sent.
    pub extra: usize,
}

pub(super) struct Hearing {
    first_sequence: Option<u16>,
    /// For each packet of the burst, the stage in which it was heard.
    stages: Vec<Option<usize>>,
    extra: Vec<usize>,
}

impl Hearing {
    pub(super) fn of(talk: Duration) -> Self {
        let packets = (talk.as_millis() / FRAME.as_millis()) as usize;
        Self { first_sequence: None, stages: vec![None; packets], extra: Vec::new() }
    }

    pub(super) fn hear(&mut self, stage: usize, packet: &[u8]) {
        let Kind::Rtp(header) = rtp::classify(packet) else { return self.extra.push(stage) };
        // The marker starts a burst. Without it nothing counts as heard.
        self.first_sequence = self.first_sequence.or(header.marker.then_some(header.sequence));
        let index = self.first_sequence.map(|first| header.sequence.wrapping_sub(first));
        match index.and_then(|index| self.stages.get_mut(usize::from(index))) {
            Some(slot @ None) => *slot = Some(stage),
            _ => self.extra.push(stage),
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.stages.last().is_some_and(Option::is_some)
    }

    /// A gap belongs to the stage in which it ends.
    pub(super) fn accounts<const STAGES: usize>(&self) -> [Account; STAGES] {
        let (mut accounts, mut next) = ([Account::default(); STAGES], STAGES - 1);
        for &stage in self.stages.iter().rev() {
            next = stage.unwrap_or(next);
            accounts[next].heard += usize::from(stage.is_some());
            accounts[next].missed += usize::from(stage.is_none());
        }
        self.extra.iter().for_each(|&stage| accounts[stage].extra += 1);
        accounts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_repeats_and_a_missing_end_are_counted_across_the_sequence_wrap() {
        let mut hearing = Hearing::of(FRAME * 8);
        for (stage, index) in [(0, 0u16), (0, 2), (0, 1), (1, 5), (1, 5), (1, 6)] {
            let [high, low] = index.wrapping_add(65_534).to_be_bytes();
            let marker = if index == 0 { 0x80 } else { 0 };
            hearing.hear(stage, &[0x80, marker | 97, high, low, 0, 0, 0, 0, 0, 0, 0, 7, 0]);
        }
        let accounts =
            hearing.accounts::<3>().map(|account| (account.heard, account.missed, account.extra));
        assert_eq!((accounts, hearing.is_over()), ([(3, 0, 0), (2, 2, 1), (0, 1, 0)], false));
    }
}
