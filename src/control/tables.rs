//! The parts that rules consult.

use super::bearers::BearerTable;
use super::conversations::ConversationTable;
use super::interfaces::Interfaces;
use super::signalling_link::SignallingLink;
use super::subscriptions::Subscriptions;

/// Only the coordinator changes them. Everything else borrows them to read.
pub(super) struct Tables {
    pub interfaces: Interfaces,
    pub bearers: BearerTable,
    pub subscriptions: Subscriptions,
    pub conversations: ConversationTable,
    pub signalling: SignallingLink,
}
