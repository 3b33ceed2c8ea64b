//! What starting a leg would change. Validating a file, saving a change and making it all go by this.

use super::conversation::{ConversationId, ConversationState};
use super::conversations::ConversationTable;
use super::leg::{LegAddresses, LegId, LegState};
use super::occupancy::MAX_SHARING;
use crate::model::{ConversationKey, Refusal, StreamId};
use crate::wire::{BearerId, GroupId, Service};

const MAX_LEGS: usize = 8;

/// A leg that a change would end.
#[derive(Clone)]
pub struct DisplacedLeg {
    pub group: GroupId,
    pub service: Service,
    pub bearer: Option<BearerId>,
    pub media: StreamId,
    /// It is from the file, the API or the library, and not the relay's copy of such a leg.
    pub is_standing: bool,
    pub(super) conversation: ConversationId,
    pub(super) id: LegId,
}

impl DisplacedLeg {
    pub(super) fn new(conversation: &ConversationState, leg: &LegState) -> Self {
        Self {
            group: conversation.group().clone(),
            service: conversation.service(),
            bearer: leg.addresses.bearer.clone(),
            media: leg.addresses.media().stream,
            is_standing: leg.is_standing && !leg.addresses.is_relayed(),
            conversation: conversation.id(),
            id: leg.id,
        }
    }
}

pub struct StartPlan {
    /// The conversation's own legs on the same bearer, and those of the group's other calls that
    /// [give way](LegAddresses::gives_way_to).
    pub replaced: Vec<DisplacedLeg>,
    /// Other conversations' legs whose packets could not be told from the new leg's.
    pub conflicting: Vec<DisplacedLeg>,
    /// The legs that [move](super::service::followers) to the new leg's call, and so are not lost.
    pub(super) followers: Vec<DisplacedLeg>,
    /// Whether the limits allow the leg once those have gone.
    pub room: Result<(), Refusal>,
}

impl StartPlan {
    pub(super) fn new(
        table: &ConversationTable,
        key: &ConversationKey,
        addresses: &LegAddresses,
        followers: Vec<DisplacedLeg>,
        is_wanted: bool,
    ) -> Self {
        let own = table.of_group(&key.group, None).flat_map(|conversation| {
            let same = conversation.legs().iter().filter(|leg| {
                match conversation.service() == key.service {
                    true => leg.addresses.is_same_leg(addresses),
                    false => leg.addresses.gives_way_to(addresses),
                }
            });
            same.map(move |leg| DisplacedLeg::new(conversation, leg))
        });
        let mut plan =
            Self { replaced: own.collect(), conflicting: Vec::new(), followers, room: Ok(()) };
        let mut most_sharing = 0;
        for join in addresses.joins() {
            let mut sharing = 0;
            for open in table.open_at(join.stream).filter(|open| open.conversation.key() != *key) {
                if plan.followers.iter().any(|leg| leg.id == open.leg.id) {
                    continue;
                }
                sharing += 1;
                if open.port.join.filter().overlaps(&join.filter())
                    && !open.leg.addresses.can_share_with(addresses)
                    && plan
                        .conflicting
                        .iter()
                        .chain(&plan.replaced)
                        .all(|known| known.id != open.leg.id)
                {
                    plan.conflicting.push(DisplacedLeg::new(open.conversation, open.leg));
                }
            }
            most_sharing = most_sharing.max(sharing);
        }
        plan.room = match most_sharing >= MAX_SHARING + plan.conflicting.len() {
            true => Err(Refusal::limit("media", MAX_SHARING, "groups on one address and port")),
            false => plan.check_counts(table, key, is_wanted),
        };
        plan
    }

    fn check_counts(
        &self,
        table: &ConversationTable,
        key: &ConversationKey,
        is_wanted: bool,
    ) -> Result<(), Refusal> {
        let replaced = self.replaced.iter().filter(|leg| leg.service == key.service).count();
        let staying = table.find(key).map(|conversation| conversation.legs().len() - replaced);
        // Followers leave a call behind them, whose place the new one takes.
        if let Some(others) = staying.or(Some(self.followers.len()).filter(|&count| count > 0)) {
            return match others < MAX_LEGS {
                true => Ok(()),
                false => Err(Refusal::limit("bearer", MAX_LEGS, "legs a conversation")),
            };
        }
        let can_evict = is_wanted && table.first_unwanted().is_some();
        let mut losers = self
            .conflicting
            .iter()
            .chain(&self.replaced)
            .filter_map(|leg| table.get(leg.conversation));
        match !table.is_full() || can_evict || losers.any(|loser| loser.legs().len() == 1) {
            true => Ok(()),
            false => Err(Refusal::limit("group", table.limit(), "conversations")),
        }
    }

    /// The standing legs that would end, or why the start would be refused.
    pub fn into_standing_legs(self) -> Result<Vec<DisplacedLeg>, Refusal> {
        self.room?;
        Ok(self
            .replaced
            .into_iter()
            .chain(self.conflicting)
            .filter(|leg| leg.is_standing)
            .collect())
    }
}
