//! Telling which path carries the call of [`ENGINE`].

use std::fmt::Display;

use super::{Listener, Relay, conversation, group, wait_until};
use crate::air::{ENGINE, speech};

pub const BY_KERNEL: &str = r#"forwarded_packets_total{kind="rtp",path="kernel"}"#;
pub const BY_SOCKET: &str = r#"forwarded_packets_total{kind="rtp",path="socket"}"#;

/// The tables of a standing call.
pub fn standing(sinks: &[&dyn Display], media: &str) -> String {
    group(ENGINE, sinks) + &conversation(ENGINE, media)
}

/// Waits for the call to be on sockets, for a reason with these words.
#[track_caller]
pub fn await_reason(relay: &Relay, words: &str) {
    wait_until(&format!("sockets because of \"{words}\""), || {
        let status = relay.conversation(ENGINE).unwrap();
        let reason = status["path_reason"].as_str();
        status["path"] == "socket" && reason.is_some_and(|reason| reason.contains(words))
    });
}

/// Sends RTP while the process is stopped, so that only the program can be forwarding it.
/// No RTP may have gone through sockets before.
#[track_caller]
pub fn expect_by_kernel(relay: &Relay, sinks: &[&Listener], send: impl FnOnce(&[Vec<u8>])) {
    relay.await_path(ENGINE, "kernel");
    let before = relay.metric(BY_KERNEL);
    let packets = speech(7, before as u16..before as u16 + 20);
    relay.while_stopped(|| {
        send(&packets);
        sinks.iter().for_each(|sink| sink.expect(&packets));
    });
    assert_eq!((relay.metric(BY_KERNEL), relay.metric(BY_SOCKET)), (before + 20, 0));
}

/// Runs `act` once the call is on `path`. On the kernel path the process is stopped meanwhile, so
/// whatever `act` receives is the program's work.
#[track_caller]
pub fn unaided(path: &str, relay: &Relay, act: impl FnOnce()) {
    relay.await_path(ENGINE, path);
    // Speech follows floor control to a worker until that has finished its turn.
    relay.await_rest();
    if path == "kernel" { relay.while_stopped(act) } else { act() }
}
