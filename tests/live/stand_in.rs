//! The gateway with `stand_in.c` between it and the kernel.

use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

pub struct StandIn(TempDir);

impl StandIn {
    pub fn build() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/live/stand_in.c");
        let arguments = ["-shared", "-fPIC", "-o", "stand_in.so", source];
        run_to_end(Command::new("cc").args(arguments).current_dir(&folder)).exits(0);
        Self(folder)
    }

    /// `config` continues the `[receive]` table, and `settings` say what to stand in for.
    pub fn start(&self, config: &str, settings: &[(&str, &str)]) -> Relay {
        let library = self.0.path().join("stand_in.so");
        let environment = [settings, &[("LD_PRELOAD", library.to_str().unwrap())]].concat();
        let start = "[http]\nlisten = '127.0.0.1:0'\n[receive]\npath = 'socket'\n";
        Relay::start_with(&format!("{start}{config}"), &environment)
    }
}
