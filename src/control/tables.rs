//! The parts that rules consult.

use super::bearers::BearerTable;
use super::conversations::ConversationTable;
use super::interfaces::Interfaces;
use super::signalling_link::SignallingLink;
use super::subscriptions::Subscriptions;
use crate::wire::GroupId;

/// Only the coordinator changes them. Everything else borrows them to read.
pub(super) struct Tables {
    pub interfaces: Interfaces,
    pub bearers: BearerTable,
    pub subscriptions: Subscriptions,
    pub conversations: ConversationTable,
    pub signalling: SignallingLink,
}

impl Tables {
    /// The spelling of a group's conversations, if it has any. Two spellings that each have a
    /// subscription are kept apart, so that each reaches its own sinks.
    fn spelling_in_use(&self, group: &GroupId) -> Option<GroupId> {
        let is_apart = |other: &GroupId| {
            other != group && self.subscriptions.has(other) && self.subscriptions.has(group)
        };
        self.conversations.spellings_of(group).find(|other| !is_apart(other))
    }

    /// The spelling that a group's conversations have, or would get from Conversation Started.
    pub(super) fn known_as(&self, group: &GroupId) -> GroupId {
        self.spelling_in_use(group).unwrap_or_else(|| group.clone())
    }

    /// The same for a Map, whose call is named as the client subscribed to it.
    pub(super) fn mapped_as(&self, group: &GroupId) -> GroupId {
        let known = self.spelling_in_use(group).or_else(|| self.subscriptions.spelling_of(group));
        known.or_else(|| self.subscriptions.listed_as(group)).unwrap_or_else(|| group.clone())
    }
}
