//! Which of a group's calls a leg belongs to.
//!
//! A Map says, and so may Conversation Started. For one that does not, the first of these rules
//! that applies decides:
//!
//! | If | It belongs to |
//! |---|---|
//! | One of the group's calls already has its media | That call |
//! | The group has one call, with no leg that names its service on the same bearer | That call |
//! | Otherwise | The voice call |
//!
//! Unicast counts as one bearer. So that the order of two legs does not matter, those that named no
//! service [follow](followers) a later Conversation Started that does.

use super::DisplacedLeg;
use super::conversation::ConversationState;
use super::conversations::ConversationTable;
use super::leg::{LegAddresses, LegState};
use crate::model::ConversationKey;
use crate::wire::{GroupId, Service};

pub(super) fn conversation_of(
    table: &ConversationTable,
    group: &GroupId,
    addresses: &LegAddresses,
) -> ConversationKey {
    let joined = || joined_call(table, group, addresses).map(ConversationState::service);
    ConversationKey::new(group, addresses.service.or_else(joined).unwrap_or(Service::Mcptt))
}

fn joined_call<'a>(
    table: &'a ConversationTable,
    group: &GroupId,
    addresses: &LegAddresses,
) -> Option<&'a ConversationState> {
    let has_media = |leg: &LegState| {
        leg.addresses.own_path().has_same_media(addresses.own_path())
            && !leg.addresses.can_share_with(addresses)
    };
    // Beside such a leg it can only be meant for another call.
    let has_place = |leg: &LegState| {
        leg.addresses.service.is_some()
            && leg.addresses.own_path().is_same_leg(addresses.own_path())
    };
    let with_media = table.of_group(group, None).find(|call| call.legs().iter().any(has_media));
    with_media.or_else(|| only_call(table, group).filter(|call| !call.legs().iter().any(has_place)))
}

/// The legs that move to the call that a Conversation Started opens: those of the group's only
/// call, if each would have joined the new one had it come second.
pub(super) fn followers(
    table: &ConversationTable,
    key: &ConversationKey,
    addresses: &LegAddresses,
) -> Vec<DisplacedLeg> {
    let other = only_call(table, &key.group).filter(|call| call.service() != key.service);
    let Some(call) = other.filter(|_| addresses.service.is_some()) else { return Vec::new() };
    let is_taken_over = |own: &LegAddresses| match own.service {
        Some(_) => own.has_same_media(addresses) && !own.can_share_with(addresses),
        None => own.gives_way_to(addresses),
    };
    let can_follow = |own: &LegAddresses| own.service.is_none() && !own.is_same_leg(addresses);
    let staying = || call.legs().iter().filter(|leg| !is_taken_over(leg.addresses.own_path()));
    match staying().all(|leg| can_follow(leg.addresses.own_path())) {
        true => staying().map(|leg| DisplacedLeg::new(call, leg)).collect(),
        false => Vec::new(),
    }
}

fn only_call<'a>(table: &'a ConversationTable, group: &GroupId) -> Option<&'a ConversationState> {
    let mut calls = table.of_group(group, None);
    calls.next().filter(|_| calls.next().is_none())
}
