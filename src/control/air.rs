//! What the air says: subchannel control, and floor control for who is talking.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::association::LINGER;
use super::conversation::Leg;
use super::{Control, Conversation, EndReason, Event, Plane};
use crate::forward::{Arrival, Call, Mapping, Notice, Stream, Subject};
use crate::wire::app::App;
use crate::wire::subchannel_control::{Body, Message};
use crate::wire::{BearerId, GroupId, Service, floor};

impl<P: Plane> Control<P> {
    /// Acts on what a worker has passed up.
    pub fn hear(&mut self, notice: &Notice, message: &[u8]) {
        let app = App::parse(message);
        match &notice.subject {
            Subject::Control => {
                if let Some(Ok(Some(message))) = app.as_ref().map(Message::parse) {
                    self.hear_control(&notice.arrival, message);
                }
            }
            Subject::Floor(call) => {
                if let Some(message) = app.as_ref().and_then(floor::Message::parse) {
                    self.hear_floor(call, &message);
                }
            }
            Subject::Merge(call, concern) => self.look_into(call, *concern),
        }
        self.follow_signalling();
    }

    fn hear_control(
        &mut self,
        arrival: &Arrival,
        Message { service, system, body }: Message<'_>,
    ) -> Option<()> {
        let event = match body {
            Body::Map { group, bearer, subchannel } => self.hear_map(
                arrival,
                group.parse().ok()?,
                Mapping { service, system, bearer, subchannel },
            )?,
            Body::Unmap { group, bearer, subchannel } => {
                let media = subchannel
                    .map(|subchannel| Stream::new(subchannel.address, subchannel.media_port));
                return self.hear_unmap(arrival, &group.parse().ok()?, service, bearer, media);
            }
            Body::Paging { group } => Event::Paging { group: group.parse().ok()? },
            Body::Announcement { bearer, alternatives, monitoring } => {
                self.signalling.client.bearer_announcement_heard(&bearer);
                Event::BearerAnnounced { bearer, alternatives: alternatives.to_vec(), monitoring }
            }
            Body::Notification(notification) => Event::GroupNotification {
                group: notification.group.and_then(|group| group.parse().ok()),
                emergency: notification.status == Some(0),
                imminent_peril: notification.status == Some(1),
                changed_by: notification.changed_by.map(String::from),
                call_ongoing: notification.call_ongoing,
            },
        };
        self.plane.event(event);
        Some(())
    }

    /// Returns the event to raise if the Map is refused.
    fn hear_map(&mut self, arrival: &Arrival, group: GroupId, mapping: Mapping) -> Option<Event> {
        let (bearer, subchannel) = (mapping.bearer.clone(), mapping.subchannel);
        let own = self.as_if_direct(arrival);
        let at = |port| SocketAddr::new(subchannel.address, port);
        let mut started =
            Conversation::new(group.clone(), Some(bearer.clone()), at(subchannel.media_port));
        started.floor = subchannel.control_port.map(at);
        started.audio = subchannel.audio_port.map(at);
        started.fec = subchannel.fec_port.map(at);
        started.service = Some(mapping.service);
        started.control_ssrc = subchannel.control_ssrc.map(|ssrc| ssrc.0);
        // An announcement does not say which interface a media-only bearer is on.
        if self.bearers.find(&bearer).is_none_or(|k| !k.is_configured && k.channels().count() == 0)
        {
            started.interface =
                own.interface.and_then(|id| self.interfaces.get(id)).map(|i| i.name);
        }
        if needs_source(subchannel.address)
            && self.bearers.source(&bearer, subchannel.address).is_none()
        {
            let source = |known: &super::bearers::Known| {
                let mut announced = known.channels().filter_map(|channel| channel.source);
                (self.bearers.source(&known.spec.id, subchannel.address))
                    .or_else(|| announced.find(|s| s.is_ipv4() == subchannel.address.is_ipv4()))
            };
            let named = self.bearers.find(&bearer).into_iter();
            started.source = named.chain(self.bearers.signalling(&own)).find_map(source);
        }
        let reason = if subchannel.address.is_multicast() {
            self.start_mapped(&started, mapping, arrival).err()?.reason
        } else {
            format!("{} is not a multicast address", subchannel.address)
        };
        self.refused_maps += 1;
        let event = Event::MapRefused { group, bearer, reason };
        (self.last_refusal.replace(event.clone()).as_ref() != Some(&event)).then_some(event)
    }

    /// An LTE Unmap names only the group, so the channel that it arrives on must say which leg.
    fn hear_unmap(
        &mut self,
        arrival: &Arrival,
        group: &GroupId,
        service: Service,
        bearer: Option<BearerId>,
        media: Option<Stream>,
    ) -> Option<()> {
        let route = self.table.get(arrival.stream);
        let here = || route.bindings.iter().filter(|binding| binding.filter.admits(arrival));
        let own: Vec<_> =
            here().filter(|b| b.call.group == *group).map(|binding| &binding.leg).collect();
        let neighbours = here().filter_map(|binding| {
            let legs = &self.conversations.get(&binding.call.group)?.legs;
            legs.iter().find(|leg| Arc::ptr_eq(&leg.shared, &binding.leg))?.layout.bearer.clone()
        });
        let direct = self.as_if_direct(arrival);
        let signalling = self.bearers.signalling(&direct).map(|known| known.spec.id.clone());
        let bearers_here: Vec<BearerId> = signalling.chain(neighbours).collect();
        let is_on_bearer_here =
            |leg: &Leg| bearers_here.iter().any(|bearer| leg.layout.is_on(bearer));
        let live = self.conversations.get(group)?;
        let relayed = self.table().is_relayed(arrival.interface);
        // A signalling bearer may come through the relay while the media does not, or the reverse.
        let is_on_path = |leg: &Leg| {
            let is_asked = |bearer: &BearerId| self.upstream_state(bearer).is_some();
            leg.layout.is_relayed() == relayed
                || if relayed {
                    !leg.layout.bearer.iter().any(is_asked)
                } else {
                    !bearers_here.iter().any(is_asked)
                }
        };
        let legs = &live.legs;
        let repeated = live.last_unmap[usize::from(relayed)]
            .filter(|&(via, at)| via == arrival.stream && arrival.at < at + LINGER);
        let (any_on_bearer_here, is_lone) = (legs.iter().any(is_on_bearer_here), legs.len() == 1);
        let chosen = |leg: &Leg| match &bearer {
            // A late repeat must not end the leg that has since moved.
            Some(bearer) => {
                leg.layout.is_on(bearer) && media.is_none_or(|media| media == leg.layout.media())
            }
            None if !own.is_empty() => own.iter().any(|shared| Arc::ptr_eq(shared, &leg.shared)),
            None if any_on_bearer_here => is_on_bearer_here(leg),
            // A repeat must not go on to end a leg that the first Unmap spared.
            None if repeated.is_some_and(|(_, at)| leg.from < at) => false,
            // In a capture without a configuration nothing is known of the channel.
            None => leg.mapped_via == Some(arrival.stream) || is_lone && route.is_empty(),
        };
        let in_force = |leg: &Leg| leg.layout.serves(service) && leg.from <= arrival.at;
        let ends = |leg: &Leg| in_force(leg) && is_on_path(leg) && chosen(leg);
        let mut ending = self.spent_twins(group, arrival.at, ends);
        ending.extend(legs.iter().filter(|leg| ends(leg)).map(|leg| leg.shared.number));
        let ends = |leg: &Leg| ending.contains(&leg.shared.number);
        if self.end_legs(group, arrival.at, EndReason::Unmapped, ends) > 0 {
            self.conversations.get_mut(group)?.last_unmap[usize::from(relayed)] =
                Some((arrival.stream, arrival.at));
        }
        Some(())
    }

    fn hear_floor(&mut self, call: &Arc<Call>, message: &floor::Message<'_>) {
        let Some(live) =
            self.conversations.get_mut(&call.group).filter(|live| Arc::ptr_eq(&live.call, call))
        else {
            return;
        };
        let before = live.floor.clone();
        live.floor.apply(message);
        if live.floor != before {
            self.plane.event(Event::Talker {
                group: call.group.clone(),
                talkers: live.floor.talkers.clone(),
                emergency: live.floor.emergency,
                imminent_peril: live.floor.imminent_peril,
            });
        }
        if live.floor.is_urgent() != before.is_urgent()
            && let Some(live) = self.conversations.remove(&call.group)
        {
            self.rebind(&live);
            self.conversations.insert(call.group.clone(), live);
        }
    }
}

/// Whether routers forward a group only to those who name its source (RFC 4607).
fn needs_source(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}
