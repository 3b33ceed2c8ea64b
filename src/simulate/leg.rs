//! A conversation's use of one subchannel, from the first Map to the last Unmap.

use std::net::SocketAddr;
use std::time::Duration;

use super::pool::Lease;
use super::scenario::{Bearer, Group, Timers};
use crate::model::Flow;
use crate::wire::subchannel_control::{Body, Message};
use crate::wire::{Ssrc, System};

pub(super) struct Leg {
    pub lease: Lease,
    /// When T16 or T17 expires.
    due: Duration,
    /// `Some` once the conversation has ended.
    unmaps_left: Option<usize>,
}

impl Leg {
    /// Its first Map is due at once.
    pub(super) fn new(lease: Lease, now: Duration) -> Self {
        Self { lease, due: now, unmaps_left: None }
    }

    pub(super) fn deadline(&self) -> Duration {
        self.due
    }

    pub(super) fn is_mapped(&self) -> bool {
        self.unmaps_left.is_none()
    }

    pub(super) fn is_over(&self) -> bool {
        self.unmaps_left == Some(0)
    }

    /// Stops T16 and starts the Unmaps, unless they have started.
    pub(super) fn unmap(&mut self, now: Duration, timers: &Timers) {
        if self.is_mapped() {
            (self.due, self.unmaps_left) = (now, Some(timers.c17));
        }
    }

    pub(super) fn destination(&self, flow: Flow) -> SocketAddr {
        let subchannel = &self.lease.subchannel;
        let own_port = match flow {
            Flow::Media | Flow::Data => None,
            Flow::Floor => subchannel.control_port,
            Flow::Audio => subchannel.audio_port,
            Flow::Fec => subchannel.fec_port,
        };
        SocketAddr::new(subchannel.address, own_port.unwrap_or(subchannel.media_port))
    }

    /// Application Paging, which goes to the conversation's subchannel.
    pub(super) fn page(&self, group: &Group, bearer: &Bearer, ssrc: Ssrc) -> (SocketAddr, Vec<u8>) {
        let (body, mut packet) = (Body::Paging { group: group.id.as_str() }, Vec::new());
        Message { service: group.service, system: bearer.system, body }.write(ssrc, &mut packet);
        (self.destination(Flow::Floor), packet)
    }

    /// The message that is due, and where it goes: a Map to the general purpose subchannel, an
    /// Unmap to the conversation's own.
    pub(super) fn step(
        &mut self,
        group: &Group,
        bearer: &Bearer,
        ssrc: Ssrc,
        timers: &Timers,
    ) -> (SocketAddr, Vec<u8>) {
        let (service, system, group) = (group.service, bearer.system, group.id.as_str());
        let subchannel = self.lease.subchannel;
        let (destination, body) = if let Some(left) = &mut self.unmaps_left {
            *left -= 1;
            self.due += timers.t17;
            let is_5g = system == System::FiveG;
            let (bearer, subchannel) = is_5g.then(|| (bearer.id_on_air(), subchannel)).unzip();
            (self.destination(Flow::Floor), Body::Unmap { group, bearer, subchannel })
        } else {
            self.due += timers.t16;
            (bearer.general_purpose, Body::Map { group, bearer: bearer.id_on_air(), subchannel })
        };
        let mut packet = Vec::new();
        Message { service, system, body }.write(ssrc, &mut packet);
        (destination, packet)
    }
}
