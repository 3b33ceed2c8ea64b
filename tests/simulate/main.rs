//! The simulated server, and the two commands that run it.

mod captures;
mod devices;
mod ledger;
mod live;
mod moves;
mod reports;
mod rig;
mod scenarios;
mod server;
mod support;
