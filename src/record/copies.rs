//! The packets that the kernel path has forwarded, which the recorder fetches a few times a second.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{INTERVAL, Recorder};
use crate::forward::SharedConversation;
use crate::model::{Arrival, Flow, Time};

const FETCH_INTERVAL: Duration = Duration::from_millis(400);
/// A small part of what the kernel can keep. Fetching comes sooner if more would gather.
const COMFORTABLE_BYTES: usize = 96 << 10;
/// What the kernel keeps with each packet.
const OVERHEAD: usize = 80;

pub trait Copies: Send {
    /// Gives all that has gathered, oldest first. False if no call is recorded this way.
    fn drain(&mut self, take: &mut dyn FnMut(CopiedPacket)) -> bool;
}

pub struct CopiedPacket {
    pub call: Arc<SharedConversation>,
    pub flow: Flow,
    pub arrival: Arrival,
    /// By this time, what came before it by way of a worker was in the recorder's queue.
    pub copied: Time,
    pub packet: Box<[u8]>,
}

pub(super) struct Fetcher {
    source: Option<Box<dyn Copies>>,
    fetched: VecDeque<CopiedPacket>,
    last_fetch: Time,
}

impl Fetcher {
    pub(super) fn new(source: Option<Box<dyn Copies>>) -> Self {
        Self { source, fetched: VecDeque::new(), last_fetch: Time::START }
    }

    /// Returns how long to wait for the next time.
    pub(super) fn fetch(&mut self, now: Time) -> Duration {
        let (mut bytes, elapsed) = (1, now - std::mem::replace(&mut self.last_fetch, now));
        let mut take = |copy: CopiedPacket| {
            bytes += copy.packet.len() + OVERHEAD;
            self.fetched.push_back(copy);
        };
        match self.source.as_mut().is_some_and(|source| source.drain(&mut take)) {
            true if bytes < COMFORTABLE_BYTES / 8 => FETCH_INTERVAL,
            true => (elapsed.min(INTERVAL) * COMFORTABLE_BYTES as u32 / bytes as u32)
                .min(FETCH_INTERVAL),
            false => INTERVAL,
        }
    }

    /// Records from the oldest on, for as long as each `is_due`.
    pub(super) fn record(
        &mut self,
        recorder: &mut Recorder,
        is_due: impl Fn(&CopiedPacket) -> bool,
    ) {
        while let Some(copy) = self.fetched.pop_front_if(|copy| is_due(copy)) {
            recorder.record(&copy.call, copy.flow, &copy.arrival, &copy.packet);
        }
    }
}
