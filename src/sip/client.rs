//! Sends a MESSAGE and waits for its final response.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};

use tokio::time::{Instant, sleep_until};

use super::digest::Challenges;
use super::parameters::random_token;
use super::transactions::Response;
use super::transport::{self, Connection};
use super::{Credentials, Endpoint};
use crate::wire::signalling::{Hop, MAX_MESSAGE, Outgoing, Transport};

/// Larger requests need congestion control (RFC 3261 18.1.1).
const MAX_FOR_UDP: usize = 1300;
const MAX_DATAGRAM: usize = 65_507;
/// A proxy whose nonces are for one use challenges again after each challenge from behind it.
const MAX_CHALLENGES: u32 = 8;

/// The next hop.
#[derive(Clone, Debug)]
pub struct Route {
    pub proxy: SocketAddr,
    /// `None` is UDP up to 1300 bytes and TCP above, or UDP after all if TCP cannot connect.
    pub transport: Option<Transport>,
    pub credentials: Option<Credentials>,
}

impl Route {
    pub fn new(proxy: SocketAddr) -> Self {
        Self { proxy, transport: None, credentials: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("the request is too large for its transport")]
    TooLarge,
    #[error("the connection closed before a response came")]
    Closed,
    #[error("cannot reach the proxy: {0}")]
    Io(#[from] io::Error),
}

impl Endpoint {
    /// Sends a request, retransmitting over UDP and answering challenges, and returns the final
    /// status. No response within 64 T1 is 408 (RFC 3261 8.1.3.1). If a connection that has worked
    /// turns out to be dead, the request is sent once more on a fresh one, as a new transaction.
    pub async fn send(&self, route: &Route, request: &Outgoing) -> Result<u16, SendError> {
        let _place = self.0.sending.acquire().await.map_err(io::Error::other)?;
        let (mut attempt, mut met) = (request.clone(), Challenges::default());
        let token = random_token()?;
        let local = self.address_towards(route.proxy)?;
        let (mut sequence, mut has_reconnected) = (0, false);
        loop {
            sequence += 1;
            let hop = |transport| Hop { transport, local, token: &token, sequence };
            let connection =
                self.choose(route, attempt.to_bytes(hop(Transport::Udp)).len()).await?;
            let transport = if connection.is_some() { Transport::Tcp } else { Transport::Udp };
            let bytes = attempt.to_bytes(hop(transport));
            let branch = hop(transport).branch();
            let has_worked = connection.as_ref().is_some_and(|tcp| tcp.has_worked.load(Relaxed));
            let response = self.exchange(&bytes, branch, route.proxy, connection).await;
            if response.is_err() && has_worked && !has_reconnected {
                has_reconnected = true;
            } else {
                let Response { status, challenges } = response?;
                let may_answer = route.credentials.is_some() && sequence <= MAX_CHALLENGES;
                if !(may_answer && met.meet(challenges)) {
                    return Ok(status);
                }
            }
            if let Some(credentials) = &route.credentials {
                let mut counts = self.0.nonce_counts.lock().unwrap_or_else(PoisonError::into_inner);
                attempt = met.authorize(request, credentials, &mut counts)?;
            }
        }
    }

    /// Our address for `Via`. On a wildcard address the routing table knows it.
    fn address_towards(&self, remote: SocketAddr) -> io::Result<SocketAddr> {
        let local = self.0.local;
        if !local.ip().is_unspecified() {
            return Ok(local);
        }
        Ok((crate::net::source_towards(local.ip(), remote)?, local.port()).into())
    }

    /// The connection for a request of this length, or `None` for UDP.
    async fn choose(
        &self,
        route: &Route,
        length: usize,
    ) -> Result<Option<Arc<Connection>>, SendError> {
        let fits_datagram = length <= MAX_DATAGRAM;
        match route.transport {
            _ if length > MAX_MESSAGE => Err(SendError::TooLarge),
            Some(Transport::Udp) if !fits_datagram => Err(SendError::TooLarge),
            Some(Transport::Udp) => Ok(None),
            None if length <= MAX_FOR_UDP => Ok(None),
            None if fits_datagram => Ok(transport::connect(&self.0, route.proxy).await.ok()),
            _ => Ok(Some(self.keep_connecting(route.proxy).await?)),
        }
    }

    /// Tries for as long as a request over UDP is retransmitted. Each attempt is short, since the
    /// kernel waits ever longer between the SYNs of one.
    async fn keep_connecting(&self, proxy: SocketAddr) -> io::Result<Arc<Connection>> {
        let deadline = Instant::now() + self.0.settings.t1 * 64;
        loop {
            match transport::connect(&self.0, proxy).await {
                Err(error)
                    if error.kind() == io::ErrorKind::TimedOut && Instant::now() < deadline => {}
                outcome => return outcome,
            }
        }
    }

    /// Runs one client transaction (RFC 3261 17.1.2.2).
    async fn exchange(
        &self,
        request: &[u8],
        branch: String,
        remote: SocketAddr,
        tcp: Option<Arc<Connection>>,
    ) -> Result<Response, SendError> {
        let shared = &self.0;
        let t1 = shared.settings.t1;
        let t2 = t1 * 8;
        let mut responses = shared.client_transactions().begin(branch);
        let timer_f = Instant::now() + t1 * 64;
        match &tcp {
            Some(tcp) => tcp.write(request).await?,
            None => shared.udp.send_to(request, remote).await.map(drop)?,
        }
        let closed = tcp.as_ref().map(|tcp| tcp.closed.clone()).unwrap_or_default();
        let (mut interval, mut is_proceeding) = (t1, false);
        let mut timer_e = Instant::now() + interval;
        loop {
            tokio::select! {
                // A response may be followed at once by the end of its connection.
                biased;
                Some(response) = responses.recv() => match response.status {
                    ..200 => (interval, is_proceeding) = (t2, true),
                    _ => {
                        tcp.inspect(|tcp| tcp.has_worked.store(true, Relaxed));
                        return Ok(response);
                    }
                },
                () = closed.cancelled() => return Err(SendError::Closed),
                () = sleep_until(timer_f) => {
                    // Something on the way may acknowledge for a peer that is gone.
                    if !is_proceeding {
                        closed.cancel();
                    }
                    return Ok(Response { status: 408, challenges: Vec::new() });
                }
                () = sleep_until(timer_e), if tcp.is_none() => {
                    shared.udp.send_to(request, remote).await?;
                    interval = t2.min(interval * 2);
                    timer_e = Instant::now() + interval;
                }
            }
        }
    }
}
