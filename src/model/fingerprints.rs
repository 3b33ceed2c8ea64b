//! The content of a sender's latest packets, which tells a repeat from a number that is used again.

use std::hint::black_box;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, Ordering::Relaxed};

use super::RtpSample;

/// More packets of speech than legs may be apart.
pub(super) const LENGTH: u16 = 128;

/// It serves one sender at a time: the last to send.
#[derive(Debug)]
#[repr(C)]
pub struct Fingerprints {
    owner: AtomicU32,
    /// How many of the owner's latest sequence numbers it reaches back.
    depth: AtomicU16,
    by_sequence: [AtomicU8; LENGTH as usize],
    /// That of the latest packet which may be the first of a new numbering.
    stray: AtomicU8,
}

impl Default for Fingerprints {
    fn default() -> Self {
        let by_sequence = std::array::from_fn(|_| AtomicU8::new(0));
        Self { owner: AtomicU32::new(0), depth: AtomicU16::new(0), by_sequence, stray: 0.into() }
    }
}

impl Clone for Fingerprints {
    fn clone(&self) -> Self {
        let copy = Self::default();
        copy.copy_from(self);
        copy
    }
}

impl Fingerprints {
    pub fn copy_from(&self, other: &Self) {
        self.owner.store(other.owner.load(Relaxed), Relaxed);
        self.depth.store(other.depth.load(Relaxed), Relaxed);
        self.stray.store(other.stray.load(Relaxed), Relaxed);
        for (own, theirs) in self.by_sequence.iter().zip(&other.by_sequence) {
            own.store(theirs.load(Relaxed), Relaxed);
        }
    }

    #[inline(always)]
    fn slot(&self, sequence: u16) -> &AtomicU8 {
        &self.by_sequence[usize::from(sequence % LENGTH)]
    }

    #[inline]
    pub fn prefetch(&self, sequence: u16) {
        black_box((self.owner.load(Relaxed), self.slot(sequence).load(Relaxed)));
    }

    /// Notes a packet that is `ahead` of its sender's last, or with 0 the first of its numbering.
    #[inline(always)]
    pub(super) fn note_newest(&self, sample: &RtpSample, ahead: u16) {
        let goes_on = self.owner.load(Relaxed) == sample.sender && ahead != 0;
        let depth = if goes_on { LENGTH.min(self.depth.load(Relaxed) + ahead) } else { 1 };
        self.owner.store(sample.sender, Relaxed);
        self.depth.store(depth, Relaxed);
        self.slot(sample.sequence).store(sample.fingerprint, Relaxed);
    }

    pub(super) fn note_stray(&self, sample: &RtpSample) {
        self.stray.store(sample.fingerprint, Relaxed);
    }

    /// The stray was the first of the numbering, so many before the newest.
    pub(super) fn note_restart(&self, stray: u16, behind: u16) {
        self.slot(stray).store(self.stray.load(Relaxed), Relaxed);
        self.depth.store(behind + 1, Relaxed);
    }

    /// `span` is how far back its numbering reached until now.
    pub(super) fn note_late(&self, sample: &RtpSample, behind: u16, span: u16) {
        if behind >= span
            && self.owner.load(Relaxed) == sample.sender
            && self.depth.load(Relaxed) == span
        {
            self.depth.store(LENGTH.min(behind + 1), Relaxed);
        }
        if self.matches(sample, behind).is_some() {
            self.slot(sample.sequence).store(sample.fingerprint, Relaxed);
        }
    }

    /// Whether the packet that had this number was the same, if that is known.
    pub fn matches(&self, sample: &RtpSample, behind: u16) -> Option<bool> {
        let is_known =
            self.owner.load(Relaxed) == sample.sender && behind < self.depth.load(Relaxed);
        is_known.then(|| self.slot(sample.sequence).load(Relaxed) == sample.fingerprint)
    }
}

#[cfg(test)]
pub(super) fn c_facts() -> super::c_layout::CFacts {
    super::c_layout::c_layout!(Fingerprints = "fingerprints" { owner, depth, by_sequence, stray })
}
