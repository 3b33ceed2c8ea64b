//! Legs that come through an upstream relay. Each is the twin of one on the device's own path.

use std::time::Duration;

use super::association::Start;
use super::conversation::{Layout, Leg};
use super::{Channel, Control, EndReason, Plane, Refusal};
use crate::forward::{Arrival, Filter, Time};
use crate::wire::{BearerId, GroupId};

/// A leg that has been silent for longer than legs may be apart has nothing more to deliver.
const SPENT: Duration = Duration::from_secs(2);

impl<P: Plane> Control<P> {
    /// Where a relay's copy of a channel arrives. Its source is the relay.
    pub(super) fn relayed_channel(&self, own: Channel) -> Option<Channel> {
        let interface = Some(self.upstream.as_ref()?.interface);
        let is_repeated = own.stream.address().is_multicast() && own.interface != interface;
        self.channel("upstream", own.stream, interface, None).ok().filter(|_| is_repeated)
    }

    /// How a datagram would have arrived if it had not come through the relay.
    pub(super) fn as_if_direct(&self, arrival: &Arrival) -> Arrival {
        if !self.table().is_relayed(arrival.interface) {
            return *arrival;
        }
        let mut channels = self.bearers.at(arrival.stream).flat_map(|known| known.channels());
        let own = channels.find(|channel| channel.stream == arrival.stream).map(|c| c.filter());
        let Filter { interface, source } = own.unwrap_or_default();
        Arrival { interface, source: source.unwrap_or(arrival.source), ..*arrival }
    }

    fn twin(&self, own: &Layout) -> Option<Layout> {
        let ports = own.ports.iter().map(|&(role, its)| Some((role, self.relayed_channel(its)?)));
        let ports = ports.collect::<Option<_>>()?;
        Some(Layout { ports, direct: Some(Box::new(own.clone())), ..own.clone() })
    }

    /// Starts a leg, and its twin if the relay is asked for its bearer. A Map that the relay has
    /// repeated for such a bearer says nothing of the device's own path, and starts only the twin.
    pub(super) fn start_with_twin(&mut self, start: Start, relayed: bool) -> Result<(), Refusal> {
        let Some(bearer) = self.upstream.as_ref().and_then(|_| start.layout.bearer.clone()) else {
            return self.start_leg(start);
        };
        let twin = self.upstream_state(&bearer).and_then(|_| self.twin(&start.layout));
        let twin = twin.map(|layout| Start { layout, ..start.clone() });
        match twin {
            Some(twin) if relayed => self.start_leg(twin)?,
            twin => self.start_leg(start).map(|()| self.start_if_room(twin))?,
        }
        // Its first words are close behind the Map.
        if self.needs_for_a_call(&bearer) {
            self.ask(bearer);
        }
        Ok(())
    }

    fn start_if_room(&mut self, starts: impl IntoIterator<Item = Start>) {
        for start in starts {
            if let Err(refusal) = self.start_leg(start) {
                tracing::debug!("no leg beside the relay's: {refusal}");
            }
        }
    }

    /// What would start each of a bearer's legs again with another layout.
    fn restarts(&self, bearer: &BearerId, layout: impl Fn(&Leg) -> Option<Layout>) -> Vec<Start> {
        let calls = self.bearers.groups_on(bearer).filter_map(|id| self.conversations.get(id));
        let legs = calls.flat_map(|live| live.legs.iter().map(move |leg| (live, leg)));
        let restart = |(live, leg): (&super::conversation::Live<_>, &Leg)| {
            let layout = layout(leg).filter(|new| new.is_on(bearer))?;
            let map = leg.shared.mapping.clone().zip(leg.mapped_via).filter(|_| !leg.standing);
            let is_new = live.legs.iter().all(|other| !other.layout.is_same_leg(&layout));
            is_new.then(|| Start { group: live.call.group.clone(), layout, map, at: self.now })
        };
        legs.filter_map(restart).collect()
    }

    pub(super) fn start_twins(&mut self, bearer: &BearerId) {
        self.start_if_room(self.restarts(bearer, |leg| self.twin(&leg.layout)));
    }

    /// A call that only the relay has told of goes on by the device's own path.
    pub(super) fn end_twins(&mut self, bearer: &BearerId) {
        let own = |leg: &Leg| leg.layout.direct.as_deref().filter(|_| !leg.standing).cloned();
        self.start_if_room(self.restarts(bearer, own));
        for group in self.bearers.groups_on(bearer).cloned().collect::<Vec<_>>() {
            self.end_legs(&group, self.now, EndReason::Released, |leg| {
                leg.layout.is_relayed() && leg.layout.is_on(bearer)
            });
        }
    }

    /// The legs that an Unmap for their twins must end too, since their own is not coming.
    pub(super) fn spent_twins(
        &self,
        group: &GroupId,
        at: Time,
        ends: impl Fn(&Leg) -> bool,
    ) -> Vec<u8> {
        let Some(live) = self.conversations.get(group) else { return Vec::new() };
        let are_twins = |a: &Leg, b: &Leg| {
            a.layout.is_relayed() != b.layout.is_relayed()
                && a.layout.bearer == b.layout.bearer
                && a.layout.has_same_streams(&b.layout)
        };
        let is_spent = |leg: &&Leg| {
            at >= leg.shared.last_map().max(live.last_packet(leg)).unwrap_or(leg.from) + SPENT
                && live.legs.iter().any(|other| ends(other) && are_twins(leg, other))
        };
        live.legs.iter().filter(is_spent).map(|leg| leg.shared.number).collect()
    }
}
