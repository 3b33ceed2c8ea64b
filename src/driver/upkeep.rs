//! The thread that looks whether the listening addresses and the state folder are there.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::Handle;
use super::changes;
use crate::outside::{Waits, is_assigned};

const INTERVAL: Duration = Duration::from_secs(2);

/// An address that the gateway listens on.
pub(crate) struct Listening {
    /// The configuration's key for it.
    pub key: &'static str,
    pub address: SocketAddr,
}

impl Listening {
    /// The socket works whenever the address is there, so there is only the telling to do.
    pub(crate) fn look(&self, waits: &Waits) {
        if is_assigned(self.address) {
            waits.end(self.key);
        } else {
            waits.begin(self.key, format_args!("no interface has {}", self.address.ip()));
        }
    }

    pub(crate) fn can_go_missing(&self) -> bool {
        let ip = self.address.ip().to_canonical();
        !(ip.is_unspecified() || ip.is_loopback() && is_assigned(self.address))
    }
}

pub(crate) async fn run(handle: Handle, addresses: Vec<Listening>) -> io::Result<()> {
    loop {
        tokio::time::sleep(INTERVAL).await;
        addresses.iter().for_each(|address| address.look(&handle.0.waits));
        changes::mend_state(&handle);
    }
}
