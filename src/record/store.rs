//! The folder, kept under its cap. A file is open only while it is written to.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::index::Entry;
use super::{Statistics, names};

/// Files count as whole blocks, since most are small.
const BLOCK: u64 = 4096;
const MAX_FILES: usize = 250_000;
const LARGEST_FILE: u64 = 64 << 20;
/// How much of the index waits for a full disk.
const MAX_UNWRITTEN: u64 = 4 << 20;
const INDEX: &str = "jsonl";
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// A file, which need not exist yet and may have been deleted.
pub(super) struct Stored {
    serial: u64,
    pub name: String,
    pub length: u64,
}

/// Names and lengths by serial number, which unlike the date never steps back.
type Files = BTreeMap<u64, (String, u64)>;

pub(super) struct Store {
    folder: PathBuf,
    _lock: File,
    cap: u64,
    used: u64,
    next_serial: u64,
    recordings: Files,
    indexes: Files,
    index: Option<Stored>,
    unwritten: Vec<u8>,
    unwritten_since: Duration,
    warned: Option<Instant>,
    pub last_error: Option<io::Error>,
    pub statistics: Arc<Statistics>,
}

fn blocks(length: u64) -> u64 {
    length.next_multiple_of(BLOCK)
}

impl Store {
    pub(super) fn open(folder: &Path, cap: u64) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let lock = File::open(folder)?;
        // Some file systems have no locks.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(io::Error::other("another gateway is recording there"));
        }
        let mut store = Self {
            folder: folder.into(),
            _lock: lock,
            cap,
            used: 0,
            next_serial: 1,
            recordings: Files::new(),
            indexes: Files::new(),
            index: None,
            unwritten: Vec::new(),
            unwritten_since: Duration::ZERO,
            warned: None,
            last_error: None,
            statistics: Arc::default(),
        };
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if let Ok(name) = entry.file_name().into_string()
                && let Some(serial) = names::serial_of(&name)
                && let Some(metadata) = entry.metadata().ok().filter(fs::Metadata::is_file)
            {
                store.next_serial = store.next_serial.max(serial + 1);
                store.account(&Stored { serial, name, length: metadata.len() });
            }
        }
        store.make_room(0)?;
        Ok(store)
    }

    pub(super) fn name(&mut self, date: Duration, stem: &str, extension: &str) -> Stored {
        let serial = self.next_serial;
        self.next_serial += 1;
        Stored { serial, name: names::file_name(serial, date, stem, extension), length: 0 }
    }

    /// Whether a file should be succeeded by another: deleting one must not take too much at once.
    pub(super) fn is_finished(&self, file: &Stored) -> bool {
        file.length >= self.file_size() || self.is_deleted(file)
    }

    pub(super) fn file_size(&self) -> u64 {
        (self.cap / 16).min(LARGEST_FILE)
    }

    fn is_deleted(&self, Stored { serial, length, .. }: &Stored) -> bool {
        *length > 0 && !self.recordings.contains_key(serial) && !self.indexes.contains_key(serial)
    }

    /// Writes all of `data` or none, after `header` if the file is new.
    #[must_use]
    pub(super) fn append(&mut self, file: &mut Stored, header: &[u8], data: &[u8]) -> bool {
        let bytes = [if file.length == 0 { header } else { &[] }, data].concat();
        let Err(error) = self.try_append(file, &bytes) else { return true };
        self.statistics.failed_writes.fetch_add(1, Relaxed);
        let message = format!("cannot record in {}: {error}", self.folder.display());
        if self.warned.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            self.warned = Some(Instant::now());
            tracing::warn!("{message}");
        }
        self.last_error = Some(io::Error::new(error.kind(), message));
        false
    }

    fn try_append(&mut self, file: &mut Stored, bytes: &[u8]) -> io::Result<()> {
        let length = file.length + bytes.len() as u64;
        self.make_room(blocks(length) - blocks(file.length))?;
        if self.is_deleted(file) {
            return Err(io::Error::other("a file was deleted while in use; raise max_mib"));
        }
        let (path, is_new) = (self.folder.join(&file.name), file.length == 0);
        let mut options = File::options();
        options.write(true).create_new(is_new).mode(0o640).custom_flags(libc::O_NOFOLLOW);
        let opened = options.open(&path).inspect_err(|error| {
            if error.kind() == ErrorKind::NotFound {
                self.forget(file.serial);
            }
        })?;
        if let Err(error) = opened.write_all_at(bytes, file.length) {
            // Half a record would spoil all that follows it.
            let undone = if is_new { fs::remove_file(&path) } else { opened.set_len(file.length) };
            return undone.and(Err(error));
        }
        file.length = length;
        self.account(file);
        Ok(())
    }

    fn account(&mut self, Stored { serial, name, length }: &Stored) {
        let files = if name.ends_with(INDEX) { &mut self.indexes } else { &mut self.recordings };
        let before = files.insert(*serial, (name.clone(), *length)).map_or(0, |(_, was)| was);
        self.used = self.used + blocks(*length) - blocks(before);
        self.statistics.stored_bytes.store(self.used, Relaxed);
    }

    fn forget(&mut self, serial: u64) {
        let file = self.recordings.remove(&serial).or_else(|| self.indexes.remove(&serial));
        self.used -= file.map_or(0, |(_, length)| blocks(length));
        self.statistics.stored_bytes.store(self.used, Relaxed);
    }

    fn make_room(&mut self, bytes: u64) -> io::Result<()> {
        while self.used + bytes > self.cap || self.recordings.len() > MAX_FILES {
            // An index names only files that are older than the next index.
            let (recording, next) = (self.recordings.first_key_value(), self.indexes.keys().nth(1));
            let is_needed = |(serial, _): &(&u64, _)| next.is_none_or(|next| *serial < next);
            let oldest = recording.filter(is_needed).or(self.indexes.first_key_value());
            let (&serial, (name, _)) = oldest.ok_or(ErrorKind::FileTooLarge)?;
            match fs::remove_file(self.folder.join(name)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => self.forget(serial),
            }
            self.statistics.deleted_files.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    pub(super) fn count_lost(&self, packets: u64) {
        self.statistics.lost_packets.fetch_add(packets, Relaxed);
    }

    pub(super) fn note(&mut self, date: Duration, entry: &Entry<'_>) {
        if self.unwritten.is_empty() {
            self.unwritten_since = date;
        }
        if (self.unwritten.len() as u64) < MAX_UNWRITTEN.min(self.cap / 4) {
            entry.write(&mut self.unwritten);
        }
    }

    pub(super) fn write_index(&mut self) {
        if self.unwritten.is_empty() {
            return;
        }
        let current = self.index.take().filter(|file| file.length > 0 && !self.is_finished(file));
        let mut file = current.unwrap_or_else(|| self.name(self.unwritten_since, "index", INDEX));
        let lines = std::mem::take(&mut self.unwritten);
        if !self.append(&mut file, &[], &lines) {
            self.unwritten = lines;
        }
        self.index = Some(file);
    }
}
