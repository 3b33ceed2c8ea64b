//! A census of the RTP streams in a capture, by destination and SSRC.

use std::net::SocketAddr;

use foldhash::HashMap;
use serde::Serialize;

use crate::wire::Ssrc;
use crate::wire::ip::Udp;
use crate::wire::rtp::{self, Header, Kind};

pub const MAX_STREAMS: usize = 65_536;
/// Doubtful streams are forgotten together when there are this many.
const MAX_DOUBTFUL: usize = 4096;
/// How many of the latest sequence numbers are remembered.
const WINDOW: u16 = 1024;
/// A longer step forward is not taken for loss (RFC 3550 A.1).
const MAX_DROPOUT: u16 = 3000;
/// How closely a packet must follow one that is out of range to show that the sender restarted.
const MAX_RESTART_STEP: u16 = 16;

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
    pub fn observe(&mut self, udp: &Udp<'_>) {
        let Kind::Rtp(header) = rtp::classify(udp.payload) else { return };
        match self.index.get(&(udp.destination, header.ssrc)) {
            Some(&index) => self.listed[index].count(header.sequence),
            None => self.admit(udp, &header),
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

    fn admit(&mut self, udp: &Udp<'_>, header: &Header) {
        let key = (udp.destination, header.ssrc);
        let mut believed = !is_doubtful(udp);
        let tracker = if let Some(mut tracker) = self.doubtful.remove(&key) {
            believed |= header.sequence == tracker.run.highest.wrapping_add(1);
            tracker.count(header.sequence);
            tracker
        } else {
            self.started += 1;
            Tracker::new(self.started, udp.destination, header)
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
    run: Run,
    /// The number of the previous packet, if it was out of range.
    stray: Option<u16>,
}

/// The sequence numbers since the stream began or restarted.
struct Run {
    highest: u16,
    /// How far the lowest number lies behind `highest`, counted up to the window's length.
    depth: u16,
    /// A ring with a bit for each number.
    seen: [u64; WINDOW as usize / 64],
}

impl Tracker {
    fn new(rank: u64, destination: SocketAddr, header: &Header) -> Self {
        let &Header { ssrc, payload_type, sequence, .. } = header;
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
        Self { rank, stream, run: Run::new(sequence), stray: None }
    }

    #[inline]
    fn count(&mut self, sequence: u16) {
        self.stream.packets += 1;
        let stray = self.stray.take();
        if self.run.record(sequence, &mut self.stream) {
            return;
        }
        // Behind the window a packet is taken as late, though whether it fills a gap is not known.
        let is_behind = |number: u16| number.wrapping_sub(self.run.highest) >= 0x8000;
        match stray {
            Some(first) if (1..=MAX_RESTART_STEP).contains(&sequence.wrapping_sub(first)) => {
                self.stream.late -= u64::from(is_behind(first));
                self.stream.restarts += 1;
                self.run = Run::new(first);
                self.run.record(sequence, &mut self.stream);
                return;
            }
            Some(previous) if previous == sequence => self.stream.duplicates += 1,
            _ => self.stream.late += u64::from(is_behind(sequence)),
        }
        self.stray = Some(sequence);
    }
}

impl Run {
    fn new(sequence: u16) -> Self {
        let mut run = Self { highest: sequence, depth: 0, seen: [0; _] };
        run.replace(sequence, true);
        run
    }

    /// False, with nothing changed, if the number is out of range.
    #[inline]
    fn record(&mut self, sequence: u16, stream: &mut Stream) -> bool {
        let (ahead, behind) =
            (sequence.wrapping_sub(self.highest), self.highest.wrapping_sub(sequence));
        if (1..=MAX_DROPOUT).contains(&ahead) {
            for step in 1..ahead.min(WINDOW) {
                self.replace(sequence.wrapping_sub(step), false);
            }
            self.replace(sequence, true);
            stream.lost += u64::from(ahead - 1);
            (self.highest, self.depth) = (sequence, (self.depth + ahead).min(WINDOW));
        } else if behind >= WINDOW {
            return false;
        } else if self.replace(sequence, true) {
            stream.duplicates += 1;
        } else {
            // A number below the lowest first widens the span, in which it then fills a gap.
            stream.lost = stream.lost + u64::from(behind.saturating_sub(self.depth)) - 1;
            stream.late += 1;
            self.depth = self.depth.max(behind);
        }
        true
    }

    /// Sets whether a number was seen, and tells whether it had been.
    #[inline]
    fn replace(&mut self, sequence: u16, seen: bool) -> bool {
        let (word, bit) =
            (&mut self.seen[usize::from(sequence % WINDOW / 64)], 1 << (sequence % 64));
        let before = *word & bit != 0;
        *word = if seen { *word | bit } else { *word & !bit };
        before
    }
}
