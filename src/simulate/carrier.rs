//! One of a group's bearers, and what a packet becomes on it.

use std::net::SocketAddr;
use std::time::Duration;

use super::fec::Encoder;
use super::leg::Leg;
use super::scenario::{Bearer, Group};
use crate::model::Flow;
use crate::wire::Service;

/// A UDP payload, and where it goes.
pub(super) type Parcel = (SocketAddr, Flow, Vec<u8>);

pub(super) struct Carrier {
    pub bearer: usize,
    pub leg: Option<Leg>,
    /// It outlasts the leg, so that a receiver that misses the Unmaps sees no block number twice.
    fec: Option<Encoder>,
}

impl Carrier {
    pub(super) fn new(index: usize, bearer: &Bearer, group: &Group) -> Self {
        let fec = bearer.fec.filter(|_| group.service == Service::Mcvideo);
        Self { bearer: index, leg: None, fec: fec.map(Encoder::new) }
    }

    pub(super) fn mapped(&self) -> Option<&Leg> {
        self.leg.as_ref().filter(|leg| leg.is_mapped())
    }

    /// What is sent for a packet: nothing unless the call is mapped, and with FEC perhaps repair first.
    pub(super) fn carry(&mut self, flow: Flow, packet: &[u8], now: Duration) -> Vec<Parcel> {
        let Some(to) = self.mapped().map(|leg| leg.destination(flow)) else { return Vec::new() };
        let Some(fec) = &mut self.fec else { return vec![(to, flow, packet.into())] };
        let (repairs, packet) = fec.encode(flow, packet, now);
        let mut parcels = self.addressed(repairs);
        parcels.push((to, flow, packet));
        parcels
    }

    /// The repair packets that must go before an Unmap.
    pub(super) fn flush(&mut self) -> Vec<Parcel> {
        let repairs = self.fec.as_mut().map(Encoder::finish_block);
        self.addressed(repairs.unwrap_or_default())
    }

    fn addressed(&self, repairs: Vec<Vec<u8>>) -> Vec<Parcel> {
        let Some(to) = self.mapped().map(|leg| leg.destination(Flow::Fec)) else {
            return Vec::new();
        };
        repairs.into_iter().map(|repair| (to, Flow::Fec, repair)).collect()
    }
}
