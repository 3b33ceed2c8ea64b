//! The gateway's recorder, in a folder that lasts for one run.

use std::ops::{Deref, DerefMut};

use mbsrelay::__internal::record;
use mbsrelay::Recording;
use tempfile::TempDir;

use crate::world::History;

pub struct Recorder(record::Recorder, TempDir);

impl Recorder {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self(record::Recorder::for_replay(&Recording::new(folder.path(), 64)).unwrap(), folder)
    }

    pub fn finish(self, history: &mut History) {
        self.0.finish().unwrap();
        history.note_recordings(self.1.path());
    }
}

impl Deref for Recorder {
    type Target = record::Recorder;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Recorder {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
