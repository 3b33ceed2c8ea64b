//! Everything that one seed decides before the first packet.

use std::collections::BTreeSet;
use std::net::SocketAddrV4;
use std::ops::Range;

use super::{Feature, Ms};

pub const GROUPS: [&str; 2] = ["sip:engine@example.org", "sip:ladder@example.org"];
pub const CALLS: [&str; 2] = ["sip:call-0@example.org", "sip:call-1@example.org"];
pub const BEARERS: [&str; 2] = ["0a0a0a00f110", "0b0b0b00f110"];
/// The gateway's own address, for unicast.
pub const DEVICE: [u8; 4] = [10, 0, 1, 1];
pub const FRAME: Ms = 20;

#[derive(Debug)]
pub struct Plan {
    pub seed: u64,
    pub features: BTreeSet<Feature>,
    pub bearers: Vec<Bearer>,
    pub calls: Vec<Call>,
    pub map_spacing: Ms,
    pub unicast_delay: Ms,
    /// By [`Protected`]. `None` for what is sent in clear.
    pub keys: [Option<Key>; 3],
    pub reorder_ms: Option<u16>,
    pub restart: Option<Ms>,
    pub end: Ms,
}

#[derive(Debug)]
pub struct Bearer {
    pub delay: Ms,
    /// It delivers only at multiples of this.
    pub period: Ms,
    pub loss_percent: u64,
    pub repeat_percent: u64,
    pub fade: Range<Ms>,
    /// When the server has the calls on it.
    pub carries: Range<Ms>,
}

/// One group in one service.
#[derive(Debug)]
pub struct Call {
    pub group: usize,
    pub is_video: bool,
    pub control_ssrc: u32,
    pub legs: Vec<Leg>,
    pub bursts: Vec<Burst>,
    pub maps_lost_until: Ms,
}

#[derive(Debug)]
pub struct Leg {
    /// `None` for unicast.
    pub bearer: Option<usize>,
    pub to: SocketAddrV4,
    /// What it adds to each sequence number.
    pub offset: u16,
    pub first_floor_number: u16,
}

#[derive(Clone, Debug)]
pub struct Burst {
    pub start: Ms,
    pub packets: u64,
    pub talker: usize,
    pub ssrc: u32,
    /// The rollover counter and sequence number of its first packet.
    pub index: u64,
    pub timestamp: u32,
    /// Bursts that continue each other's numbers have the same.
    pub numbering: usize,
    pub comfort_noise: u64,
    pub is_emergency: bool,
    pub is_by_unicast: bool,
    pub taken_at: Ms,
    pub loses_taken: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protected {
    Maps,
    Floor,
    Media,
}

#[derive(Clone, Debug)]
pub struct Key {
    pub id: u32,
    pub master: [u8; 16],
    pub salt: [u8; 12],
    /// When the gateway is given it; `Ms::MAX` for never.
    pub given: Ms,
}

/// Each group has those that [`Plan::sinks`] lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sink {
    AsSent,
    Decrypting,
    Recorder,
}

impl Plan {
    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    pub fn groups(&self) -> Range<usize> {
        0..1 + usize::from(self.has(Feature::SharedPort))
    }

    /// The conversation's counters are those of the first.
    pub fn sinks(&self) -> Vec<Sink> {
        let all = [
            (Sink::AsSent, !self.has(Feature::OnlyDecryptingSink)),
            (Sink::Decrypting, self.has(Feature::DecryptingSink)),
            (Sink::Recorder, self.has(Feature::Recorder)),
        ];
        all.into_iter().filter_map(|(sink, is_there)| is_there.then_some(sink)).collect()
    }

    pub fn decrypts(&self, sink: Sink) -> bool {
        sink != Sink::AsSent && self.has(Feature::DecryptingSink)
    }

    pub fn key(&self, what: Protected) -> Option<&Key> {
        self.keys[what as usize].as_ref()
    }

    pub fn is_readable(&self, what: Protected, at: Ms) -> bool {
        self.key(what).is_none_or(|key| key.given <= at)
    }

    pub fn is_shared(&self, call: usize) -> bool {
        self.has(Feature::SharedPort) && !self.calls[call].is_video
    }

    /// Which of two workers has a port: the second has those of the second bearer and of unicast.
    pub fn worker(&self, port: u16) -> usize {
        usize::from(self.has(Feature::TwoWorkers) && port % 1000 >= 100)
    }
}

impl Call {
    pub fn service(&self) -> &'static str {
        if self.is_video { "mcvideo" } else { "mcptt" }
    }

    pub fn restarts(&self) -> bool {
        let differ = |a: &Burst, b: &Burst| a.ssrc == b.ssrc && a.numbering != b.numbering;
        self.bursts.iter().any(|a| self.bursts.iter().any(|b| differ(a, b)))
    }

    /// How far the timestamp has moved by a burst's packet. A video frame takes two.
    pub fn ticks(&self, packet: u64) -> u32 {
        (if self.is_video { packet / 2 * 3600 } else { packet * 320 }) as u32
    }
}

impl Burst {
    pub fn end(&self) -> Ms {
        self.start + self.packets * FRAME
    }

    pub fn user(&self) -> String {
        format!("sip:unit-{}@example.org", self.talker)
    }
}

pub fn general_purpose(bearer: usize, is_video: bool) -> SocketAddrV4 {
    let address = [239, 9, 0, 1 + 2 * bearer as u8 + u8::from(is_video)];
    SocketAddrV4::new(address.into(), 21_000 + 100 * bearer as u16 + u16::from(is_video))
}
