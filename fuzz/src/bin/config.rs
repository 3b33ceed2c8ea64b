//! The configuration file. A refusal must be one line, and point into the file.
#![no_main]

use mbsrelay::Config;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // These keys have other files read, and a backslash can spell them.
    if text.contains("file") || text.contains('\\') {
        return;
    }
    if let Err(error) = Config::parse(text) {
        assert!(!error.to_string().contains(char::is_control));
        assert!(error.line.is_none_or(|line| line <= text.split('\n').count()));
    }
});
