//! The state of one conversation.

use std::sync::Arc;

use super::merging::{Suspicion, Tally};
use super::watch::Watch;
use super::{Channel, Talker};
use crate::forward::{self, Binding, Call, Merge, Role, Stream, Tick, Time};
use crate::wire::floor::{self, Change, Indicator, MAX_TALKERS};
use crate::wire::{BearerId, Service, Ssrc};

/// A conversation that has at least one leg.
pub(super) struct Live<S> {
    pub call: Arc<Call>,
    pub legs: Vec<Leg>,
    /// `None` while the group is only listed.
    pub subscribed: Option<Subscribed<S>>,
    pub merge: Option<Arc<Merge>>,
    /// When the merge can go, if the conversation is down to one leg.
    pub merge_ends: Time,
    pub suspicion: Option<Suspicion>,
    pub floor: Floor,
    pub started: Time,
    pub review_at: Time,
    pub next_leg_number: u8,
    /// Where and when the last Unmap that ended a leg arrived: directly, and through a relay.
    pub last_unmap: [Option<(Stream, Time)>; 2],
}

pub(super) struct Subscribed<S> {
    pub sinks: S,
    /// Its place in the port ranges of group `*`.
    pub slot: Option<u16>,
    pub clock_rate: Option<u32>,
    pub reorder_ms: u16,
}

/// Where a leg's packets arrive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// As the gateway knows it; `None` for a unicast leg.
    pub bearer: Option<BearerId>,
    /// `None` if Conversation Started did not say, which matches any.
    pub service: Option<Service>,
    /// The media first. No stream comes twice.
    pub ports: Vec<(Role, Channel)>,
    pub control_ssrc: Option<Ssrc>,
    /// If the leg comes through a relay, where it would arrive by the device's own path.
    pub direct: Option<Box<Layout>>,
}

impl Layout {
    pub(super) fn media(&self) -> Stream {
        self.ports[0].1.stream
    }

    pub(super) fn is_relayed(&self) -> bool {
        self.direct.is_some()
    }

    /// The bearer whose reception the leg shows.
    pub(super) fn heard_bearer(&self) -> Option<&BearerId> {
        self.bearer.as_ref().filter(|_| !self.is_relayed())
    }

    pub(super) fn port(&self, role: Role) -> Option<Stream> {
        self.ports.iter().find(|port| port.0 == role).map(|port| port.1.stream)
    }

    pub(super) fn serves(&self, service: Service) -> bool {
        self.service.is_none_or(|ours| ours == service)
    }

    pub(super) fn is_on(&self, bearer: &BearerId) -> bool {
        self.bearer.as_ref().is_some_and(|ours| ours.names_same_bearer(bearer))
    }

    /// Whether a conversation can have only one of the two.
    pub(super) fn is_same_leg(&self, other: &Self) -> bool {
        other.bearer.as_ref().map_or(self.bearer.is_none(), |bearer| self.is_on(bearer))
            && other.service.is_none_or(|service| self.serves(service))
            && self.is_relayed() == other.is_relayed()
    }

    pub(super) fn has_same_streams(&self, other: &Self) -> bool {
        self.ports.iter().map(|port| port.1.stream).eq(other.ports.iter().map(|port| port.1.stream))
    }

    /// Whether two groups on a common port can be told apart by their floor control. Only 5G
    /// provides for that.
    pub(super) fn can_share_with(&self, other: &Self) -> bool {
        let control = |layout: &Self| {
            Some((layout.control_ssrc?, layout.port(Role::Control).unwrap_or(layout.media())))
        };
        control(self).zip(control(other)).is_some_and(|(ours, its)| ours != its)
    }
}

pub(super) struct Leg {
    pub shared: Arc<forward::Leg>,
    pub layout: Layout,
    /// From the file, the API or the library, and so never expiring.
    pub standing: bool,
    /// The stream that its Map arrived on.
    pub mapped_via: Option<Stream>,
    pub from: Time,
    pub watch: Watch,
    pub tally: Tally,
}

impl Leg {
    pub(super) fn channels(&self) -> impl Iterator<Item = Channel> {
        self.layout.ports.iter().map(|&(_, channel)| channel)
    }
}

impl<S: Clone> Live<S> {
    pub(super) fn service(&self) -> Service {
        self.legs.first().and_then(|leg| leg.layout.service).unwrap_or(Service::Mcptt)
    }

    pub(super) fn last_packet(&self, leg: &Leg) -> Option<Time> {
        match leg.shared.meter.get().filter(|_| self.merge.is_some()) {
            Some(own) => own.last_packet(),
            None => self.call.meter.last_packet(),
        }
    }

    pub(super) fn binding(&self, leg: &Leg, role: Role, channel: &Channel) -> Binding<S> {
        let is_video = leg.layout.service == Some(Service::Mcvideo) && role != Role::Audio;
        let rate = self.subscribed.as_ref().and_then(|subscribed| subscribed.clock_rate);
        let usual = if is_video { Tick::VIDEO } else { Tick::VOICE };
        Binding {
            from: leg.from,
            until: Time::NEVER,
            meter: self.call.meter.clone(),
            call: self.call.clone(),
            sinks: self.subscribed.as_ref().map(|subscribed| subscribed.sinks.clone()),
            merge: self.merge.clone(),
            tick: rate.filter(|_| role != Role::Audio).map_or(usual, Tick::of),
            reorder_ms: self.subscribed.as_ref().map_or(0, |subscribed| subscribed.reorder_ms),
            is_urgent: self.floor.is_urgent(),
            role,
            filter: channel.filter(),
            control_ssrc: leg.layout.control_ssrc,
            leg: leg.shared.clone(),
        }
    }

    /// A number that no leg has, and that none has had for as long as possible.
    pub(super) fn take_leg_number(&mut self) -> u8 {
        loop {
            let number = self.next_leg_number;
            self.next_leg_number = (number + 1) % 16;
            if self.legs.iter().all(|leg| leg.shared.number != number) {
                return number;
            }
        }
    }
}

/// Who is talking, as floor control has told it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Floor {
    pub talkers: Vec<Talker>,
    pub emergency: bool,
    pub imminent_peril: bool,
}

impl Floor {
    pub(super) fn is_urgent(&self) -> bool {
        self.emergency || self.imminent_peril
    }

    pub(super) fn apply(&mut self, message: &floor::Message<'_>) {
        if let Some(indicator) = message.indicator {
            self.emergency = indicator.has(Indicator::EMERGENCY);
            self.imminent_peril = indicator.has(Indicator::IMMINENT_PERIL);
        }
        let ssrc = message.audio_ssrc.or(message.video_ssrc).map(|ssrc| ssrc.0);
        let talker = Talker { user: message.user.map(String::from), ssrc };
        let is_same = |other: &Talker| match talker.user {
            Some(_) => other.user == talker.user,
            None => other.ssrc == talker.ssrc,
        };
        let allows_several =
            |i: Indicator| i.has(Indicator::MULTI_TALKER) || i.has(Indicator::DUAL_FLOOR);
        match message.change {
            Change::Idle => self.talkers.clear(),
            Change::Released => self.talkers.retain(|other| !is_same(other)),
            Change::Taken if !message.granted_users.is_empty() => {
                let ssrc = |index| message.granted_ssrcs.get(index).map(|ssrc: &Ssrc| ssrc.0);
                let users = message.granted_users.iter().enumerate();
                self.talkers = users
                    .map(|(i, &user)| Talker { user: Some(user.into()), ssrc: ssrc(i) })
                    .collect();
            }
            Change::Taken if message.video || message.indicator.is_some_and(allows_several) => {
                match self.talkers.iter().position(is_same) {
                    Some(index) => self.talkers[index] = talker,
                    None => self.talkers.push(talker),
                }
                self.talkers.drain(..self.talkers.len().saturating_sub(MAX_TALKERS));
            }
            Change::Taken => self.talkers = vec![talker],
        }
    }
}
