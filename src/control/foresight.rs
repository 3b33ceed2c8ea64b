//! Which standing legs a change would end, so that the change can be saved before it is made.

use std::sync::Arc;

use super::announced::goes_with;
use super::conversation::Leg;
use super::signalling::Plan;
use super::{Control, Conversation, Plane, Refusal};
use crate::forward::Stream;
use crate::wire::{BearerId, GroupId};

/// A leg from the file, the API or the library.
pub struct StandingLeg {
    pub group: GroupId,
    pub bearer: Option<BearerId>,
    pub media: Stream,
}

impl<P: Plane> Control<P> {
    /// The legs that [`start`](Self::start) would replace or end, or why it would refuse.
    pub fn foresee_start(&mut self, start: &Conversation) -> Result<Vec<StandingLeg>, Refusal> {
        let (group, layout) = (&start.group, self.layout(start)?);
        let rivals = self.rivals(group, &layout);
        self.check_room(group, &layout, &rivals)?;
        let mut legs = self.standing(group, |leg| leg.layout.is_same_leg(&layout));
        for (rival, shared) in &rivals {
            legs.extend(self.standing(rival, |leg| Arc::ptr_eq(&leg.shared, shared)));
        }
        Ok(legs)
    }

    /// The legs that a plan's cancellations would end.
    pub fn foresee_cancellations(&self, plan: &Plan) -> Vec<StandingLeg> {
        let cancelled = plan.changes().filter(|(_, change)| change.is_none());
        let mut legs = Vec::new();
        for old in cancelled.filter_map(|(key, _)| self.signalling.client.announcement(key)) {
            for group in self.groups_on(old) {
                legs.extend(self.standing(&group, |leg| goes_with(leg, old)));
            }
        }
        legs
    }

    /// Whether two IDs name one bearer, by any spelling or alias.
    pub fn is_same_bearer(&self, a: &BearerId, b: &BearerId) -> bool {
        let home = |id| self.bearers.find(id).map_or(id, |known| &known.spec.id);
        a.names_same_bearer(b) || home(a).names_same_bearer(home(b))
    }

    fn standing(&self, group: &GroupId, chosen: impl Fn(&Leg) -> bool) -> Vec<StandingLeg> {
        let legs = self.conversations.get(group).into_iter().flat_map(|live| &live.legs);
        let name = |leg: &Leg| StandingLeg {
            group: group.clone(),
            bearer: leg.layout.bearer.clone(),
            media: leg.layout.media(),
        };
        legs.filter(|leg| leg.standing && !leg.layout.is_relayed() && chosen(leg))
            .map(name)
            .collect()
    }
}
