//! Which conversations a person should see first.

use std::ops::Bound;

use super::{Control, Plane, Talker};
use crate::wire::GroupId;

/// In the order of showing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Emergency,
    ImminentPeril,
    Talking,
    Wanted,
    Unwanted,
}

impl<P: Plane> Control<P> {
    /// The conversations after `last` in order of ID, at far less cost than their status.
    pub fn urgencies(
        &self,
        last: Option<&GroupId>,
    ) -> impl Iterator<Item = (&GroupId, Urgency, &[Talker])> {
        let rest = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.conversations.range::<GroupId, _>(rest).map(|(group, live)| {
            let urgency = match &live.floor {
                _ if live.subscribed.is_none() => Urgency::Unwanted,
                floor if floor.emergency => Urgency::Emergency,
                floor if floor.imminent_peril => Urgency::ImminentPeril,
                floor if !floor.talkers.is_empty() => Urgency::Talking,
                _ => Urgency::Wanted,
            };
            (group, urgency, &*live.floor.talkers)
        })
    }
}
