//! One subject of reports: what is true of it, what the server was told, and so what to say next.

use std::sync::Arc;

use super::store::{Announcement, BearerKey};
use crate::wire::GroupId;
use crate::wire::signalling::{Body, Dialect, Listening, Outgoing, Status, Uri};

/// One report, ready to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The Request-URI. Unknown if the announcement came as a bare body.
    pub psi: Option<Uri>,
    /// The MC service ID that the announcement named, or else the configured one.
    pub user: Option<Uri>,
    pub dialect: Dialect,
    pub status: Status,
}

impl Report {
    pub fn body(&self) -> Body {
        Body::report(self.dialect, self.user.as_ref(), &self.status)
    }

    /// The whole request, if the PSI is known.
    pub fn request(&self, public_identity: &Uri) -> Option<Outgoing> {
        Some(Outgoing::report(public_identity, self.psi.as_ref()?, self.body()))
    }
}

/// A bearer itself, or one call on it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScopeKey {
    pub psi: Option<Uri>,
    pub bearer: BearerKey,
    pub call: Option<(GroupId, Uri)>,
}

impl ScopeKey {
    pub fn of_bearer(announcement: &Announcement) -> Self {
        Self { psi: announcement.psi.clone(), bearer: announcement.key(), call: None }
    }

    pub fn without_call(&self) -> Self {
        Self { call: None, ..self.clone() }
    }
}

/// What is true now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// The general purpose subchannel, or the call, is being received.
    pub listening: bool,
    /// Nothing stands in the way of reception, so a join stays valid.
    pub usable: bool,
    /// The bearer is about to go, or is cancelled.
    pub warning: bool,
    /// The call is mapped and reaches the device on no bearer, which is worth saying unprompted.
    pub missed: bool,
    /// The call's bearer was lost along with its subchannel, whose report speaks for the call.
    pub lost_with_subchannel: bool,
    pub quality: Option<u8>,
}

/// What the server believes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Belief {
    #[default]
    Untold,
    No,
    Yes,
    /// A report may or may not have arrived, so the truth must be told whichever it is.
    Unsure,
}

impl Belief {
    pub fn may_be_yes(self) -> bool {
        matches!(self, Self::Yes | Self::Unsure)
    }
}

/// The kinds of report, most urgent first.
///
/// A warning needs "listening" to stand. A lost call comes next, since its user hears nothing
/// until then. A new subchannel goes before an old one is dropped, and calls come last because
/// dropping a subchannel withdraws them all (TS 24.379 14.3.3.2 note 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Warn,
    CallLost,
    Unwarn,
    Join,
    Listen,
    SubchannelLost,
    CallLostWithSubchannel,
    CallLeave,
    Leave,
    CallJoin,
    CallListen,
}

impl Step {
    pub fn is_affirmative(self) -> bool {
        matches!(self, Self::Warn | Self::Join | Self::Listen | Self::CallJoin | Self::CallListen)
    }
}

#[derive(Debug)]
pub struct Scope {
    pub announcement: Arc<Announcement>,
    pub facts: Facts,
    /// The bearer or call is gone, and the scope goes once the server knows.
    pub is_retired: bool,
    pub listening: Belief,
    pub joined: Belief,
    pub warned: Belief,
    /// Its place in the queue.
    pub queued: Option<(Step, u64)>,
    /// A step that the server refused, and that waits for its back-off.
    pub held: Option<Step>,
    pub failures: u32,
}

impl Scope {
    pub fn new(announcement: Arc<Announcement>) -> Self {
        Self {
            announcement,
            facts: Facts::default(),
            is_retired: false,
            listening: Belief::Untold,
            joined: Belief::Untold,
            warned: Belief::Untold,
            queued: None,
            held: None,
            failures: 0,
        }
    }

    pub fn belief(&mut self, step: Step) -> &mut Belief {
        match step {
            Step::Warn | Step::Unwarn => &mut self.warned,
            Step::Join | Step::Leave | Step::CallJoin | Step::CallLeave => &mut self.joined,
            _ => &mut self.listening,
        }
    }

    /// `has_listening_calls` makes a media-only bearer count as listened to.
    pub fn bearer_step(&mut self, has_listening_calls: bool) -> Option<Step> {
        let (facts, bearer) = (self.facts, &self.announcement.bearer);
        let is_listened_to = self.listening == Belief::Yes || has_listening_calls;
        if !facts.usable && !is_listened_to && self.listening != Belief::Unsure {
            // "Not listening" told the server that the warning came true (14.2.3, last note).
            self.warned = Belief::Untold;
        }
        let warns = bearer.reports_warnings();
        first([
            (Step::Warn, warns && facts.warning && is_listened_to && self.warned != Belief::Yes),
            (Step::Unwarn, warns && !facts.warning && facts.usable && self.warned.may_be_yes()),
            (Step::Join, facts.usable && bearer.reports_joins() && self.joined != Belief::Yes),
            (Step::Listen, facts.listening && self.listening != Belief::Yes),
            (Step::SubchannelLost, !facts.listening && self.listening.may_be_yes()),
            (Step::Leave, !facts.usable && self.joined.may_be_yes()),
        ])
    }

    pub fn call_step(&self, is_withdrawn: bool) -> Option<Step> {
        let facts = self.facts;
        let listening = facts.listening && !is_withdrawn;
        let joins = self.announcement.bearer.reports_joins();
        let is_news =
            self.listening.may_be_yes() || (facts.missed && self.listening == Belief::Untold);
        let lost =
            if facts.lost_with_subchannel { Step::CallLostWithSubchannel } else { Step::CallLost };
        first([
            (lost, !listening && is_news),
            (Step::CallLeave, !facts.usable && self.joined.may_be_yes()),
            (Step::CallJoin, listening && joins && self.joined != Belief::Yes),
            (Step::CallListen, listening && self.listening != Belief::Yes),
        ])
    }

    /// The steps that tell a server the present state, whatever it believed.
    pub fn restatement(&self, is_call: bool, is_withdrawn: bool) -> impl Iterator<Item = Step> {
        let (facts, bearer) = (self.facts, &self.announcement.bearer);
        let (listening, joins) = (facts.listening && !is_withdrawn, bearer.reports_joins());
        let was_told = |belief| belief != Belief::Untold;
        let is_deaf = !listening && (facts.missed || was_told(self.listening));
        let has_left = !facts.usable && was_told(self.joined);
        let warns = !is_call && bearer.reports_warnings() && facts.usable;
        let pick = |of_bearer, of_call| if is_call { of_call } else { of_bearer };
        [
            (
                pick(Step::Join, Step::CallJoin),
                joins && if is_call { listening } else { facts.usable },
            ),
            (pick(Step::Listen, Step::CallListen), listening),
            (pick(Step::SubchannelLost, Step::CallLost), is_deaf),
            (pick(Step::Leave, Step::CallLeave), has_left),
            (Step::Warn, warns && facts.warning),
            (Step::Unwarn, warns && !facts.warning && was_told(self.warned)),
        ]
        .into_iter()
        .filter_map(|(step, applies)| applies.then_some(step))
    }

    pub fn report(
        &self,
        key: &ScopeKey,
        step: Step,
        quality: Option<u8>,
        user: Option<&Uri>,
    ) -> Report {
        let (bearer, value) = (key.bearer.id.clone(), step.is_affirmative());
        let call = key.call.as_ref().map(|(_, call)| call.clone());
        let status = match step {
            Step::Warn | Step::Unwarn => {
                Status::Warning { raised: value, bearer, others: Vec::new() }
            }
            Step::Join | Step::Leave | Step::CallJoin | Step::CallLeave => {
                Status::Join { joined: value, bearer, call }
            }
            _ => Status::Listening(Listening {
                listening: value,
                call,
                bearers: vec![bearer],
                quality,
            }),
        };
        let user = self.announcement.user.as_ref().or(user).cloned();
        Report { psi: key.psi.clone(), user, dialect: self.announcement.dialect, status }
    }
}

fn first<const N: usize>(rows: [(Step, bool); N]) -> Option<Step> {
    rows.into_iter().find(|(_, applies)| *applies).map(|(step, _)| step)
}
