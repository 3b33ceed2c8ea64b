//! `mbsrelay run`.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;
use std::{io, thread};

use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use super::systemd::Systemd;
use crate::config::{Config, ConfigError};
use crate::driver::Handle;
use crate::driver::reload;
use crate::gateway::Gateway;
use crate::net;

const HEALTH_CHECK: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

fn load(path: &Path) -> Result<Config, ConfigError> {
    let mut config = Config::load(path)?;
    config.http.get_or_insert_default();
    Ok(config)
}

/// The gateway logs and counts the outcome.
fn reload(gateway: &Handle, path: &Path) {
    // A pipe has been read to its end, and would give an empty configuration or none.
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return reload::refuse_reload(gateway, &format!("{} is not a file", path.display()));
    }
    match load(path) {
        Ok(config) => drop(gateway.reload(config)),
        Err(error) => reload::refuse_reload(gateway, &error),
    }
    net::trim_heap();
}

/// Reloads are made on a thread of their own, since the file may be on a disk that hangs.
fn spawn_reloader(gateway: Handle, path: PathBuf) -> io::Result<SyncSender<()>> {
    let (requests, queue) = mpsc::sync_channel(1);
    let serve = move || queue.into_iter().for_each(|()| reload(&gateway, &path));
    thread::Builder::new().name("reload".into()).spawn(serve)?;
    Ok(requests)
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    net::map_large_allocations();
    super::runtime()?.block_on(async {
        // Caught from the start, so that a signal during a long start-up still ends it cleanly.
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        let config = load(&args.config)?;
        if let Err(error) = net::raise_file_limit() {
            tracing::warn!("cannot raise the limit on open files: {error}");
        }
        let gateway = Gateway::start(config)?;
        let reloader = spawn_reloader(gateway.handle(), args.config)?;
        // Reading a large file leaves much behind.
        net::trim_heap();
        if let Some(address) = gateway.sip_address() {
            tracing::info!("SIP is at {address}");
        }
        if let Some(address) = gateway.relay_address() {
            tracing::info!("remote devices ask at http://{address}");
        }
        if let Some(address) = gateway.http_address() {
            tracing::info!("running; the API is at http://{address}");
        }
        let mut systemd = Systemd::from_environment();
        while gateway.is_healthy() {
            systemd.healthy();
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = hangup.recv() => {
                    // If one is waiting already, it will read the latest file.
                    let _ = reloader.try_send(());
                    continue;
                }
                () = tokio::time::sleep(systemd.health_interval(HEALTH_CHECK)) => continue,
            }
            systemd.stopping();
            // The process is about to end, so its tables need not be freed entry by entry.
            std::mem::forget(gateway.handle());
            drop(gateway);
            tracing::info!("stopped");
            return Ok(());
        }
        Err(Failure::failed("a thread of the gateway has stopped"))
    })
}
