//! Writes each group's forwarded packets to a capture of its own.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::capture::{Format, Writer};
use crate::forward::{Arrival, Time};
use crate::record::harmless;
use crate::wire::{GroupId, ip};

const OPEN_FILES: usize = 256;
const MAX_FILES: usize = 65_536;

struct Recording {
    path: PathBuf,
    writer: Option<Writer<BufWriter<File>>>,
}

pub(super) struct Recorder {
    folder: PathBuf,
    recordings: HashMap<GroupId, Recording>,
    /// In lower case, since some file systems ignore it.
    names: HashSet<String>,
    /// The groups whose files are open, longest open first.
    open: VecDeque<GroupId>,
    /// A moment in the replay's time and in the capture's.
    pub clock: (Time, Duration),
    packet: Vec<u8>,
    error: Option<io::Error>,
}

fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}

impl Recorder {
    pub(super) fn new(folder: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&folder).map_err(naming(&folder))?;
        Ok(Self {
            folder,
            recordings: HashMap::default(),
            names: HashSet::default(),
            open: VecDeque::new(),
            clock: Default::default(),
            packet: Vec::new(),
            error: None,
        })
    }

    pub(super) fn record(&mut self, group: &GroupId, arrival: &Arrival, payload: &[u8]) {
        if self.error.is_none() {
            self.error = self.write(group, arrival, payload).err();
        }
    }

    pub(super) fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.take_error().map_or(Ok(()), Err)?;
        self.recordings.values_mut().try_for_each(Recording::close)
    }

    fn write(&mut self, group: &GroupId, arrival: &Arrival, payload: &[u8]) -> io::Result<()> {
        if self.recordings.get(group).is_none_or(|recording| recording.writer.is_none()) {
            self.open(group)?;
        }
        self.packet.clear();
        let source = SocketAddr::new(arrival.source.to_canonical(), arrival.source_port);
        let Some(Recording { path, writer: Some(writer) }) = self.recordings.get_mut(group) else {
            return Ok(());
        };
        // Only a datagram whose two addresses are of different families cannot be written again.
        if ip::write_udp(source, arrival.stream.into(), payload, &mut self.packet).is_ok() {
            writer
                .write(self.clock.1.saturating_sub(self.clock.0 - arrival.at), &self.packet)
                .map_err(naming(path))?;
        }
        Ok(())
    }

    fn open(&mut self, group: &GroupId) -> io::Result<()> {
        if self.open.len() == OPEN_FILES
            && let Some(oldest) =
                self.open.pop_front().and_then(|group| self.recordings.get_mut(&group))
        {
            oldest.close()?;
        }
        if let Some(Recording { path, writer }) = self.recordings.get_mut(group) {
            let file = File::options().append(true).open(&path).map_err(naming(path))?;
            *writer = Some(Writer::resume(BufWriter::new(file), Format::Pcap));
        } else if self.recordings.len() == MAX_FILES {
            return Err(io::Error::other(format!(
                "more than {MAX_FILES} groups; choose some with --config"
            )));
        } else {
            let name = self.unused_name(group);
            let path = self.folder.join(name);
            let writer = File::create(&path)
                .and_then(|file| Writer::new(BufWriter::new(file), Format::Pcap));
            let writer = Some(writer.map_err(naming(&path))?);
            self.recordings.insert(group.clone(), Recording { path, writer });
        }
        self.open.push_back(group.clone());
        Ok(())
    }

    fn unused_name(&mut self, group: &GroupId) -> String {
        let name = format!("{}.pcap", harmless(group));
        // No stem holds a tilde, and the count is different for every file.
        let is_free = self.names.insert(name.to_ascii_lowercase());
        if is_free {
            name
        } else {
            format!("{}~{}.pcap", name.trim_end_matches(".pcap"), self.recordings.len())
        }
    }
}

impl Recording {
    fn close(&mut self) -> io::Result<()> {
        self.writer
            .take()
            .map_or(Ok(()), |writer| writer.finish().map(drop).map_err(naming(&self.path)))
    }
}
