//! Every conversation, and the starting and ending of legs (TS 24.380 10.3.2 and 10.3.4).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use slab::Slab;

use super::bearer_use::BearerUse;
use super::conversation::{ConversationId, ConversationState};
use super::leg::{LegId, LegPort, LegSpec, LegState};
use super::occupancy::{EndedPort, Occupancy, Occupant};
use super::pending::{Pending, Timer};
use super::spellings::Spellings;
use super::subscriptions::Assignment;
use super::{EndReason, Event};
use crate::forward::{Binding, SharedConversation};
use crate::model::{ConversationKey, StreamId, Time};
use crate::signalling::Announcement;
use crate::wire::{BearerId, GroupId, Service};

/// One port of a leg that has not ended.
pub(super) struct OpenPort<'a> {
    pub conversation: &'a ConversationState,
    pub leg: &'a LegState,
    pub port: &'a LegPort,
}

pub(super) struct ConversationTable {
    conversations: Slab<ConversationState>,
    by_key: BTreeMap<ConversationKey, ConversationId>,
    spellings: Spellings,
    /// Those that are only listed. They give way when the limit is reached.
    unwanted: BTreeSet<ConversationKey>,
    occupancy: Occupancy,
    bearer_use: BearerUse,
    last_leg: LegId,
    limit: usize,
}

impl ConversationTable {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            conversations: Slab::new(),
            by_key: BTreeMap::new(),
            spellings: Spellings::default(),
            unwanted: BTreeSet::new(),
            occupancy: Occupancy::new(limit),
            bearer_use: BearerUse::default(),
            last_leg: LegId(0),
            limit,
        }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn is_full(&self) -> bool {
        self.conversations.len() >= self.limit
    }

    pub(super) fn count_wanted(&self) -> usize {
        self.conversations.len() - self.unwanted.len()
    }

    pub(super) fn count_unwanted(&self) -> usize {
        self.unwanted.len()
    }

    /// Every ID in use is below this.
    pub(super) fn id_bound(&self) -> u32 {
        self.conversations.capacity() as u32
    }

    pub(super) fn get(&self, id: ConversationId) -> Option<&ConversationState> {
        self.conversations.get(id.index())
    }

    pub(super) fn get_mut(&mut self, id: ConversationId) -> Option<&mut ConversationState> {
        self.conversations.get_mut(id.index())
    }

    pub(super) fn find(&self, key: &ConversationKey) -> Option<&ConversationState> {
        self.get(*self.by_key.get(key)?)
    }

    pub(super) fn find_mut(&mut self, key: &ConversationKey) -> Option<&mut ConversationState> {
        self.get_mut(*self.by_key.get(key)?)
    }

    /// The present conversation of the group and service that a worker has named.
    pub(super) fn find_call(
        &mut self,
        call: &SharedConversation,
    ) -> Option<&mut ConversationState> {
        self.find_mut(&ConversationKey::new(&call.group, call.service))
    }

    /// A group's call in `service`, or else all its calls, voice first.
    pub(super) fn of_group(
        &self,
        group: &GroupId,
        service: Option<Service>,
    ) -> impl Iterator<Item = &ConversationState> + use<'_> {
        let [first, .., last] = Service::ALL.map(|own| service.unwrap_or(own));
        let keys = ConversationKey::new(group, first)..=ConversationKey::new(group, last);
        self.by_key.range(keys).filter_map(|(_, &id)| self.get(id))
    }

    /// The spellings of a group under which it has a conversation, `group` itself first.
    pub(super) fn spellings_of<'a>(
        &'a self,
        group: &'a GroupId,
    ) -> impl Iterator<Item = GroupId> + 'a {
        self.spellings.of(group).filter(|id| self.of_group(id, None).next().is_some())
    }

    /// In order of group, and then of service.
    pub(super) fn after(
        &self,
        last: Option<&ConversationKey>,
    ) -> impl Iterator<Item = &ConversationState> + use<'_> {
        let rest = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.by_key.range::<ConversationKey, _>(rest).filter_map(|(_, &id)| self.get(id))
    }

    pub(super) fn first_unwanted(&self) -> Option<&ConversationState> {
        self.find(self.unwanted.first()?)
    }

    pub(super) fn occupancy(&self) -> &Occupancy {
        &self.occupancy
    }

    pub(super) fn bearer_use(&self) -> &BearerUse {
        &self.bearer_use
    }

    /// Those with a leg under any spelling of a bearer's ID.
    pub(super) fn on_bearer(
        &self,
        bearer: &BearerId,
    ) -> impl Iterator<Item = &ConversationState> + use<'_> {
        self.bearer_use.on(bearer).filter_map(|id| self.get(id))
    }

    /// The legs that end if an announcement is cancelled, in order of group.
    pub(super) fn going_with<'a>(
        &'a self,
        announcement: &'a Announcement,
    ) -> impl Iterator<Item = (&'a ConversationState, &'a LegState)> {
        let on_bearer = announcement.names().flat_map(|name| self.on_bearer(name));
        let in_order: BTreeMap<_, _> =
            on_bearer.map(|it| ((it.group(), it.service()), it)).collect();
        in_order.into_values().flat_map(move |conversation| {
            let legs = conversation.legs().iter().filter(move |leg| leg.goes_with(announcement));
            legs.map(move |leg| (conversation, leg))
        })
    }

    /// `None` for an occupant that only lingers.
    pub(super) fn open_port(&self, stream: StreamId, occupant: &Occupant) -> Option<OpenPort<'_>> {
        let &Occupant::Open { conversation, leg } = occupant else { return None };
        let conversation = self.get(conversation)?;
        let leg = conversation.leg(leg)?;
        let port = leg.addresses.ports.iter().find(|port| port.join.stream == stream)?;
        Some(OpenPort { conversation, leg, port })
    }

    pub(super) fn open_at(&self, stream: StreamId) -> impl Iterator<Item = OpenPort<'_>> {
        self.occupancy
            .at(stream)
            .iter()
            .filter_map(move |occupant| self.open_port(stream, occupant))
    }

    /// A leg must be added next.
    pub(super) fn open(
        &mut self,
        call: Arc<SharedConversation>,
        assignment: Option<Assignment>,
        at: Time,
    ) -> ConversationId {
        let id = ConversationId(self.conversations.vacant_key() as u32);
        let key = ConversationKey::new(&call.group, call.service);
        self.by_key.insert(key.clone(), id);
        self.spellings.insert(&key.group);
        if assignment.is_none() {
            self.unwanted.insert(key);
        }
        self.conversations.insert(ConversationState::new(id, call, assignment, at));
        id
    }

    /// Whether a 5G leg's call shares its port with another group on a second session. That group is
    /// then most likely here too, though its Map has not been heard.
    pub(super) fn shares_another_port(&self, call: &ConversationState, leg: &LegState) -> bool {
        let is_5g = |leg: &LegState| leg.addresses.control_ssrc.is_some();
        let others = call.legs().iter().filter(|other| other.id != leg.id && is_5g(other));
        let mut sharing = others.flat_map(|other| self.open_at(other.addresses.media().stream));
        is_5g(leg) && sharing.any(|open| open.conversation.group() != call.group())
    }

    /// It takes the place of the conversation's leg on the same bearer.
    pub(super) fn add_leg(&mut self, id: ConversationId, spec: LegSpec, pending: &mut Pending) {
        let Some(conversation) = self.conversations.get_mut(id.index()) else { return };
        let LegSpec { addresses, at, .. } = spec.clone();
        let key = conversation.key();
        self.last_leg.0 += 1;
        let old = conversation.add_leg(self.last_leg, spec, pending);
        conversation.schedule_review(pending);
        for stream in addresses.streams() {
            self.occupancy.open(stream, id, self.last_leg, pending);
        }
        if addresses.control_ssrc.is_some() {
            let sharing = self.open_at(addresses.media().stream).map(|open| open.conversation);
            sharing.filter(|it| it.legs().len() > 1).for_each(|it| it.republish(pending));
        }
        let has_moved = old.as_ref().is_none_or(|old| !old.addresses.has_same_streams(&addresses));
        if let Some(old) = old {
            // To the signalling client the new leg is another one, even on the same bearer.
            let bearer = old.addresses.heard_bearer();
            pending.ended_legs.extend(bearer.map(|bearer| (key.clone(), bearer.clone())));
            self.retire(id, old, at.before(), has_moved.then_some(EndReason::Remapped), pending);
        }
        if let Some(bearer) = &addresses.bearer {
            self.bearer_use.add_leg(bearer, id);
            pending.bearers_in_other_use.push_back(bearer.clone());
        }
        if has_moved {
            let media = addresses.media().stream.into();
            let relayed = addresses.is_relayed();
            pending.event(Event::LegStarted {
                group: key.group,
                service: key.service,
                bearer: addresses.bearer,
                media,
                relayed,
            });
        }
    }

    /// Ends legs for packets that arrive after `until`. Returns the conversation if that ends it.
    pub(super) fn end_legs(
        &mut self,
        id: ConversationId,
        legs: &[LegId],
        until: Time,
        reason: EndReason,
        pending: &mut Pending,
    ) -> Option<ConversationState> {
        let ended = self.get_mut(id)?.remove_legs(legs);
        let has_fewer = !ended.is_empty();
        for leg in ended {
            // To the signalling client, a call's legs on one bearer are one.
            let conversation = self.get(id)?;
            if let Some(bearer) = leg.addresses.heard_bearer()
                && conversation
                    .legs()
                    .iter()
                    .all(|other| other.addresses.heard_bearer() != Some(bearer))
            {
                pending.ended_legs.push_back((conversation.key(), bearer.clone()));
            }
            self.retire(id, leg, until, Some(reason), pending);
        }
        let conversation = self.get_mut(id)?;
        if !conversation.legs().is_empty() {
            if has_fewer {
                conversation.note_fewer_legs(pending.now);
            }
            conversation.schedule_review(pending);
            return None;
        }
        let conversation = self.conversations.remove(id.index());
        self.by_key.remove(&conversation.key());
        self.spellings.remove(conversation.group());
        self.unwanted.remove(&conversation.key());
        pending.timers.set(Timer::Review(id), None);
        let ConversationKey { group, service } = conversation.key();
        pending.event(Event::ConversationEnded { group, service, reason });
        Some(conversation)
    }

    /// `leg` has just left its conversation.
    fn retire(
        &mut self,
        id: ConversationId,
        leg: LegState,
        until: Time,
        reason: Option<EndReason>,
        pending: &mut Pending,
    ) {
        let conversation = &self.conversations[id.index()];
        let ports = leg.addresses.ports_by_source().map(|port| EndedPort {
            stream: port.join.stream,
            binding: Some(Binding { until, ..conversation.binding(&leg, &port) }),
            join: conversation.is_wanted().then_some(port.join),
        });
        self.occupancy.linger(leg.id, ports, pending);
        if let Some(bearer) = &leg.addresses.bearer {
            self.bearer_use.remove_leg(bearer, id);
            pending.bearers_in_other_use.push_back(bearer.clone());
        }
        if let Some(reason) = reason {
            pending.event(Event::LegEnded {
                group: conversation.group().clone(),
                service: conversation.service(),
                media: leg.addresses.media().stream.into(),
                relayed: leg.addresses.is_relayed(),
                bearer: leg.addresses.bearer,
                reason,
            });
        }
    }

    pub(super) fn release_oldest_lingering(&mut self, pending: &mut Pending) {
        self.occupancy.release_oldest(pending);
    }

    /// See [`ConversationState::subscribe`].
    pub(super) fn subscribe(
        &mut self,
        id: ConversationId,
        assignment: Option<Assignment>,
        fresh_call: Option<Arc<SharedConversation>>,
        pending: &mut Pending,
    ) {
        let Some(conversation) = self.conversations.get_mut(id.index()) else { return };
        let was_wanted = conversation.is_wanted();
        conversation.subscribe(assignment, fresh_call, pending);
        if conversation.is_wanted() == was_wanted {
            return;
        }
        let bearers = conversation.legs().iter().filter_map(|leg| leg.addresses.bearer.clone());
        pending.bearers_in_other_use.extend(bearers);
        if conversation.is_wanted() {
            self.unwanted.remove(&conversation.key());
            return;
        }
        self.unwanted.insert(conversation.key());
        for leg in conversation.legs() {
            let joins = leg.addresses.memberships();
            let ports = joins.map(|join| EndedPort {
                stream: join.stream,
                binding: None,
                join: Some(join),
            });
            self.occupancy.linger(leg.id, ports, pending);
        }
    }
}
