//! Which legs are at each address and port, and what lingers there of those that have ended.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::SinkSpec;
use super::conversation::ConversationId;
use super::leg::LegId;
use super::pending::{Pending, Timer};
use crate::forward::Binding;
use crate::model::{JoinSpec, StreamId, Time};

/// A Map may follow an Unmap, and leaving at once would miss the Unmap's repeats.
pub(super) const LINGER: Duration = Duration::from_secs(1);
/// Open legs on one address and port; and as many again that linger there.
pub(super) const MAX_SHARING: usize = 256;

pub(super) enum Occupant {
    Open { conversation: ConversationId, leg: LegId },
    Lingering(Box<Remains>),
}

/// What is left of one port of a leg for a moment after it has ended or been unsubscribed.
pub(super) struct Remains {
    pub leg: LegId,
    /// For packets that arrived before the end.
    pub binding: Option<Binding<SinkSpec>>,
    pub join: Option<JoinSpec>,
    /// That of its [`Release`].
    ticket: u64,
}

struct Release {
    at: Time,
    ticket: u64,
    streams: Vec<StreamId>,
}

/// One port of a leg that is to linger.
pub(super) struct EndedPort {
    pub stream: StreamId,
    /// `None` if the leg itself stays, and only its join ends.
    pub binding: Option<Binding<SinkSpec>>,
    pub join: Option<JoinSpec>,
}

pub(super) struct Occupancy {
    /// Oldest first.
    by_stream: HashMap<StreamId, SmallVec<[Occupant; 1]>>,
    /// Earliest first.
    releases: VecDeque<Release>,
    most_lingering: usize,
    last_ticket: u64,
}

impl Occupancy {
    pub(super) fn new(most_lingering: usize) -> Self {
        Self {
            by_stream: HashMap::default(),
            releases: VecDeque::new(),
            most_lingering,
            last_ticket: 0,
        }
    }

    pub(super) fn at(&self, stream: StreamId) -> &[Occupant] {
        self.by_stream.get(&stream).map_or(&[], SmallVec::as_slice)
    }

    pub(super) fn lingering_streams(&self) -> impl Iterator<Item = StreamId> {
        self.releases.iter().flat_map(|release| release.streams.iter().copied())
    }

    pub(super) fn open(
        &mut self,
        stream: StreamId,
        conversation: ConversationId,
        leg: LegId,
        pending: &mut Pending,
    ) {
        self.by_stream.entry(stream).or_default().push(Occupant::Open { conversation, leg });
        pending.route_changed(stream);
    }

    pub(super) fn linger(
        &mut self,
        leg: LegId,
        ports: impl Iterator<Item = EndedPort>,
        pending: &mut Pending,
    ) {
        if self.releases.len() >= self.most_lingering {
            self.release_oldest(pending);
        }
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let mut streams = Vec::new();
        for EndedPort { stream, binding, join } in ports {
            let occupants = self.by_stream.entry(stream).or_default();
            let open = occupants
                .iter()
                .position(|it| matches!(it, Occupant::Open { leg: id, .. } if *id == leg));
            let has_ended = binding.is_some();
            let remains = Occupant::Lingering(Box::new(Remains { leg, binding, join, ticket }));
            match open {
                Some(index) if has_ended => occupants[index] = remains,
                _ => occupants.push(remains),
            }
            limit_ended_bindings(occupants);
            pending.route_changed(stream);
            streams.push(stream);
        }
        let at = pending.now + LINGER;
        self.releases.push_back(Release { at, ticket, streams });
        pending.timers.set_no_later_than(Timer::Lingering, at);
    }

    pub(super) fn release_oldest(&mut self, pending: &mut Pending) {
        let Some(Release { ticket, streams, .. }) = self.releases.pop_front() else { return };
        for stream in streams {
            let occupants = self.by_stream.entry(stream).or_default();
            occupants.retain(
                |it| !matches!(it, Occupant::Lingering(remains) if remains.ticket == ticket),
            );
            occupants.shrink_to_fit();
            if occupants.is_empty() {
                self.by_stream.remove(&stream);
            }
            pending.route_changed(stream);
        }
        pending.timers.set(Timer::Lingering, self.releases.front().map(|next| next.at));
    }
}

/// Every packet on the port goes through its bindings, so the oldest gives way.
fn limit_ended_bindings(occupants: &mut [Occupant]) {
    let mut ended = occupants.iter_mut().filter_map(|occupant| match occupant {
        Occupant::Lingering(remains) if remains.binding.is_some() => Some(remains),
        _ => None,
    });
    if let Some(oldest) = ended.next()
        && ended.count() >= MAX_SHARING
    {
        oldest.binding = None;
    }
}
