//! Screens each message that arrives, and runs the server transactions.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use rsipstack::sip::headers::make_header;
use rsipstack::sip::{self, Method, SipMessage, Version};
use rsipstack::transaction::Transaction;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transport::TransportEvent;
use rsipstack::transport::connection::TransportReceiver;
use tokio::time::timeout;

use super::endpoint::{Shared, sip_address};
use super::transport::Link;
use super::{Answer, response};
use crate::wire::signalling::{Head, Refusal, StartLine};

/// The headers that identify a transaction. Its response repeats them and is remembered.
const IDENTIFYING: [&str; 5] = ["via", "from", "to", "call-id", "cseq"];
const MAX_IDENTIFYING: usize = 4096;
const CHALLENGES: [&str; 2] = ["www-authenticate", "proxy-authenticate"];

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
        StartLine::Response { status } => return pass_response(shared, &head, *status, link).await,
        StartLine::Request { .. } if !shared.is_peer(link.remote) => Some(stranger()),
        StartLine::Request { method } => match screen(method, &head, &message) {
            None => transact(shared, &head, message, link).await,
            answer => answer,
        },
    };
    if let Some(response) = answer.and_then(|answer| response::build(&head, link.remote, &answer)) {
        link.reply(shared, &response).await;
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
        _ if method.parse::<Method>().is_ok() => Some(Answer::new(405)),
        _ => Some(Answer::new(501)),
    }
}

fn copy_headers<'a>(head: &Head, names: impl IntoIterator<Item = &'a str>) -> sip::Headers {
    let copies = |name| head.headers.all(name).map(move |value| make_header(name, value.into()));
    names.into_iter().flat_map(copies).collect::<Vec<_>>().into()
}

/// A response is believed if it repeats the random branch of a running transaction.
async fn pass_response(shared: &Shared, head: &Head, status: u16, link: &Link) {
    let response = sip::Response {
        status_code: status.into(),
        wire_reason: None,
        version: Version::V2,
        headers: copy_headers(head, IDENTIFYING.into_iter().chain(CHALLENGES)),
        body: Vec::new(),
    };
    if let Ok((connection, _)) = shared.outlet().await {
        let from = sip_address(link.remote);
        let _ = shared.transactions.on_received_message(response.into(), connection, &from).await;
    }
}

/// Starts or continues a transaction, or gives the reason why not.
async fn transact(
    shared: &Arc<Shared>,
    head: &Head,
    message: Bytes,
    link: &Link,
) -> Option<Answer> {
    let request = sip::Request {
        method: Method::Message,
        uri: sip::Uri::default(),
        version: Version::V2,
        headers: copy_headers(head, IDENTIFYING),
        body: Vec::new(),
    };
    let Ok(key) = TransactionKey::from_request(&request, TransactionRole::Server) else {
        return Some(Answer::from(&Refusal::Value("Via, CSeq or From tag")));
    };
    let layer = &shared.transactions;
    let (connection, outlet) = shared.outlet().await.ok()?;
    let place = match link.connection {
        Some(_) => shared.handling.clone().acquire_owned().await.ok(),
        None => shared.handling.clone().try_acquire_owned().ok(),
    };
    if layer.transactions.contains_key(&key) {
        return None;
    }
    if layer.finished_transactions.contains_key(&key) {
        layer
            .on_received_message(request.into(), connection, &sip_address(link.remote))
            .await
            .ok()?;
        carry(shared, outlet, link).await;
        return None;
    }
    if layer.finished_transactions.len() >= shared.settings.max_transactions {
        let answer = Answer::new(503).because("too many transactions");
        return Some(answer.with("Retry-After", "5".into()));
    }
    let place = place?;
    let mut transaction = Transaction::new_server(key, request, layer.clone(), Some(connection));
    let answering = (shared.handler)(Request { message, remote: link.remote });
    let (endpoint, head, link) = (shared.clone(), head.clone(), link.clone());
    shared.spawn(async move {
        let answer =
            timeout(endpoint.settings.t1 * 60, answering).await.unwrap_or(Answer::new(504));
        let response = response::build(&head, link.remote, &answer).map(sip::Response::try_from);
        if let Some(Ok(response)) = response {
            let _ = transaction.respond(response).await;
        }
        drop(transaction);
        carry(&endpoint, outlet, &link).await;
        answer.mark_sent();
        drop(place);
    });
    None
}

/// Sends the response that the transaction layer has just produced.
async fn carry(shared: &Shared, mut outlet: TransportReceiver, link: &Link) {
    if let Ok(TransportEvent::Incoming(SipMessage::Response(response), ..)) = outlet.try_recv() {
        link.reply(shared, &response.to_bytes()).await;
    }
}
