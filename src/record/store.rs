//! The folder, kept under its cap. A file is open only while it is written to.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::index::Entry;
use super::{Statistics, names};
use crate::outside::{LockedFolder, Patience, Waits};

const KEY: &str = "recording.folder";
/// What the umask leaves of it decides who can read the folder.
const FOLDER_MODE: u32 = 0o777;
/// Files count as whole blocks, since most are small.
const BLOCK: u64 = 4096;
const MAX_FILES: usize = 250_000;
const LARGEST_FILE: u64 = 64 << 20;
/// How much of the index waits for a full disk.
const MAX_UNWRITTEN: u64 = 4 << 20;
const INDEX: &str = "jsonl";

/// A file, which need not exist yet and may have been deleted.
pub(super) struct Stored {
    serial: u64,
    pub name: String,
    pub length: u64,
}

/// Names and lengths by serial number, which unlike the date never steps back.
type Files = BTreeMap<u64, (String, u64)>;

/// Whose folder it is.
pub(super) enum FileOwner {
    /// The recordings that it finds there are its own from earlier runs.
    Gateway {
        /// `None` while the folder cannot be had.
        lock: Option<LockedFolder>,
        waits: Waits,
        patience: Patience,
    },
    /// It counts and deletes only the files that it has made itself.
    Replay,
}

pub(super) struct Store {
    pub folder: PathBuf,
    owner: FileOwner,
    cap: u64,
    used: u64,
    next_serial: u64,
    recordings: Files,
    indexes: Files,
    index: Option<Stored>,
    unwritten: Vec<u8>,
    unwritten_since: Duration,
    /// Since the last [`mend`](Self::mend).
    has_failed: bool,
    has_written: bool,
    is_writable: bool,
    pub last_error: Option<io::Error>,
    pub statistics: Arc<Statistics>,
}

fn blocks(length: u64) -> u64 {
    length.next_multiple_of(BLOCK)
}

/// Tries the folder with a file that has no name, and so leaves nothing behind.
fn try_writing(folder: &Path) -> io::Result<()> {
    match File::options().write(true).custom_flags(libc::O_TMPFILE).open(folder) {
        // The kernel looks at the mount and the permissions before it says that.
        Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => Err(error),
        _ => Ok(()),
    }
}

/// Makes the folder that a replay records in: `folder` if no gateway has it and it holds no
/// recordings, and otherwise a new one within it.
pub(super) fn folder_for_replay(folder: &Path) -> io::Result<PathBuf> {
    let is_recording =
        |entry: fs::DirEntry| entry.file_name().to_str().and_then(names::serial_of).is_some();
    // The lock is let go at once, so that a replay cannot keep a gateway from starting.
    match LockedFolder::take(folder, FOLDER_MODE).map(drop) {
        Ok(()) if !fs::read_dir(folder)?.flatten().any(is_recording) => return Ok(folder.into()),
        Err(error) if error.kind() != ErrorKind::ResourceBusy => return Err(error),
        _ => {}
    }
    for number in 1..=u16::MAX {
        let own = folder.join(format!("replay-{number}"));
        match fs::create_dir(&own) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => return made.map(|()| own),
        }
    }
    Err(io::Error::other("it holds too many replays; remove some"))
}

impl Store {
    pub(super) fn new(folder: PathBuf, max_mib: u32, owner: FileOwner) -> Self {
        Self {
            folder,
            owner,
            cap: u64::from(max_mib) << 20,
            used: 0,
            next_serial: 1,
            recordings: Files::new(),
            indexes: Files::new(),
            index: None,
            unwritten: Vec::new(),
            unwritten_since: Duration::ZERO,
            has_failed: false,
            has_written: false,
            is_writable: false,
            last_error: None,
            statistics: Arc::default(),
        }
    }

    /// Takes a gateway's folder again if it has been removed or replaced, and tells whether it is
    /// being waited for.
    pub(super) fn mend(&mut self) -> io::Result<()> {
        let FileOwner::Gateway { lock, waits, .. } = &self.owner else { return Ok(()) };
        let waits = waits.clone();
        let is_in_place = lock.as_ref().is_some_and(|lock| lock.is_at(&self.folder));
        let has_failed = std::mem::take(&mut self.has_failed);
        let has_written = std::mem::take(&mut self.has_written);
        if is_in_place && has_failed {
            return Ok(());
        }
        let mut outcome = if is_in_place { Ok(()) } else { self.take_folder() };
        if outcome.is_ok() && !self.is_writable && !has_written {
            outcome = try_writing(&self.folder);
        }
        self.is_writable = outcome.is_ok();
        match &outcome {
            Ok(()) => waits.end(KEY),
            Err(error) => waits.begin(KEY, self.describe(error)),
        }
        outcome
    }

    fn take_folder(&mut self) -> io::Result<()> {
        self.set_lock(None);
        (self.recordings, self.indexes, self.used) = (Files::new(), Files::new(), 0);
        self.statistics.stored_bytes.store(0, Relaxed);
        self.is_writable = false;
        let lock = match LockedFolder::take(&self.folder, FOLDER_MODE) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(io::Error::new(error.kind(), "another gateway is recording there"));
            }
            lock => lock?,
        };
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            self.note_progress();
            if let Ok(name) = entry.file_name().into_string()
                && let Some(serial) = names::serial_of(&name)
                && let Some(metadata) = entry.metadata().ok().filter(fs::Metadata::is_file)
            {
                self.next_serial = self.next_serial.max(serial + 1);
                self.account(&Stored { serial, name, length: metadata.len() });
            }
        }
        self.set_lock(Some(lock));
        self.make_room(0)
    }

    fn set_lock(&mut self, new: Option<LockedFolder>) {
        if let FileOwner::Gateway { lock, .. } = &mut self.owner {
            *lock = new;
        }
    }

    fn note_progress(&self) {
        if let FileOwner::Gateway { patience, .. } = &self.owner {
            patience.note_progress();
        }
    }

    fn describe(&self, error: &io::Error) -> String {
        format!("cannot record in {}: {error}", self.folder.display())
    }

    /// The files that count against the cap, oldest first.
    pub(super) fn file_names(&self) -> Vec<String> {
        let mut files: Vec<_> = self.recordings.iter().chain(&self.indexes).collect();
        files.sort();
        files.into_iter().map(|(_, (name, _))| name.clone()).collect()
    }

    pub(super) fn name(&mut self, date: Duration, stem: &str, extension: &str) -> Stored {
        let serial = self.next_serial;
        self.next_serial += 1;
        Stored { serial, name: names::file_name(serial, date, stem, extension), length: 0 }
    }

    /// Whether a file should be succeeded by another: deleting one must not take too much at once.
    pub(super) fn is_full(&self, file: &Stored) -> bool {
        file.length >= self.file_size()
    }

    /// Whether a file has been begun and can take more.
    pub(super) fn can_continue(&mut self, file: &Stored) -> bool {
        file.length > 0 && !self.is_full(file) && !self.has_lost(file)
    }

    /// Whether a file has been deleted, for the cap or by somebody else.
    pub(super) fn has_lost(&mut self, file: &Stored) -> bool {
        if file.length > 0 && !self.is_deleted(file) {
            let found = self.folder.join(&file.name).symlink_metadata();
            if found.is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                self.forget(file.serial);
            }
        }
        self.is_deleted(file)
    }

    pub(super) fn file_size(&self) -> u64 {
        (self.cap / 16).min(LARGEST_FILE)
    }

    fn is_deleted(&self, file: &Stored) -> bool {
        let listed = self.recordings.get(&file.serial).or_else(|| self.indexes.get(&file.serial));
        // A folder that has been replaced may hold another file, or an older copy, by that number.
        let is_same = |(name, length): &(String, u64)| *name == file.name && *length == file.length;
        file.length > 0 && !listed.is_some_and(is_same)
    }

    /// Writes all of `data` or none, after `header` if the file is new.
    #[must_use]
    pub(super) fn append(&mut self, file: &mut Stored, header: &[u8], data: &[u8]) -> bool {
        let bytes = [if file.length == 0 { header } else { &[] }, data].concat();
        let appended = self.try_append(file, &bytes);
        self.note_progress();
        let Err(error) = appended else {
            self.has_written = true;
            return true;
        };
        self.statistics.failed_writes.fetch_add(1, Relaxed);
        (self.has_failed, self.is_writable) = (true, false);
        let message = self.describe(&error);
        // Without the folder, the reason for that has been given.
        if let FileOwner::Gateway { lock: Some(_), waits, .. } = &self.owner {
            waits.begin(KEY, &message);
        }
        self.last_error = Some(io::Error::new(error.kind(), message));
        false
    }

    fn try_append(&mut self, file: &mut Stored, bytes: &[u8]) -> io::Result<()> {
        if let FileOwner::Gateway { lock: None, .. } = self.owner {
            return Err(io::Error::other("the folder is being waited for"));
        }
        let length = file.length + bytes.len() as u64;
        self.make_room(blocks(length) - blocks(file.length))?;
        if self.is_deleted(file) {
            return Err(io::Error::other("a file was deleted while in use; raise max_mib"));
        }
        let (path, is_new) = (self.folder.join(&file.name), file.length == 0);
        let mut options = File::options();
        options.write(true).create_new(is_new).mode(0o640).custom_flags(libc::O_NOFOLLOW);
        let opened = options.open(&path)?;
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
            self.note_progress();
            self.statistics.deleted_files.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    pub(super) fn count_lost(&self, packets: u64) {
        self.statistics.lost_packets.fetch_add(packets, Relaxed);
    }

    pub(super) fn count_unstored(&self, packets: u64) {
        self.statistics.unstored_packets.fetch_add(packets, Relaxed);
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
        let current = self.index.take().filter(|file| self.can_continue(file));
        let mut file = current.unwrap_or_else(|| self.name(self.unwritten_since, "index", INDEX));
        let lines = std::mem::take(&mut self.unwritten);
        if !self.append(&mut file, &[], &lines) {
            self.unwritten = lines;
        }
        self.index = Some(file);
    }
}
