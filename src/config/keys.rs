//! The keys file. Nothing that is said about it quotes it.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use zeroize::Zeroizing;

use super::Config;
use crate::control::Refusal;
use crate::srtp::{Key, parse_keys_file};
use crate::wire::text;

const MAX_FILE: u64 = 4 << 20;
/// Reading and writing, for the group and for others.
const OTHERS: u32 = 0o066;

impl Config {
    pub(crate) fn read_keys(&self) -> Result<Vec<Key>, Refusal> {
        let Some(path) = &self.keys_file else { return Ok(Vec::new()) };
        read(path).map_err(|reason| {
            Refusal::invalid("keys_file", format!("{}: {reason}", path.display()))
        })
    }
}

fn read(path: &Path) -> Result<Vec<Key>, String> {
    let unreadable = |error: io::Error| format!("cannot be read: {error}");
    // Opening a pipe would wait for a writer.
    if !fs::metadata(path).map_err(unreadable)?.is_file() {
        return Err("is not a file".into());
    }
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.mode() & OTHERS != 0 {
        let mode = metadata.mode() & 0o777;
        return Err(format!(
            "its permissions ({mode:03o}) let others read or change it; run chmod 600 on it"
        ));
    } else if metadata.len() > MAX_FILE {
        return Err("is larger than the limit of 4 MiB".into());
    }
    // No buffer may grow, which would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
    file.take(metadata.len()).read_to_end(&mut bytes).map_err(unreadable)?;
    let decoded = text::decode(&bytes).map_err(|error| format!("line {}: {error}", error.line))?;
    let decoded = Zeroizing::new(Cow::into_owned(decoded));
    let mut lines = Zeroizing::new(String::with_capacity(decoded.len() + 1));
    let trimmed = decoded.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    for line in trimmed.split("\r\n").flat_map(|line| line.split('\r')) {
        lines.extend([line, "\n"]);
    }
    parse_keys_file(&lines).map_err(|error| error.to_string())
}
