//! The server's SIP, on a thread of its own.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use super::{Letter, Scenario};
use crate::sip::{Answer, Endpoint, Request, Route, Settings};
use crate::wire::signalling::Transport;

/// A device that is not there yet is tried again after this long.
const RETRY: Duration = Duration::from_secs(1);
const TIMED_OUT: u16 = 408;

pub(super) enum Input {
    /// The endpoint bounds how many wait for an answer.
    Request(Bytes, oneshot::Sender<Answer>),
    /// An attempt at a letter has ended. Unless it `is_final`, another follows.
    Outcome { user: usize, failure: Option<String>, is_final: bool },
}

/// Dropping it ends the thread.
pub struct Signaller {
    address: SocketAddr,
    letters: UnboundedSender<(SocketAddr, Letter)>,
    pub(super) inputs: mpsc::Receiver<Input>,
}

impl Signaller {
    /// Listens where the scenario says, and believes the hosts of its users.
    pub fn bind(scenario: &Scenario) -> io::Result<Self> {
        let (listen, transport) = (scenario.sip.listen, scenario.sip.transport.fixed());
        let peers = scenario.users.iter().map(|user| user.address.ip()).collect();
        let ((letters, posted), (to_server, inputs)) = (unbounded_channel(), mpsc::channel());
        let requests = to_server.clone();
        let handler = move |request: Request| {
            let (reply, answer) = oneshot::channel();
            let _ = requests.send(Input::Request(request.message, reply));
            async { answer.await.unwrap_or(Answer::new(503)) }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let endpoint = runtime.block_on(Endpoint::bind(Settings::new(listen, peers), handler));
        let endpoint = Arc::new(endpoint.map_err(|error| {
            io::Error::other(format!("cannot listen for SIP on {listen}: {error}"))
        })?);
        let address = endpoint.local_addr();
        std::thread::Builder::new()
            .name("server-sip".into())
            .spawn(move || runtime.block_on(sort(endpoint, transport, posted, to_server)))?;
        Ok(Self { address, letters, inputs })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn post(&self, to: SocketAddr, letter: Letter) {
        // The thread lasts as long as this sender.
        let _ = self.letters.send((to, letter));
    }
}

/// Gives each user a queue, so that a cancellation cannot overtake its announcement.
async fn sort(
    endpoint: Arc<Endpoint>,
    transport: Option<Transport>,
    mut posted: UnboundedReceiver<(SocketAddr, Letter)>,
    to_server: mpsc::Sender<Input>,
) {
    let mut queues = BTreeMap::new();
    while let Some((to, letter)) = posted.recv().await {
        let queue = queues.entry(letter.user).or_insert_with(|| {
            let (queue, letters) = unbounded_channel();
            let route = Route { transport, ..Route::new(to) };
            tokio::spawn(deliver(endpoint.clone(), route, letters, to_server.clone()));
            queue
        });
        let _ = queue.send(letter);
    }
}

async fn deliver(
    endpoint: Arc<Endpoint>,
    route: Route,
    mut letters: UnboundedReceiver<Letter>,
    to_server: mpsc::Sender<Input>,
) {
    while let Some(Letter { user, request, .. }) = letters.recv().await {
        loop {
            let (failure, is_final) = match endpoint.send(&route, &request).await {
                Ok(200..300) => (None, true),
                Ok(status) => (Some(format!("status {status}")), status != TIMED_OUT),
                Err(error) => (Some(error.to_string()), false),
            };
            let _ = to_server.send(Input::Outcome { user, failure, is_final });
            if is_final {
                break;
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}
