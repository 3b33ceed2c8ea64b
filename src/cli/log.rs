//! The log of a running gateway. Lines wait in a bounded queue for a thread of their own, so a
//! reader that stalls costs lines and never speech.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use tracing_subscriber::fmt::format;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long the last lines may hold up the exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);
/// Between attempts at a full pipe that somebody has made non-blocking.
const PAUSE: Duration = Duration::from_millis(20);

/// Each write is one line, and never waits.
#[derive(Clone, Default)]
pub(super) struct Log(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    entries: VecDeque<Entry>,
    bytes: usize,
    is_writing: bool,
}

enum Entry {
    Line(Vec<u8>),
    /// So many lines found the queue full at this place.
    Lost(u64),
}

impl Log {
    pub(super) fn start(out: impl Write + Send + 'static) -> io::Result<Self> {
        let log = Self::default();
        let served = log.clone();
        thread::Builder::new().name("log".into()).spawn(move || served.serve(out))?;
        Ok(log)
    }

    /// A thread that panics must end, or nobody would notice that it has failed.
    pub(super) fn take_panics(&self) {
        let log = self.clone();
        std::panic::set_hook(Box::new(move |panic| {
            let thread = thread::current();
            log.push(format!("thread '{}' {panic}\n", thread.name().unwrap_or("?")).as_bytes());
            let backtrace = Backtrace::capture();
            if backtrace.status() == BacktraceStatus::Captured {
                log.push(backtrace.to_string().as_bytes());
            }
            log.drain();
        }));
    }

    /// Waits a moment for what is queued to be written.
    pub(super) fn drain(&self) {
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.entries.is_empty();
        drop(self.0.changed.wait_timeout_while(self.queue(), EXIT_PATIENCE, is_busy));
    }

    fn push(&self, line: &[u8]) {
        let mut queue = self.queue();
        if queue.bytes + line.len() <= MAX_QUEUED_BYTES {
            queue.bytes += line.len();
            queue.entries.push_back(Entry::Line(line.into()));
        } else if let Some(Entry::Lost(count)) = queue.entries.back_mut() {
            *count += 1;
        } else {
            queue.entries.push_back(Entry::Lost(1));
        }
        self.0.changed.notify_all();
    }

    fn serve(&self, mut out: impl Write) {
        let mut lost = 0;
        loop {
            let entry = self.next();
            if let Entry::Lost(count) = entry {
                lost += count;
            }
            if lost > 0 && write_whole(&mut out, loss_notice(lost).as_bytes()).is_ok() {
                lost = 0;
            }
            if let Entry::Line(line) = entry
                && write_whole(&mut out, &line).is_err()
            {
                lost += 1;
            }
        }
    }

    fn next(&self) -> Entry {
        let mut queue = self.queue();
        queue.is_writing = false;
        self.0.changed.notify_all();
        loop {
            if let Some(entry) = queue.entries.pop_front() {
                if let Entry::Line(line) = &entry {
                    queue.bytes -= line.len();
                }
                queue.is_writing = true;
                return entry;
            }
            queue = self.0.changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn loss_notice(lost: u64) -> String {
    let mut time = String::new();
    // Writing to a string cannot fail.
    let _ = SystemTime.format_time(&mut format::Writer::new(&mut time));
    format!("{time}  WARN {lost} log lines were lost here, because the log did not take them\n")
}

fn write_whole(out: &mut impl Write, mut rest: &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        match out.write(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(length) => rest = &rest[length..],
            Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(PAUSE),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn every_line_is_written_in_order_or_counted_where_it_was_lost() {
        const LINES: u64 = 30_000;
        let (reader, writer) = io::pipe().unwrap();
        let log = Log::start(writer).unwrap();
        for number in 0..LINES {
            log.push(format!("{number:0100}\n").as_bytes());
        }
        log.drain();
        assert!(log.queue().bytes <= MAX_QUEUED_BYTES);

        let (mut lines, mut next, mut lost) = (BufReader::new(reader).lines(), 0, 0);
        while next < LINES {
            let line = lines.next().unwrap().unwrap();
            if let Some((_, notice)) = line.split_once("WARN ") {
                let count: u64 = notice.split(' ').next().unwrap().parse().unwrap();
                (next, lost) = (next + count, lost + count);
            } else {
                assert_eq!(line.parse(), Ok(next));
                next += 1;
            }
        }
        assert!(next == LINES && lost > 0, "{next} lines, {lost} lost");
    }
}
