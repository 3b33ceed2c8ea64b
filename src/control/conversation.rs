//! The state of one conversation.

use std::sync::Arc;

use super::action::{GroupSinks, SinkSpec};
use super::floor::FloorState;
use super::formats::AnnouncedFormats;
use super::leg::{LegId, LegPort, LegSpec, LegState};
use super::merge::{LAG_ALLOWANCE, MergeState};
use super::pending::{Pending, Timer};
use super::sampler::LegSampling;
use super::subscriptions::Assignment;
use super::{Event, LegPackets};
use crate::forward::{
    self, Binding, Merge, MergeAlert, MeterSlot, Role, SharedConversation, SinkMode,
};
use crate::model::{ClockPeriod, ConversationKey, StreamId, Time};
use crate::wire::{GroupId, Service, floor};

/// A conversation's place in the table. Another may get it once it has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ConversationId(pub u32);

impl ConversationId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A group's call in one service. Between inputs it has at least one leg.
pub(super) struct ConversationState {
    id: ConversationId,
    call: Arc<SharedConversation>,
    legs: Vec<LegState>,
    /// `None` while the group is only listed.
    subscribed: Option<Subscribed>,
    merging: MergeState,
    floor: FloorState,
    started: Time,
    next_leg_number: u8,
    /// The last Unmap that ended a leg: by the device's own path, and through a relay.
    last_unmap: [Option<Box<HeardUnmap>>; 2],
}

#[derive(Clone, Copy)]
pub(super) struct HeardUnmap {
    pub via: StreamId,
    pub at: Time,
}

struct Subscribed {
    assignment: Assignment,
    mode: SinkMode,
    /// Present if some sinks decrypt and others do not.
    decrypted: Option<Box<DecryptedBranch>>,
}

/// Beside ordinary sinks, those that decrypt have a meter and a merge of their own, which only
/// authentic packets reach. So a forgery on one leg cannot pass for the first copy of a packet.
struct DecryptedBranch {
    call: Arc<SharedConversation>,
    merge: Arc<Merge>,
}

impl Subscribed {
    fn new(assignment: Assignment, call: &SharedConversation) -> Self {
        let sinks = assignment.sinks();
        let mode = match sinks.iter().filter(|sink| sink.decrypt).count() {
            0 => SinkMode::AsSent,
            count if count == sinks.len() => SinkMode::Decrypted,
            _ => SinkMode::Both,
        };
        let decrypted = (mode == SinkMode::Both).then(|| {
            Box::new(DecryptedBranch {
                call: SharedConversation::new(&call.group, call.service, MeterSlot::default()),
                merge: Arc::default(),
            })
        });
        Self { assignment, mode, decrypted }
    }

    fn sinks(&self, decrypting: bool) -> SinkSpec {
        SinkSpec::Group(GroupSinks { assignment: self.assignment.clone(), decrypting })
    }
}

impl ConversationState {
    pub(super) fn new(
        id: ConversationId,
        call: Arc<SharedConversation>,
        assignment: Option<Assignment>,
        at: Time,
    ) -> Self {
        Self {
            id,
            subscribed: assignment.map(|assignment| Subscribed::new(assignment, &call)),
            call,
            legs: Vec::with_capacity(1),
            merging: MergeState::default(),
            floor: FloorState::default(),
            started: at,
            next_leg_number: 0,
            last_unmap: [None, None],
        }
    }

    pub(super) fn id(&self) -> ConversationId {
        self.id
    }

    pub(super) fn group(&self) -> &GroupId {
        &self.call.group
    }

    pub(super) fn call(&self) -> &Arc<SharedConversation> {
        &self.call
    }

    /// Oldest first, but a leg that replaces another takes its place.
    pub(super) fn legs(&self) -> &[LegState] {
        &self.legs
    }

    pub(super) fn leg(&self, id: LegId) -> Option<&LegState> {
        self.legs.iter().find(|leg| leg.id == id)
    }

    pub(super) fn sampling(&mut self, index: usize) -> &mut LegSampling {
        &mut self.legs[index].sampling
    }

    pub(super) fn assignment(&self) -> Option<&Assignment> {
        self.subscribed.as_ref().map(|subscribed| &subscribed.assignment)
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.subscribed.is_some()
    }

    /// Whether every sink decrypts.
    pub(super) fn needs_key(&self) -> bool {
        self.subscribed.as_ref().is_some_and(|subscribed| subscribed.mode == SinkMode::Decrypted)
    }

    pub(super) fn merging(&self) -> &MergeState {
        &self.merging
    }

    pub(super) fn floor(&self) -> &FloorState {
        &self.floor
    }

    pub(super) fn started(&self) -> Time {
        self.started
    }

    pub(super) fn service(&self) -> Service {
        self.call.service
    }

    pub(super) fn key(&self) -> ConversationKey {
        ConversationKey::new(self.group(), self.service())
    }

    pub(super) fn last_packet(&self, leg: &LegState) -> Option<Time> {
        self.merging.last_packet(&self.call, self.carrier_of(leg))
    }

    pub(super) fn leg_packets(&self, leg: &LegState) -> LegPackets {
        let carrier = self.carrier_of(leg);
        let packets = self.merging.leg_packets(&self.call, carrier);
        if carrier.id == leg.id { packets } else { LegPackets { first: 0, repaired: 0, ..packets } }
    }

    /// A modem that mixes two bearers on one interface gives both copies the same address. The first
    /// leg there gets every packet, and its figures are then those of both.
    fn carrier_of<'a>(&'a self, leg: &'a LegState) -> &'a LegState {
        let there = self.legs.iter().filter(|other| other.addresses.has_same_media(&leg.addresses));
        there.min_by_key(|other| other.id).unwrap_or(leg)
    }

    /// A leg's last Map or packet.
    pub(super) fn last_heard(&self, leg: &LegState) -> Option<Time> {
        leg.shared.last_map().max(self.last_packet(leg))
    }

    pub(super) fn expiry(&self, leg: &LegState) -> Time {
        match leg.is_standing {
            true => Time::NEVER,
            false => self.last_heard(leg).unwrap_or(leg.from) + forward::Leg::EXPIRY,
        }
    }

    pub(super) fn last_unmap(&self, is_relayed: bool) -> Option<HeardUnmap> {
        self.last_unmap[usize::from(is_relayed)].as_deref().copied()
    }

    pub(super) fn note_unmap(&mut self, is_relayed: bool, unmap: HeardUnmap) {
        self.last_unmap[usize::from(is_relayed)] = Some(Box::new(unmap));
    }

    /// Takes a start that only repeats a leg, and returns whether it was one.
    pub(super) fn renew(&mut self, spec: &LegSpec) -> bool {
        let mut legs = self.legs.iter_mut();
        let Some(leg) = legs.find(|leg| leg.addresses.is_same_leg(&spec.addresses)) else {
            return false;
        };
        match &spec.map {
            Some(map) if leg.shared.mapping.as_deref() == Some(&map.mapping) => {
                leg.shared.note_map(spec.at)
            }
            None if leg.addresses == spec.addresses => {
                leg.is_standing = true;
                leg.shared.set_expires(false);
            }
            _ => return false,
        }
        true
    }

    /// Adds a leg, and returns the one that it replaces.
    pub(super) fn add_leg(
        &mut self,
        id: LegId,
        spec: LegSpec,
        pending: &mut Pending,
    ) -> Option<LegState> {
        let LegSpec { addresses, map, at, .. } = spec;
        let place = self.legs.iter().position(|leg| leg.addresses.is_same_leg(&addresses));
        let old = place.map(|index| self.legs.remove(index));
        let stays_standing = old
            .as_ref()
            .is_some_and(|old| old.is_standing && old.addresses.has_same_streams(&addresses));
        let number = old.as_ref().map_or_else(|| self.take_leg_number(), |old| old.shared.number);
        let mapped_via = map.as_ref().map(|map| map.via);
        let system = map.as_ref().map(|map| map.mapping.system);
        let shared = forward::Leg::new(number, map.map(|map| map.mapping))
            .on(addresses.bearer.clone(), mapped_via);
        let mut leg = LegState {
            id,
            shared: Arc::new(shared),
            addresses,
            is_standing: mapped_via.is_none() || stays_standing,
            from: at,
            announced: AnnouncedFormats { system, ..AnnouncedFormats::default() },
            sampling: LegSampling::default(),
            counts: None,
        };
        if mapped_via.is_some() {
            leg.shared.note_map(at);
        }
        leg.shared.set_expires(!leg.is_standing);
        if self.needs_merge(Some(&leg)) {
            self.keep_merge(pending);
        }
        self.merging.admit(&self.call, &mut leg, &self.legs);
        self.legs.insert(place.unwrap_or(self.legs.len()), leg);
        old
    }

    pub(super) fn remove_legs(&mut self, ids: &[LegId]) -> Vec<LegState> {
        self.legs.extract_if(.., |leg| ids.contains(&leg.id)).collect()
    }

    /// The legs that differed may be the ones that have gone, so all are merged again.
    pub(super) fn note_fewer_legs(&mut self, now: Time) {
        let Some(merge) = self.merging.merge() else { return };
        merge.keep(None, now);
        if let Some(branch) = self.decrypted_branch() {
            branch.merge.keep(None, now);
        }
        if !self.needs_merge(None) {
            self.merging.wind_down(now);
        }
    }

    /// A number that no leg has, and that none has had for as long as possible.
    fn take_leg_number(&mut self) -> u8 {
        loop {
            let number = self.next_leg_number;
            self.next_leg_number = (number + 1) % 16;
            if self.legs.iter().all(|leg| leg.shared.number != number) {
                return number;
            }
        }
    }

    /// MCData need not be in RTP, so what a lone leg delivers must be remembered all along.
    fn needs_merge(&self, new: Option<&LegState>) -> bool {
        let has_data = self.service() == Service::Mcdata;
        self.is_wanted() && (has_data || self.legs.len() + usize::from(new.is_some()) > 1)
    }

    fn keep_merge(&mut self, pending: &mut Pending) {
        if self.merging.merge().is_some() {
            return self.merging.prolong();
        }
        let merge = Arc::new(Merge::default());
        self.merging.switch(Some(merge.clone()), &self.call, &mut self.legs);
        self.republish(pending);
        if let Some(first) = self.legs.first() {
            pending.merge_began(merge, first.shared.number, self.call.clone());
        }
    }

    /// Ends a merge that has served its time, and returns the legs that have expired.
    pub(super) fn review(&mut self, pending: &mut Pending) -> Vec<LegId> {
        let expired = self.legs.iter().filter(|leg| self.expiry(leg) <= pending.now);
        let expired = expired.map(|leg| leg.id).collect();
        if self.merging.ends() <= pending.now {
            self.merging.switch(None, &self.call, &mut self.legs);
            self.republish(pending);
        }
        expired
    }

    /// Call it when its legs have changed.
    pub(super) fn schedule_review(&self, pending: &mut Pending) {
        let due = self.legs.iter().map(|leg| self.expiry(leg)).fold(self.merging.ends(), Time::min);
        pending.timers.set(Timer::Review(self.id), Some(due).filter(|&due| due != Time::NEVER));
        pending.changed_conversations.push_back(self.id);
    }

    /// `fresh_call` is for one that was not wanted until now, whose counters start again.
    pub(super) fn subscribe(
        &mut self,
        assignment: Option<Assignment>,
        fresh_call: Option<Arc<SharedConversation>>,
        pending: &mut Pending,
    ) {
        let was_wanted = self.is_wanted();
        self.subscribed = assignment.map(|assignment| Subscribed::new(assignment, &self.call));
        if let Some(call) = fresh_call {
            call.inherit_talkers(&self.call);
            self.call = call;
        }
        if self.is_wanted() != was_wanted {
            self.merging.restart(self.needs_merge(None), &self.call, &mut self.legs);
        }
        if !self.is_wanted() {
            self.floor = FloorState::default();
        }
        // The call's URI may have changed.
        for leg in &mut self.legs {
            leg.sampling.tell_again();
        }
        self.republish(pending);
        pending.changed_conversations.push_back(self.id);
    }

    pub(super) fn set_announced(
        &mut self,
        index: usize,
        new: AnnouncedFormats,
        pending: &mut Pending,
    ) {
        let leg = &mut self.legs[index];
        let old = std::mem::replace(&mut leg.announced, new);
        if old.system != new.system {
            leg.sampling.tell_again();
        }
        if old != new {
            self.republish(pending);
        }
    }

    pub(super) fn handle_floor_message(
        &mut self,
        message: &floor::Message<'_>,
        pending: &mut Pending,
    ) {
        let before = self.floor.clone();
        self.floor.apply(message);
        if self.floor != before {
            self.legs.iter_mut().for_each(|leg| leg.sampling.watch.note_floor_change(pending.now));
            let FloorState { talkers, emergency, imminent_peril } = self.floor.clone();
            pending.event(Event::Talker {
                group: self.group().clone(),
                service: self.service(),
                talkers,
                emergency,
                imminent_peril,
            });
        }
        if self.floor.is_urgent() != before.is_urgent() {
            self.republish(pending);
        }
    }

    /// `about` is the conversation's own shared state, or that of its decrypted branch.
    pub(super) fn handle_merge_alert(
        &mut self,
        about: &Arc<SharedConversation>,
        alert: MergeAlert,
        pending: &mut Pending,
    ) {
        let now = pending.now;
        if let Some(branch) =
            self.decrypted_branch().filter(|branch| Arc::ptr_eq(&branch.call, about))
        {
            return match alert {
                MergeAlert::Rate => branch.merge.grow(now),
                // The branch drops a leg only if the packets as sent have shown that the legs differ too.
                MergeAlert::Mismatch | MergeAlert::Disjoint => {
                    branch.merge.keep(self.merging.kept_leg(), now)
                }
            };
        }
        let Some(merge) = self.merging.merge().filter(|_| Arc::ptr_eq(&self.call, about)).cloned()
        else {
            return;
        };
        let legs_differ = match alert {
            MergeAlert::Rate => return merge.grow(now),
            MergeAlert::Mismatch => true,
            MergeAlert::Disjoint => self.merging.are_disjoint(&self.legs, now),
        };
        if legs_differ && self.legs.len() > 1 && merge.kept().is_none() {
            let is_heard =
                |leg: &&LegState| self.last_packet(leg).is_some_and(|at| now - at < LAG_ALLOWANCE);
            let kept = self.legs.iter().find(is_heard).unwrap_or(&self.legs[0]);
            merge.keep(Some(kept.shared.number), now);
            pending.event(Event::LegsDiverged {
                group: self.group().clone(),
                service: self.service(),
                bearer: kept.addresses.bearer.clone(),
            });
        }
    }

    fn decrypted_branch(&self) -> Option<&DecryptedBranch> {
        self.subscribed.as_ref()?.decrypted.as_deref()
    }

    pub(super) fn republish(&self, pending: &mut Pending) {
        for stream in self.legs.iter().flat_map(|leg| leg.addresses.streams()) {
            pending.route_changed(stream);
        }
    }

    /// A stream whose worker should read a leg. On one worker, a Map or Unmap falls between the
    /// right two packets.
    pub(super) fn near(&self, leg: &LegState) -> StreamId {
        match self.legs.first() {
            Some(first) if first.id != leg.id => first.addresses.media().stream,
            _ => leg.shared.mapped_via.unwrap_or(leg.addresses.media().stream),
        }
    }

    /// The table's entry for one port of a leg.
    pub(super) fn binding(&self, leg: &LegState, port: &LegPort) -> Binding<SinkSpec> {
        let subscribed = self.subscribed.as_ref();
        let mut binding = Binding {
            from: leg.from,
            until: Time::NEVER,
            meter: self.call.meter.clone(),
            call: self.call.clone(),
            sinks: subscribed
                .map(|subscribed| subscribed.sinks(subscribed.mode == SinkMode::Decrypted)),
            sink_mode: subscribed.map_or(SinkMode::AsSent, |subscribed| subscribed.mode),
            decrypted: None,
            merge: self.merging.merge().cloned(),
            clock_period: self.clock_period(leg, port.role),
            reorder_ms: self
                .assignment()
                .and_then(|assignment| assignment.group.reorder_ms())
                .unwrap_or(0),
            is_urgent: self.floor.is_urgent(),
            shares_port: self.call.shares_port() && leg.addresses.control_ssrc.is_some(),
            role: port.role,
            filter: port.join.filter(),
            control_ssrc: leg.addresses.control_ssrc,
            leg: leg.shared.clone(),
        };
        if let Some((subscribed, branch)) = subscribed.zip(self.decrypted_branch()) {
            binding.decrypted = Some(Arc::new(Binding {
                sinks: Some(subscribed.sinks(true)),
                sink_mode: SinkMode::DecryptedBranch,
                meter: branch.call.meter.clone(),
                call: branch.call.clone(),
                merge: Some(branch.merge.clone()),
                reorder_ms: if binding.merge.is_some() { binding.reorder_ms } else { 0 },
                leg: Arc::new(forward::Leg::new(leg.shared.number, None).with_meter()),
                ..binding.clone()
            }));
        }
        binding
    }

    /// A clock rate from the subscription outranks an announced one, but is not for a video call's audio.
    fn clock_period(&self, leg: &LegState, role: Role) -> ClockPeriod {
        let [media_rate, audio_rate] = leg.announced.rates;
        let chosen = self.assignment().and_then(|assignment| assignment.group.clock_rate());
        let rate = match role {
            Role::Audio => audio_rate,
            Role::Media => chosen.or(media_rate),
            Role::Control | Role::Fec | Role::Data => chosen,
        };
        let is_video = self.service() == Service::Mcvideo && role != Role::Audio;
        rate.map_or(if is_video { ClockPeriod::VIDEO } else { ClockPeriod::VOICE }, ClockPeriod::of)
    }
}
