//! Sends a MESSAGE and waits for its final response.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rsipstack::sip::{self, Domain, Header, SipMessage};
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::{Transaction, random_text};
use rsipstack::transport::TransportEvent;
use rsipstack::transport::udp::{UdpConnection, UdpInner};
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;

use super::endpoint::sip_address;
use super::transport::{self, Connection};
use super::{Credentials, Endpoint, digest};
use crate::wire::signalling::{Hop, MAX_MESSAGE, Outgoing, Transport};

/// Larger requests need congestion control (RFC 3261 18.1.1).
const MAX_FOR_UDP: usize = 1300;
const MAX_DATAGRAM: usize = 65_507;
/// One for the proxy, one for the server, and one for a stale nonce.
const MAX_CHALLENGES: u32 = 3;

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
    /// status. No response within 64 T1 is 408 (RFC 3261 8.1.3.1).
    pub async fn send(&self, route: &Route, request: &Outgoing) -> Result<u16, SendError> {
        let _place = self.0.sending.acquire().await.map_err(io::Error::other)?;
        let mut request = request.clone();
        let token = random_text(16);
        let local = self.address_towards(route.proxy)?;
        // The library would reorder or drop parts of a URI that it parsed, so it gets plain text.
        let uri = sip::Uri {
            host_with_port: Domain::from(request.to.as_str()).into(),
            ..Default::default()
        };
        let mut sequence = 0;
        loop {
            sequence += 1;
            let hop = |transport| Hop { transport, local, token: &token, sequence };
            let connection =
                self.choose(route, request.to_bytes(hop(Transport::Udp)).len()).await?;
            let transport = if connection.is_some() { Transport::Tcp } else { Transport::Udp };
            let parsed = parse(&request, hop(transport), &uri)?;
            // The library logs whole messages, identities and credentials included.
            let exchange = self.exchange(parsed, route.proxy, connection);
            let response = exchange.with_subscriber(NoSubscriber::new()).await?;

            let status = response.status_code.code();
            let name = if status == 401 { "Authorization" } else { "Proxy-Authorization" };
            let authorization = response.headers.iter().find_map(|header| match (status, header) {
                (401, Header::WwwAuthenticate(_)) | (407, Header::ProxyAuthenticate(_)) => {
                    digest::answer(header.value(), route.credentials.as_ref()?, &uri)
                }
                _ => None,
            });
            let was_tried = request.headers.iter().any(|(have, _)| *have == name);
            match authorization.filter(|new| new.was_stale || !was_tried) {
                Some(new) if sequence <= MAX_CHALLENGES => {
                    request.headers.retain(|(have, _)| *have != name);
                    request.headers.push((name, new.value));
                }
                _ => return Ok(status),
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
            _ => match transport::connect(&self.0, route.proxy).await {
                Err(_) if route.transport.is_none() && fits_datagram => Ok(None),
                connection => Ok(Some(connection?)),
            },
        }
    }

    /// Runs one client transaction.
    async fn exchange(
        &self,
        request: sip::Request,
        remote: SocketAddr,
        tcp: Option<Arc<Connection>>,
    ) -> Result<sip::Response, SendError> {
        let shared = &self.0;
        let key = TransactionKey::from_request(&request, TransactionRole::Client);
        let (mut connection, mut outlet) = shared.outlet().await?;
        if tcp.is_none() {
            let socket = UdpInner { conn: shared.udp.clone(), addr: sip_address(shared.local) };
            connection = UdpConnection::attach(socket, None, None).await.into();
        }
        let (key, layer) = (key.map_err(io::Error::other)?, shared.transactions.clone());
        let mut transaction = Transaction::new_client(key, request, layer, Some(connection));
        transaction.destination = Some(sip_address(remote));
        transaction.send().await.map_err(io::Error::other)?;
        if let (Some(tcp), Ok(TransportEvent::Incoming(request, ..))) = (&tcp, outlet.try_recv()) {
            tcp.write(&request.to_bytes()).await?;
        }
        let closed = tcp.map(|tcp| tcp.closed.clone()).unwrap_or_default();
        loop {
            // A response may be followed at once by the end of its connection.
            let message = tokio::select! {
                biased;
                message = transaction.receive() => message,
                () = closed.cancelled() => None,
            };
            match message.ok_or(SendError::Closed)? {
                SipMessage::Response(response) if response.status_code.code() >= 200 => {
                    return Ok(response);
                }
                _ => {}
            }
        }
    }
}

/// The request in the library's form.
fn parse(request: &Outgoing, hop: Hop<'_>, uri: &sip::Uri) -> io::Result<sip::Request> {
    let bytes = request.to_bytes(hop);
    let after_request_line = &bytes[memchr::memchr(b'\r', &bytes).unwrap_or_default()..];
    let parsed =
        sip::Request::try_from([b"MESSAGE sip:invalid SIP/2.0", after_request_line].concat());
    Ok(sip::Request { uri: uri.clone(), ..parsed.map_err(io::Error::other)? })
}
