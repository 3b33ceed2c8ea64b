//! Which of a group's calls a leg belongs to.
//!
//! A Map says, and so may Conversation Started. For one that does not, the first of these rules
//! that applies decides:
//!
//! | If | It belongs to |
//! |---|---|
//! | One of the group's calls already has its media | That call |
//! | It is unicast, and the group's only call is one that was mapped | That call |
//! | Otherwise | The voice call |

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
    // A leg that joined a mapped call keeps that call going once the Map has gone.
    let shows_map =
        |leg: &LegState| leg.shared.mapping.is_some() || leg.addresses.service.is_none();
    let calls = || table.of_group(group, None);
    calls().find(|call| call.legs().iter().any(has_media)).or_else(|| {
        let only = calls().next().filter(|_| addresses.bearer.is_none() && calls().count() == 1);
        only.filter(|call| call.legs().iter().any(shows_map))
    })
}
