//! Runs a capture through the gateway's own pipeline, in capture time.

mod output;
mod recorder;
mod report;
mod timeline;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use report::Report;

use self::output::{Sender, Tee};
use self::recorder::Recorder;
use self::report::Ledger;
use self::timeline::Timeline;
use crate::capture::reassembly::{Reassembler, Skipped, Transport};
use crate::capture::streams::Streams;
use crate::capture::{Frame, Payload, network_layer};
use crate::config::Config;
use crate::control::{Control, Event, Group, Plane, Sink};
use crate::forward::{
    Arrival, Call, Counters, DropReason, Forwarder, Inbox, MeterSlot, Time, Totals,
};
use crate::net::{Outlets, Sinks};
use crate::wire::GroupId;

/// How many distinct unsupported link types are named in the report.
const NAMED_LINK_TYPES: usize = 8;

#[derive(Debug, Default)]
pub struct Options {
    /// Without one, every Map counts and every group is wanted.
    pub config: Option<Config>,
    /// A folder for one capture per conversation.
    pub out: Option<PathBuf>,
    /// Deliver to the sinks, at this multiple of the recorded pace.
    pub send: Option<f64>,
}

struct Replayed {
    /// `None` unless packets are to be sent, since an outlet is a socket.
    outlets: Option<Outlets>,
    ledger: Ledger,
}

impl Plane for Replayed {
    type Sinks = Sinks;

    fn open_sinks(&mut self, sinks: &[Sink]) -> Sinks {
        self.outlets.as_mut().map(|outlets| outlets.open(sinks)).unwrap_or_default()
    }

    fn open_call(&mut self, group: &GroupId) -> Arc<Call> {
        let call = Call::new(group, MeterSlot::default());
        self.ledger.open(&call);
        call
    }

    fn event(&mut self, _: Event) {}
}

/// The gateway's core, driven by one thread.
struct Pipeline {
    control: Control<Replayed>,
    forwarder: Forwarder<Sinks>,
    inbox: Inbox,
    output: Tee,
    notices_applied: u64,
    /// The earliest thing that is due without a packet.
    deadline: Time,
}

pub struct Replay {
    pipeline: Pipeline,
    counters: Arc<Counters>,
    timeline: Timeline,
    reassembler: Reassembler,
    streams: Streams,
    frames: u64,
    udp: u64,
    skipped: BTreeMap<&'static str, u64>,
    unsupported_links: Vec<u32>,
}

impl Replay {
    pub fn new(options: Options) -> io::Result<Self> {
        let is_promiscuous = options.config.is_none();
        let config = options.config.map_or_else(every_group, without_interfaces);
        let plane = Replayed {
            outlets: options.send.map(|_| Outlets::default()),
            ledger: Ledger::default(),
        };
        let mut control = Control::new(plane, None, config.limits);
        config.apply(&mut control, false).map_err(io::Error::other)?;
        let counters = Arc::new(Counters::default());
        let (mut forwarder, inbox) = Forwarder::new(control.table().clone(), counters.clone());
        if is_promiscuous {
            forwarder.believe_every_stream();
        }
        let output = Tee {
            counters: counters.clone(),
            recorder: options.out.map(Recorder::new).transpose()?,
            sender: options
                .send
                .map(|speed| Sender::new(counters.clone(), speed, config.receive.gso))
                .transpose()?,
        };
        Ok(Self {
            pipeline: Pipeline {
                control,
                forwarder,
                inbox,
                output,
                notices_applied: 0,
                deadline: Time::NEVER,
            },
            counters,
            timeline: Timeline::default(),
            reassembler: Reassembler::default(),
            streams: Streams::default(),
            frames: 0,
            udp: 0,
            skipped: BTreeMap::new(),
            unsupported_links: Vec::new(),
        })
    }

    /// Returns the frame's IP packet, if it has one. It fails only if `out` cannot be written.
    pub fn feed<'a>(&mut self, frame: &Frame<'a>) -> io::Result<Option<&'a [u8]>> {
        self.frames += 1;
        let now = self.timeline.next(frame.time);
        match network_layer(frame) {
            Payload::Ip(packet) => return self.feed_ip(packet, now).map(|()| Some(packet)),
            Payload::Rohc(_) => self.skip("rohc"),
            Payload::Other => self.skip("not_ip"),
            Payload::UnsupportedLink(link_type) => {
                self.skip("unsupported_link_type");
                if self.unsupported_links.len() < NAMED_LINK_TYPES
                    && !self.unsupported_links.contains(&link_type)
                {
                    self.unsupported_links.push(link_type);
                }
            }
        }
        Ok(None)
    }

    /// The capture's time at the last frame, since the Unix epoch.
    pub fn capture_time(&self) -> Duration {
        self.timeline.capture_time()
    }

    fn feed_ip(&mut self, packet: &[u8], now: Time) -> io::Result<()> {
        let skipped = match self.reassembler.push(packet, now - Time::START) {
            Ok(Transport::Udp(udp)) => {
                self.udp += 1;
                self.streams.observe(&udp);
                if udp.truncated {
                    self.pipeline.forwarder.reject(DropReason::Truncated);
                } else {
                    self.pipeline.output.set_time(now, self.timeline.capture_time());
                    self.pipeline
                        .forward(&Arrival::captured(now, udp.source, udp.destination), udp.payload);
                }
                return self.pipeline.output.check();
            }
            Err(Skipped::Held) => return Ok(()),
            Ok(Transport::Tcp(_)) | Err(Skipped::OtherProtocol) => "not_udp",
            Err(Skipped::BadFragment) => "bad_fragment",
            Err(Skipped::Truncated) => "truncated_header",
            Err(Skipped::Malformed) => "malformed_ip",
        };
        self.skip(skipped);
        Ok(())
    }

    fn skip(&mut self, reason: &'static str) {
        *self.skipped.entry(reason).or_default() += 1;
    }

    pub fn finish(mut self) -> io::Result<Report> {
        let Pipeline { control, mut forwarder, mut output, .. } = self.pipeline;
        forwarder.finish(&mut output);
        output.finish()?;
        self.reassembler.abandon_all();
        self.skipped.extend(
            Some(("incomplete_datagram", self.reassembler.abandoned()))
                .filter(|&(_, count)| count > 0),
        );
        let totals = Totals::sum([&*self.counters]);
        let (conversations, unlisted_conversations) = control.plane.ledger.into_reports();
        Ok(Report {
            frames: self.frames,
            udp: self.udp,
            seconds: self.timeline.elapsed().as_secs_f64(),
            forwarded: totals.forwarded.iter().sum(),
            consumed: totals.consumed,
            dropped: totals.drops().collect(),
            skipped: self.skipped,
            unsupported_link_types: self.unsupported_links,
            streams: self.streams.list(),
            unlisted_stream_packets: self.streams.unlisted_packets(),
            conversations,
            unlisted_conversations,
            warning: None,
        })
    }
}

impl Pipeline {
    #[inline]
    fn forward(&mut self, arrival: &Arrival, datagram: &[u8]) {
        self.forwarder.resume(arrival.at, &mut self.output);
        if arrival.at >= self.deadline {
            self.control.advance(arrival.at);
            self.deadline = self.control.deadline();
        }
        self.forwarder.forward(arrival, datagram, &mut self.output);
        while self.notices_applied != self.forwarder.notices_sent() {
            self.notices_applied = self.forwarder.notices_sent();
            self.control.set_time(arrival.at);
            while self
                .inbox
                .apply_next(|notice, message| self.control.hear(notice, message))
                .is_some()
            {}
            self.forwarder.resume(arrival.at, &mut self.output);
            self.deadline = self.control.deadline();
        }
    }
}

fn every_group() -> Config {
    let every = GroupId::EVERY.parse().expect("the constant is a valid ID");
    Config { groups: vec![Group::new(every, [])], ..Config::default() }
}

/// A capture does not say what its interfaces were called.
fn without_interfaces(mut config: Config) -> Config {
    config.bearers.iter_mut().for_each(|bearer| bearer.interface = None);
    config.conversations.iter_mut().for_each(|conversation| conversation.interface = None);
    config
}
