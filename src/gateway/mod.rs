//! Wires the parts together, live or from a capture.

mod events;
mod fast_path;
mod handle;
mod live;
mod log_limit;
pub mod replay;
mod supervisor;

use std::io;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

pub use events::{EventError, Events};
pub use handle::Handle;
pub(crate) use handle::Snapshot;
use tokio::sync::watch;

use self::fast_path::FastPath;
use self::handle::Shared;
use self::live::Live;
use crate::config::Config;
use crate::control::{Control, Refusal};
use crate::http;
use crate::net::{self, Doorbell, InterfaceIndexes, LinkMonitor, Worker, WorkerSetup};

/// Why a [`Gateway`] did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The configuration is wrong.
    #[error(transparent)]
    Config(#[from] Refusal),
    /// The host refused something.
    #[error("cannot {action}: {error}")]
    #[non_exhaustive]
    Host {
        /// What was being attempted.
        action: String,
        /// The system's answer.
        error: io::Error,
    },
}

fn cannot(action: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    move |error| StartError::Host { action: action.into(), error }
}

fn no_kernel_path(reason: String) -> StartError {
    cannot("use the kernel path")(io::Error::other(reason))
}

/// A running gateway, on threads of its own. It is used through the methods of [`Handle`].
///
/// Dropping it delivers what has arrived, leaves every group and ends the threads.
pub struct Gateway {
    handle: Handle,
    http_address: Option<SocketAddr>,
    stop: watch::Sender<bool>,
    threads: Vec<JoinHandle<()>>,
}

impl Gateway {
    /// Joins what the configuration lists. An interface that is missing is waited for.
    pub fn start(config: Config) -> Result<Self, StartError> {
        config.validate()?;
        let server = config.http.as_ref().map(|http| {
            let token = http.read_token()?;
            http::Server::bind(http, token).map_err(cannot(format!("listen on {}", http.listen)))
        });
        let server = server.transpose()?;
        let fast = FastPath::load(&config.receive).map_err(no_kernel_path)?;
        let links = LinkMonitor::new(fast.is_some()).map_err(cannot("watch the interfaces"))?;
        let doorbell = Arc::new(Doorbell::new().map_err(cannot("make an event descriptor"))?);
        let interfaces = Arc::new(InterfaceIndexes::default());
        let plane = Live::new(&config.receive, interfaces.clone(), fast);
        let events = plane.events.clone();
        let mut control = Control::new(plane, config.receive.interface, config.limits);

        control.plane.table = Some(control.table().clone());
        let mut inboxes = Vec::new();
        for number in 0..config.receive.workers {
            let (table, interfaces) = (control.table().clone(), interfaces.clone());
            let progress = control.plane.fast.as_ref().map(|fast| fast.kernel.progress(number));
            let setup = WorkerSetup {
                table,
                interfaces,
                control: doorbell.clone(),
                gso: config.receive.gso,
                progress,
            };
            let (worker, inbox) = Worker::spawn(number, setup).map_err(cannot("start a worker"))?;
            control.plane.inputs.add_worker(worker);
            inboxes.push(inbox);
        }
        control.set_time(net::clock::now());
        config.apply(&mut control, false)?;
        if let Some(fault) = control.plane.fast.as_mut().and_then(FastPath::take_start_fault) {
            return Err(no_kernel_path(fault));
        }

        let mut gateway = Self {
            handle: Handle(Arc::new(Shared { control: Mutex::new(control), doorbell, events })),
            http_address: server.as_ref().map(http::Server::address),
            stop: watch::Sender::new(false),
            threads: Vec::new(),
        };
        gateway.spawn("control", supervisor::run(gateway.handle.clone(), inboxes, links))?;
        if let Some(server) = server {
            // A thread of its own, so that no request delays a Map.
            gateway.spawn("http", server.serve(gateway.handle.clone()))?;
        }
        Ok(gateway)
    }

    /// Where the API listens, which tells the port if the configuration gave 0.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// A handle for other threads. It does not keep the gateway running.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    fn spawn(
        &mut self,
        name: &'static str,
        task: impl Future<Output = io::Result<()>> + Send + 'static,
    ) -> Result<(), StartError> {
        let (mut stop, handle) = (self.stop.subscribe(), self.handle());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let thread = runtime.and_then(|runtime| {
            std::thread::Builder::new().name(name.into()).spawn(move || {
                let _marks_failure_on_exit = handle.watch_thread();
                runtime.block_on(async {
                    tokio::select! {
                        Err(error) = task => tracing::error!("the {name} thread has failed: {error}"),
                        _ = stop.changed() => {}
                    }
                });
            })
        });
        self.threads.push(thread.map_err(cannot(format!("start the {name} thread")))?);
        Ok(())
    }
}

impl Deref for Gateway {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        for thread in self.threads.drain(..) {
            // A panic has already been printed by its own thread.
            let _ = thread.join();
        }
        self.handle.lock().plane.stop();
    }
}
