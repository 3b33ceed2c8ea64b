//! One run of another program, within a time limit.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;

use crate::net;

/// The program's end is polled for, since a library should leave SIGCHLD to its host.
const POLL: Duration = Duration::from_millis(10);
/// How many polls a killed program gets. One that is stuck in a driver must not hold us up.
const POLLS_AFTER_KILL: usize = 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("it cannot be run: {0}")]
    Host(#[from] io::Error),
    #[error("it ended with {0}")]
    Status(ExitStatus),
    #[error("it was killed at its limit of {} s", .0.as_secs())]
    Overdue(Duration),
}

/// Gives the program `input` and waits for it to succeed. If it is overdue, or the future is
/// dropped, it is killed along with what it has started.
pub(super) async fn run(
    mut command: Command,
    input: &[u8],
    limit: Duration,
) -> Result<(), Failure> {
    let (reader, writer) = io::pipe()?;
    let mut writer = pipe::Sender::from_owned_fd(writer.into())?;
    let mut running =
        Running(command.stdin(reader).stdout(Stdio::null()).process_group(0).spawn()?);
    // It holds a copy of the reading end.
    drop(command);
    let feed = async move {
        // Whether to read it all is the program's affair.
        let _ = writer.write_all(input).await;
        drop(writer);
        std::future::pending().await
    };
    let status = tokio::select! {
        status = running.wait() => status?,
        () = tokio::time::sleep(limit) => return Err(Failure::Overdue(limit)),
        never = feed => never,
    };
    if status.success() { Ok(()) } else { Err(Failure::Status(status)) }
}

struct Running(Child);

impl Running {
    async fn wait(&mut self) -> io::Result<ExitStatus> {
        loop {
            if let Some(status) = self.0.try_wait()? {
                return Ok(status);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.has_ended() {
            return;
        }
        // The program may have left its group, so it is killed by its own ID too.
        let _ = (net::kill_group(&self.0), self.0.kill());
        for _ in 0..POLLS_AFTER_KILL {
            if self.has_ended() {
                return;
            }
            std::thread::sleep(POLL);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// More than a pipe holds.
    const LARGE: usize = 1 << 20;

    fn shell(script: &str, limit: Duration) -> Result<(), Failure> {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(run(command, &vec![b'x'; LARGE], limit))
    }

    #[test]
    fn a_large_input_arrives_whole_or_may_be_left_unread() {
        let limit = Duration::from_secs(20);
        shell(&format!("test $(wc -c) = {LARGE}"), limit).unwrap();
        shell("exit 0", limit).unwrap();
    }

    #[test]
    fn a_program_that_never_reads_is_still_held_to_the_limit() {
        let outcome = shell("sleep 30", Duration::from_millis(50));
        assert!(matches!(outcome, Err(Failure::Overdue(_))), "{outcome:?}");
    }
}
