//! What systemd is told, if it started the gateway.

use std::time::Duration;

use sd_notify::NotifyState;

/// How often to look at the gateway's health: `usual`, or often enough for the watchdog.
pub(super) fn health_interval(usual: Duration) -> Duration {
    sd_notify::watchdog_enabled().map_or(usual, |limit| usual.min(limit / 3))
}

/// Sent without waiting for interfaces: a modem may come hours after boot.
pub(super) fn ready() {
    tell(NotifyState::Ready);
}

pub(super) fn healthy() {
    tell(NotifyState::Watchdog);
}

pub(super) fn stopping() {
    tell(NotifyState::Stopping);
}

fn tell(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach systemd: {error}");
    }
}
