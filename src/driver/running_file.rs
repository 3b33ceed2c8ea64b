//! The configuration as it was last given, which a reload compares with.

use std::mem::take;

use crate::config::Config;
use crate::model::{Conversation, Group, InterfaceName, PackedGroup};

/// The two lists that can be long are kept packed.
pub(crate) struct RunningFile {
    rest: Config,
    groups: Vec<PackedGroup>,
    /// As JSON, which takes a third of the room.
    conversations: Box<str>,
}

impl RunningFile {
    /// `in_force` gives a group's present subscription, whose memory is shared if it is the same.
    pub(crate) fn new(
        mut config: Config,
        in_force: impl Fn(&Group) -> Option<PackedGroup>,
    ) -> Self {
        let (groups, conversations) = (take(&mut config.groups), take(&mut config.conversations));
        Self::with_lists(config, &groups, &conversations, in_force)
    }

    /// The same, where the lists have been taken out of `rest`.
    pub(crate) fn with_lists(
        rest: Config,
        groups: &[Group],
        conversations: &[Conversation],
        in_force: impl Fn(&Group) -> Option<PackedGroup>,
    ) -> Self {
        let pack = |group: &Group| {
            let packed = PackedGroup::from(group);
            in_force(group).filter(|shared| *shared == packed).unwrap_or(packed)
        };
        let groups = groups.iter().map(pack).collect();
        let conversations = serde_json::to_string(conversations);
        let conversations = conversations.expect("a conversation has only text and numbers").into();
        Self { rest, groups, conversations }
    }

    pub(super) fn interface(&self) -> Option<InterfaceName> {
        self.rest.receive.interface
    }

    pub(super) fn conversations(&self) -> Vec<Conversation> {
        serde_json::from_str(&self.conversations).expect("they read as they are written")
    }

    pub(super) fn to_config(&self) -> Config {
        Config {
            groups: self.groups.iter().map(PackedGroup::to_group).collect(),
            conversations: self.conversations(),
            ..self.rest.clone()
        }
    }
}
