//! A bearer's subchannels, which conversations take and give back.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::scenario::Bearer;
use crate::model::Flow;
use crate::wire::subchannel::{MediaLines, Subchannel};
use crate::wire::{Service, Ssrc, System};

/// How far a subchannel's last port is above its first.
pub(super) const PORT_SPAN: u16 = 6;

/// How far a flow's own port is above the first.
pub(super) fn port_offset(flow: Flow) -> u16 {
    match flow {
        Flow::Media | Flow::Data => 0,
        Flow::Floor => 2,
        Flow::Audio => 4,
        Flow::Fec => PORT_SPAN,
    }
}

/// Wraps, and so leaves the multicast range, at the end of the address space.
pub(super) fn nth_address(first: IpAddr, n: usize) -> IpAddr {
    match first {
        IpAddr::V4(first) => Ipv4Addr::from(first.to_bits().wrapping_add(n as u32)).into(),
        IpAddr::V6(first) => Ipv6Addr::from(first.to_bits().wrapping_add(n as u128)).into(),
    }
}

/// One conversation's place in a [`Pool`].
pub(super) struct Lease {
    pub subchannel: Subchannel,
    slot: usize,
    pub is_shared: bool,
}

pub(super) struct Pool {
    size: usize,
    /// How many conversations each subchannel has. Those beyond the end have never had one.
    users: Vec<usize>,
    /// Longest free first.
    free: VecDeque<usize>,
    /// Shared subchannels that are in use and have room.
    open: BTreeSet<usize>,
}

impl Pool {
    pub(super) fn new(size: usize) -> Self {
        Self { size, users: Vec::new(), free: VecDeque::new(), open: BTreeSet::new() }
    }

    /// `None` if every subchannel is taken.
    pub(super) fn take(&mut self, bearer: &Bearer, service: Service, ssrc: Ssrc) -> Option<Lease> {
        // Repair packets have no SSRC, and MCData has no floor control to name one.
        let is_shared = service == Service::Mcptt && bearer.groups_per_port > 1;
        let slot = is_shared.then(|| self.open.pop_first()).flatten().or_else(|| self.empty())?;
        self.users[slot] += 1;
        if is_shared && self.users[slot] < bearer.groups_per_port {
            self.open.insert(slot);
        }
        // As `announcement::templates` orders them.
        let lines = match service {
            Service::Mcptt if !is_shared => MediaLines { media: 1, control: 2, audio: 0, fec: 0 },
            Service::Mcvideo => {
                MediaLines { media: 1, audio: 2, control: 3, fec: bearer.fec.map_or(0, |_| 4) }
            }
            _ => MediaLines { media: 1, ..MediaLines::default() },
        };
        let port = |line: u8, flow| (line != 0).then(|| bearer.pool.port() + port_offset(flow));
        let subchannel = Subchannel {
            address: nth_address(bearer.pool.ip(), slot),
            media_port: bearer.pool.port(),
            control_port: port(lines.control, Flow::Floor),
            audio_port: port(lines.audio, Flow::Audio),
            fec_port: port(lines.fec, Flow::Fec),
            control_ssrc: (bearer.system == System::FiveG).then_some(ssrc),
            lines,
        };
        Some(Lease { subchannel, slot, is_shared })
    }

    pub(super) fn give_back(&mut self, Lease { slot, is_shared, .. }: Lease) {
        self.users[slot] -= 1;
        if self.users[slot] == 0 {
            self.open.remove(&slot);
            self.free.push_back(slot);
        } else if is_shared {
            self.open.insert(slot);
        }
    }

    fn empty(&mut self) -> Option<usize> {
        if self.users.len() == self.size {
            return self.free.pop_front();
        }
        self.users.push(0);
        Some(self.users.len() - 1)
    }
}
