//! Screens each message that arrives, and runs the server transactions.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, timeout};

use super::endpoint::Shared;
use super::transactions::{RequestKey, ServerState};
use super::transport::Link;
use super::{Answer, response};
use crate::wire::signalling::{Head, Refusal, StartLine};

/// The headers that identify a transaction. Its response repeats them and is remembered.
const IDENTIFYING: [&str; 5] = ["via", "from", "to", "call-id", "cseq"];
const MAX_IDENTIFYING: usize = 4096;
/// The other methods in IANA's registry.
const KNOWN_METHODS: [&str; 11] = [
    "ACK",
    "BYE",
    "INFO",
    "INVITE",
    "NOTIFY",
    "PRACK",
    "PUBLISH",
    "REFER",
    "REGISTER",
    "SUBSCRIBE",
    "UPDATE",
];

/// A MESSAGE from a peer.
#[derive(Clone, Debug)]
pub struct Request {
    /// The whole request as it arrived, for `Incoming::from_sip`.
    pub message: Bytes,
    pub remote: SocketAddr,
}

pub(super) fn stranger() -> Answer {
    Answer::new(403).because("this host is not a configured peer")
}

pub(super) async fn receive(shared: &Arc<Shared>, message: Bytes, link: &Link) {
    // Keep-alives end here too.
    let Ok(head) = Head::parse(&message) else { return };
    let answer = match &head.start {
        StartLine::Response { status } => return shared.client_transactions().pass(&head, *status),
        StartLine::Request { .. } if !shared.is_peer(link.remote) => Some(stranger()),
        StartLine::Request { method } => match screen(method, &head, &message) {
            None => transact(shared, &head, message, link).await,
            answer => answer,
        },
    };
    if let Some(response) = answer.and_then(|answer| response::build(&head, link.remote, &answer)) {
        link.reply(shared, &head, &response).await;
    }
}

/// The answer to a request that needs neither the handler nor any state.
fn screen(method: &str, head: &Head, message: &[u8]) -> Option<Answer> {
    let headers = &head.headers;
    if let Err(refusal) = head.body(message) {
        return Some(Answer::from(&refusal));
    }
    if let Some(name) = IDENTIFYING.iter().find(|name| headers.get(name).is_none_or(str::is_empty))
    {
        return Some(Answer::new(400).because(&format!("the {name} header is missing")));
    }
    if IDENTIFYING.iter().flat_map(|name| headers.all(name)).map(str::len).sum::<usize>()
        > MAX_IDENTIFYING
    {
        return Some(Answer::from(&Refusal::HeadersTooLarge));
    }
    if headers.get("cseq").and_then(|cseq| cseq.split_ascii_whitespace().nth(1)) != Some(method) {
        return Some(Answer::from(&Refusal::Value("CSeq")));
    }
    let required = headers.items("require").collect::<Vec<_>>().join(",");
    match method {
        "MESSAGE" | "OPTIONS" if !required.is_empty() => {
            Some(Answer::new(420).with("Unsupported", required))
        }
        "MESSAGE" => None,
        "OPTIONS" => Some(Answer::capabilities()),
        "CANCEL" => Some(Answer::new(481)),
        _ if KNOWN_METHODS.contains(&method) => Some(Answer::new(405)),
        _ => Some(Answer::new(501)),
    }
}

/// Starts or continues a server transaction (RFC 3261 17.2.2), or gives the reason why not.
async fn transact(
    shared: &Arc<Shared>,
    head: &Head,
    message: Bytes,
    link: &Link,
) -> Option<Answer> {
    let Some(key) = RequestKey::of(head) else {
        return Some(Answer::from(&Refusal::Value("Via or CSeq")));
    };
    let place = match link.connection {
        Some(_) => shared.handling.clone().acquire_owned().await.ok(),
        None => shared.handling.clone().try_acquire_owned().ok(),
    };
    let state = shared.server_transactions().state(&key, Instant::now());
    match state {
        Some(ServerState::Trying) => return None,
        Some(ServerState::Completed(response)) => {
            link.reply(shared, head, &response).await;
            return None;
        }
        None if shared.server_transactions().count_completed()
            >= shared.settings.max_transactions =>
        {
            let answer = Answer::new(503).because("too many transactions");
            return Some(answer.with("Retry-After", "5".into()));
        }
        None => {}
    }
    // Without a place, a request on UDP is left for its retransmission.
    let place = place?;
    shared.server_transactions().begin(key.clone());
    let answering = (shared.handler)(Request { message, remote: link.remote });
    let (endpoint, head, link) = (shared.clone(), head.clone(), link.clone());
    shared.spawn(async move {
        let t1 = endpoint.settings.t1;
        let answer = timeout(t1 * 60, answering).await.unwrap_or(Answer::new(504));
        let response =
            Bytes::from(response::build(&head, link.remote, &answer).unwrap_or_default());
        endpoint.server_transactions().complete(key, response.clone(), Instant::now() + t1 * 64);
        link.reply(&endpoint, &head, &response).await;
        answer.mark_sent();
        link.reply_again_if_reset(&endpoint, &head, &response).await;
        drop(place);
    });
    None
}
