//! What tells one conversation, or one subscription, from another.

use std::fmt;

use crate::wire::{GroupId, Service};

/// A group's call in one service. A group's voice sorts before its video and its data.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConversationKey {
    pub group: GroupId,
    pub service: Service,
}

impl ConversationKey {
    pub fn new(group: &GroupId, service: Service) -> Self {
        Self { group: group.clone(), service }
    }
}

/// Voice is the usual case, and goes by the group's name alone.
impl fmt::Display for ConversationKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.service {
            Service::Mcptt => write!(f, "{}", self.group),
            service => write!(f, "{} ({})", self.group, service.label()),
        }
    }
}

/// A table that serves many groups, and so may have port ranges: one of `*`, or a template for the
/// groups of the user's documents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SharedTable {
    pub is_template: bool,
    pub service: Option<Service>,
}

/// A `[[group]]` table. The one without a service sorts first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionKey {
    pub id: GroupId,
    pub service: Option<Service>,
}

impl SubscriptionKey {
    pub fn new(id: &GroupId, service: Option<Service>) -> Self {
        Self { id: id.clone(), service }
    }

    /// The tables that a request names: that of `service`, or else all that a group can have.
    pub fn named(id: &GroupId, service: Option<Service>) -> impl Iterator<Item = Self> {
        let all = [None].into_iter().chain(Service::ALL.map(Some));
        all.filter(move |own| service.is_none() || *own == service).map(|own| Self::new(id, own))
    }
}

impl fmt::Display for SubscriptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.id)?;
        self.service.map_or(Ok(()), |service| write!(f, " ({})", service.label()))
    }
}
