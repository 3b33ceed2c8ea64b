//! The thread that asks an upstream relay for bearers.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Handle;
use crate::control::{Lease, LeaseCommand, LeaseRequest};
use crate::net::clock;
use crate::outside::http_client;
use crate::wire::text::printable;

const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ANSWER: usize = 4096;
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(crate) async fn ask(
    handle: Handle,
    relay: SocketAddr,
    token: Option<String>,
) -> io::Result<()> {
    let (lease_commands_due, token) =
        (handle.lock().io.lease_commands_due.clone(), token.as_deref());
    loop {
        let next = handle.lock().control.poll_lease_command();
        match next {
            LeaseCommand::Ask(request) => {
                let answer = tokio::time::timeout(TIMEOUT, post(relay, token, &request)).await;
                let outcome = answer.unwrap_or_else(|_| Err("it did not answer in time".into()));
                let outcome = outcome.map_err(|fault| printable(&fault.to_string()).to_string());
                handle.lock().control.finish_lease_request(&request.bearer, outcome);
            }
            LeaseCommand::Release { bearer, client } => {
                let bearer = bearer.to_string();
                let [bearer, client] =
                    [&bearer, &client].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
                let path = format!("/v1/relay?bearer={bearer}&client={client}");
                let sent =
                    http_client::send(relay, Method::DELETE, &path, token, Vec::new(), MAX_ANSWER);
                // If this fails, the lease runs out.
                let _ = tokio::time::timeout(TIMEOUT, sent).await;
            }
            LeaseCommand::Wait(later) => {
                let wait = LONGEST_SLEEP.min(later - clock::now());
                let _ = tokio::time::timeout(wait, lease_commands_due.notified()).await;
            }
        }
    }
}

async fn post(
    relay: SocketAddr,
    token: Option<&str>,
    request: &LeaseRequest,
) -> Result<Lease, Box<dyn Error + Send + Sync>> {
    let body = serde_json::to_vec(request)?;
    match http_client::send(relay, Method::POST, "/v1/relay", token, body, MAX_ANSWER).await? {
        (200, body) => Ok(serde_json::from_slice(&body)?),
        (status, body) => {
            let answer: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            let reason = answer["error"].as_str().unwrap_or("no reason given");
            Err(format!("it answered {status}: {reason}").into())
        }
    }
}
