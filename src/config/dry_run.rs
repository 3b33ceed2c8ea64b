//! Tries a configuration on a state machine that is connected to nothing.

use super::Config;
use crate::control::{Channel, Control, Event, Feed, Interface, Plane, Refusal, Sink};
use crate::forward::Stream;

const MAX_CHANNELS: usize = 256;

/// What a gateway would have done.
pub(crate) struct DryRun {
    can_record: bool,
    /// The first multicast channels, general purpose subchannels before the others.
    pub joined: Vec<Channel>,
    /// The interfaces whose packets are compressed or tunnelled.
    pub fed: foldhash::HashSet<Interface>,
}

impl Plane for DryRun {
    type Sinks = ();

    fn open_sinks(&mut self, _: &[Sink]) {}

    fn can_record(&self) -> bool {
        self.can_record
    }

    fn join(&mut self, channel: &Channel, _: Stream) {
        if channel.stream.address().is_multicast()
            && self.joined.len() < MAX_CHANNELS
            && !self.joined.contains(channel)
        {
            self.joined.push(*channel);
        }
    }

    fn set_feed(&mut self, interface: Interface, _: Option<Feed>) {
        self.fed.insert(interface);
    }

    fn event(&mut self, _: Event) {}
}

impl Config {
    pub(crate) fn dry_run(&self) -> Result<DryRun, Refusal> {
        let can_record = self.recording.is_some();
        let plane = DryRun { can_record, joined: Vec::new(), fed: Default::default() };
        let mut control = Control::new(plane, self.receive.interface, self.limits);
        self.apply(&mut control, true).map(|()| control.plane)
    }
}
