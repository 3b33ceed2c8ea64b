//! What was sent, what arrived and what the gateway made of it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde_json::Value;

use super::{BEARERS, CALLS, Call, GROUPS, Ms, Sink};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// So many packets into its burst.
    Media(u64),
    Taken,
    Idle,
    Map,
    Unmap,
}

/// One thing that the server has to say, on however many legs. Its index is its serial number.
#[derive(Clone, Debug)]
pub struct Packet {
    pub sent: Ms,
    pub call: usize,
    pub burst: usize,
    pub content: Content,
    /// The legs that it was sent on, and those of them that lost it.
    pub legs: Vec<usize>,
    pub lost_on: Vec<usize>,
}

impl Packet {
    pub fn is_media(&self) -> bool {
        matches!(self.content, Content::Media(_))
    }

    pub fn is_floor(&self) -> bool {
        matches!(self.content, Content::Taken | Content::Idle)
    }
}

/// A packet as one leg numbers it.
#[derive(Clone, Debug)]
pub struct Form {
    pub packet: usize,
    pub as_sent: Vec<u8>,
    pub clear: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub at: Ms,
    /// How often the gateway had been restarted.
    pub run: usize,
    pub form: usize,
    pub leg: usize,
}

#[derive(Clone, Debug)]
pub struct Delivery {
    pub at: Ms,
    pub run: usize,
    pub group: usize,
    pub sink: Sink,
    /// `None` if the server never sent these octets.
    pub form: Option<usize>,
    pub is_clear: bool,
}

#[derive(Clone, Debug)]
pub struct Report {
    pub at: Ms,
    pub bearer: usize,
    pub is_video: bool,
    /// `None` for the bearer as a whole.
    pub group: Option<usize>,
    pub is_listening: bool,
}

/// A conversation's counters at the end of a run.
#[derive(Clone, Debug)]
pub struct Counters {
    pub run: usize,
    pub group: usize,
    pub is_video: bool,
    pub lost: u64,
    pub duplicates: u64,
}

/// A sound file and its line of the index.
#[derive(Clone, Debug)]
pub struct Sound {
    pub group: usize,
    pub user: Option<String>,
    pub octets: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct History {
    pub packets: Vec<Packet>,
    pub forms: Vec<Form>,
    pub form_of: BTreeMap<Vec<u8>, usize>,
    pub arrivals: Vec<Arrival>,
    pub run: usize,
    pub deliveries: Vec<Delivery>,
    pub reports: Vec<Report>,
    /// When the gateway said that a group's legs differ.
    pub divergences: Vec<(Ms, usize)>,
    pub counters: Vec<Counters>,
    pub sounds: Vec<Sound>,
    /// How far the driver's times may be off, and how long a join may take.
    pub slack: Ms,
}

fn find(names: [&str; 2], name: &Value) -> Option<usize> {
    names.iter().position(|known| name == known)
}

/// What a driver notes. JSON is as the API gives it.
impl History {
    pub fn note_delivery(&mut self, at: Ms, group: usize, sink: Sink, octets: &[u8]) {
        let form = self.form_of.get(octets).copied();
        let is_clear = form.is_some_and(|form| self.forms[form].clear == octets);
        self.deliveries.push(Delivery { at, run: self.run, group, sink, form, is_clear });
    }

    pub fn note_report(&mut self, at: Ms, report: &Value) {
        let is_listening = report["status"] == "listening";
        if is_listening || report["status"] == "not-listening" {
            let bearer = find(BEARERS, &report["bearer"]).expect("only these are announced");
            let (group, is_video) = (find(CALLS, &report["call"]), report["service"] == "mcvideo");
            self.reports.push(Report { at, bearer, is_video, group, is_listening });
        }
    }

    pub fn note_divergence(&mut self, at: Ms, group: &str) {
        self.divergences.extend(find(GROUPS, &group.into()).map(|group| (at, group)));
    }

    pub fn note_conversation(&mut self, conversation: &Value) {
        let count = |name| conversation["packets"][name].as_u64().unwrap();
        self.counters.push(Counters {
            run: self.run,
            group: find(GROUPS, &conversation["group"]).expect("only these are mapped"),
            is_video: conversation["service"] == "mcvideo",
            lost: count("lost"),
            duplicates: count("duplicates"),
        });
    }

    pub fn note_recordings(&mut self, folder: &Path) {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        for index in paths.filter(|path| path.extension().is_some_and(|end| end == "jsonl")) {
            for line in fs::read_to_string(index).unwrap().lines() {
                let line: Value = serde_json::from_str(line).unwrap();
                if let Some(file) = line["file"].as_str().filter(|_| line["type"] == "burst") {
                    self.sounds.push(Sound {
                        group: find(GROUPS, &line["group"]).expect("only these are mapped"),
                        user: line["user"].as_str().map(Into::into),
                        octets: fs::read(folder.join(file)).unwrap(),
                    });
                }
            }
        }
    }
}

/// What the server believes.
impl History {
    /// The last word on a bearer as a whole, or on one group's call there.
    pub fn told(&self, at: Ms, bearer: usize, is_video: bool, group: Option<usize>) -> bool {
        let is_it = |r: &&Report| (r.bearer, r.is_video, r.group) == (bearer, is_video, group);
        self.reports.iter().filter(is_it).rfind(|r| r.at <= at).is_some_and(|r| r.is_listening)
    }

    /// "Not listening" for a bearer takes its calls with it.
    pub fn is_listening(&self, at: Ms, bearer: usize, call: &Call) -> bool {
        let is_it = |r: &&Report| {
            (r.bearer, r.is_video) == (bearer, call.is_video)
                && r.group.map_or(!r.is_listening, |group| group == call.group)
        };
        self.told(at, bearer, call.is_video, None)
            && self
                .reports
                .iter()
                .filter(is_it)
                .rfind(|r| r.at <= at)
                .is_some_and(|r| r.is_listening)
    }
}
