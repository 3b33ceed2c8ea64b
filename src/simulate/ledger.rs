//! Checking that listeners got what a server sent: every byte, in order, and nothing else.

use std::collections::VecDeque;

use crate::model::Flow;

/// A packet is given up on once so many later ones of its group are waiting too.
const MAX_WAITING: usize = 1024;

/// What became of one group's packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub sent: u64,
    /// Reached their own listener unchanged.
    pub delivered: u64,
    /// Of a group that is not subscribed, and seen by no listener.
    pub ignored: u64,
    /// The listener's own speech, which it is not to get.
    pub own: u64,
    /// Of those delivered, the ones that were lost on the air.
    pub repaired: u64,
    /// Of a subscribed group, and seen by no listener.
    pub missing: u64,
    /// Delivered, but after a later packet of their flow.
    pub reordered: u64,
    /// Reached this group's listeners though changed, repeated or meant for another.
    pub astray: u64,
}

/// Why the check failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("nothing was sent to a listener")]
    Nothing,
    #[error("packets missing: {missing}, out of order: {reordered}, changed or astray: {astray}")]
    Faults { missing: u64, reordered: u64, astray: u64 },
}

struct Waiting {
    number: u64,
    flow: Flow,
    payload: Vec<u8>,
    is_lost: bool,
}

#[derive(Default)]
struct Book {
    is_subscribed: bool,
    account: Account,
    /// Seen by some listener, be it the wrong one, or meant for none.
    seen: u64,
    waiting: VecDeque<Waiting>,
    /// By flow. Flows have ports of their own, so there is no order between them.
    latest_delivered: [u64; Flow::ALL.len()],
}

impl Book {
    fn claim(&mut self, flow: Option<Flow>, payload: &[u8]) -> Option<Waiting> {
        let fits = |it: &Waiting| flow.is_none_or(|flow| flow == it.flow) && it.payload == payload;
        let position = self.waiting.iter().position(fits)?;
        self.seen += 1;
        self.waiting.remove(position)
    }
}

/// Groups are known by their index. Its memory does not grow with the length of the run.
pub struct Ledger(Vec<Book>);

impl Ledger {
    /// Takes for each group whether it is subscribed.
    pub fn new(subscribed: impl IntoIterator<Item = bool>) -> Self {
        let book = |is_subscribed| Book { is_subscribed, ..Book::default() };
        Self(subscribed.into_iter().map(book).collect())
    }

    pub fn sent(&mut self, group: usize, flow: Flow, payload: Vec<u8>) {
        self.expect(group, flow, payload, false);
    }

    /// A packet was lost on the air. FEC must rebuild it, and it may then come late.
    pub fn lost(&mut self, group: usize, flow: Flow, payload: Vec<u8>) {
        self.expect(group, flow, payload, true);
    }

    /// A packet of the listener's own speech was sent. If it arrives, it is astray.
    pub fn sent_own(&mut self, group: usize) {
        let Book { account, seen, .. } = &mut self.0[group];
        account.sent += 1;
        account.own += 1;
        *seen += 1;
    }

    /// Whether a lost packet of the group has still to arrive.
    pub fn awaits_repair(&self, group: usize) -> bool {
        self.0[group].waiting.iter().any(|it| it.is_lost)
    }

    fn expect(&mut self, group: usize, flow: Flow, payload: Vec<u8>, is_lost: bool) {
        let book = &mut self.0[group];
        if book.waiting.len() == MAX_WAITING {
            book.waiting.pop_front();
        }
        book.account.sent += 1;
        book.waiting.push_back(Waiting { number: book.account.sent, flow, payload, is_lost });
    }

    /// A packet has reached the listener for `flow` of `group`.
    pub fn received(&mut self, group: usize, flow: Flow, payload: &[u8]) {
        let book = &mut self.0[group];
        if book.is_subscribed
            && let Some(Waiting { number, is_lost, .. }) = book.claim(Some(flow), payload)
        {
            let latest = &mut book.latest_delivered[flow as usize];
            book.account.delivered += 1;
            book.account.reordered += u64::from(number < *latest && !is_lost);
            book.account.repaired += u64::from(is_lost);
            *latest = number.max(*latest);
        } else {
            book.account.astray += 1;
            // Whoever's it was, it is neither missing nor ignored.
            self.0.iter_mut().find_map(|book| book.claim(None, payload));
        }
    }

    /// Packets still on their way count as missing.
    pub fn accounts(&self) -> impl Iterator<Item = Account> {
        self.0.iter().map(|Book { is_subscribed, account, seen, .. }| match is_subscribed {
            true => Account { missing: account.sent - seen, ..*account },
            false => Account { ignored: account.sent - seen, ..*account },
        })
    }

    pub fn total(&self, count: fn(Account) -> u64) -> u64 {
        self.accounts().map(count).sum()
    }

    pub fn verdict(&self) -> Result<(), Undelivered> {
        match (self.total(|a| a.missing), self.total(|a| a.reordered), self.total(|a| a.astray)) {
            (0, 0, 0) if self.total(|a| a.delivered) == 0 => Err(Undelivered::Nothing),
            (0, 0, 0) => Ok(()),
            (missing, reordered, astray) => Err(Undelivered::Faults { missing, reordered, astray }),
        }
    }
}
