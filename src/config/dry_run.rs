//! Tries a configuration on a state machine that is connected to nothing.

use super::Config;
use crate::control::{Action, Control, UserDocument};
use crate::model::{ConversationKey, Interface, JoinSpec, Refusal};

const MAX_CHANNELS: usize = 256;

/// What a gateway would have done.
#[derive(Default)]
pub(crate) struct DryRun {
    /// The first multicast channels, general purpose subchannels before the others.
    pub joined: Vec<JoinSpec>,
    /// The interfaces whose packets are compressed or tunnelled.
    pub fed: foldhash::HashSet<Interface>,
    /// The call of the file's first leg that no table serves.
    pub unsubscribed: Option<ConversationKey>,
    pub documents: Vec<UserDocument>,
}

impl DryRun {
    pub(crate) fn of(config: &Config) -> Result<Self, Refusal> {
        let mut run = Self::default();
        let mut control = Control::new(config.control_setup());
        config.apply(&mut control, true, |control| run.note_actions(control))?;
        let view = control.view();
        let mut calls = config.conversations.iter().map(|leg| view.call_of(leg));
        run.unsubscribed = calls.find(|call| !view.is_subscribed(call));
        run.documents = view.user_documents();
        Ok(run)
    }

    fn note_actions(&mut self, control: &mut Control) {
        while let Some(action) = control.poll_action() {
            match action {
                Action::Join { spec, .. } if self.has_room_for(&spec) => self.joined.push(spec),
                Action::SetEncapsulation(interface, _) => self.fed.extend([interface]),
                _ => {}
            }
        }
    }

    fn has_room_for(&self, spec: &JoinSpec) -> bool {
        spec.stream.address().is_multicast()
            && self.joined.len() < MAX_CHANNELS
            && !self.joined.contains(spec)
    }
}
