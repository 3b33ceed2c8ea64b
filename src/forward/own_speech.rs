//! Keeps the user's own speech, which the bearer brings back, from the mixer (TS 24.380 10.3.3 1 b).
//!
//! This is the last step before the sinks. Until then own speech is like any other, so it shows that
//! its leg is received, is merged, and leaves no gap.

use super::{Binding, Counters, DropReason, Output};
use crate::model::{Arrival, Flow};
use crate::wire::Ssrc;
use crate::wire::rtp::{self, Kind};

#[derive(Clone)]
pub struct OwnSpeech<S> {
    pub ssrcs: Box<[Ssrc]>,
    /// For the sinks that get it all the same.
    pub takers: Option<Binding<S>>,
}

/// An [`Output`] that sorts out own speech.
pub(super) struct SortingOutput<'a, O> {
    pub out: &'a mut O,
    pub counters: &'a Counters,
}

impl<S, O: Output<S>> Output<S> for SortingOutput<'_, O> {
    #[inline(always)]
    fn deliver(&mut self, binding: &Binding<S>, flow: Flow, arrival: &Arrival, packet: &[u8]) {
        let binding = match binding.own_speech() {
            Some(own) if is_own(own, flow, packet) => {
                count(binding, packet, self.counters);
                let Some(takers) = &own.takers else { return };
                takers
            }
            _ => binding,
        };
        self.out.deliver(binding, flow, arrival, packet);
    }

    fn deliver_rest(&mut self, binding: &Binding<S>, flow: Flow, packet: &[u8]) {
        let takers = match binding.own_speech() {
            Some(own) if is_own(own, flow, packet) => own.takers.as_ref(),
            _ => Some(binding),
        };
        takers.inspect(|takers| self.out.deliver_rest(takers, flow, packet));
    }

    fn repeat(&mut self, to: &S, datagram: &[u8]) {
        self.out.repeat(to, datagram);
    }

    fn send_now(&mut self) {
        self.out.send_now();
    }
}

#[inline(never)]
fn is_own<S>(own: &OwnSpeech<S>, flow: Flow, packet: &[u8]) -> bool {
    matches!(flow, Flow::Media | Flow::Audio)
        && matches!(rtp::classify(packet), Kind::Rtp(header) if own.ssrcs.contains(&header.ssrc))
}

#[inline(never)]
fn count<S>(binding: &Binding<S>, packet: &[u8], counters: &Counters) {
    if binding.sink_mode.is_counted() {
        counters.count_dropped(DropReason::OwnSpeech);
        binding.meter.record_own_speech(packet.len());
    }
}
