//! A floor message that was taken for a copy, in case its leg's speech shows that it was not.
//!
//! Legs may count their messages apart, so a talker's second Floor Taken on one leg can be the very
//! octets of the first on another.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use arrayvec::ArrayVec;
use parking_lot::Mutex;

use super::floor::HeardMessage;
use crate::model::Time;

/// Speech follows its Floor Taken within this time.
const PATIENCE: Duration = Duration::from_secs(1);
/// A message with a long URI, and SRTCP's trailer.
const LONGEST: usize = 384;

pub(in crate::forward) struct WithheldMessage {
    pub heard: HeardMessage,
    pub datagram: ArrayVec<u8, LONGEST>,
    pub readable: ArrayVec<u8, LONGEST>,
}

#[derive(Default)]
pub(in crate::forward) struct WithheldFloor {
    /// One more than the number of its leg; 0 for none. Speech looks at nothing else.
    leg: AtomicU8,
    message: Mutex<Option<WithheldMessage>>,
}

impl WithheldFloor {
    pub(in crate::forward) fn keep(&self, heard: HeardMessage, datagram: &[u8], readable: &[u8]) {
        if let (Ok(datagram), Ok(readable)) = (datagram.try_into(), readable.try_into()) {
            *self.message.lock() = Some(WithheldMessage { heard, datagram, readable });
            self.leg.store(heard.leg + 1, Relaxed);
        }
    }

    pub(in crate::forward) fn forget(&self) {
        self.leg.store(0, Relaxed);
    }

    #[inline]
    pub(in crate::forward) fn is_from(&self, leg: u8) -> bool {
        self.leg.load(Relaxed) == leg + 1
    }

    pub(in crate::forward) fn take(&self, now: Time) -> Option<WithheldMessage> {
        self.forget();
        self.message.lock().take().filter(|message| now < message.heard.at + PATIENCE)
    }
}
