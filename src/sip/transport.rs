//! Moves messages over UDP and TCP, with every wait and count bounded.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::endpoint::{Shared, Slot};
use super::via::Via;
use super::{Answer, response, server};
use crate::net::{Ends, receive_with_ends, send_from};
use crate::outside::{Activity, Place, Places};
use crate::wire::signalling::{Framer, Head, Unframed};

/// Connections from hosts that will only be told 403. They have their own places, so that they
/// cannot keep a peer out.
const MAX_STRANGERS: usize = 8;
const IDLE: Duration = Duration::from_secs(600);
/// The silence before a keep-alive, in seconds (RFC 5626 4.4.1). [`IDLE`] ends them, which spares a
/// battery.
const KEEP_ALIVE: RangeInclusive<u64> = 95..=120;
/// How long a keep-alive may go unanswered (the same clause).
const KEEP_ALIVE_PATIENCE: Duration = Duration::from_secs(10);
/// TCP needs time to retransmit, however short T1 is.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
/// After a failure such as running out of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Connection {
    writer: Mutex<OwnedWriteHalf>,
    patience: Duration,
    pub closed: CancellationToken,
    /// Whether a request of ours has been answered on it.
    pub has_worked: AtomicBool,
}

impl Connection {
    fn new(shared: &Shared, stream: TcpStream) -> (Arc<Self>, OwnedReadHalf) {
        // Without it a message is only slower.
        let _ = stream.set_nodelay(true);
        let (reader, writer) = stream.into_split();
        let (patience, closed) = (shared.settings.t1 * 16, CancellationToken::new());
        let (writer, has_worked) = (Mutex::new(writer), AtomicBool::new(false));
        (Arc::new(Self { writer, patience, closed, has_worked }), reader)
    }

    /// A peer that does not read loses its connection, since half a message may have gone.
    pub async fn write(&self, message: &[u8]) -> io::Result<()> {
        let write = async { self.writer.lock().await.write_all(message).await };
        let result = timeout(self.patience, write).await.map_err(io::Error::from).flatten();
        result.inspect_err(|_| self.closed.cancel())
    }

    /// Whether the peer refuses what was last written. Only that tells one who has gone from one who
    /// has merely finished sending.
    async fn is_reset(&self, patience: Duration) -> bool {
        sleep(patience).await;
        self.writer.lock().await.peer_addr().is_err()
    }
}

/// Where a message came from, and the way back.
#[derive(Clone)]
pub struct Link {
    pub remote: SocketAddr,
    /// The address that a datagram was sent to, if the socket has several.
    local: Option<IpAddr>,
    /// `None` is UDP.
    pub connection: Option<Arc<Connection>>,
}

impl Link {
    /// A response that cannot be sent is the requester's time-out, and nothing to us.
    pub async fn reply(&self, shared: &Shared, request: &Head, response: &[u8]) {
        if let Some(connection) = &self.connection {
            return connection.write(response).await.unwrap_or_default();
        }
        let Some(via) = Via::top(request) else { return };
        let (udp, to) = (&shared.udp, via.destination(self.remote, |host| shared.is_peer(host)));
        // A NAT or a connected socket takes it only from the address that was asked (RFC 3581 4).
        if let Some(local) = self.local {
            let send = || send_from(udp.as_fd(), response, local, to);
            // That fails for a broadcast address.
            if udp.async_io(Interest::WRITABLE, send).await.is_ok() {
                return;
            }
        }
        let _ = udp.send_to(response, to).await;
    }

    /// Opens a connection for a response whose own was closed meanwhile (RFC 3261 18.2.2).
    pub async fn reply_again_if_reset(
        &self,
        shared: &Arc<Shared>,
        request: &Head,
        response: &[u8],
    ) {
        if let Some(old) = self.connection.as_ref().filter(|old| old.closed.is_cancelled())
            && let Some(port) = Via::top(request).and_then(Via::port)
            && old.is_reset(shared.settings.t1 / 2).await
        {
            let mut listener = self.remote;
            listener.set_port(port);
            if let Ok(new) = connect(shared, listener).await {
                let _ = new.write(response).await;
            }
        }
    }
}

pub async fn receive_datagrams(shared: Arc<Shared>) {
    let (udp, mut buffer) = (&shared.udp, vec![0; 1 << 16]);
    loop {
        let receive = || receive_with_ends(udp.as_fd(), &mut buffer);
        match udp.async_io(Interest::READABLE, receive).await {
            Ok((length, Ends { remote, local })) => {
                let message = Bytes::copy_from_slice(&buffer[..length]);
                server::receive(&shared, message, &Link { remote, local, connection: None }).await;
            }
            Err(_) => sleep(PAUSE).await,
        }
    }
}

pub async fn accept_connections(shared: Arc<Shared>, listener: TcpListener) {
    let mut from_peers = Places::new(shared.settings.max_connections);
    let mut from_strangers = Places::new(MAX_STRANGERS);
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            sleep(PAUSE).await;
            continue;
        };
        let (places, lifetime) = match shared.is_peer(remote) {
            true => (&mut from_peers, Duration::MAX),
            false => (&mut from_strangers, shared.settings.t1 * 4),
        };
        let (connection, reader) = Connection::new(&shared, stream);
        let spawn = |place| {
            let serving = serve(shared.clone(), connection, reader, remote, Some(place));
            shared.spawn(async move { timeout(lifetime, serving).await.unwrap_or_default() })
        };
        places.admit(spawn).await;
    }
}

/// The open connection to `remote`, or a new one.
///
/// It is boxed because a request that arrives on the connection may lead here again.
pub fn connect(
    shared: &Arc<Shared>,
    remote: SocketAddr,
) -> Pin<Box<dyn Future<Output = io::Result<Arc<Connection>>> + Send + '_>> {
    Box::pin(reuse_or_open(shared, remote))
}

async fn reuse_or_open(shared: &Arc<Shared>, remote: SocketAddr) -> io::Result<Arc<Connection>> {
    let slot = slot(shared, remote)?;
    let open = async {
        let mut slot = slot.lock().await;
        if let Some(open) = slot.as_ref().filter(|open| !open.closed.is_cancelled()) {
            return Ok(open.clone());
        }
        let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if !shared.local.ip().is_unspecified() {
            // The other end knows us by our listening address.
            let mut local = shared.local;
            local.set_port(0);
            socket.bind(local)?;
        }
        let stream = socket.connect(remote).await?;
        // Without it a dead connection is only found later, by timer F.
        let _ = watch(&stream, shared.settings.t1);
        let (connection, reader) = Connection::new(shared, stream);
        shared.spawn(serve(shared.clone(), connection.clone(), reader, remote, None));
        Ok(slot.insert(connection).clone())
    };
    timeout(shared.settings.t1 * 8, open).await?
}

/// Has the kernel keep a NAT's binding alive, and end the connection when the peer no longer
/// acknowledges. By itself it would retransmit for a quarter of an hour.
fn watch(stream: &TcpStream, t1: Duration) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_user_timeout(Some(LEAST_PATIENCE.max(t1 * 8)))?;
    // The kernel picks the port by chance, so devices do not fall into step.
    let spread = u64::from(stream.local_addr()?.port()) % (KEEP_ALIVE.end() - KEEP_ALIVE.start());
    let silence = Duration::from_secs(KEEP_ALIVE.start() + spread);
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(silence).with_interval(KEEP_ALIVE_PATIENCE),
    )
}

fn slot(shared: &Shared, remote: SocketAddr) -> io::Result<Slot> {
    let mut opened = shared.opened.lock().unwrap_or_else(PoisonError::into_inner);
    if !opened.contains_key(&remote) {
        let is_open = |slot: &Slot| {
            slot.try_lock()
                .is_ok_and(|open| open.as_ref().is_some_and(|c| !c.closed.is_cancelled()))
        };
        opened.retain(|_, slot| Arc::strong_count(slot) > 1 || is_open(slot));
        if opened.len() >= shared.settings.max_connections {
            return Err(io::Error::other("too many SIP connections are open"));
        }
    }
    Ok(opened.entry(remote).or_default().clone())
}

/// Only a connection that was accepted has a `place`.
async fn serve(
    shared: Arc<Shared>,
    connection: Arc<Connection>,
    mut reader: OwnedReadHalf,
    remote: SocketAddr,
    place: Option<Place>,
) {
    let link = Link { remote, local: None, connection: Some(connection.clone()) };
    let reading = read_messages(&shared, &mut reader, &link, place);
    let unframed = connection.closed.run_until_cancelled(reading).await.flatten();
    connection.closed.cancel();
    let Some(Unframed { refusal, head }) = unframed else { return };
    let answer = if shared.is_peer(remote) { Answer::from(&refusal) } else { server::stranger() };
    if let Some(response) = head.and_then(|head| response::build(&head, remote, &answer)) {
        let _ = connection.write(&response).await;
    }
    // Closing with input unread would reset the connection, and could destroy the response.
    let drain = async {
        connection.writer.lock().await.shutdown().await?;
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    let _ = timeout(shared.settings.t1 * 4, drain).await;
}

/// Reads until the connection ends, stalls or can no longer be framed.
async fn read_messages(
    shared: &Arc<Shared>,
    reader: &mut OwnedReadHalf,
    link: &Link,
    place: Option<Place>,
) -> Option<Unframed> {
    let mut framer = Framer::default();
    let mut buffer = vec![0; 16 * 1024];
    // A whole message has one time limit, so that trickling bytes cannot hold a place.
    let mut message_deadline = None;
    loop {
        let deadline = message_deadline.unwrap_or_else(|| Instant::now() + IDLE);
        let read = timeout_at(deadline, reader.read(&mut buffer)).await;
        let Ok(Ok(length @ 1..)) = read else { return framer.end() };
        framer.push(&buffer[..length]);
        while let Some(framed) = framer.pop() {
            message_deadline = None;
            // A proxy keeps its connection between messages, so one that has been used stays busy.
            place.iter().for_each(|place| place.set(Activity::Busy));
            match framed {
                Ok(message) => server::receive(shared, message, link).await,
                Err(unframed) => return Some(unframed),
            }
        }
        let limit = Instant::now() + shared.settings.t1 * 64;
        message_deadline = framer.is_mid_message().then(|| message_deadline.unwrap_or(limit));
    }
}
