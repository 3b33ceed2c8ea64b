//! The thread that solves one worker's FEC blocks, so that no packet waits for that.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use mio::Waker;

use crate::forward::FecJob;

/// The thread starts with the first job, and ends when this is dropped. Each leg has at most one job
/// here, which bounds the queues.
pub(super) struct FecThread {
    worker: Arc<Waker>,
    queues: Option<(Sender<FecJob>, Receiver<FecJob>)>,
}

impl FecThread {
    pub(super) fn new(worker: Arc<Waker>) -> Self {
        Self { worker, queues: None }
    }

    /// Gives the job back, not yet run, if there is no thread to be had.
    pub(super) fn submit(&mut self, job: FecJob) -> Option<FecJob> {
        self.queues = self.queues.take().or_else(|| self.start());
        match &self.queues {
            Some((jobs, _)) => jobs.send(job).err().map(|unsent| unsent.0),
            None => Some(job),
        }
    }

    #[inline]
    pub(super) fn take_finished(&self) -> Option<FecJob> {
        self.queues.as_ref()?.1.try_recv().ok()
    }

    fn start(&self) -> Option<(Sender<FecJob>, Receiver<FecJob>)> {
        let ((jobs, waiting), (done, finished)) = (mpsc::channel::<FecJob>(), mpsc::channel());
        let worker = self.worker.clone();
        let solve = move || {
            for mut job in waiting {
                job.run();
                if done.send(job).is_err() || worker.wake().is_err() {
                    break;
                }
            }
        };
        std::thread::Builder::new().name("fec".into()).spawn(solve).ok().map(|_| (jobs, finished))
    }
}
