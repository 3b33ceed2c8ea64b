//! A subscription in the form in which it is kept.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Group, SharedTable, Sink, SinkAddress, SubscriptionKey};
use crate::wire::{GroupId, Service};

/// A [`Group`] in half the memory. Cloning is cheap.
#[derive(Clone, Debug, PartialEq)]
pub struct PackedGroup(Arc<Fields>);

#[derive(Debug, PartialEq)]
struct Fields {
    id: GroupId,
    service: Option<Service>,
    sinks: Box<[PackedSink]>,
    seldom: Option<Box<SeldomGiven>>,
    clock_rate: Option<u32>,
    reorder_ms: Option<u16>,
    is_template: bool,
}

#[derive(Debug, Default, PartialEq)]
struct SeldomGiven {
    call: Option<String>,
    own_ssrcs: Vec<u32>,
    name: Option<String>,
}

#[derive(Debug, PartialEq)]
enum PackedSink {
    /// Nearly every sink is no more than this.
    Udp {
        media: SocketAddr,
        floor: Option<SocketAddr>,
    },
    Other(Box<Sink>),
}

impl PackedSink {
    fn new(sink: &Sink) -> Self {
        let udp = |address: &SinkAddress| address.udp().map(|(address, _)| address);
        let short = udp(&sink.media)
            .map(|media| Self::Udp { media, floor: sink.floor.as_ref().and_then(udp) });
        short
            .filter(|short| short.to_sink() == *sink)
            .unwrap_or_else(|| Self::Other(Box::new(sink.clone())))
    }

    fn to_sink(&self) -> Sink {
        match self {
            &Self::Udp { media, floor } => {
                Sink { floor: floor.map(Into::into), ..Sink::new(media) }
            }
            Self::Other(sink) => Sink::clone(sink),
        }
    }
}

impl From<&Group> for PackedGroup {
    fn from(group: &Group) -> Self {
        Self::new(group, false)
    }
}

impl PackedGroup {
    /// A table of group `*` that serves only the groups of the user's documents.
    pub fn template(group: &Group) -> Self {
        Self::new(group, true)
    }

    fn new(group: &Group, is_template: bool) -> Self {
        let Group { id, service, sinks, call, clock_rate, reorder_ms, own_ssrcs, name } = group;
        let seldom =
            SeldomGiven { call: call.clone(), own_ssrcs: own_ssrcs.clone(), name: name.clone() };
        Self(Arc::new(Fields {
            // A copy, or the name would keep the pages of a large file from being given back.
            id: id.to_own_memory(),
            service: *service,
            sinks: sinks.iter().map(PackedSink::new).collect(),
            seldom: (seldom != SeldomGiven::default()).then(|| Box::new(seldom)),
            clock_rate: *clock_rate,
            reorder_ms: *reorder_ms,
            is_template,
        }))
    }

    pub fn is_template(&self) -> bool {
        self.0.is_template
    }

    /// Whether one has replaced the other, or is the other.
    pub fn is_same_table(&self, other: &Self) -> bool {
        self.id() == other.id() && self.shared_table() == other.shared_table()
    }

    /// Which it is of the tables that serve many groups, if its ID is `*`.
    pub fn shared_table(&self) -> SharedTable {
        SharedTable { is_template: self.is_template(), service: self.service() }
    }

    pub fn id(&self) -> &GroupId {
        &self.0.id
    }

    pub fn service(&self) -> Option<Service> {
        self.0.service
    }

    pub fn key(&self) -> SubscriptionKey {
        SubscriptionKey::new(self.id(), self.service())
    }

    pub fn sinks(&self) -> impl Iterator<Item = Sink> {
        self.0.sinks.iter().map(PackedSink::to_sink)
    }

    pub fn call(&self) -> Option<&str> {
        self.0.seldom.as_ref()?.call.as_deref()
    }

    pub fn own_ssrcs(&self) -> &[u32] {
        self.0.seldom.as_ref().map_or(&[], |seldom| &seldom.own_ssrcs)
    }

    pub fn name(&self) -> Option<&str> {
        self.0.seldom.as_ref()?.name.as_deref()
    }

    pub fn clock_rate(&self) -> Option<u32> {
        self.0.clock_rate
    }

    pub fn reorder_ms(&self) -> Option<u16> {
        self.0.reorder_ms
    }

    pub fn to_group(&self) -> Group {
        Group {
            id: self.id().clone(),
            service: self.service(),
            sinks: self.sinks().collect(),
            call: self.call().map(Into::into),
            clock_rate: self.clock_rate(),
            reorder_ms: self.reorder_ms(),
            own_ssrcs: self.own_ssrcs().into(),
            name: self.name().map(Into::into),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_sink_comes_back_as_it_went_in() {
        let group: Group = serde_json::from_str(
            r#"{"id": "*", "call": "sip:c@x", "clock_rate": 8000, "reorder_ms": 0,
                "own_ssrcs": [7], "name": "All", "sinks": [
                {"media": "127.0.0.1:1"}, {"media": "[::1]:1", "floor": "127.0.0.1:2"},
                {"media": "127.0.0.1:1-1"}, {"media": "127.0.0.1:1", "floor": "unix:/a"},
                {"media": "127.0.0.1:1", "decrypt": true}, {"media": "record"}]}"#,
        )
        .unwrap();
        assert_eq!(PackedGroup::from(&group).to_group(), group);
    }
}
