//! A folder that one gateway has to itself, and that others may remove or replace.

use std::fs::{DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

/// Tells one file or folder from another, whatever they are called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

/// Dropping it frees the folder for another gateway.
pub struct LockedFolder {
    /// While it is open, no other folder can be given its ID.
    file: File,
    id: FileId,
}

impl LockedFolder {
    /// Makes the folder if it is missing. `ResourceBusy` means that another gateway has it.
    pub fn take(path: &Path, mode: u32) -> io::Result<Self> {
        if path.metadata().is_ok_and(|metadata| !metadata.is_dir()) {
            return Err(ErrorKind::NotADirectory.into());
        }
        DirBuilder::new().recursive(true).mode(mode).create(path)?;
        let file = File::open(path)?;
        // Any other error comes from a file system that has no locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(ErrorKind::ResourceBusy.into());
        }
        Ok(Self { id: FileId::of(&file.metadata()?), file })
    }

    /// Whether `path` still leads to this folder.
    pub fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|metadata| FileId::of(&metadata) == self.id)
    }

    /// Returns once the names in it are on the disk.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}

/// Whether a folder that gave this error at the start may yet come right. One that is another
/// gateway's, or is a file, is a mistake in the configuration.
pub fn is_worth_waiting(error: &io::Error) -> bool {
    !matches!(
        error.kind(),
        ErrorKind::ResourceBusy | ErrorKind::NotADirectory | ErrorKind::InvalidInput
    )
}
