//! What systemd is told, if it started the gateway. It is never waited for.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use sd_notify::NotifyState;

/// How soon readiness is told again if systemd did not take it.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Systemd {
    socket: Option<OsString>,
    knows_of_readiness: bool,
    is_unreachable: bool,
}

impl Systemd {
    pub(super) fn from_environment() -> Self {
        let socket = std::env::var_os("NOTIFY_SOCKET");
        Self { socket, knows_of_readiness: false, is_unreachable: false }
    }

    /// How often to look at the gateway's health: `usual`, or often enough for the watchdog.
    pub(super) fn health_interval(&self, usual: Duration) -> Duration {
        let usual = if self.knows_of_readiness { usual } else { RETRY };
        sd_notify::watchdog_enabled().map_or(usual, |limit| usual.min(limit / 3))
    }

    /// Readiness is told without waiting for interfaces: a modem may come hours after boot.
    pub(super) fn healthy(&mut self) {
        if !self.knows_of_readiness {
            self.knows_of_readiness = self.tell(NotifyState::Ready);
        }
        self.tell(NotifyState::Watchdog);
    }

    pub(super) fn stopping(&mut self) {
        self.tell(NotifyState::Stopping);
    }

    fn tell(&mut self, state: NotifyState<'_>) -> bool {
        let Some(socket) = &self.socket else { return true };
        let sent = send(socket, &format!("{state}\n"));
        if let Err(error) = &sent
            && !self.is_unreachable
        {
            tracing::warn!("cannot reach systemd: {error}");
        }
        self.is_unreachable = sent.is_err();
        sent.is_ok()
    }
}

/// `sd_notify::notify` would wait while systemd's queue is full.
fn send(to: &OsStr, message: &str) -> io::Result<()> {
    let address = match to.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(to)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
