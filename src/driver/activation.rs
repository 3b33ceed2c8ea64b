//! Tells whoever drives the modem which bearers to activate: by events, and by running a program.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::{Handle, program};
use crate::config::{Activation, Config};
use crate::control::{Event, WantedBearer};
use crate::model::Refusal;
use crate::wire::BearerId;

/// One message or reload changes many bearers, one at a time.
const SETTLE: Duration = Duration::from_millis(50);
/// Maps can change the set, and must not be able to keep the processor busy starting programs.
const BETWEEN_RUNS: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(32);

type Wanted = BTreeMap<BearerId, WantedBearer>;

/// What the activation thread shares with the others.
#[derive(Default)]
pub(crate) struct Signals {
    pub(crate) set_may_differ: Notify,
    /// A modem that has restarted has forgotten its bearers.
    pub(crate) interface_came_up: Notify,
    pub succeeded_runs: AtomicU64,
    pub failed_runs: AtomicU64,
}

pub(super) fn wanted(handle: &Handle) -> Wanted {
    let bearers = handle.read_bearers(usize::MAX, |view, id| view.wanted_bearer(id));
    bearers.into_iter().map(|bearer| (bearer.id.clone(), bearer)).collect()
}

/// The configured program, with what it needs to answer through the API.
pub(crate) struct Activator {
    settings: Activation,
    token: Option<String>,
}

impl Activator {
    pub(crate) fn of(config: &Config) -> Result<Option<Self>, Refusal> {
        let Some(settings) = config.activation.clone() else { return Ok(None) };
        let token = config.http.as_ref().map_or(Ok(None), |http| http.read_token())?;
        Ok(Some(Self { settings, token }))
    }

    async fn run(&self, api: Option<SocketAddr>, input: &[u8]) -> Result<(), program::Failure> {
        // A bare name would be looked for in PATH.
        let mut command = Command::new(std::path::absolute(&self.settings.program)?);
        command.args(&self.settings.arguments);
        command.envs(api.map(|address| ("MBSRELAY_API", format!("http://{address}"))));
        command.envs(self.token.as_ref().map(|token| ("MBSRELAY_TOKEN", token)));
        let limit = Duration::from_secs(self.settings.timeout_seconds.into());
        program::run(command, input, limit).await
    }
}

/// The set is first read before this returns, so that events tell only of later changes.
pub(crate) fn follow(
    handle: Handle,
    activator: Option<Activator>,
    api: Option<SocketAddr>,
) -> impl Future<Output = io::Result<()>> {
    let (latest, changes) = watch::channel(wanted(&handle));
    let signals = handle.lock().io.activation.clone();
    async move {
        let publishing = publish(&handle, &signals, latest);
        match activator {
            Some(activator) => tokio::select! {
                outcome = publishing => outcome,
                outcome = activate(&handle, &signals, &activator, api, changes) => outcome,
            },
            None => publishing.await,
        }
    }
}

async fn publish(
    handle: &Handle,
    signals: &Signals,
    latest: watch::Sender<Wanted>,
) -> io::Result<()> {
    loop {
        signals.set_may_differ.notified().await;
        sleep(SETTLE).await;
        let now = wanted(handle);
        let events = differences(&latest.borrow(), &now);
        if !events.is_empty() {
            latest.send_replace(now);
            events.into_iter().for_each(|event| handle.0.events.publish(event));
        }
    }
}

/// Those that go come first, since a modem has room for few.
fn differences(before: &Wanted, now: &Wanted) -> Vec<Event> {
    let gone = before.keys().filter(|id| !now.contains_key(id));
    let new = now.values().filter(|bearer| before.get(&bearer.id) != Some(bearer));
    let gone = gone.map(|id| Event::BearerUnwanted { bearer: id.clone() });
    let new = new.map(|bearer| Event::BearerWanted {
        bearer: bearer.id.clone(),
        details: Box::new(bearer.clone()),
    });
    gone.chain(new).collect()
}

/// Runs the program with the latest set, one run at a time, until it has succeeded with it.
async fn activate(
    handle: &Handle,
    signals: &Signals,
    activator: &Activator,
    api: Option<SocketAddr>,
    mut changes: watch::Receiver<Wanted>,
) -> io::Result<()> {
    let mut retry: Option<Duration> = None;
    loop {
        let mut input = serde_json::to_vec(&Vec::from_iter(changes.borrow_and_update().values()))?;
        input.push(b'\n');
        match activator.run(api, &input).await {
            Ok(()) => {
                signals.succeeded_runs.fetch_add(1, Relaxed);
                retry = None;
            }
            Err(failure) => {
                let program = activator.settings.program.display();
                handle.warn(format_args!("{program} has not activated the bearers: {failure}"));
                signals.failed_runs.fetch_add(1, Relaxed);
                retry = Some(retry.map_or(FIRST_RETRY, |last| LONGEST_RETRY.min(last * 2)));
            }
        }
        sleep(BETWEEN_RUNS).await;
        tokio::select! {
            changed = changes.changed() => changed.map_err(io::Error::other)?,
            () = signals.interface_came_up.notified() => {}
            () = sleep(retry.unwrap_or_default()), if retry.is_some() => {}
        }
    }
}
