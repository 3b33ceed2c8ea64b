//! Which transaction a message belongs to (RFC 3261 17.1.3 and 17.2.3). Only non-INVITE ones exist.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::digest::Challenge;
use super::parameters::parameter;
use super::via::Via;
use crate::wire::signalling::Head;

/// Responses to one request that may wait to be read. Any more are repeats.
const RESPONSE_QUEUE: usize = 8;

/// The branch alone should do, but RFC 2543 has none and some senders use one twice.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RequestKey(Arc<str>);

impl RequestKey {
    /// `None` without a valid Via and a CSeq number. RFC 2543 has no From tag.
    pub(super) fn of(request: &Head) -> Option<Self> {
        let headers = &request.headers;
        let sequence: u32 = headers.get("cseq")?.split_ascii_whitespace().next()?.parse().ok()?;
        let via = Via::top(request)?;
        let (_transport, sent_by) = via.sender()?;
        let hop = via.branch().unwrap_or(sent_by);
        let from_tag = parameter(headers.get("from")?, "tag").unwrap_or_default();
        let call_id = headers.get("call-id")?;
        Some(Self(format!("{hop}\n{call_id}\n{from_tag}\n{sequence}").into()))
    }
}

/// The states of RFC 3261 17.2.2. No provisional response is ever sent.
#[derive(Clone)]
pub(super) enum ServerState {
    /// A retransmission is discarded.
    Trying,
    /// A retransmission gets this response again.
    Completed(Bytes),
}

#[derive(Default)]
pub(super) struct ServerTransactions {
    states: HashMap<RequestKey, ServerState>,
    /// When timer J fires for each that is completed, earliest first.
    completed: VecDeque<(Instant, RequestKey)>,
}

impl ServerTransactions {
    pub(super) fn state(&mut self, key: &RequestKey, now: Instant) -> Option<ServerState> {
        while let Some((_, ended)) = self.completed.pop_front_if(|(timer_j, _)| *timer_j <= now) {
            self.states.remove(&ended);
        }
        self.states.get(key).cloned()
    }

    pub(super) fn count_completed(&self) -> usize {
        self.completed.len()
    }

    pub(super) fn begin(&mut self, key: RequestKey) {
        self.states.insert(key, ServerState::Trying);
    }

    pub(super) fn complete(&mut self, key: RequestKey, response: Bytes, timer_j: Instant) {
        self.states.insert(key.clone(), ServerState::Completed(response));
        self.completed.push_back((timer_j, key));
    }
}

/// What a client needs of a response.
pub(super) struct Response {
    pub status: u16,
    /// Those of a 401 or a 407.
    pub challenges: Vec<Challenge>,
}

/// By branch.
#[derive(Default)]
pub(super) struct ClientTransactions(HashMap<String, mpsc::Sender<Response>>);

impl ClientTransactions {
    /// The transaction lasts until the receiver is dropped.
    pub(super) fn begin(&mut self, branch: String) -> mpsc::Receiver<Response> {
        self.0.retain(|_, responses| !responses.is_closed());
        let (sender, receiver) = mpsc::channel(RESPONSE_QUEUE);
        self.0.insert(branch, sender);
        receiver
    }

    /// A response is believed from any host if it repeats the random branch of a transaction.
    pub(super) fn pass(&self, head: &Head, status: u16) {
        let method = head.headers.get("cseq").and_then(|cseq| cseq.split_ascii_whitespace().nth(1));
        let transaction = Via::top(head).and_then(|via| self.0.get(via.branch()?));
        let Some(responses) = transaction.filter(|_| method == Some("MESSAGE")) else { return };
        // One provisional response says all that many would, and leaves room for the final one.
        if status < 200 && responses.capacity() < RESPONSE_QUEUE {
            return;
        }
        let challenges = match status {
            401 | 407 => Challenge::all_in(head),
            _ => Vec::new(),
        };
        let _ = responses.try_send(Response { status, challenges });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head(start: &str, via: &str, cseq: &str) -> Head {
        let text = format!(
            "{start}\r\nv: {via}\r\nf: \"a;tag=b\" <sip:a;tag=c>;tag=d\r\ni: 1\r\nCSeq: {cseq}\r\n\r\n"
        );
        Head::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_request_is_known_by_its_branch_however_that_is_spaced_or_else_by_its_sender() {
        let key = |via, cseq| RequestKey::of(&head("MESSAGE sip:a SIP/2.0", via, cseq));
        let first = key("SIP/2.0/UDP a;branch=z9hG4bK1", "1 MESSAGE");
        assert!(first.is_some());
        assert!(first == key("SIP / 2.0 / TCP a ; BRANCH = z9hG4bK1, SIP/2.0/UDP b", "01 MESSAGE"));
        assert!(first != key("SIP/2.0/UDP a;branch=z9hG4bK2", "1 MESSAGE"));
        assert!(key("SIP/2.0/UDP a", "1 MESSAGE") != key("SIP/2.0/UDP b", "1 MESSAGE"));
        assert!(key("SIP/2.0/UDP a", "one MESSAGE").is_none());
        assert!(key("junk;branch=z9hG4bK1", "1 MESSAGE").is_none());
    }

    #[test]
    fn a_flood_of_provisional_responses_leaves_room_for_the_final_one() {
        let mut transactions = ClientTransactions::default();
        let mut responses = transactions.begin("z9hG4bK1".into());
        let response = |via, cseq| head("SIP/2.0 200 OK", via, cseq);
        let ours = response("SIP/2.0/UDP a;branch=z9hG4bK1", "1 MESSAGE");
        (0..100).for_each(|_| transactions.pass(&ours, 100));
        transactions.pass(&response("SIP/2.0/UDP a;branch=z9hG4bK2", "1 MESSAGE"), 403);
        transactions.pass(&response("SIP/2.0/UDP a;branch=z9hG4bK1", "1 CANCEL"), 481);
        transactions.pass(&ours, 200);
        let statuses =
            std::iter::from_fn(|| responses.try_recv().ok()).map(|response| response.status);
        assert_eq!(statuses.collect::<Vec<_>>(), [100, 200]);
    }
}
