//! The SSRCs that floor control has given to the device's own user.

use std::time::Duration;

use super::floor::FloorState;
use crate::forward::SharedConversation;
use crate::model::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{Change, Message};

/// How long they stay the user's after the burst, for its last packets. No longer, since a server may
/// give one SSRC to every talker, and the next Floor Taken may be lost.
const TRAIL: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq)]
pub(super) struct OwnTalker {
    pub ssrcs: Vec<Ssrc>,
    pub until: Time,
}

impl OwnTalker {
    /// What holds after a floor message. `floor` has been told of it.
    pub(super) fn after(
        earlier: Option<&Self>,
        message: &Message<'_>,
        (floor, call): (&FloorState, &SharedConversation),
        now: Time,
    ) -> Option<Self> {
        let talks =
            floor.talkers.iter().filter_map(|it| it.user.as_deref()).any(|it| call.is_own_user(it));
        if message.change == Change::Taken {
            let listed =
                message.granted_users.iter().copied().zip(message.granted_ssrcs.iter().copied());
            let named = message.audio_ssrc.into_iter().chain(message.video_ssrc);
            let named = named.filter_map(|ssrc| Some((message.user?, ssrc)));
            let own = named.chain(listed).filter(|(user, _)| call.is_own_user(user));
            let ssrcs: Vec<Ssrc> = own.map(|(_, ssrc)| ssrc).collect();
            if !ssrcs.is_empty() {
                return Some(Self { ssrcs, until: Time::NEVER });
            }
            // Another talker has one of them now, or may have.
            let is_taken_over =
                message.ssrcs().any(|ssrc| earlier.is_some_and(|it| it.ssrcs.contains(&ssrc)));
            if is_taken_over || !talks && message.ssrcs().next().is_none() {
                return None;
            }
        }
        let end = if talks { Time::NEVER } else { now + TRAIL };
        earlier.map(|earlier| Self { ssrcs: earlier.ssrcs.clone(), until: earlier.until.min(end) })
    }
}
