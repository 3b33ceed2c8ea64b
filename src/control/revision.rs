//! What a reload needs: changing the file's entries, and telling them from those of the API.

use super::bearers::{Known, Subchannel};
use super::conversation::{Layout, Leg};
use super::{Bearer, Control, Conversation, EndReason, Group, Plane, Refusal};
use crate::wire::{BearerId, GroupId};

/// A leg's twin from a relay stands and falls with it.
fn stands_as(leg: &Leg, layout: &Layout) -> bool {
    let own = leg.layout.direct.as_deref().unwrap_or(&leg.layout);
    leg.standing && own.is_same_leg(layout) && own.has_same_streams(layout)
}

impl<P: Plane> Control<P> {
    pub fn subscription(&self, id: &GroupId) -> Option<&Group> {
        self.subscriptions.groups.get(id)
    }

    /// Whether this Conversation Started is in force.
    pub fn stands(&mut self, started: &Conversation) -> bool {
        let Ok(layout) = self.layout(started) else { return false };
        let live = self.conversations.get(&started.group);
        live.is_some_and(|live| live.legs.iter().any(|leg| stands_as(leg, &layout)))
    }

    /// Ends the leg of this Conversation Started and no other. Returns whether it was in force.
    pub fn withdraw(&mut self, started: &Conversation) -> bool {
        let Ok(layout) = self.layout(started) else { return false };
        self.end_legs(&started.group, self.now, EndReason::Ended, |leg| stands_as(leg, &layout)) > 0
    }

    /// Adds, replaces or removes a bearer of the file, keeping what was announced of it. A
    /// subchannel that it has both before and after is not left.
    pub fn revise_bearer(&mut self, id: &BearerId, spec: Option<&Bearer>) -> Result<(), Refusal> {
        let is_ours = |known: &&Known| {
            known.spec.id == *id || !known.is_configured && known.spec.id.names_same_bearer(id)
        };
        let ids: Vec<_> =
            self.bearers.known.values().filter(is_ours).map(|k| k.spec.id.clone()).collect();
        let before: Vec<Known> = ids.iter().filter_map(|id| self.bearers.take(id)).collect();
        if let Some(Err(refusal)) = spec.map(|spec| self.add_bearer(spec.clone())) {
            before.into_iter().for_each(|known| self.bearers.put(known));
            return Err(refusal);
        }
        for old in before {
            for Subchannel { announcement, .. } in &old.announced {
                self.enter_announcement(announcement.clone());
            }
            old.channels().for_each(|channel| self.leave_general_purpose(&old.spec.id, &channel));
            self.follow_bearer(&old.spec.id, old.interface);
        }
        Ok(())
    }

    /// The groups that have a leg on a bearer.
    pub fn groups_on_bearer(&self, id: &BearerId) -> Vec<GroupId> {
        self.bearers.groups_on(id).cloned().collect()
    }

    /// Ends what Maps have put on a bearer that has gone or moved. A repeat of a Map would
    /// otherwise keep its leg where it is.
    pub fn forget_maps(&mut self, group: &GroupId, bearer: &BearerId) {
        let is_mapped = |leg: &Leg| !leg.standing && leg.layout.is_on(bearer);
        self.end_legs(group, self.now, EndReason::Ended, is_mapped);
    }

    pub fn is_known(&self, bearer: &BearerId) -> bool {
        self.bearers.find(bearer).is_some()
    }
}
