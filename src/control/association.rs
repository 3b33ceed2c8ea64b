//! Starting and ending legs (TS 24.380 10.3.2 and 10.3.4), whoever asks.

use std::sync::Arc;
use std::time::Duration;

use super::conversation::{Floor, Layout, Leg, Live};
use super::merging::Tally;
use super::spec::validate_input;
use super::{Channel, Control, Conversation, EndReason, Event, Plane, Refusal, RefusalKind};
use crate::forward::{self, Call, Mapping, MeterSlot, Role, Stream, Time};
use crate::wire::{BearerId, GroupId, Service, Ssrc};

/// A Map may follow an Unmap, and leaving at once would miss the Unmap's repeats.
pub(super) const LINGER: Duration = Duration::from_secs(1);
const MAX_LEGS: usize = 8;
/// Open legs on one address and port; and as many again that linger there.
const MAX_SHARING: usize = 256;

/// What is left of a leg for a moment after its end.
pub(super) struct Lingering {
    pub release_at: Time,
    /// Whose bindings to remove.
    leg: Option<Arc<forward::Leg>>,
    pub channels: Vec<Channel>,
    joined: bool,
}

/// A leg to start, and how it was asked for.
#[derive(Clone)]
pub(super) struct Start {
    pub group: GroupId,
    pub layout: Layout,
    /// The Map and the stream that it arrived on; `None` for Conversation Started.
    pub map: Option<(Mapping, Stream)>,
    pub at: Time,
}

impl<P: Plane> Control<P> {
    /// Conversation Started. It replaces the group's leg on the same bearer, and ends any other
    /// group's leg on the same stream.
    pub fn start(&mut self, conversation: &Conversation) -> Result<(), Refusal> {
        let layout = self.layout(conversation)?;
        let start = Start { group: conversation.group.clone(), layout, map: None, at: self.now };
        self.start_with_twin(start, false)
    }

    /// Conversation Ended, for the group's leg on `bearer` or else for all its legs.
    pub fn end(&mut self, group: &GroupId, bearer: Option<&BearerId>) -> Result<(), Refusal> {
        if !self.conversations.contains_key(group) {
            return Err(Refusal::new(
                RefusalKind::NotFound,
                "group",
                "this group has no conversation",
            ));
        }
        let home = bearer.and_then(|id| self.bearers.find(id)).map(|known| known.spec.id.clone());
        let is_on = |leg: &Leg| bearer.into_iter().chain(&home).any(|id| leg.layout.is_on(id));
        let chosen = |leg: &Leg| bearer.is_none() || is_on(leg);
        match self.end_legs(group, self.now, EndReason::Ended, chosen) {
            0 => Err(Refusal::new(
                RefusalKind::NotFound,
                "bearer",
                "the conversation has no leg on this bearer",
            )),
            _ => Ok(()),
        }
    }

    /// Conversation Ended for the group's unicast leg alone.
    pub fn end_unicast(&mut self, group: &GroupId) -> Result<(), Refusal> {
        match self.end_legs(group, self.now, EndReason::Ended, |leg| leg.layout.bearer.is_none()) {
            0 => Err(Refusal::new(RefusalKind::NotFound, "bearer", "the group has no unicast leg")),
            _ => Ok(()),
        }
    }

    /// The group whose leg `conversation` would replace or end, if any.
    pub fn displaced_by(
        &mut self,
        conversation: &Conversation,
    ) -> Result<Option<GroupId>, Refusal> {
        let (group, layout) = (&conversation.group, self.layout(conversation)?);
        let mut legs = self.conversations.get(group).into_iter().flat_map(|live| &live.legs);
        let own = legs.any(|leg| leg.layout.is_same_leg(&layout)).then(|| group.clone());
        Ok(own.or(self.rivals(group, &layout).pop().map(|(rival, _)| rival)))
    }

    pub(super) fn layout(&mut self, conversation: &Conversation) -> Result<Layout, Refusal> {
        if conversation.group.is_every() {
            return Err(Refusal::invalid("group", "name one group; \"*\" is only for subscribing"));
        }
        let is_video = conversation.audio.is_some() || conversation.fec.is_some();
        let service = conversation.service.or(is_video.then_some(Service::Mcvideo));
        let own_interface = self.interfaces.named(conversation.interface)?;
        let known = conversation.bearer.as_ref().and_then(|id| self.bearers.find(id));
        let mut ports: Vec<(Role, Channel)> = Vec::new();
        for (key, address) in conversation.addresses() {
            validate_input(key, address, conversation.source)?;
            let stream = Stream::from(address);
            // Unicast comes by whichever link the network chooses.
            let usual = known.map_or(self.interfaces.default(), |known| known.interface);
            let interface = own_interface
                .or(usual.filter(|usual| stream.address().is_multicast() || usual.is_input()));
            let bearers_source =
                || self.bearers.source(conversation.bearer.as_ref()?, stream.address());
            let channel =
                self.channel(key, stream, interface, conversation.source.or_else(bearers_source))?;
            let role = match key {
                "floor" => Role::Control,
                "audio" => Role::Audio,
                "fec" => Role::Fec,
                _ if service == Some(Service::Mcdata) => Role::Data,
                _ => Role::Media,
            };
            if ports.iter().all(|(_, earlier)| earlier.stream != stream) {
                ports.reserve_exact(1);
                ports.push((role, channel));
            }
        }
        let bearer = known.map(|known| known.spec.id.clone()).or(conversation.bearer.clone());
        let control_ssrc = conversation.control_ssrc.map(Ssrc);
        Ok(Layout { bearer, service, ports, control_ssrc, direct: None })
    }

    /// The layout of a Map, given as the Conversation Started that it amounts to.
    pub(super) fn start_mapped(
        &mut self,
        as_started: &Conversation,
        mapping: Mapping,
        arrival: &forward::Arrival,
    ) -> Result<(), Refusal> {
        let layout = self.layout(as_started)?;
        let (group, map) = (as_started.group.clone(), Some((mapping, arrival.stream)));
        let relayed = self.table().is_relayed(arrival.interface);
        self.start_with_twin(Start { group, layout, map, at: arrival.at }, relayed)
    }

    pub(super) fn start_leg(
        &mut self,
        Start { group, layout, map, at }: Start,
    ) -> Result<(), Refusal> {
        let mut legs =
            self.conversations.get_mut(&group).into_iter().flat_map(|live| &mut live.legs);
        if let Some(same) = legs.find(|leg| leg.layout.is_same_leg(&layout)) {
            match &map {
                Some((mapping, _)) if same.shared.mapping.as_ref() == Some(mapping) => {
                    same.shared.note_map(at);
                    return Ok(());
                }
                None if same.layout == layout => {
                    same.standing = true;
                    same.shared.set_expires(false);
                    return Ok(());
                }
                _ => {}
            }
        }
        // The stream is no longer the old group's, even if there is no room for the new one.
        let rivals = self.rivals(&group, &layout);
        let room = self.check_room(&group, &layout, &rivals);
        if room.is_ok() || map.is_some() {
            for (rival, shared) in rivals {
                self.end_legs(&rival, at.before(), EndReason::TakenOver, |leg| {
                    Arc::ptr_eq(&leg.shared, &shared)
                });
            }
        }
        room?;
        if !self.conversations.contains_key(&group) {
            self.open(&group, layout.service, at);
        }
        let Some(mut live) = self.conversations.remove(&group) else { return Ok(()) };

        let replaced = live.legs.iter().position(|leg| leg.layout.is_same_leg(&layout));
        let old = replaced.map(|index| live.legs.remove(index));
        let stays = old.as_ref().is_some_and(|old| old.layout.has_same_streams(&layout));
        let number = old.as_ref().map_or_else(|| live.take_leg_number(), |old| old.shared.number);
        let (mapping, mapped_via) = map.unzip();
        let mut leg = Leg {
            standing: mapping.is_none() || stays && old.as_ref().is_some_and(|old| old.standing),
            shared: Arc::new(forward::Leg::new(number, mapping).on(layout.bearer.clone())),
            layout,
            mapped_via,
            from: at,
            watch: Default::default(),
            tally: Tally::default(),
        };
        mapped_via.inspect(|_| leg.shared.note_map(at));
        leg.shared.set_expires(!leg.standing);
        self.admit_to_merge(&mut live, &mut leg);
        // The new leg goes in first, so that a stream which both have is never without one.
        self.bind(&live, &leg);
        if live.subscribed.is_some() {
            self.join_leg(&live, &leg);
        }
        if let Some(old) = old {
            self.retire(&live, old, at.before(), (!stays).then_some(EndReason::Remapped));
        }
        if let Some(bearer) = &leg.layout.bearer {
            self.bearers.add_leg(bearer, &group);
            self.follow_use_of(bearer);
        }
        if !stays {
            let (bearer, media) = (leg.layout.bearer.clone(), leg.layout.media().into());
            let relayed = leg.layout.is_relayed();
            self.plane.event(Event::LegStarted { group: group.clone(), bearer, media, relayed });
        }
        live.legs.insert(replaced.unwrap_or(live.legs.len()), leg);
        self.put_back(live);
        Ok(())
    }

    /// Other groups' legs that could not be told from `layout`.
    pub(super) fn rivals(
        &self,
        group: &GroupId,
        layout: &Layout,
    ) -> Vec<(GroupId, Arc<forward::Leg>)> {
        let mut rivals = Vec::new();
        for (_, channel) in &layout.ports {
            let lookup = self.table().lookup(channel.stream);
            for binding in lookup.route().into_iter().flat_map(|route| &route.bindings) {
                let other = &binding.call.group;
                let mut legs =
                    self.conversations.get(other).into_iter().flat_map(|live| &live.legs);
                if other != group
                    && binding.filter.overlaps(&channel.filter())
                    && legs.any(|leg| {
                        Arc::ptr_eq(&leg.shared, &binding.leg) && !leg.layout.can_share_with(layout)
                    })
                {
                    rivals.push((other.clone(), binding.leg.clone()));
                }
            }
        }
        rivals
    }

    pub(super) fn check_room(
        &self,
        group: &GroupId,
        layout: &Layout,
        rivals: &[(GroupId, Arc<forward::Leg>)],
    ) -> Result<(), Refusal> {
        let sharing = |stream| {
            let lookup = self.table().lookup(stream);
            let others = |b: &&forward::Binding<_>| b.is_open() && b.call.group != *group;
            lookup.route().map_or(0, |route| route.bindings.iter().filter(others).count())
        };
        if layout
            .ports
            .iter()
            .any(|(_, channel)| sharing(channel.stream) >= MAX_SHARING + rivals.len())
        {
            return Err(Refusal::limit("media", MAX_SHARING, "groups on one address and port"));
        }
        let Some(live) = self.conversations.get(group) else {
            let ends = |(rival, _): &(GroupId, _)| {
                self.conversations.get(rival).is_some_and(|live| live.legs.len() == 1)
            };
            let can_evict =
                !self.unwanted.is_empty() && self.subscriptions.for_group(group).is_some();
            let has_room = self.conversations.len() < self.limits.conversations
                || can_evict
                || rivals.iter().any(ends);
            return has_room.then_some(()).ok_or_else(|| {
                Refusal::limit("group", self.limits.conversations, "conversations")
            });
        };
        let others = live.legs.iter().filter(|leg| !leg.layout.is_same_leg(layout)).count();
        (others < MAX_LEGS)
            .then_some(())
            .ok_or_else(|| Refusal::limit("bearer", MAX_LEGS, "legs a conversation"))
    }

    fn open(&mut self, group: &GroupId, service: Option<Service>, at: Time) {
        if self.conversations.len() >= self.limits.conversations
            && let Some(unwanted) = self.unwanted.first().cloned()
        {
            self.end_legs(&unwanted, at, EndReason::Evicted, |_| true);
        }
        let live = Live {
            call: Call::new(group, MeterSlot::default()),
            legs: Vec::with_capacity(1),
            subscribed: None,
            merge: None,
            merge_ends: Time::NEVER,
            suspicion: None,
            floor: Floor::default(),
            started: at,
            review_at: Time::NEVER,
            next_leg_number: 0,
            last_unmap: [None; 2],
        };
        self.conversations.insert(group.clone(), live);
        let (service, wanted) =
            (service.unwrap_or(Service::Mcptt), self.subscriptions.for_group(group).is_some());
        self.plane.event(Event::ConversationStarted { group: group.clone(), service, wanted });
        self.resubscribe(group);
    }

    /// Ends the chosen legs for packets that arrive after `until`, and says how many they were.
    pub(super) fn end_legs(
        &mut self,
        group: &GroupId,
        until: Time,
        reason: EndReason,
        chosen: impl Fn(&Leg) -> bool,
    ) -> usize {
        let Some(mut live) = self.conversations.remove(group) else { return 0 };
        let ended: Vec<Leg> = live.legs.extract_if(.., |leg| chosen(leg)).collect();
        let count = ended.len();
        for leg in ended {
            self.retire(&live, leg, until, Some(reason));
        }
        if live.legs.is_empty() {
            self.reviews.remove(&(live.review_at, group.clone()));
            self.unwanted.remove(group);
            self.plane.event(Event::ConversationEnded { group: group.clone(), reason });
            self.release_slot(group, live.subscribed.and_then(|subscribed| subscribed.slot));
            return count;
        }
        if count > 0 {
            self.note_fewer_legs(&mut live);
        }
        self.put_back(live);
        count
    }

    fn retire(&mut self, live: &Live<P::Sinks>, leg: Leg, until: Time, reason: Option<EndReason>) {
        self.unwatch(live, &leg);
        for channel in leg.channels() {
            self.change_route(channel.stream, |route| {
                route
                    .bindings
                    .iter_mut()
                    .filter(|b| Arc::ptr_eq(&b.leg, &leg.shared))
                    .for_each(|b| b.until = until);
                let closed =
                    || route.bindings.iter().enumerate().filter(|(_, binding)| !binding.is_open());
                if let Some((oldest, _)) =
                    closed().next().filter(|_| closed().count() > MAX_SHARING)
                {
                    route.bindings.remove(oldest);
                }
            });
        }
        self.linger(Some(leg.shared.clone()), leg.channels().collect(), live.subscribed.is_some());
        let (group, media) = (live.call.group.clone(), leg.layout.media().into());
        if let Some(bearer) = &leg.layout.bearer {
            self.bearers.remove_leg(bearer, &group);
            self.follow_use_of(bearer);
        }
        if let Some(reason) = reason {
            let (relayed, bearer) = (leg.layout.is_relayed(), leg.layout.bearer);
            self.plane.event(Event::LegEnded { group, bearer, media, relayed, reason });
        }
    }

    pub(super) fn linger(
        &mut self,
        leg: Option<Arc<forward::Leg>>,
        channels: Vec<Channel>,
        joined: bool,
    ) {
        if self.lingering.len() >= self.limits.conversations {
            self.release_oldest();
        }
        self.lingering.push_back(Lingering {
            release_at: self.now + LINGER,
            leg,
            channels,
            joined,
        });
    }

    pub(super) fn release_oldest(&mut self) {
        let Some(Lingering { leg, channels, joined, .. }) = self.lingering.pop_front() else {
            return;
        };
        for channel in &channels {
            if joined {
                self.plane.leave(channel);
            }
            if let Some(leg) = &leg {
                self.change_route(channel.stream, |route| {
                    route.bindings.retain(|b| !Arc::ptr_eq(&b.leg, leg))
                });
            }
        }
    }

    pub(super) fn join_leg(&mut self, live: &Live<P::Sinks>, leg: &Leg) {
        // On one worker, a Map or Unmap falls between the right two packets.
        let near = match live.legs.first() {
            Some(first) if !Arc::ptr_eq(&first.shared, &leg.shared) => first.layout.media(),
            _ => leg.mapped_via.unwrap_or(leg.layout.media()),
        };
        leg.channels().for_each(|channel| self.plane.join(&channel, near));
    }

    /// Writes all of a conversation's legs to the table again.
    pub(super) fn rebind(&mut self, live: &Live<P::Sinks>) {
        live.legs.iter().for_each(|leg| self.bind(live, leg));
    }

    fn bind(&mut self, live: &Live<P::Sinks>, leg: &Leg) {
        for (role, channel) in &leg.layout.ports {
            let binding = self.binding(live, leg, *role, channel);
            self.change_route(channel.stream, |route| {
                match route.bindings.iter_mut().find(|known| Arc::ptr_eq(&known.leg, &leg.shared)) {
                    Some(known) => *known = binding,
                    None => route.bindings.push(binding),
                }
            });
        }
    }

    /// Expires a conversation's silent legs, and ends a merge that has served its time.
    pub(super) fn review(&mut self, group: &GroupId) {
        let Some(mut live) = self.conversations.remove(group) else { return };
        let silent = live.legs.iter().filter(|leg| expiry(&live, leg) <= self.now);
        let expired: Vec<u8> = silent.map(|leg| leg.shared.number).collect();
        if live.merge_ends <= self.now {
            self.end_merge(&mut live);
        }
        self.conversations.insert(group.clone(), live);
        self.end_legs(group, self.now, EndReason::Expired, |leg| {
            expired.contains(&leg.shared.number)
        });
    }

    /// Stores a conversation that has changed, and sets the time of its next review.
    pub(super) fn put_back(&mut self, mut live: Live<P::Sinks>) {
        self.watch_legs(&mut live);
        let group = live.call.group.clone();
        self.reviews.remove(&(live.review_at, group.clone()));
        live.review_at =
            live.legs.iter().map(|leg| expiry(&live, leg)).fold(live.merge_ends, Time::min);
        if live.review_at != Time::NEVER {
            self.reviews.insert((live.review_at, group.clone()));
        }
        self.conversations.insert(group, live);
    }
}

fn expiry<S: Clone>(live: &Live<S>, leg: &Leg) -> Time {
    let heard = leg.shared.last_map().max(live.last_packet(leg)).unwrap_or(leg.from);
    if leg.standing { Time::NEVER } else { heard + forward::Leg::EXPIRY }
}
