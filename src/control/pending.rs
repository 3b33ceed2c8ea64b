//! What the parts leave for the coordinator: the consequences of an input that are still to be drawn.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;

use super::conversation::ConversationId;
use super::leg::LegId;
use super::memory::MemorySource;
use super::{Action, Event};
use crate::forward::{Merge, SharedConversation};
use crate::model::{ConversationKey, Interface, JoinSpec, StreamId, Time, Timers};
use crate::signalling::BearerKey;
use crate::wire::BearerId;

/// How many entries a queue keeps room for once a large change has passed.
const USUAL_LENGTH: usize = 64;

/// In the order in which those that are due at the same time run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// The oldest ended leg has lingered long enough.
    Lingering,
    Leases,
    Upstream,
    UnopenedMaps,
    /// A leg may have expired, or a merge have served its time.
    Review(ConversationId),
    /// Counters are to be sampled, or the signalling client has a deadline.
    Reception,
}

/// Something that workers must come to see, in its turn.
pub(super) enum Publication {
    Route(StreamId),
    /// The first leg's packets so far go into a new merge. That must happen once workers use the
    /// merge for that leg, and before they see the second.
    MergeHistory {
        merge: Arc<Merge>,
        leg: u8,
        call: Arc<SharedConversation>,
    },
}

/// What is left of a change to many conversations.
pub(super) enum Backlog {
    /// Group `*` has changed, and the conversations after this one have yet to follow.
    Reassign { after: Option<ConversationKey> },
    /// These legs end with an announcement, whose bearer goes last.
    Cancel { key: BearerKey, legs: VecDeque<(ConversationId, LegId)> },
}

#[derive(Default)]
pub(super) struct Pending {
    pub backlog: VecDeque<Backlog>,
    pub now: Time,
    pub memory: MemorySource,
    pub timers: Timers<Timer>,
    pub actions: VecDeque<Action>,
    /// Each with the interface that it is or was on.
    pub changed_bearers: VecDeque<(BearerId, Option<Interface>)>,
    pub keys_changed: bool,
    publications: VecDeque<Publication>,
    /// The streams among `publications`.
    stale_routes: HashSet<StreamId>,
    /// They wait for every join, so that a socket which is still needed stays open.
    pub leaves: VecDeque<JoinSpec>,
    /// The next three wait for the results of joins.
    pub bearers_to_judge: VecDeque<BearerId>,
    pub ended_legs: VecDeque<(ConversationKey, BearerId)>,
    pub changed_conversations: VecDeque<ConversationId>,
    /// Bearers on which a wanted conversation has begun or ended.
    pub bearers_in_other_use: VecDeque<BearerId>,
    pub events: VecDeque<Event>,
}

impl Pending {
    pub(super) fn with_memory(memory: MemorySource) -> Self {
        Self { memory, ..Self::default() }
    }

    pub(super) fn event(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub(super) fn route_changed(&mut self, stream: StreamId) {
        if self.stale_routes.insert(stream) {
            self.publications.push_back(Publication::Route(stream));
        }
    }

    pub(super) fn merge_began(
        &mut self,
        merge: Arc<Merge>,
        leg: u8,
        call: Arc<SharedConversation>,
    ) {
        self.publications.push_back(Publication::MergeHistory { merge, leg, call });
    }

    pub(super) fn next_publication(&mut self) -> Option<Publication> {
        let next = self.publications.pop_front()?;
        if let Publication::Route(stream) = &next {
            self.stale_routes.remove(stream);
        }
        Some(next)
    }

    pub(super) fn shrink(&mut self) {
        self.actions.shrink_to(USUAL_LENGTH);
        self.changed_bearers.shrink_to(USUAL_LENGTH);
        self.publications.shrink_to(USUAL_LENGTH);
        self.stale_routes.shrink_to(USUAL_LENGTH);
        self.leaves.shrink_to(USUAL_LENGTH);
        self.bearers_to_judge.shrink_to(USUAL_LENGTH);
        self.ended_legs.shrink_to(USUAL_LENGTH);
        self.changed_conversations.shrink_to(USUAL_LENGTH);
        self.bearers_in_other_use.shrink_to(USUAL_LENGTH);
        self.events.shrink_to(USUAL_LENGTH);
    }
}
