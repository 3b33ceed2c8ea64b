//! The way out of the server: what is lost, what is counted, and what the driver gets.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;

use crate::forward::{Flow, PacketKind};

/// A UDP datagram to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// Since the start of the run.
    pub at: Duration,
    /// An index into [`Server::groups`](super::Server::groups).
    pub group: usize,
    /// An index into the scenario's bearers.
    pub bearer: usize,
    /// `None` for subchannel control, which no listener should get.
    pub flow: Option<Flow>,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
}

/// What was sent for one group. `rtp`, `floor` and `data` mean what they do in a replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How many times the group was given a subchannel.
    pub calls: u64,
    pub rtp: u64,
    pub floor: u64,
    pub data: u64,
    /// Maps and Unmaps.
    pub control: u64,
    /// Datagrams lost on the air, which are in none of the other counts.
    pub lost: u64,
    /// Turns that were not sent because every subchannel was taken.
    pub blocked: u64,
}

pub(super) struct Air {
    pub waiting: VecDeque<Datagram>,
    pub random: Rng,
}

impl Air {
    pub(super) fn transmit(&mut self, datagram: Datagram, loss: f64, tally: &mut Tally) {
        if loss > 0.0 && self.random.f64() < loss {
            tally.lost += 1;
            return;
        }
        *match datagram.flow.map(Flow::kind) {
            Some(PacketKind::Rtp) => &mut tally.rtp,
            Some(PacketKind::Floor) => &mut tally.floor,
            Some(PacketKind::Data) => &mut tally.data,
            None => &mut tally.control,
        } += 1;
        self.waiting.push_back(datagram);
    }
}
