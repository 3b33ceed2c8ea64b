//! The thread that waits for the state folder's disk, so that nobody else need wait for ever.

use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread;

use super::journal::Journal;
use crate::outside::Patience;

type Job = Box<dyn FnOnce(&mut Journal) + Send>;

/// Does one job at a time. While one hangs the others are refused at once, so none pile up.
pub(super) struct Disk {
    jobs: Sender<Job>,
    patience: Patience,
    /// It disconnects when the job that was given up has ended.
    overdue: Option<Receiver<()>>,
}

fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the disk does not answer")
}

impl Disk {
    pub(super) fn start(mut journal: Journal, patience: Patience) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let serve = move || queue.into_iter().for_each(|job| job(&mut journal));
        thread::Builder::new().name("state".into()).spawn(serve)?;
        Ok(Self { jobs, patience, overdue: None })
    }

    pub(super) fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Journal) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.run_or_undo(job, |_| {})
    }

    /// `undo` is called if the job succeeds after it has been given up.
    pub(super) fn run_or_undo<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Journal) -> io::Result<T> + Send + 'static,
        undo: impl FnOnce(&mut Journal) + Send + 'static,
    ) -> io::Result<T> {
        if self.overdue.as_ref().is_some_and(|job| job.try_recv() == Err(TryRecvError::Empty)) {
            return Err(no_answer());
        }
        // With no room in the channel, the outcome is either received or known to be unwanted.
        let (answer, outcome) = mpsc::sync_channel(0);
        let (running, ended) = mpsc::channel();
        let job = move |journal: &mut Journal| {
            if let Err(mpsc::SendError(Ok(_))) = answer.send(job(journal)) {
                undo(journal);
            }
            drop(running);
        };
        self.jobs.send(Box::new(job)).map_err(|_| io::Error::other("its thread has stopped"))?;
        let outcome = self.patience.recv(&outcome);
        self.overdue = outcome.is_err().then_some(ended);
        outcome.map_err(|_| no_answer())?
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // On a hung disk the thread frees the folder whenever it comes back.
        let _ = self.run(|journal| {
            journal.release();
            Ok(())
        });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_hung_job_is_given_up_and_undone_and_nothing_queues_behind_it() {
        let patience = Patience::new(Duration::ZERO);
        let journal = Journal::new("unused".as_ref(), patience.clone());
        let mut disk = Disk::start(journal, patience.clone()).unwrap();
        let ((release, hang), (undone, undoing)) = (mpsc::channel::<()>(), mpsc::channel());
        let hung = disk.run_or_undo(
            move |_| hang.recv().map_err(io::Error::other),
            move |_| undone.send(()).unwrap(),
        );
        assert_eq!(hung.unwrap_err().kind(), ErrorKind::TimedOut);

        patience.set_limit(Duration::from_secs(3600));
        let refused = disk.run::<()>(|_| panic!("it was queued"));
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::TimedOut);

        release.send(()).unwrap();
        undoing.recv().unwrap();
        disk.overdue.as_ref().unwrap().recv().unwrap_err();
        assert_eq!(disk.run(|_| Ok(7)).unwrap(), 7);
    }
}
