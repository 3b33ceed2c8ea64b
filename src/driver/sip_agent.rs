//! The SIP thread: it answers the server's messages and sends the reports.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::RwLock;

use super::Handle;
use super::changes;
use super::signalling;
use crate::control::Report;
use crate::model::Rejection;
use crate::outside::Absent;
use crate::signalling::{Outcome, Ticket};
use crate::sip::{Answer, Endpoint, Request, Route, Settings};
use crate::wire::signalling::Incoming;

/// How long a response that cannot be written may hold up the reports.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// `bound` gets the address, or the reason why there is none.
pub(crate) async fn run(
    handle: Handle,
    (settings, route): (Settings, Route),
    bound: mpsc::Sender<io::Result<SocketAddr>>,
) -> io::Result<()> {
    // Read for each response on its way out, so that no report overtakes the 200 of its cause.
    let responses = Arc::new(RwLock::new(()));
    let handler = {
        let (handle, responses) = (handle.clone(), responses.clone());
        move |request| respond(handle.clone(), responses.clone(), request)
    };
    let endpoint = Endpoint::bind(Settings { absent: Absent::Wait, ..settings }, handler).await;
    let endpoint = match endpoint {
        Ok(endpoint) => Arc::new(endpoint),
        Err(error) => return bound.send(Err(error)).map_err(io::Error::other),
    };
    bound.send(Ok(endpoint.local_addr())).map_err(io::Error::other)?;
    let (route, reports_due) = (Arc::new(route), handle.lock().io.reports_due.clone());
    loop {
        let next = {
            let _none_unsent = responses.write().await;
            handle.lock().control.take_report()
        };
        match next {
            Some((ticket, report)) => {
                tokio::spawn(send(handle.clone(), endpoint.clone(), route.clone(), ticket, report));
            }
            None => reports_due.notified().await,
        }
    }
}

async fn respond(handle: Handle, responses: Arc<RwLock<()>>, request: Request) -> Answer {
    let mut unsent = None;
    let result = async {
        let incoming = Incoming::from_sip(&request.message)?;
        // A key download may wait for seconds, and reports must not.
        let parts = signalling::await_key(&handle, incoming).await?;
        unsent = Some(responses.read_owned().await);
        changes::receive_in_turn(&handle, parts).await
    };
    let mut answer = match result.await {
        Ok(_) => Answer::new(200),
        Err(Rejection { status, reason }) => {
            handle.warn(format_args!("answered {status} to {}: {reason}", request.remote));
            Answer::new(status).because(&reason)
        }
    };
    let sent = answer.when_sent();
    tokio::spawn(async move {
        let _ = tokio::time::timeout(LONGEST_HOLD, sent).await;
        drop(unsent);
    });
    answer
}

async fn send(
    handle: Handle,
    endpoint: Arc<Endpoint>,
    route: Arc<Route>,
    ticket: Ticket,
    report: Report,
) {
    let result = match report.request() {
        Some(request) => endpoint.send(&route, &request).await,
        // It has no address, so it is for whoever handed over the announcement to send.
        None => Ok(200),
    };
    let outcome = result.as_ref().map_or(Outcome::Unanswered, |&status| Outcome::of_status(status));
    if outcome != Outcome::Accepted {
        let cause =
            result.map_or_else(|error| error.to_string(), |status| format!("status {status}"));
        handle.warn(format_args!("a report on bearer {} failed: {cause}", report.bearer()));
    }
    // This fails only once the gateway has stopped.
    let _ = handle.change(|control| {
        control.finish_report(ticket, outcome);
        Ok(())
    });
}
