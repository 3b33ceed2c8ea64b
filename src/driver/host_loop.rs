//! The thread that follows the host's interfaces, routes and policy.
//!
//! One change can touch every conversation. It is made in many turns, so that no Map waits for it.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::Interest;

use super::Handle;
use crate::net::{EventFd, JoinList, LinkChanges, LinkMonitor, clock, watch};

/// How often interfaces are looked at unprompted, and failed joins tried again. The kernel path must
/// notice within 5 s what the kernel does not announce.
const RECHECK: Duration = Duration::from_secs(4);

/// `waker` is rung when the kernel path has news of the host's policy.
pub(crate) async fn run(handle: Handle, links: LinkMonitor, waker: Arc<EventFd>) -> io::Result<()> {
    let woken = watch(waker.as_fd())?;
    let [link_news, route_news] = links.descriptors().map(watch);
    let (link_news, route_news) = (link_news?, route_news?);
    let mut alarm = clock::Alarm::new()?;
    let mut recheck_at = clock::now() + RECHECK;
    loop {
        tokio::select! {
            biased;
            rung = alarm.sleep_until(recheck_at) => {
                rung?;
                recheck_at = clock::now() + RECHECK;
                follow_links(&handle, &LinkChanges::periodic());
            }
            ready = link_news.ready(Interest::READABLE | Interest::ERROR) => {
                ready?.clear_ready();
                follow_links(&handle, &links.changes());
            }
            ready = route_news.ready(Interest::READABLE | Interest::ERROR) => {
                ready?.clear_ready();
                follow_links(&handle, &links.changes());
            }
            ready = woken.readable() => ready?.clear_ready(),
        }
        handle.lock().io.fast.follow_policy();
        while handle.lock().io.continue_review() {}
    }
}

fn follow_links(handle: &Handle, changes: &LinkChanges) {
    let has_link_news = changes.affects_links() && !changes.is_periodic();
    let joins = has_link_news.then(|| handle.lock().io.memberships.list());
    let forgotten = joins.map(JoinList::forgotten_by_kernel).unwrap_or_default();

    handle.lock().io.refresh_sending(changes);
    // Before the joins, or the program would overtake packets that a socket already has.
    while handle.lock().io.continue_review() {}
    if changes.affects_routes() {
        let turned = handle.lock().io.refresh_receiving(changes, &forgotten);
        while handle.lock().io.memberships.continue_joining() {}
        let mut machine = handle.lock();
        machine.io.announce_interfaces(&turned);
        machine.recheck_joins(has_link_news || !turned.is_empty());
    }
}
