//! The simulated server, and the two commands that run it.

mod captures;
mod ledger;
mod live;
mod scenarios;
mod server;
mod support;
