//! The configuration as it was last given, which a reload compares with.

use crate::config::Config;
use crate::model::{Group, PackedGroup};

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
        let pack = |group: &Group| {
            let packed = PackedGroup::from(group);
            in_force(group).filter(|shared| *shared == packed).unwrap_or(packed)
        };
        let groups = std::mem::take(&mut config.groups).iter().map(pack).collect();
        let conversations = serde_json::to_string(&std::mem::take(&mut config.conversations));
        let conversations = conversations.expect("a conversation has only text and numbers").into();
        Self { rest: config, groups, conversations }
    }

    pub(super) fn to_config(&self) -> Config {
        Config {
            groups: self.groups.iter().map(PackedGroup::to_group).collect(),
            conversations: serde_json::from_str(&self.conversations)
                .expect("they read as they are written"),
            ..self.rest.clone()
        }
    }
}
