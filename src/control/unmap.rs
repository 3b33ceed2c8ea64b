//! Which legs an Unmap ends (TS 24.380 8.4.5 and 10.3.4).
//!
//! It concerns the call of its own service alone. On LTE it names only the group, whose call may have
//! legs on several bearers. Where it arrives must then say which is meant. The first of these rules
//! that applies decides:
//!
//! | If | It ends |
//! |---|---|
//! | It names a bearer, as on 5G | The leg there, unless that has since moved to another subchannel |
//! | It arrives on a subchannel that the group has, or had a moment ago | That leg |
//! | It arrives on a bearer that the group has a leg on | That leg |
//! | Otherwise | The leg whose Map came the same way |

use std::time::Duration;

use super::conversation::ConversationState;
use super::leg::{LegId, LegState};
use super::occupancy::{LINGER, Occupant};
use super::tables::Tables;
use super::upstream::UpstreamClient;
use crate::forward::Policy;
use crate::model::{Arrival, StreamId};
use crate::srtp::KeyId;
use crate::wire::BearerId;

/// A leg that has been silent for longer than legs may be apart has nothing more to deliver.
const SPENT: Duration = crate::model::LONGEST_LAG;

pub(super) struct Unmap<'a> {
    pub arrival: &'a Arrival,
    /// The one that it was under.
    pub key: Option<KeyId>,
    pub bearer: Option<BearerId>,
    pub media: Option<StreamId>,
}

/// What is known of the stream that an Unmap arrived on.
struct ArrivalPlace {
    /// The group's own legs on it, lingering ones included.
    own_legs: Vec<LegId>,
    /// The bearers that it is on, as their general purpose subchannel or any group's leg shows.
    bearers: Vec<BearerId>,
    /// The gateway has nothing there, as in a capture without a configuration.
    is_unknown: bool,
}

impl Unmap<'_> {
    pub(super) fn legs_to_end(
        &self,
        conversation: &ConversationState,
        tables: &Tables,
        upstream: &UpstreamClient,
        policy: &Policy,
    ) -> Vec<LegId> {
        let place = self.place(conversation, tables, upstream);
        let is_relayed = upstream.is_relayed(self.arrival);
        let legs = conversation.legs().iter();
        let named: Vec<&LegState> = legs
            .filter(|leg| leg.from <= self.arrival.at)
            .filter(|leg| speaks_for_path(leg, is_relayed, &place, tables, upstream))
            .filter(|leg| self.means(leg, conversation, &place, is_relayed))
            .filter(|leg| {
                policy.permits_changing(self.key, &leg.shared, conversation.service())
                    || policy.permits_own_unmap(self.key) && place.own_legs.contains(&leg.id)
            })
            .collect();
        // The same leg by the other path ends too if its own Unmap is not coming.
        let spent = conversation.legs().iter().filter(|leg| {
            self.arrival.at >= conversation.last_heard(leg).unwrap_or(leg.from) + SPENT
                && named.iter().any(|ending| are_relayed_pair(leg, ending))
        });
        spent.chain(named.iter().copied()).map(|leg| leg.id).collect()
    }

    fn place(
        &self,
        conversation: &ConversationState,
        tables: &Tables,
        upstream: &UpstreamClient,
    ) -> ArrivalPlace {
        let stream = self.arrival.stream;
        let direct = upstream.as_if_direct(self.arrival, &tables.bearers);
        let mut place = ArrivalPlace {
            own_legs: Vec::new(),
            bearers: tables
                .bearers
                .arrived_on(&direct)
                .map(|entry| entry.spec.id.clone())
                .collect(),
            is_unknown: tables.bearers.general_purpose_at(stream).next().is_none(),
        };
        for occupant in tables.conversations.occupancy().at(stream) {
            if let Some(open) = tables.conversations.open_port(stream, occupant) {
                place.is_unknown = false;
                if open.port.join.filter().admits(self.arrival) {
                    place.bearers.extend(open.leg.addresses.bearer.clone());
                    place.own_legs.extend(
                        (open.conversation.id() == conversation.id()).then_some(open.leg.id),
                    );
                }
            } else if let Occupant::Lingering(remains) = occupant
                && let Some(binding) = &remains.binding
            {
                place.is_unknown = false;
                let is_own = binding.call.group == *conversation.group()
                    && binding.call.service == conversation.service()
                    && binding.filter.admits(self.arrival);
                place.own_legs.extend(is_own.then_some(remains.leg));
            }
        }
        place
    }

    /// The rules at the top.
    fn means(
        &self,
        leg: &LegState,
        conversation: &ConversationState,
        place: &ArrivalPlace,
        is_relayed: bool,
    ) -> bool {
        if let Some(bearer) = &self.bearer {
            return leg.addresses.is_on(bearer)
                && self.media.is_none_or(|media| media == leg.addresses.media().stream);
        }
        if !place.own_legs.is_empty() {
            return place.own_legs.contains(&leg.id);
        }
        if conversation.legs().iter().any(|leg| place.has_bearer_of(leg)) {
            return place.has_bearer_of(leg);
        }
        // A repeat must not go on to end a leg that the first Unmap spared.
        let was_spared = conversation.last_unmap(is_relayed).is_some_and(|first| {
            first.via == self.arrival.stream
                && self.arrival.at < first.at + LINGER
                && leg.from < first.at
        });
        let is_only_candidate = place.is_unknown && conversation.legs().len() == 1;
        !was_spared && (leg.shared.mapped_via == Some(self.arrival.stream) || is_only_candidate)
    }
}

impl ArrivalPlace {
    fn has_bearer_of(&self, leg: &LegState) -> bool {
        self.bearers.iter().any(|bearer| leg.addresses.is_on(bearer))
    }
}

/// An Unmap is for the legs that come by its own path: through the relay, or not. But a signalling
/// bearer may come through the relay while the media does not, or the reverse.
fn speaks_for_path(
    leg: &LegState,
    is_relayed: bool,
    place: &ArrivalPlace,
    tables: &Tables,
    upstream: &UpstreamClient,
) -> bool {
    let is_asked_for = |bearer: &BearerId| upstream.state(bearer, &tables.bearers).is_some();
    match (is_relayed, leg.addresses.is_relayed()) {
        (true, false) => !leg.addresses.bearer.iter().any(is_asked_for),
        (false, true) => !place.bearers.iter().any(is_asked_for),
        _ => true,
    }
}

/// Whether one is the relay's copy of the other.
fn are_relayed_pair(a: &LegState, b: &LegState) -> bool {
    let (a, b) = (&a.addresses, &b.addresses);
    a.is_relayed() != b.is_relayed() && a.bearer == b.bearer && a.has_same_streams(b)
}
