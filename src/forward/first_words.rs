//! Speech that follows its Map so closely that the gateway has not yet joined.
//!
//! The kernel path copies it to a worker and passes it on as well, since it cannot tell whose it is. So a
//! copy counts only for a stream that the gateway then joins, and only if no socket has had it too.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::{Arrival, Carriage, StreamId, Time, content_hash};

/// Longer than a worker holds a copy, or than it takes to read the packet from a socket.
const MEMORY: Duration = Duration::from_secs(2);
/// Of streams, and of packets.
const MOST: usize = 4096;

#[derive(Default)]
pub struct FirstWords(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    /// For each, the only sender whose packets the host's policy is known to leave alone, if it matters.
    streams: HashMap<StreamId, (Option<IpAddr>, Time)>,
    /// By stream and content: how many more have been used as copies than from sockets.
    packets: HashMap<(StreamId, u64), (i32, Time)>,
}

impl FirstWords {
    /// The stream is being joined. A copy has not passed the host's policy, which must allow for that.
    pub fn expect(&self, stream: StreamId, only_sender: Option<IpAddr>, now: Time) {
        let streams = &mut self.0.lock().streams;
        if streams.len() < MOST {
            streams.insert(stream, (only_sender, now + MEMORY));
        }
    }

    pub fn forget_old(&self, now: Time) {
        let Lists { streams, packets } = &mut *self.0.lock();
        streams.retain(|_, (_, until)| now < *until);
        packets.retain(|_, (_, until)| now < *until);
        streams.shrink_to(streams.len().max(16));
    }

    pub(super) fn expects(&self, copy: &Arrival) -> bool {
        let streams = &self.0.lock().streams;
        let expected = streams.get(&copy.stream);
        expected.is_some_and(|(sender, _)| sender.is_none_or(|sender| sender == copy.source))
    }

    /// False if the packet has come the other way already.
    pub(super) fn is_first(&self, arrival: &Arrival, datagram: &[u8]) -> bool {
        let (key, packets) = ((arrival.stream, content_hash(datagram)), &mut self.0.lock().packets);
        if packets.len() >= MOST && !packets.contains_key(&key) {
            return true;
        }
        let step = if arrival.carriage == Carriage::EarlyCopy { 1 } else { -1 };
        let (balance, _) = packets.entry(key).or_insert((0, arrival.at + MEMORY));
        *balance += step;
        *balance * step > 0
    }
}
