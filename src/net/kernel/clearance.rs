//! Whether the host's policy lets the program have a route's packets.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;

use super::Mode;
use super::hops::Hops;
use super::layout::{self, RouteEntry};
use super::policy::{HostPolicy, Ingress, Interference};
use super::reason::SocketReason;
use crate::model::StreamId;

/// Those that follow from the policy.
const FLAGS: u32 = RouteEntry::REPORTS_SENDERS
    | RouteEntry::LEAVES_NEW_SENDERS
    | RouteEntry::LEAVES_ALL
    | RouteEntry::NEVER_WAITS;

pub(super) struct Clearance {
    pub policy: HostPolicy,
    mode: Mode,
    /// The latest sender on each interface, by whether it is IPv4. A new call will most likely have it too.
    senders: HashMap<(u16, bool), IpAddr>,
    /// The first stream found whose speech passes only because the host's policy is bypassed.
    pub bypassed_drop: Option<(StreamId, Interference)>,
}

impl Clearance {
    pub(super) fn new(policy: HostPolicy, mode: Mode) -> Self {
        Self { policy, mode, senders: HashMap::default(), bypassed_drop: None }
    }

    /// Returns whether it is the first that is known there.
    pub(super) fn note_sender(&mut self, interface: u16, sender: IpAddr) -> bool {
        self.senders.insert((interface, sender.is_ipv4()), sender).is_none()
    }

    pub(super) fn likely_sender(&self, interface: u16, to: IpAddr) -> Option<IpAddr> {
        self.senders.get(&(interface, to.is_ipv4())).copied()
    }

    /// Whether the host would leave alone what this sender, or without one any, sends to the stream.
    pub(super) fn may_take(
        &mut self,
        ingress: &Ingress,
        stream: StreamId,
        sender: Option<IpAddr>,
    ) -> bool {
        self.mode == Mode::Bypass
            || self.policy.on_receiving(ingress, stream.into(), sender).is_none()
    }

    /// Sets the flags that follow from the host's policy. Returns why it holds the stream, if it does.
    pub(super) fn apply(
        &mut self,
        stream: StreamId,
        entry: &mut RouteEntry,
        ingress: Option<&Ingress>,
        hops: &Hops,
    ) -> Option<SocketReason> {
        entry.flags &= !FLAGS;
        // Without the device, the program leaves the stream alone.
        let (ingress, (_, source)) = (ingress?, entry.filter());
        let mut receiving = self.policy.on_receiving(ingress, stream.into(), source);
        if source.is_none() && receiving.as_ref().is_some_and(|it| !it.is_certain()) {
            entry.flags |= RouteEntry::REPORTS_SENDERS;
            entry.set_if(self.mode == Mode::Obey, RouteEntry::LEAVES_NEW_SENDERS);
            if let Some(sender) =
                entry.sender().or(self.likely_sender(entry.interface, stream.address()))
            {
                entry.source = layout::address(sender);
                receiving = self.policy.on_receiving(ingress, stream.into(), Some(sender));
            }
        }
        if self.mode == Mode::Bypass {
            if let Some(interference) = receiving.filter(|interference| interference.drops_all()) {
                entry.flags |= RouteEntry::NEVER_WAITS;
                self.bypassed_drop.get_or_insert((stream, interference));
            }
            return None;
        }
        let sending = entry.destinations().find_map(|sink| {
            let (egress, port) = (hops.egress(sink.hop)?, u16::from_be_bytes(sink.port));
            let interference = self.policy.on_sending(egress, port)?;
            Some(SocketReason::SendingPolicy(interference, SocketAddr::new(egress.query.to, port)))
        });
        let held_by = sending.or(receiving.map(|interference| match entry.sender() {
            None if !interference.is_certain() => SocketReason::UnknownSender(interference),
            _ => SocketReason::ReceivingPolicy(interference),
        }));
        entry.set_if(held_by.is_some(), RouteEntry::LEAVES_ALL);
        held_by
    }
}
