//! The RTP streams in a capture, by destination and SSRC.

use std::net::SocketAddr;

use foldhash::HashMap;
use serde::Serialize;

use crate::model::{ClockPeriod, Fingerprints, RtpSample, SequenceTracker, Sequencing, Time};
use crate::wire::Ssrc;
use crate::wire::ip::Udp;
use crate::wire::rtp::{self, Header, Kind};

pub const MAX_STREAMS: usize = 65_536;
/// Doubtful streams are forgotten together when there are this many.
const MAX_DOUBTFUL: usize = 4096;
/// It is known which of the latest 1,024 sequence numbers were seen.
const WINDOW_WORDS: usize = 16;

/// The figures of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Stream {
    pub destination: SocketAddr,
    pub ssrc: Ssrc,
    /// That of the first packet.
    pub payload_type: u8,
    /// Duplicates included.
    pub packets: u64,
    /// Sequence numbers never seen between the lowest and the highest.
    pub lost: u64,
    pub duplicates: u64,
    /// Packets first seen after a higher number.
    pub late: u64,
    /// Times that the numbering began anew. The jump is not counted as loss.
    pub restarts: u64,
}

type Key = (SocketAddr, Ssrc);

#[derive(Default)]
pub struct Streams {
    listed: Vec<Tracker>,
    index: HashMap<Key, usize>,
    /// What may be another protocol, until two packets in sequence show that it is RTP.
    doubtful: HashMap<Key, Tracker>,
    started: u64,
    unlisted_packets: u64,
}

impl Streams {
    /// Takes any datagram, cut short or not, and ignores it unless it is RTP.
    #[inline]
    pub fn observe(&mut self, udp: &Udp<'_>, at: Time) {
        let Kind::Rtp(header) = rtp::classify(udp.payload) else { return };
        let sample = RtpSample::new(header.ssrc.0, &header, udp.payload, ClockPeriod::VOICE, at);
        match self.index.get(&(udp.destination, header.ssrc)) {
            Some(&index) => self.listed[index].count(&sample),
            None => self.admit(udp, &header, &sample),
        }
    }

    /// In the order of their first packets.
    pub fn list(&self) -> Vec<Stream> {
        let mut trackers: Vec<_> = self.listed.iter().collect();
        trackers.sort_by_key(|tracker| tracker.rank);
        trackers.into_iter().map(|tracker| tracker.stream).collect()
    }

    /// Packets of the streams beyond [`MAX_STREAMS`].
    pub fn unlisted_packets(&self) -> u64 {
        self.unlisted_packets
    }

    fn admit(&mut self, udp: &Udp<'_>, header: &Header, sample: &RtpSample) {
        let key = (udp.destination, header.ssrc);
        let mut believed = !is_doubtful(udp);
        let tracker = if let Some(mut tracker) = self.doubtful.remove(&key) {
            believed |= header.sequence == tracker.sequence.highest().wrapping_add(1);
            tracker.count(sample);
            tracker
        } else {
            self.started += 1;
            Tracker::new(self.started, udp.destination, header, sample)
        };
        if !believed {
            if self.doubtful.len() == MAX_DOUBTFUL {
                self.doubtful.clear();
            }
            self.doubtful.insert(key, tracker);
        } else if self.listed.len() < MAX_STREAMS {
            self.index.insert(key, self.listed.len());
            self.listed.push(tracker);
        } else {
            self.unlisted_packets += tracker.stream.packets;
        }
    }
}

/// A quarter of all DNS messages, and of anything else with random first bits, start like RTP.
fn is_doubtful(udp: &Udp<'_>) -> bool {
    // The system ports, then IPsec, multicast DNS and LLMNR.
    let is_taken = |address: SocketAddr| matches!(address.port(), 0..1024 | 4500 | 5353 | 5355);
    is_taken(udp.source)
        || is_taken(udp.destination)
        || !udp.truncated && rtp::header_length(udp.payload).is_none()
}

struct Tracker {
    rank: u64,
    stream: Stream,
    sequence: SequenceTracker<WINDOW_WORDS>,
    prints: Fingerprints,
    /// The last stray was counted as late, which it was not if it turns out to begin a restart.
    is_stray_late: bool,
}

impl Tracker {
    fn new(rank: u64, destination: SocketAddr, header: &Header, sample: &RtpSample) -> Self {
        let &Header { ssrc, payload_type, .. } = header;
        let stream = Stream {
            destination,
            ssrc,
            payload_type,
            packets: 1,
            lost: 0,
            duplicates: 0,
            late: 0,
            restarts: 0,
        };
        let (sequence, prints) = (SequenceTracker::default(), Fingerprints::default());
        sequence.begin(sample, &prints);
        Self { rank, stream, sequence, prints, is_stray_late: false }
    }

    #[inline]
    fn count(&mut self, sample: &RtpSample) {
        let sequencing = self.sequence.track(sample, &self.prints);
        let stream = &mut self.stream;
        stream.packets += 1;
        stream.lost += u64::from(sequencing.gap(sample.sequence).1);
        stream.late += u64::from(sequencing.is_late());
        match sequencing {
            Sequencing::Recovered => stream.lost -= 1,
            Sequencing::Duplicate => stream.duplicates += 1,
            Sequencing::Stray { is_behind } => {
                self.is_stray_late = is_behind;
                stream.late += u64::from(is_behind);
            }
            Sequencing::Restart { .. } => {
                stream.late -= u64::from(self.is_stray_late);
                stream.restarts += 1;
            }
            Sequencing::First | Sequencing::Next { .. } | Sequencing::Earlier { .. } => {}
        }
    }
}
