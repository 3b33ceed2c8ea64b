//! Whether the gateway could keep its state and recordings. No folder is made.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use super::{Finding, warning};
use crate::config::Config;

pub(super) fn folders(config: &Config) -> Vec<Finding> {
    let state = config.state_dir.as_deref();
    let recordings = config.recording.as_ref().map(|recording| recording.folder.as_path());
    let mut findings = Vec::new();
    findings.extend(state.map(|path| folder("state", path)));
    findings.extend(recordings.map(|path| folder("recording", path)));
    if state.is_some() && state == recordings {
        let what = "the state and the recordings have the same folder, and each locks it";
        findings.push(warning(what, "change `state_dir`, or `folder` under [recording]"));
    }
    findings
}

fn folder(purpose: &str, path: &Path) -> Finding {
    let name = format!("the {purpose} folder {}", path.display());
    if let Err(error) = try_writing(nearest_existing(path)) {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => {
                "give it to the gateway's user, and run this check as that user"
            }
            ErrorKind::ReadOnlyFilesystem => "mount it for writing, or name another folder",
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "make room on its disk",
            _ => "name another folder",
        };
        return warning(format!("{name} cannot be written: {error}"), fix);
    }
    match File::open(path).map(|folder| folder.try_lock_shared()) {
        Ok(Err(TryLockError::WouldBlock)) => warning(
            format!("{name} is in use by a running gateway"),
            "give each gateway a folder of its own",
        ),
        Err(error) if error.kind() != ErrorKind::NotFound => {
            warning(format!("{name} cannot be read: {error}"), "give it to the gateway's user")
        }
        _ => Finding::Fine(format!("{name} can be written")),
    }
}

/// The folder itself, or where the gateway would start making it.
fn nearest_existing(path: &Path) -> &Path {
    let is_missing = |path: &Path| {
        path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    };
    path.ancestors().find(|path| !is_missing(path)).unwrap_or(Path::new("."))
}

/// Permissions do not show a read-only or full disk, so a file is really written.
fn try_writing(folder: &Path) -> io::Result<()> {
    let path = folder.join(format!(".mbsrelay-check-{}", std::process::id()));
    let written = File::create_new(&path)?.write_all(b"\n");
    written.and(fs::remove_file(&path))
}
