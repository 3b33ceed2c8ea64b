//! Changes that outlive the process. Each is checked, saved and then made, one at a time, and the
//! state machine is not locked while the disk is waited for.

use std::sync::{MutexGuard, PoisonError};
use std::time::Duration;

use super::machine::Turn;
use super::state::{Edit, StateFolder};
use super::{Handle, Received};
use crate::control::{Control, Parts};
use crate::model::{Conversation, Group, Refusal, RefusalKind, Rejection};
use crate::wire::signalling::Announcements;
use crate::wire::{BearerId, GroupId};

/// How long a request waits behind others for a slow disk. A SIP transaction lasts 32 s.
const LONGEST_TURN: Duration = Duration::from_secs(20);

fn stopped() -> Refusal {
    Refusal::new(RefusalKind::Unavailable, "gateway", "the gateway has stopped")
}

fn unavailable(refusal: Refusal) -> Rejection {
    Rejection::new(503, refusal.to_string())
}

impl Handle {
    /// Subscribes to a group, or replaces its sinks. A call that is on the air is joined at once.
    pub fn subscribe(&self, group: Group) -> Result<(), Refusal> {
        self.change_persistent(
            |_, control| {
                control
                    .view()
                    .validate_group(&group)
                    .map(|()| vec![StateFolder::subscribing(&group)])
            },
            |control| control.subscribe(group.clone()),
        )
    }

    /// Stops forwarding a group.
    pub fn unsubscribe(&self, id: &GroupId) -> Result<(), Refusal> {
        self.change_persistent(
            |state, _| Ok(vec![state.unsubscribing(id)]),
            |control| control.unsubscribe(id),
        )
    }

    /// Conversation Started. It replaces the group's leg on the same bearer, and ends any other
    /// group's leg on the same stream.
    pub fn start_conversation(&self, conversation: &Conversation) -> Result<(), Refusal> {
        self.change_persistent(
            |state, control| state.starting(control, conversation),
            |control| control.start(conversation),
        )
    }

    /// Conversation Ended, for the group's leg on `bearer` or else for all its legs.
    pub fn end_conversation(
        &self,
        group: &GroupId,
        bearer: Option<&BearerId>,
    ) -> Result<(), Refusal> {
        self.change_persistent(
            |state, control| Ok(state.ending(control.view(), group, bearer)),
            |control| control.end(group, bearer),
        )
    }

    /// Conversation Ended for the group's unicast leg alone, as after a switch to multicast.
    pub fn end_unicast(&self, group: &GroupId) -> Result<(), Refusal> {
        self.change_persistent(
            |state, _| Ok(state.ending_unicast(group)),
            |control| control.end_unicast(group),
        )
    }

    /// Makes a change that is saved, for a task whose thread has other requests to serve. Changes
    /// are made in the order of these calls, and one that is dropped before its turn is not made.
    pub(crate) async fn in_turn<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Handle) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let Some(turn) = self.0.turn.clone() else { return Ok(change(self)) };
        let Ok(turn) = tokio::time::timeout(LONGEST_TURN, turn.lock_owned()).await else {
            let reason = "too many changes are waiting for the disk, so this one was not made";
            return Err(Refusal::new(RefusalKind::Unavailable, "state_dir", reason));
        };
        let handle = self.clone();
        let changing = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            change(&handle)
        });
        changing.await.map_err(|_| stopped())
    }

    pub(crate) async fn receive_in_turn(&self, parts: Parts) -> Result<Received, Rejection> {
        if parts.announcements.is_none() {
            return self.receive(parts);
        }
        self.in_turn(|handle| handle.receive(parts)).await.map_err(unavailable)?
    }

    /// Makes the state folder whole again, and enters what was saved if it has only now been read.
    pub(crate) fn mend_state(&self) {
        let Some(state) = &mut *self.state() else { return };
        if state.mend() {
            // This fails only once the gateway has stopped.
            let _ = self.change(|control| {
                state.remove_file_entries(control);
                state.restore(control);
                Ok(())
            });
        }
    }

    pub(crate) fn store_announcements(&self, message: &Announcements) -> Result<(), Rejection> {
        let mut state = self.state();
        let plan = self.running().map_err(unavailable)?.view().plan_announcements(message)?;
        for note in &plan.notes {
            self.warn(format_args!("{note}"));
        }
        if let Some(state) = &mut *state {
            let edits = state.announcing(self.lock().view(), &plan);
            self.save(state, edits).map_err(unavailable)?;
        }
        self.running().map_err(unavailable)?.control.commit_announcements(plan)?;
        while self.running().map_err(unavailable)?.control.apply_announcement() {}
        self.0.control_waker.ring();
        Ok(())
    }

    /// A change that is not saved.
    pub(crate) fn change<T>(
        &self,
        change: impl FnOnce(&mut Control) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let outcome = change(&mut self.running()?.control)?;
        // The change may have brought the next deadline forward.
        self.0.control_waker.ring();
        Ok(outcome)
    }

    fn change_persistent(
        &self,
        edits: impl FnOnce(&StateFolder, &mut Control) -> Result<Vec<Edit>, Refusal>,
        change: impl FnOnce(&mut Control) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut state = self.state();
        let Some(state) = &mut *state else { return self.change(change) };
        let edits = edits(state, &mut self.running()?.control)?;
        let undo = self.save(state, edits)?;
        match self.change(change) {
            // It was saved but not in force, as after an Unmap, and now it is gone for good.
            Err(refusal) if refusal.kind == RefusalKind::NotFound && !undo.is_empty() => Ok(()),
            // While it was being saved, a Map took the room that it needed.
            Err(refusal) => self.save(state, undo).and(Err(refusal)),
            Ok(()) => Ok(()),
        }
    }

    fn save(&self, state: &mut StateFolder, edits: Vec<Edit>) -> Result<Vec<Edit>, Refusal> {
        state.save(edits).inspect_err(|refusal| self.warn(format_args!("{refusal}")))
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, Option<StateFolder>> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn running(&self) -> Result<Turn<'_>, Refusal> {
        Some(self.lock()).filter(|machine| machine.io.is_running).ok_or_else(stopped)
    }
}
