//! Writes the association table for a driver.

use std::sync::Arc;

use foldhash::HashSet;

use super::{SinkSpec, TableChange};
use crate::forward::{Table, TableWriter};
use crate::model::StreamId;

/// `S` is how the driver refers to a set of open sinks.
pub struct Publisher<S> {
    writer: TableWriter<S>,
    /// A conversation's ports come one after the other, and so do all those of group `*`. They share
    /// their sinks, which saves memory and cache misses.
    last_opened: Option<(SinkSpec, S)>,
    relayed_streams: HashSet<StreamId>,
}

impl<S> Default for Publisher<S> {
    fn default() -> Self {
        Self {
            writer: TableWriter::default(),
            last_opened: None,
            relayed_streams: HashSet::default(),
        }
    }
}

impl<S: Clone> Publisher<S> {
    pub fn table(&self) -> &Arc<Table<S>> {
        self.writer.table()
    }

    pub fn apply(&mut self, change: TableChange, mut open: impl FnMut(&SinkSpec) -> S) {
        match change {
            TableChange::Route(stream, route) => {
                if route.repeats.is_empty() {
                    self.relayed_streams.remove(&stream);
                } else {
                    self.relayed_streams.insert(stream);
                }
                let route = route.map_sinks(&mut |spec| match &self.last_opened {
                    Some((last, sinks)) if last == spec => sinks.clone(),
                    _ => self.last_opened.insert((spec.clone(), open(spec))).1.clone(),
                });
                self.writer.set(stream, route);
                self.table().set_has_repeats(!self.relayed_streams.is_empty());
            }
            TableChange::Keys(policy) => self.writer.set_policy(policy),
            TableChange::UpstreamInterface(interface) => self.table().set_upstream(interface),
        }
    }

    /// Frees what workers have let go of. Call it now and then.
    pub fn reclaim(&mut self) {
        self.last_opened = None;
        self.writer.reclaim();
    }
}
