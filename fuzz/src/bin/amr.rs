//! AMR and AMR-WB payloads, as the recorder reads them.
#![no_main]

use mbsrelay::__internal::wire::amr::Format;

libfuzzer_sys::fuzz_target!(|payload: &[u8]| {
    for format in Format::ALL {
        // No frame can come from fewer than the six bits of its table entry.
        let frames = format.frames(payload).unwrap_or_default();
        assert!(frames.len() * 6 <= payload.len() * 8);
        assert!(frames.iter().all(|frame| (1..=61).contains(&frame.len())));
    }
    if let Ok(text) = std::str::from_utf8(payload) {
        let (encoding, parameters) = text.split_once(' ').unwrap_or((text, ""));
        Format::from_sdp(encoding, parameters);
    }
});
