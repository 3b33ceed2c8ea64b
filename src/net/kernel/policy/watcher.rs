//! A thread that follows the host's rules and the program's reports of senders. Reading a large
//! ruleset takes too long for the control thread.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf, ring_buf::RingBufItem};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::Rules;
use super::firewall::nftables;
use super::ipsec::Ipsec;
use crate::net::kernel::layout::{self, SenderReport, StreamKey};
use crate::net::kernel::raw_netlink::RawNetlink;
use crate::net::{EventFd, sys};

/// The kernel announces no change to iptables, to a cgroup's programs or to a dynamic set.
const READ_INTERVAL: Duration = Duration::from_secs(4);
/// How much may wait for the control thread. The program repeats a report that comes to nothing.
const MAX_NEWS: usize = 256;

const STOP: Token = Token(0);
const READABLE: Token = Token(1);

pub(in crate::net::kernel) enum News {
    Rules(Rules),
    Sender(StreamKey, IpAddr),
}

pub(in crate::net::kernel) struct Watcher {
    /// `None` only while it is dropped.
    running: Option<(Receiver<News>, JoinHandle<()>)>,
    stop: Waker,
}

struct Loop {
    poll: Poll,
    /// `None` on a kernel without them.
    nftables: Option<RawNetlink>,
    ipsec: Option<RawNetlink>,
    reports: RingBuf<MapData>,
    rules: Rules,
    news: SyncSender<News>,
    waker: Arc<EventFd>,
}

impl Watcher {
    /// Returns the rules as they are now. `waker` is rung when there is news.
    pub fn spawn(reports: RingBuf<MapData>, waker: Arc<EventFd>) -> io::Result<(Self, Rules)> {
        let poll = Poll::new()?;
        let stop = Waker::new(poll.registry(), STOP)?;
        // Before the first reading, so that no change falls between the two.
        let (nftables, ipsec) = (nftables::subscribe().ok(), Ipsec::subscribe().ok());
        let sockets = nftables.iter().chain(&ipsec).map(RawNetlink::as_raw_fd);
        for descriptor in sockets.chain([reports.as_raw_fd()]) {
            poll.registry().register(&mut SourceFd(&descriptor), READABLE, Interest::READABLE)?;
        }
        let rules = Rules::read();
        let (news, receiver) = mpsc::sync_channel(MAX_NEWS);
        let state = Loop { poll, nftables, ipsec, reports, rules: rules.clone(), news, waker };
        let thread = std::thread::Builder::new().name("policy".into()).spawn(|| state.run())?;
        Ok((Self { running: Some((receiver, thread)), stop }, rules))
    }

    pub fn next(&self) -> Option<News> {
        self.running.as_ref()?.0.try_recv().ok()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((receiver, thread)) = self.running.take() {
            // The thread may be waiting for room.
            drop(receiver);
            if self.stop.wake().is_ok() && thread.join().is_err() {
                tracing::error!("the policy thread had panicked");
            }
        }
    }
}

impl Loop {
    fn run(mut self) {
        let mut events = Events::with_capacity(4);
        let mut read_at = Instant::now() + READ_INTERVAL;
        loop {
            // The only error that polling can give is an interruption.
            let _ = self
                .poll
                .poll(&mut events, Some(read_at.saturating_duration_since(Instant::now())));
            if events.iter().any(|event| event.token() == STOP) {
                return;
            }
            let has_changed = |socket: &Option<RawNetlink>| {
                socket.as_ref().is_some_and(RawNetlink::take_announcements)
            };
            let (nftables_changed, ipsec_changed) =
                (has_changed(&self.nftables), has_changed(&self.ipsec));
            if nftables_changed || ipsec_changed || Instant::now() >= read_at {
                let rules = self.rules.read_again(nftables_changed, ipsec_changed);
                read_at = Instant::now() + READ_INTERVAL;
                if rules != self.rules {
                    self.rules = rules.clone();
                    self.tell(News::Rules(rules));
                }
            }
            for _ in 0..MAX_NEWS {
                let read = |entry: RingBufItem<'_>| Some(sys::split_pod(&entry)?.0);
                let Some(report) = self.reports.next().map(read) else { break };
                if let Some(SenderReport { stream, source }) = report {
                    self.tell(News::Sender(stream, layout::ip(source)));
                }
            }
        }
    }

    fn tell(&self, news: News) {
        if self.news.send(news).is_ok() {
            self.waker.ring();
        }
    }
}
