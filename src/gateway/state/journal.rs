//! The file in the state folder: a line with its version, then one checksummed line a record.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const NAME: &str = "journal";
const DRAFT: &str = "journal.new";
const MAGIC: &str = "mbsrelay-state ";
const VERSION: u32 = 1;
/// The most that one record, and all that is saved, may take.
pub(super) const MAX_BYTES: u64 = 128 << 20;

pub(super) struct Journal {
    folder: PathBuf,
    /// The folder itself, locked for as long as the process lives.
    lock: File,
    /// `None` if the next write must start a new file.
    file: Option<File>,
    length: u64,
}

impl Journal {
    /// Takes the folder and gives each sound record to `read`, which says whether it made sense.
    /// A file that cannot be read to its end is kept under another name.
    pub(super) fn open(folder: &Path, read: impl FnMut(&[u8]) -> bool) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::open(folder)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::other("another gateway is using it; give each a folder of its own")
            }
            TryLockError::Error(error) => error,
        })?;
        let journal = Self { folder: folder.into(), lock, file: None, length: 0 };
        let path = folder.join(NAME);
        let fault = match fs::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Ok(metadata) if !metadata.is_file() => {
                return Err(io::Error::other(format!("{NAME} is not a file; move it away")));
            }
            _ => scan(BufReader::new(File::open(&path)?), read)?,
        };
        if let Some(fault) = fault {
            let aside = journal.set_aside()?;
            tracing::error!("{} {fault}; it is kept as {}", path.display(), aside.display());
        }
        Ok(journal)
    }

    /// The size of the file, or `None` if it cannot be added to.
    pub(super) fn length(&self) -> Option<u64> {
        // What is added to a deleted file is lost.
        let exists = self.file.as_ref()?.metadata().is_ok_and(|metadata| metadata.nlink() > 0);
        exists.then_some(self.length)
    }

    /// Returns once the record is on the disk.
    pub(super) fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let (file, line) = (self.file.take().ok_or(io::ErrorKind::NotFound)?, line(record));
        if let Err(error) = file.write_all_at(&line, self.length).and_then(|()| file.sync_data()) {
            // A refused change must not appear after a restart. If this fails too, the file is
            // replaced before the next change.
            let _ = file.set_len(self.length).and_then(|()| file.sync_data());
            return Err(error);
        }
        (self.file, self.length) = (Some(file), self.length + line.len() as u64);
        Ok(())
    }

    /// Replaces the file at one stroke.
    pub(super) fn rewrite(&mut self, records: impl Iterator<Item = Vec<u8>>) -> io::Result<()> {
        self.file = None;
        let draft = self.folder.join(DRAFT);
        let file = write_new(&draft, records).inspect_err(|_| drop(fs::remove_file(&draft)))?;
        fs::rename(&draft, self.folder.join(NAME))?;
        self.lock.sync_all()?;
        (self.length, self.file) = (file.metadata()?.len(), Some(file));
        Ok(())
    }

    /// Links rather than renames, so that a crash before the rewrite loses nothing.
    fn set_aside(&self) -> io::Result<PathBuf> {
        let path = self.folder.join(NAME);
        let mut names = (1..=u16::MAX).map(|n| self.folder.join(format!("{NAME}.set-aside-{n}")));
        let aside = names
            .find(|name| name.symlink_metadata().is_err())
            .ok_or_else(|| io::Error::other("too many files are set aside; remove some"))?;
        fs::hard_link(&path, &aside).or_else(|_| fs::rename(&path, &aside))?;
        self.lock.sync_all()?;
        Ok(aside)
    }
}

fn write_new(path: &Path, records: impl Iterator<Item = Vec<u8>>) -> io::Result<File> {
    // Whatever a crash left there; if it cannot be removed, the next step says so.
    let _ = fs::remove_file(path);
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let mut writer = BufWriter::new(file);
    writeln!(writer, "{MAGIC}{VERSION}")?;
    records.into_iter().try_for_each(|record| writer.write_all(&line(&record)))?;
    let file = writer.into_inner()?;
    file.sync_all()?;
    Ok(file)
}

fn line(record: &[u8]) -> Vec<u8> {
    [format!("{:08x} ", crc32fast::hash(record)).as_bytes(), record, b"\n"].concat()
}

/// Says what is wrong with the file, if anything is.
fn scan(mut file: impl BufRead, mut read: impl FnMut(&[u8]) -> bool) -> io::Result<Option<String>> {
    let mut text = Vec::new();
    (&mut file).take(64).read_until(b'\n', &mut text)?;
    let version =
        str::from_utf8(&text).ok().and_then(|text| text.strip_prefix(MAGIC)?.strip_suffix('\n'));
    match version.and_then(|version| version.parse::<u32>().ok()) {
        Some(VERSION) => {}
        Some(version) if version > VERSION => {
            return Ok(Some(format!(
                "has version {version}, from a newer release than this, so nothing is restored"
            )));
        }
        _ => return Ok(Some("is damaged at line 1, so nothing is restored".into())),
    }
    for number in 2u64.. {
        text.clear();
        if (&mut file).take(MAX_BYTES * 2).read_until(b'\n', &mut text)? == 0 {
            break;
        }
        let record = text.get(9..text.len() - 1).filter(|record| line(record) == text);
        if !record.is_some_and(&mut read) {
            return Ok(Some(format!(
                "is damaged at line {number}, so only the lines before that are restored"
            )));
        }
    }
    Ok(None)
}
