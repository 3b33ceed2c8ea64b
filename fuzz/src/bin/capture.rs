//! Capture files, through everything that `mbsrelay replay` does with them.
#![no_main]

use std::io::Cursor;

use mbsrelay::__internal::capture::Reader;
use mbsrelay::__internal::replay::{Options, Replay};
use mbsrelay::Rohc;

/// A small gzip file can hold more frames than one run has time for.
const MOST_FRAMES: usize = 10_000;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, file)) = input.split_first() else { return };
    let Ok(mut reader) = Reader::new(Cursor::new(file.to_vec())) else { return };
    let rohc = [None, Some(Rohc::Small), Some(Rohc::Large)][usize::from(choice % 3)];
    let mut replay = Replay::new(Options { rohc, ..Options::default() }).unwrap();
    for _ in 0..MOST_FRAMES {
        let Ok(Some(frame)) = reader.next_frame() else { break };
        replay.feed(&frame).unwrap();
    }
    let report = replay.finish().unwrap();
    assert!(
        report.forwarded + report.consumed + report.dropped.values().sum::<u64>() >= report.udp
    );
});
