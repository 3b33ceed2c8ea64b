//! SIP framing, multipart bodies, SDP and announcements, as far as the state machine.
#![no_main]

use mbsrelay::control::{Control, Plane};
use mbsrelay::wire::signalling::{Framer, Incoming};
use mbsrelay::{Event, Limits, Sink};

struct Nowhere;

impl Plane for Nowhere {
    type Sinks = ();

    fn open_sinks(&mut self, _: &[Sink]) {}

    fn event(&mut self, event: Event) {
        if let Event::Report(report) = event {
            report.content();
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // As a datagram, as a stream in pieces, and as a body whose first line is its boundary.
    let mut messages = vec![Incoming::from_sip(input)];
    let mut framer = Framer::default();
    for piece in input.chunks(1 + input.len() % 97) {
        framer.push(piece);
        while let Some(Ok(message)) = framer.pop() {
            messages.push(Incoming::from_sip(&message));
        }
    }
    framer.end();
    let first_line = input.split(|&octet| octet == b'\r').next().unwrap_or_default();
    if let Some(boundary) = String::from_utf8_lossy(first_line).strip_prefix("--") {
        let content_type = format!("multipart/mixed;boundary={boundary}");
        messages.push(Incoming::from_body(&content_type, input, None));
    }

    let mut control = None;
    for message in messages {
        let Ok(Incoming::Announcements(message)) = message else { continue };
        let control = control.get_or_insert_with(|| Control::new(Nowhere, None, Limits::default()));
        if let Ok(plan) = control.prepare_announcements(&message) {
            control.commit_announcements(plan).unwrap();
            while control.apply_announcement() {}
            control.bearers();
        }
    }
});
