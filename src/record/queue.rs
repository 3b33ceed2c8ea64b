//! The live recorder's thread, and the queue that keeps workers from waiting for the disk.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use crossbeam::queue::ArrayQueue;

use super::copies::{Copies, Fetcher};
use super::store::{FileOwner, Store};
use super::{Recorder, Recording, Statistics, naming_folder};
use crate::forward::{DropReason, SharedConversation};
use crate::model::{Arrival, Flow, Time};
use crate::outside::{Patience, Waits, is_worth_waiting};

/// The size and number of buffers for speech, for video, and for what came in fragments.
const POOLS: [(usize, usize); 3] = [(256, 16_384), (2048, 2048), (1 << 16, 16)];
/// Between two rounds, so that a worker seldom has to wake the thread.
const REST: Duration = Duration::from_millis(10);
/// A smaller change of the wall clock against the monotonic one is taken for noise.
const CLOCK_STEP: Duration = Duration::from_millis(100);
/// How long one write may hold up the start or the end of the gateway.
const DISK_PATIENCE: Duration = Duration::from_secs(2);

pub struct Queue {
    free: [ArrayQueue<Vec<u8>>; POOLS.len()],
    filled: ArrayQueue<(Arc<SharedConversation>, Flow, Arrival, Vec<u8>)>,
    reader: OnceLock<thread::Thread>,
    closed: AtomicBool,
}

impl Queue {
    /// Neither waits nor allocates.
    pub fn send(
        &self,
        call: &Arc<SharedConversation>,
        flow: Flow,
        arrival: &Arrival,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let mut buffer = self.pool(packet.len()).pop().ok_or(DropReason::SinkFull)?;
        buffer.extend_from_slice(packet);
        let queued = self.filled.push((call.clone(), flow, *arrival, buffer));
        self.reader.get().inspect(|reader| reader.unpark());
        queued.map_err(|_| DropReason::SinkFull)
    }

    fn pool(&self, length: usize) -> &ArrayQueue<Vec<u8>> {
        &self.free[POOLS.iter().position(|&(size, _)| length <= size).unwrap_or(POOLS.len() - 1)]
    }

    fn serve(&self, mut recorder: Recorder, mut copies: Fetcher, clock: fn() -> Time) {
        loop {
            let (is_last, now) = (self.closed.load(Ordering::Acquire), clock());
            let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            if (recorder.clock.1 + (now - recorder.clock.0)).abs_diff(date) > CLOCK_STEP {
                recorder.clock = (now, date);
            }
            // In this order, no copy is missed that came before a packet from the queue.
            let (queued, pause) = (self.filled.len(), copies.fetch(now));
            for (call, flow, arrival, mut buffer) in
                std::iter::from_fn(|| self.filled.pop()).take(queued)
            {
                copies.record(&mut recorder, |copy| copy.arrival.at <= arrival.at);
                recorder.record(&call, flow, &arrival, &buffer);
                let pool = self.pool(buffer.len());
                buffer.clear();
                pool.force_push(buffer);
            }
            copies.record(&mut recorder, |copy| is_last || copy.copied <= now);
            if is_last {
                // Failures have been logged and counted.
                return drop(recorder.finish());
            }
            recorder.advance(now);
            if queued > 0 {
                thread::sleep(REST.min(pause));
            }
            thread::park_timeout(pause);
        }
    }
}

/// Dropping it writes what is queued and ends every file, unless the disk hangs.
pub struct Thread {
    pub queue: Arc<Queue>,
    pub statistics: Arc<Statistics>,
    thread: JoinHandle<()>,
    patience: Patience,
    /// It gives the outcome of taking the folder, and disconnects when the thread is done.
    news: Receiver<io::Result<()>>,
}

impl Thread {
    /// A folder that cannot be written yet is waited for, and listed in `waits` meanwhile.
    pub fn spawn(
        settings: &Recording,
        copies: Option<Box<dyn Copies>>,
        clock: fn() -> Time,
        waits: Waits,
    ) -> io::Result<Self> {
        let queue = Arc::new(Queue {
            free: POOLS.map(|(size, count)| {
                let pool = ArrayQueue::new(count);
                while pool.push(Vec::with_capacity(size)).is_ok() {}
                pool
            }),
            filled: ArrayQueue::new(POOLS.iter().map(|(_, count)| count).sum()),
            reader: OnceLock::new(),
            closed: AtomicBool::new(false),
        });
        let patience = Patience::new(DISK_PATIENCE);
        let owner = FileOwner::Gateway { lock: None, waits, patience: patience.clone() };
        let store = Store::new(settings.folder.clone(), settings.max_mib, owner);
        let (statistics, served) = (store.statistics.clone(), queue.clone());
        let (mut recorder, (tell, news)) = (Recorder::new(settings, store), mpsc::channel());
        let thread = thread::Builder::new().name("record".into()).spawn(move || {
            // Nobody listens if the gateway has ended meanwhile.
            let _ = tell.send(recorder.store.mend());
            served.serve(recorder, Fetcher::new(copies), clock);
            drop(tell);
        })?;
        queue.reader.get_or_init(|| thread.thread().clone());
        let spawned = Self { queue, statistics, thread, patience, news };
        match spawned.patience.recv(&spawned.news) {
            Ok(Err(error)) if !is_worth_waiting(&error) => Err(naming_folder(settings, error)),
            Ok(_) => Ok(spawned),
            Err(_) => {
                tracing::warn!("the disk of recording.folder does not answer; going on without it");
                Ok(spawned)
            }
        }
    }

    pub fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.queue.closed.store(true, Ordering::Release);
        self.thread.thread().unpark();
        loop {
            match self.patience.recv(&self.news) {
                Ok(_late_start) => {}
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => break,
            }
        }
        tracing::warn!(
            "the disk of recording.folder does not answer; the last speech is not saved"
        );
    }
}
