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
/// A copy and its packet are dated within this. The same octets at another time were sent again.
const SAME_ARRIVAL: Duration = Duration::from_millis(5);
/// Of streams, and of packets.
const MOST: usize = 4096;

#[derive(Default)]
pub struct FirstWords(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    /// For each, the only sender whose packets the host's policy is known to leave alone, if it matters.
    streams: HashMap<StreamId, (Option<IpAddr>, Time)>,
    /// By stream and content: how many more have been used as copies than from sockets, and when it came.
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
        packets.retain(|_, (_, at)| now < *at + MEMORY);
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
        let (balance, at) = packets.entry(key).or_insert((0, arrival.at));
        if (*at - arrival.at).max(arrival.at - *at) > SAME_ARRIVAL {
            (*balance, *at) = (0, arrival.at);
        }
        *balance += step;
        *balance * step > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_packet_is_used_once_whichever_way_it_comes_and_again_if_it_is_sent_again() {
        use Carriage::{EarlyCopy, MaybeCopied};
        let (words, to) = (FirstWords::default(), "239.1.1.1:5004".parse().unwrap());
        for (millisecond, carriage, is_used) in [
            (0, EarlyCopy, true),
            (0, MaybeCopied, false),
            (1, MaybeCopied, true),
            (1, EarlyCopy, false),
            (2, MaybeCopied, true),
            (500, EarlyCopy, true),
            (900, MaybeCopied, true),
        ] {
            let arrival =
                Arrival { carriage, ..Arrival::captured(Time(millisecond * 1_000_000), to, to) };
            assert_eq!(words.is_first(&arrival, b"speech"), is_used, "at {millisecond} ms");
        }
    }
}
