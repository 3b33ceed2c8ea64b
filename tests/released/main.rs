//! What commit 7a81d60 released must keep working. These tests use only the public library and the
//! binary, so that no change inside has a reason to touch them. Add to them, and change nothing.

mod answers;
mod api;
mod commands;
mod configuration;
mod folders;
mod gateway;
mod library;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(20);
/// Names the released binary, which is then run instead and has its answers stored.
const RECORD: &str = "MBSRELAY_RECORD_RELEASED";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/released").join(name)
}

fn mbsrelay() -> Command {
    let binary = std::env::var_os(RECORD).unwrap_or(env!("CARGO_BIN_EXE_mbsrelay").into());
    let mut command = Command::new(binary);
    command.env_remove("MBSRELAY_TOKEN").stdin(Stdio::null());
    command
}

/// In order of name.
fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    files
}

fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files_in(from) {
        fs::copy(&file, to.join(name_of(&file))).unwrap();
    }
}

#[track_caller]
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// One 20 ms frame of octet-aligned AMR at 12.2 kbit/s.
fn speech(number: u8) -> Vec<u8> {
    let timestamp = 160 * u32::from(number);
    [&[0x80, 96, 0, number][..], &timestamp.to_be_bytes(), &[0, 0, 0, 7, 0xf0, 0x3c], &[0; 31]]
        .concat()
}
