//! A floor message that was taken for a copy, in case its leg's speech shows that it was not.
//!
//! Legs may count their messages apart, so a talker's second Floor Taken on one leg can be the very
//! octets of the first on another.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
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

pub(in crate::forward) struct WithheldFloor<'a> {
    /// One bit for each leg whose latest message says what this one does. Speech looks at nothing else.
    pub legs: &'a AtomicU16,
    pub message: &'a Mutex<Option<WithheldMessage>>,
}

impl WithheldFloor<'_> {
    pub(in crate::forward) fn keep(&self, heard: HeardMessage, datagram: &[u8], readable: &[u8]) {
        if let (Ok(datagram), Ok(readable)) = (datagram.try_into(), readable.try_into()) {
            let mut message = self.message.lock();
            let earlier = message.replace(WithheldMessage { heard, datagram, readable });
            if !earlier.is_some_and(|it| it.heard.signature.says_the_same_as(heard.signature)) {
                self.legs.store(0, Relaxed);
            }
            self.legs.fetch_or(1 << heard.leg, Relaxed);
        }
    }

    pub(in crate::forward) fn forget(&self, leg: u8) {
        self.legs.fetch_and(!(1 << leg), Relaxed);
    }

    #[inline]
    pub(in crate::forward) fn is_from(&self, leg: u8) -> bool {
        self.legs.load(Relaxed) >> leg & 1 != 0
    }

    /// Speech has come on one of those legs. If it `leads` the other legs, the message was no copy.
    pub(in crate::forward) fn settle(
        &self,
        leg: u8,
        leads: bool,
        now: Time,
    ) -> Option<WithheldMessage> {
        self.forget(leg);
        let message = self.message.lock().take_if(|_| leads)?;
        (now < message.heard.at + PATIENCE).then_some(message)
    }
}
