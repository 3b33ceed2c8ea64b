//! The steps that start, end and reassign conversations, each of which concerns several parts.

use std::sync::Arc;

use super::conversation::ConversationId;
use super::leg::{LegAddresses, LegId, LegSpec, LegState};
use super::meters::MeterSource;
use super::pending::{Backlog, Pending};
use super::sampler::ReceptionSampler;
use super::signalling_link::BearerNews;
use super::tables::Tables;
use super::upstream::UpstreamClient;
use super::{Action, Announced, EndReason, Event, StartPlan, UpstreamState, formats};
use crate::forward::{MeterSlot, SharedConversation};
use crate::model::{Refusal, Time};
use crate::wire::{BearerId, GroupId, Service};

/// How many conversations of a large change are dealt with for one input.
const STEP: usize = 8;

pub(super) struct Lifecycle<'a> {
    pub tables: &'a mut Tables,
    pub upstream: &'a mut UpstreamClient,
    pub sampler: &'a mut ReceptionSampler,
    pub meters: &'a mut MeterSource,
    pub pending: &'a mut Pending,
}

impl Lifecycle<'_> {
    pub(super) fn plan(&self, group: &GroupId, addresses: &LegAddresses) -> StartPlan {
        StartPlan::new(
            &self.tables.conversations,
            group,
            addresses,
            self.tables.subscriptions.wants(group),
        )
    }

    /// Starts a leg, and a second if the relay is asked for its bearer. A Map that the relay has
    /// repeated for such a bearer says nothing of the device's own path, and starts only the second.
    pub(super) fn start_on_each_path(
        &mut self,
        spec: LegSpec,
        is_from_relay: bool,
    ) -> Result<(), Refusal> {
        let bearer = spec.addresses.bearer.clone();
        let relayed = self.upstream.relayed_addresses(&spec.addresses, self.tables);
        match relayed.map(|addresses| LegSpec { addresses, ..spec.clone() }) {
            Some(relayed) if is_from_relay => self.start_leg(relayed)?,
            relayed => {
                self.start_leg(spec)?;
                self.start_legs_if_room(relayed);
            }
        }
        // Its first words are close behind the Map.
        if let Some(bearer) =
            bearer.filter(|bearer| self.upstream.is_needed_for_a_call(bearer, self.tables))
        {
            self.ask_relay_for(&bearer);
        }
        Ok(())
    }

    fn start_legs_if_room(&mut self, specs: impl IntoIterator<Item = LegSpec>) {
        for spec in specs {
            if let Err(refusal) = self.start_leg(spec) {
                tracing::debug!("no leg beside the relay's: {refusal}");
            }
        }
    }

    fn start_leg(&mut self, spec: LegSpec) -> Result<(), Refusal> {
        if self
            .tables
            .conversations
            .find_mut(&spec.group)
            .is_some_and(|conversation| conversation.renew(&spec))
        {
            return Ok(());
        }
        let plan = self.plan(&spec.group, &spec.addresses);
        // After a Map the stream is no longer the old group's, even if there is no room for the new one.
        if plan.room.is_ok() || spec.map.is_some() {
            for leg in &plan.conflicting {
                self.end_legs(leg.conversation, &[leg.id], spec.at.before(), EndReason::TakenOver);
            }
        }
        plan.room?;
        let id = match self.tables.conversations.find(&spec.group) {
            Some(conversation) => conversation.id(),
            None => self.open_conversation(&spec),
        };
        self.tables.conversations.add_leg(id, spec, self.pending);
        self.apply_formats(id);
        Ok(())
    }

    fn open_conversation(
        &mut self,
        LegSpec { group, addresses, at, .. }: &LegSpec,
    ) -> ConversationId {
        let conversations = &self.tables.conversations;
        if let Some(unwanted) = conversations.first_unwanted().filter(|_| conversations.is_full()) {
            let legs: Vec<LegId> = unwanted.legs().iter().map(|leg| leg.id).collect();
            self.end_legs(unwanted.id(), &legs, *at, EndReason::Evicted);
        }
        // The subscription's own copy of the name, so that only one is kept.
        let group = &self.tables.subscriptions.get(group).map_or(group, |own| own.id()).clone();
        let wanted = self.tables.subscriptions.wants(group);
        let service = addresses.service.unwrap_or(Service::Mcptt);
        self.pending.event(Event::ConversationStarted { group: group.clone(), service, wanted });
        let assignment = self.tables.subscriptions.assign(group, None, self.pending);
        let call = if wanted {
            self.open_call(group)
        } else {
            SharedConversation::new(group, MeterSlot::default())
        };
        self.tables.conversations.open(call, assignment, *at)
    }

    fn open_call(&mut self, group: &GroupId) -> Arc<SharedConversation> {
        let call = SharedConversation::new(group, self.meters.take());
        self.pending.actions.push_back(Action::ConversationOpened(call.clone()));
        call
    }

    fn apply_formats(&mut self, id: ConversationId) {
        if let Some(conversation) = self.tables.conversations.get_mut(id) {
            formats::apply(conversation, &self.tables.bearers, self.pending);
        }
    }

    /// Returns whether any leg was meant.
    pub(super) fn end_now(
        &mut self,
        group: &GroupId,
        reason: EndReason,
        is_meant: impl Fn(&LegState) -> bool,
    ) -> bool {
        let Some(conversation) = self.tables.conversations.find(group) else { return false };
        let legs: Vec<LegId> =
            conversation.legs().iter().filter(|leg| is_meant(leg)).map(|leg| leg.id).collect();
        self.end_legs(conversation.id(), &legs, self.pending.now, reason);
        !legs.is_empty()
    }

    pub(super) fn end_legs(
        &mut self,
        id: ConversationId,
        legs: &[LegId],
        until: Time,
        reason: EndReason,
    ) {
        if let Some(ended) =
            self.tables.conversations.end_legs(id, legs, until, reason, self.pending)
        {
            self.give_back_ports(ended.group(), ended.slot());
        }
    }

    pub(super) fn apply_subscription(&mut self, id: &GroupId) {
        self.upstream.review_soon(self.pending);
        if !id.is_every() {
            return self.reassign(id);
        }
        let Tables { subscriptions, conversations, .. } = self.tables;
        subscriptions.share_out_ports_anew(
            conversations.after(None).filter_map(|conversation| conversation.slot()),
        );
        self.pending.backlog.push_back(Backlog::Reassign { after: None });
        self.continue_change();
    }

    /// Gives a group's conversation the subscription that now serves it.
    fn reassign(&mut self, group: &GroupId) {
        let Some(conversation) = self.tables.conversations.find(group) else { return };
        let id = conversation.id();
        let old_slot = conversation.slot();
        let was_wanted = conversation.is_wanted();
        let assignment = self.tables.subscriptions.assign(group, old_slot, self.pending);
        let fresh_call = (assignment.is_some() && !was_wanted).then(|| self.open_call(group));
        self.tables.conversations.subscribe(id, assignment, fresh_call, self.pending);
        self.apply_formats(id);
        if self.tables.subscriptions.get(group).is_some() {
            self.give_back_ports(group, old_slot);
        }
    }

    fn give_back_ports(&mut self, group: &GroupId, slot: Option<u16>) {
        if let Some(waiting) = self.tables.subscriptions.give_back(group, slot) {
            self.reassign(&waiting);
        }
    }

    pub(super) fn apply_bearer_news(&mut self, news: BearerNews) {
        match news {
            BearerNews::Announced { announcement, is_update } => {
                let bearer = Box::new(Announced::of(&announcement));
                if self.tables.bearers.announce(
                    announcement,
                    &self.tables.subscriptions,
                    self.pending,
                ) {
                    self.sampler.recheck_every_leg();
                }
                self.pending.event(Event::Announced { bearer, update: is_update });
            }
            BearerNews::Cancelled(announcement) => {
                let key = announcement.key();
                self.pending.event(Event::Cancelled {
                    bearer: key.id.clone(),
                    service: key.service,
                    system: key.system,
                });
                let legs = self.tables.conversations.going_with(&announcement);
                let legs = legs.map(|(conversation, leg)| (conversation.id(), leg.id)).collect();
                self.pending.backlog.push_back(Backlog::Cancel { key, legs });
                self.continue_change();
            }
        }
    }

    pub(super) fn review_upstream(&mut self) {
        let review = self.upstream.review(self.tables, self.pending);
        for bearer in review.to_release {
            self.upstream.release(&bearer, self.pending);
            self.start_legs_if_room(UpstreamClient::own_legs(
                &bearer,
                self.tables,
                self.pending.now,
            ));
            for group in
                Vec::from_iter(self.tables.conversations.bearer_use().groups_on(&bearer).cloned())
            {
                self.end_now(&group, EndReason::Released, |leg| {
                    leg.addresses.is_relayed() && leg.addresses.is_on(&bearer)
                });
            }
            self.pending.event(Event::Upstream {
                bearer,
                state: UpstreamState::Released,
                error: None,
            });
        }
        for bearer in review.needed {
            self.ask_relay_for(&bearer);
        }
        self.upstream.schedule_review(self.pending);
    }

    fn ask_relay_for(&mut self, bearer: &BearerId) {
        if self.upstream.ask(bearer, self.tables, self.pending) {
            self.start_legs_if_room(self.upstream.relayed_legs(
                bearer,
                self.tables,
                self.pending.now,
            ));
        }
    }

    /// Does a little of a change that concerns many conversations. Returns false if none was left.
    pub(super) fn continue_change(&mut self) -> bool {
        match self.pending.backlog.pop_front() {
            None => return false,
            Some(Backlog::Reassign { after }) => {
                let Tables { conversations, subscriptions, .. } = &*self.tables;
                let groups = conversations.after(after.as_ref()).take(STEP);
                let mut groups: Vec<GroupId> =
                    groups.map(|conversation| conversation.group().clone()).collect();
                if let Some(last) = groups.get(STEP - 1) {
                    self.pending
                        .backlog
                        .push_front(Backlog::Reassign { after: Some(last.clone()) });
                }
                groups.retain(|group| subscriptions.get(group).is_none());
                groups.iter().for_each(|group| self.reassign(group));
            }
            Some(Backlog::Cancel { key, mut legs }) => {
                for (conversation, leg) in legs.drain(..STEP.min(legs.len())) {
                    self.end_legs(conversation, &[leg], self.pending.now, EndReason::Cancelled);
                }
                if legs.is_empty() {
                    self.tables.bearers.cancel(&key, self.pending);
                } else {
                    self.pending.backlog.push_front(Backlog::Cancel { key, legs });
                }
            }
        }
        true
    }
}
