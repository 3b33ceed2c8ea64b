//! Tells the kernel path whose an SSRC is on a shared port, where that is beyond doubt.
//!
//! It is so if the latest floor message to name the SSRC on that address was of a mapped group, which
//! has not released it since. [`talkers`](super::talkers) then finds the same. All else is left to it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Binding;
use crate::model::{Arrival, StreamId, mix};
use crate::wire::Ssrc;

/// Each entry is an SSRC, and below it the serial number of a leg. `bpf/routes.h` reads them.
#[repr(transparent)]
pub struct Claims([AtomicU64; Self::COUNT]);

impl Claims {
    pub const COUNT: usize = 4096;
}

/// The leg on which a floor message has come.
pub(super) struct Claimant<'a> {
    claims: Option<&'a Claims>,
    stream: StreamId,
    /// 0 for a group that is not mapped.
    leg: u32,
}

impl<'a> Claimant<'a> {
    pub(super) fn of<S>(
        binding: &Binding<S>,
        claims: Option<&'a Claims>,
        arrival: &Arrival,
    ) -> Self {
        let claims = claims.filter(|_| binding.control_ssrc.is_some());
        Self { claims, stream: arrival.stream, leg: binding.leg.serial }
    }

    pub(super) fn of_nobody(claims: Option<&'a Claims>, arrival: &Arrival) -> Self {
        Self { claims, stream: arrival.stream, leg: 0 }
    }

    pub(super) fn claim(&self, talker: Ssrc) {
        self.entry(talker).inspect(|(entry, claim)| entry.store(*claim, Relaxed));
    }

    pub(super) fn release(&self, talker: Ssrc) {
        if let Some((entry, claim)) = self.entry(talker) {
            // It fails if another has claimed the entry since.
            let _ = entry.compare_exchange(claim, 0, Relaxed, Relaxed);
        }
    }

    fn entry(&self, talker: Ssrc) -> Option<(&AtomicU64, u64)> {
        let [.., a, b, c, d] = self.stream.octets();
        let word = u64::from(u32::from_be_bytes([a, b, c, d])) << 32 | u64::from(talker.0);
        let entry = &self.claims?.0[(mix(0, word) >> 32) as usize % Claims::COUNT];
        Some((entry, u64::from(talker.0) << 32 | u64::from(self.leg)))
    }
}
