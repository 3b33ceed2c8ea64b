//! The addresses that the file has the gateway receive on UDP sockets.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use crate::config::Config;
use crate::model::{Bearer, InterfaceName};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Input {
    pub address: SocketAddr,
    pub interface: Option<InterfaceName>,
}

/// What arrives inside a tunnel is left out.
pub(super) fn of(config: &Config) -> BTreeSet<Input> {
    let mut inputs = BTreeSet::new();
    let mut add = |mut address: SocketAddr, own: Option<InterfaceName>, bearer: Option<&Bearer>| {
        if own.is_none() && bearer.is_some_and(|bearer| bearer.input.is_some()) {
            return;
        }
        address.set_ip(address.ip().to_canonical());
        let usual = bearer.and_then(|bearer| bearer.interface).or(config.receive.interface);
        // Unicast comes by whichever link the network chooses.
        let interface = own.or(usual.filter(|_| address.ip().is_multicast()));
        inputs.insert(Input { address, interface });
    };
    for bearer in &config.bearers {
        if let Some(address) = bearer.general_purpose {
            add(address, None, Some(bearer));
        }
    }
    for leg in &config.conversations {
        let named = leg.bearer.as_ref();
        let bearer =
            named.and_then(|id| config.bearers.iter().find(|b| b.id.names_same_bearer(id)));
        for (_, address) in leg.addresses() {
            add(address, leg.interface, bearer);
        }
    }
    inputs
}
