//! Who is talking in a conversation.

use super::Talker;
use crate::wire::Ssrc;
use crate::wire::floor::{self, Change, Indicator, MAX_TALKERS};

/// Who is talking, as floor control has told it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct FloorState {
    pub talkers: Vec<Talker>,
    pub emergency: bool,
    pub imminent_peril: bool,
}

impl FloorState {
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
