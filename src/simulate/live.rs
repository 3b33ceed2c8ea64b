//! Running a [`Server`] in real time.

use std::time::{Duration, Instant};

use super::scenario::User;
use super::signaller::{Input, Signaller};
use super::{Datagram, News, Scenario, Server};
use crate::model::Rejection;
use crate::sip::Answer;

/// Lateness beyond this is not made up for, so that a stall is not followed by a flood.
const MAX_CATCH_UP: Duration = Duration::from_millis(100);
/// The caller gets a turn at least this often.
const MAX_SLEEP: Duration = Duration::from_millis(20);
/// A run with users ends once SIP has been quiet for so long, and at the latest after the other.
const QUIET: Duration = Duration::from_millis(300);
const LAST_WORDS: Duration = Duration::from_secs(2);
/// Beyond so many, nothing that a device sends adds to the letters that wait.
const MAX_UNANSWERED: usize = 16_384;

pub enum Tick {
    /// For a [`Transmitter`](super::Transmitter).
    Send(Datagram),
    News(News),
    Waited,
    Finished,
}

/// Hands out a server's datagrams as they fall due, and carries its SIP.
pub struct Live<'a> {
    /// Steps can be scheduled on it between ticks.
    pub server: &'a mut Server,
    users: Vec<User>,
    signaller: Option<Signaller>,
    unanswered: usize,
    last_sip: Instant,
    last_work: Instant,
    started: Instant,
    is_held: bool,
    limit: Option<Duration>,
    /// How far the server's time is behind the clock.
    slip: Duration,
}

impl<'a> Live<'a> {
    /// The calls are released after `limit` by the clock, even if the host cannot keep up.
    pub fn start(
        server: &'a mut Server,
        scenario: &Scenario,
        signaller: Option<Signaller>,
        limit: Option<Duration>,
    ) -> Self {
        let now = Instant::now();
        Self {
            server,
            users: scenario.users.clone(),
            signaller,
            unanswered: 0,
            last_sip: now,
            last_work: now,
            started: now,
            is_held: false,
            limit,
            slip: Duration::ZERO,
        }
    }

    /// Releases the calls now.
    pub fn stop(&mut self) {
        self.limit = Some(Duration::ZERO);
    }

    /// While held, the clock stays at the start and only SIP goes on.
    pub fn hold(&mut self, is_held: bool) {
        (self.started, self.is_held) = (Instant::now(), is_held);
    }

    pub fn elapsed(&self) -> Duration {
        if self.is_held { Duration::ZERO } else { self.started.elapsed() }
    }

    /// How much of the scenario the host was too busy for.
    pub fn slip(&self) -> Duration {
        self.slip
    }

    pub fn tick(&mut self) -> Tick {
        self.post_letters();
        if let Some(news) = self.server.take_news() {
            return Tick::News(news);
        }
        let Some(due) = self.server.deadline() else {
            let is_quiet = self.unanswered == 0 && self.last_sip.elapsed() > QUIET;
            let is_over = is_quiet || self.last_work.elapsed() > LAST_WORDS;
            return if is_over || self.signaller.is_none() {
                Tick::Finished
            } else {
                self.wait(MAX_SLEEP)
            };
        };
        self.last_work = Instant::now();
        let (now, elapsed) = (self.now(), self.elapsed());
        if self.limit.take_if(|limit| elapsed >= *limit).is_some() {
            self.server.release(now);
            Tick::Waited
        } else if let Some(input) = self.signaller.as_ref().and_then(|it| it.inputs.try_recv().ok())
        {
            self.take(input)
        } else if let Some(datagram) = self.server.poll(now) {
            Tick::Send(datagram)
        } else {
            self.wait(due.saturating_sub(now).min(MAX_SLEEP))
        }
    }

    /// The server's time.
    fn now(&mut self) -> Duration {
        let elapsed = self.elapsed();
        let late = self.server.deadline().map(|due| elapsed.saturating_sub(due + MAX_CATCH_UP));
        self.slip = self.slip.max(late.unwrap_or_default());
        elapsed.saturating_sub(self.slip)
    }

    fn post_letters(&mut self) {
        while let Some(letter) = self.server.take_letter() {
            if let Some(signaller) = &self.signaller {
                signaller.post(self.users[letter.user].address, letter);
                self.unanswered += 1;
            }
        }
    }

    fn wait(&mut self, time: Duration) -> Tick {
        match self.signaller.as_ref().map(|signaller| signaller.inputs.recv_timeout(time)) {
            Some(Ok(input)) => return self.take(input),
            Some(Err(_)) => {}
            None => std::thread::sleep(time),
        }
        Tick::Waited
    }

    fn take(&mut self, input: Input) -> Tick {
        self.last_sip = Instant::now();
        match input {
            Input::Request(message, reply) => {
                let now = self.now();
                self.server.is_congested = self.unanswered > MAX_UNANSWERED;
                let _ = reply.send(match self.server.receive(now, &message) {
                    Ok(()) => Answer::new(200),
                    Err(Rejection { status, reason }) => Answer::new(status).because(&reason),
                });
                Tick::Waited
            }
            Input::Outcome { user, failure, is_final } => {
                self.unanswered -= usize::from(is_final);
                let user = self.users[user].id.clone();
                failure
                    .map_or(Tick::Waited, |reason| Tick::News(News::Undelivered { user, reason }))
            }
        }
    }
}
