//! SIP framing, multipart bodies, SDP and announcements, as far as the state machine.
#![no_main]

#[path = "../../../tests/support/offline.rs"]
mod offline;

use mbsrelay::__internal::wire::signalling::{Framer, Incoming};
use mbsrelay::Event;

use crate::offline::Offline;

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
        let control = control.get_or_insert_with(|| Offline::new(Default::default()));
        if control.announce(&message).is_ok() {
            let view = control.view();
            view.bearer_ids().for_each(|id| drop(view.bearer(id)));
        }
        for event in control.events.drain(..) {
            if let Event::Report(report) = event {
                report.content();
            }
        }
    }
});
