//! The sockets and shared state of one SIP address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use socket2::SockRef;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::digest::NonceCounts;
use super::transactions::{ClientTransactions, ServerTransactions};
use super::transport::{self, Connection};
use super::{Answer, Request};
use crate::net::{bind_listener, enable_arrival_details};
use crate::outside::{Absent, listen_tcp};

/// Room for a burst of announcements. The kernel may grant less.
const RECEIVE_BUFFER: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Settings {
    /// For UDP and TCP. Port 0 finds one that is free for both.
    pub listen: SocketAddr,
    /// For a `listen` address that the host does not have.
    pub absent: Absent,
    /// The only hosts whose requests are believed.
    pub peers: Vec<IpAddr>,
    /// TCP connections accepted from peers, and as many again opened. Past that, the least needed
    /// of those accepted is closed.
    pub max_connections: usize,
    /// Requests that the handler holds at once, and as many again being sent. More wait: on TCP
    /// unread, on UDP for their retransmission.
    pub max_pending: usize,
    /// Transactions remembered, each for 64 T1, to answer retransmissions.
    pub max_transactions: usize,
    /// The round-trip estimate that every SIP timer derives from (RFC 3261 17.1.1.1).
    pub t1: Duration,
}

impl Settings {
    pub fn new(listen: SocketAddr, peers: Vec<IpAddr>) -> Self {
        let t1 = Duration::from_millis(500);
        Self {
            listen,
            absent: Absent::Fail,
            peers,
            max_connections: 64,
            max_pending: 256,
            max_transactions: 16_384,
            t1,
        }
    }
}

type Handler = Box<dyn Fn(Request) -> Pin<Box<dyn Future<Output = Answer> + Send>> + Send + Sync>;
/// The connection to one address. Locked while it is being opened, so that only one is.
pub(super) type Slot = Arc<tokio::sync::Mutex<Option<Arc<Connection>>>>;

pub(super) struct Shared {
    pub settings: Settings,
    pub local: SocketAddr,
    pub udp: Arc<UdpSocket>,
    server_transactions: Mutex<ServerTransactions>,
    client_transactions: Mutex<ClientTransactions>,
    pub handler: Handler,
    pub handling: Arc<Semaphore>,
    pub sending: Semaphore,
    pub opened: Mutex<HashMap<SocketAddr, Slot>>,
    pub nonce_counts: Mutex<NonceCounts>,
    stop: CancellationToken,
}

impl Shared {
    pub fn is_peer(&self, address: SocketAddr) -> bool {
        self.settings.peers.iter().any(|peer| peer.to_canonical() == address.ip().to_canonical())
    }

    /// Runs a task for no longer than the endpoint lives.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task)).abort_handle()
    }

    pub fn server_transactions(&self) -> MutexGuard<'_, ServerTransactions> {
        self.server_transactions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn client_transactions(&self) -> MutexGuard<'_, ClientTransactions> {
        self.client_transactions.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it closes its sockets and ends its tasks. Share it in an `Arc`.
pub struct Endpoint(pub(super) Arc<Shared>);

impl Endpoint {
    /// Starts listening. The handler is called in the order of arrival, once for each request
    /// however often it is retransmitted.
    pub async fn bind<F: Future<Output = Answer> + Send + 'static>(
        settings: Settings,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (udp, tcp) = bind_both(settings.listen, settings.absent)?;
        SockRef::from(&*udp).set_recv_buffer_size(RECEIVE_BUFFER)?;
        if settings.listen.ip().to_canonical().is_unspecified() {
            enable_arrival_details(&SockRef::from(&*udp), settings.listen.is_ipv4())?;
        }
        let shared = Arc::new(Shared {
            local: udp.local_addr()?,
            udp,
            server_transactions: Mutex::default(),
            client_transactions: Mutex::default(),
            handler: Box::new(move |request| Box::pin(handler(request))),
            handling: Arc::new(Semaphore::new(settings.max_pending)),
            sending: Semaphore::new(settings.max_pending),
            opened: Mutex::default(),
            nonce_counts: Mutex::default(),
            stop: CancellationToken::new(),
            settings,
        });
        shared.spawn(transport::receive_datagrams(shared.clone()));
        shared.spawn(transport::accept_connections(shared.clone(), tcp));
        Ok(Self(shared))
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0.local
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.0.stop.cancel();
    }
}

fn bind_both(address: SocketAddr, absent: Absent) -> io::Result<(Arc<UdpSocket>, TcpListener)> {
    let mut retries = if address.port() == 0 { 16 } else { 0 };
    loop {
        let tcp = listen_tcp(address, absent)?;
        match bind_listener(tcp.local_addr()?, absent, |udp| UdpSocket::from_std(udp.into())) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && retries > 0 => retries -= 1,
            udp => return Ok((udp?, TcpListener::from_std(tcp)?)),
        }
    }
}
