//! The control thread: it feeds the state machine with events, link events and the time.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::io::Interest;

use super::Handle;
use crate::forward::{Inbox, WorkerEventKind};
use crate::net::{LinkChanges, LinkMonitor, clock, watch};

/// Timers run no more often than this, which bounds the wake-ups however many there are.
const TIMER_SPACING: Duration = Duration::from_millis(200);
/// How often interfaces are looked at unprompted, and failed joins tried again. The kernel path must
/// notice within 5 s what the kernel does not announce.
const RECHECK: Duration = Duration::from_secs(4);
/// How many of one worker's events are applied before others get a turn at the lock.
const EVENTS_AT_ONCE: usize = 64;

pub(crate) async fn run(
    handle: Handle,
    mut inboxes: Vec<Inbox>,
    links: LinkMonitor,
) -> io::Result<()> {
    let control_waker = watch(handle.0.control_waker.as_fd())?;
    let [link_news, route_news] = links.descriptors().map(watch);
    let (link_news, route_news) = (link_news?, route_news?);
    let (mut recheck_at, mut timers_from) = (clock::now() + RECHECK, clock::now());
    let mut alarm = clock::Alarm::new()?;
    loop {
        let due = {
            let machine = handle.lock();
            machine.control.poll_timeout().min(machine.io.deadline())
        };
        let wake_at = due.max(timers_from).min(recheck_at);
        let mut changes = None;
        tokio::select! {
            biased;
            rung = alarm.sleep_until(wake_at) => {
                rung?;
                let now = clock::now();
                // Workers' events come first, or a stall would expire what they show to be alive.
                apply_worker_events(&handle, &mut inboxes);
                while handle.lock().control.handle_timeout(now) {
                    apply_worker_events(&handle, &mut inboxes);
                }
                let has_rejoined = handle.lock().io.advance(now);
                if has_rejoined {
                    handle.lock().recheck_joins(true);
                }
                timers_from = now + TIMER_SPACING;
                if now >= recheck_at {
                    (changes, recheck_at) = (Some(LinkChanges::periodic()), now + RECHECK);
                }
            }
            ready = link_news.ready(Interest::READABLE | Interest::ERROR) => {
                ready?.clear_ready();
                changes = Some(links.changes());
            }
            ready = route_news.ready(Interest::READABLE | Interest::ERROR) => {
                ready?.clear_ready();
                changes = Some(links.changes());
            }
            ready = control_waker.readable() => ready?.clear_ready(),
        }
        if let Some(changes) = changes {
            handle.lock().handle_link_changes(&changes);
        }
        if apply_worker_events(&handle, &mut inboxes) {
            handle.0.control_waker.ring();
        }
        handle.lock().io.fast.follow_policy();
    }
}

/// Returns whether more may be waiting.
fn apply_worker_events(handle: &Handle, inboxes: &mut [Inbox]) -> bool {
    let mut has_more = false;
    for (number, inbox) in inboxes.iter_mut().enumerate() {
        let mut machine = handle.lock();
        let (mut applied, mut may_hold_packets) = (0, false);
        while applied < EVENTS_AT_ONCE
            && let Some(is_control) = inbox.apply_next(|event, message| {
                machine.control.handle_worker_event(event, message);
                // Returning tells the worker that the table reflects this event.
                machine.run_actions();
                matches!(event.kind, WorkerEventKind::Control(_))
            })
        {
            applied += 1;
            may_hold_packets |= is_control;
        }
        if may_hold_packets {
            machine.io.inputs.workers()[number].wake();
        }
        has_more |= applied == EVENTS_AT_ONCE;
    }
    has_more
}
