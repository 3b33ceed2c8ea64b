//! Fixtures, builders, and a device in virtual time.

use std::time::Duration;

use mbsrelay::__internal::model::{ConversationKey, Time};
use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::*;
use mbsrelay::__internal::wire::{BearerId, Service, System};

/// Sample 01: a bearer with a subchannel, and a media-only one.
pub const A1: &str = "00a00100f110";
pub const A2: &str = "00a00200f110";
/// Sample 04: a multicast session.
pub const B1: &str = "00b00100f110";
pub const MBMS: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
pub const MBS: &str = "application/vnd.3gpp.mcptt-mbs-usage-info+xml";

/// The fixture whose name starts with `prefix`.
pub fn fixture(prefix: &str) -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/signalling");
    let mut files = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    let file = files.find(|file| file.file_name().to_string_lossy().starts_with(prefix)).unwrap();
    std::fs::read_to_string(file.path()).unwrap()
}

pub fn id(text: &str) -> BearerId {
    text.parse().unwrap()
}

pub fn uri(text: &str) -> Uri {
    text.parse().unwrap()
}

/// The message with another body, and a `Content-Length` to match.
pub fn with_body(message: &str, body: &[u8]) -> Vec<u8> {
    let head = message.split_once("\r\n\r\n").unwrap().0;
    let head = head.rsplit_once("\r\n").unwrap().0;
    [format!("{head}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

/// A sample with replacements.
pub fn edited(prefix: &str, edits: &[(&str, &str)]) -> Vec<u8> {
    let message = edits.iter().fold(fixture(prefix), |message, (from, to)| {
        assert!(message.contains(from), "sample {prefix} has no {from}");
        message.replace(from, to)
    });
    with_body(&message, message.split_once("\r\n\r\n").unwrap().1.as_bytes())
}

pub fn announcements(message: impl AsRef<[u8]>) -> Announcements {
    match Incoming::from_sip(message.as_ref()) {
        Ok(Incoming::Announcements(announcements)) => announcements,
        other => panic!("not an announcement: {other:?}"),
    }
}

pub fn lte(name: &str, areas: Option<&[u16]>, gpms_line: Option<u32>) -> Element {
    let areas = areas.map(|areas| areas.iter().copied().map(Area::Number).collect());
    let bearer = Bearer::new(id(name), Technology::Lte(LteBearer::default()));
    Element { mbs: None, lte: Some(Bearer { areas, gpms_line, ..bearer }) }
}

pub fn multicast(name: &str, areas: Option<&[u16]>, gpms_line: Option<u32>) -> Element {
    let technology = Technology::FiveG(MbsSession { mode: Mode::Multicast, ..Default::default() });
    Element { mbs: lte(name, areas, gpms_line).lte.map(|b| Bearer { technology, ..b }), lte: None }
}

/// A message with the parties and SDP of sample 01, whose subchannel is line 3. That line is left
/// out unless a bearer cites a line.
pub fn message(elements: impl IntoIterator<Item = Element>) -> Announcements {
    let system = |e: &Element| if e.mbs.is_some() { System::FiveG } else { System::Lte };
    let elements: Vec<_> =
        elements.into_iter().map(|e| (Dialect::new(Service::Mcptt, system(&e)), e)).collect();
    let mut message = announcements(fixture("01"));
    if elements
        .iter()
        .flat_map(|(_, e)| [&e.mbs, &e.lte])
        .flatten()
        .all(|half| half.gpms_line.is_none())
    {
        message.media_descriptions.as_mut().unwrap().0.truncate(2);
    }
    Announcements { elements, ..message }
}

/// Such as `listening 00a00100f110 sip:call-a@example.org`.
pub fn describe(report: &StatusReport) -> String {
    let (bearer, call) = match &report.status {
        Status::Listening(status) => (&status.bearers[0], status.call.as_ref()),
        Status::Warning { bearer, .. } => (bearer, None),
        Status::Join { bearer, call, .. } => (bearer, call.as_ref()),
    };
    let call = call.map(|call| format!(" {call}")).unwrap_or_default();
    format!("{} {bearer}{call}", report.status.word(report.dialect.system))
}

#[derive(Default)]
pub struct Device {
    pub client: Client,
    pub now: Time,
}

impl Device {
    /// After these samples, with their reports and events out of the way.
    pub fn after(samples: &[&str]) -> Self {
        let mut device = Self::default();
        for sample in samples {
            device.receive(fixture(sample)).reports();
        }
        device.events();
        device
    }

    pub fn receive(&mut self, message: impl AsRef<[u8]>) -> &mut Self {
        self.apply(&announcements(message))
    }

    pub fn apply(&mut self, message: &Announcements) -> &mut Self {
        let plan = self.client.prepare(message).unwrap();
        self.client.commit(self.now, plan).unwrap();
        self
    }

    pub fn radio(&mut self, json: &str) -> &mut Self {
        self.client.radio(self.now, &serde_json::from_str(json).unwrap()).unwrap();
        self
    }

    pub fn quality(&mut self, bearer: &str, quality: u8) -> &mut Self {
        self.radio(&format!(r#"{{"bearers": {{"{bearer}": {{"quality": {quality}}}}}}}"#))
    }

    pub fn suspending(&mut self, bearer: &str, value: bool) -> &mut Self {
        self.radio(&format!(r#"{{"bearers": {{"{bearer}": {{"suspending": {value}}}}}}}"#))
    }

    /// A conversation from the API. The call of group `x` is `sip:x`.
    pub fn start(&mut self, group: &str, bearer: &str) -> &mut Self {
        self.client.mapped(self.now, mapping(group, bearer));
        self
    }

    /// An MCPTT Map on LTE.
    pub fn map(&mut self, group: &str, bearer: &str) -> &mut Self {
        let heard_as = Some((Service::Mcptt, System::Lte));
        self.client.mapped(self.now, CallMapping { heard_as, ..mapping(group, bearer) });
        self
    }

    pub fn unmap(&mut self, group: &str, bearer: &str) -> &mut Self {
        self.client.unmapped(self.now, &voice(group), &id(bearer));
        self
    }

    pub fn sample(&mut self, group: &str, bearer: &str, sample: Sample) -> &mut Self {
        self.client.sample(self.now, &voice(group), &id(bearer), sample);
        self
    }

    /// Wakes only when asked to, as a driver would.
    pub fn wait(&mut self, milliseconds: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.client.next_deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            while self.client.advance(self.now, 1) {}
            assert!(self.client.next_deadline().is_none_or(|next| next > self.now));
        }
        self.now = end;
        self
    }

    pub fn answer(&mut self, outcome: Outcome) -> Option<StatusReport> {
        while self.client.continue_change(self.now) {}
        let (ticket, report) = self.client.poll_report()?;
        self.client.report_finished(self.now, ticket, outcome);
        Some(report)
    }

    /// Accepts every report that is due.
    pub fn reports(&mut self) -> Vec<StatusReport> {
        std::iter::from_fn(|| self.answer(Outcome::Accepted)).collect()
    }

    pub fn said(&mut self) -> Vec<String> {
        self.reports().iter().map(describe).collect()
    }

    pub fn events(&mut self) -> Vec<ClientEvent> {
        std::iter::from_fn(|| self.client.poll_event()).collect()
    }

    pub fn stored(&self, bearer: &str) -> Announcement {
        Announcement::clone(self.client.announcements_of(&id(bearer)).next().unwrap())
    }

    pub fn ids(&self) -> Vec<String> {
        self.client.announcements().map(|stored| stored.bearer.id.to_string()).collect()
    }
}

pub fn voice(group: &str) -> ConversationKey {
    ConversationKey { group: group.parse().unwrap(), service: Service::Mcptt }
}

pub fn mapping(group: &str, bearer: &str) -> CallMapping {
    let call = Some(uri(&format!("sip:{group}")));
    CallMapping { key: voice(group), bearer: id(bearer), call, heard_as: None }
}

/// Asserts the reports that are due, in order. Each is a format string.
macro_rules! says {
    ($device:expr $(, $report:literal)* $(,)?) => {{
        let expected: Vec<String> = vec![$(format!($report)),*];
        assert_eq!($device.said(), expected);
    }};
}
pub(crate) use says;
