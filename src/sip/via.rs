//! The top `Via` of a request, which says where its response goes (RFC 3261 18.2, RFC 3581).

use std::net::{IpAddr, SocketAddr};

use super::parameters::{has_parameter, is_named, parameter};
use crate::wire::signalling::{Head, split_unquoted};

const SIP_PORT: u16 = 5060;
const RELIABLE: [&str; 6] = ["TCP", "TLS", "SCTP", "TLS-SCTP", "WS", "WSS"];

#[derive(Clone, Copy)]
pub(super) struct Via<'a>(pub &'a str);

impl<'a> Via<'a> {
    pub(super) fn top(head: &'a Head) -> Option<Self> {
        head.headers.items("via").next().map(Self)
    }

    pub(super) fn branch(self) -> Option<&'a str> {
        parameter(self.0, "branch")
    }

    /// The transport and the sent-by, as in `SIP/2.0/UDP host:5060`.
    pub(super) fn sender(self) -> Option<(&'a str, &'a str)> {
        let hop = split_unquoted(self.0, ';').next()?;
        hop.splitn(3, '/').nth(2)?.trim().split_once(' ')
    }

    /// The port on which the sender listens.
    pub(super) fn port(self) -> Option<u16> {
        let (_, sent_by) = self.sender()?;
        let after_ipv6 = sent_by.rsplit(']').next()?;
        match after_ipv6.split_once(':') {
            Some((_, port)) => port.trim().parse().ok().filter(|&port| port != 0),
            None => Some(SIP_PORT),
        }
    }

    /// Where the response to a datagram from `source` goes. The host is `received`, and so no name is
    /// resolved. `maddr` counts only if it is a peer, or a request could aim responses anywhere.
    pub(super) fn destination(
        self,
        source: SocketAddr,
        is_peer: impl Fn(SocketAddr) -> bool,
    ) -> SocketAddr {
        // Its port is not one for datagrams, so the way that the request came is the only one.
        let is_reliable = self.sender().is_some_and(|(transport, _)| {
            RELIABLE.iter().any(|name| name.eq_ignore_ascii_case(transport))
        });
        let Some(port) = self.port().filter(|_| !is_reliable) else { return source };
        let maddr = parameter(self.0, "maddr")
            .and_then(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().ok())
            .map(|host| SocketAddr::new(host, port))
            .filter(|&to| to.is_ipv4() == source.is_ipv4() && is_peer(source) && is_peer(to));
        let mut destination = source;
        if !has_parameter(self.0, "rport") {
            destination.set_port(port);
        }
        maddr.unwrap_or(destination)
    }

    /// Records where the request really came from (RFC 3261 18.2.1, RFC 3581 4).
    pub(super) fn stamped(self, source: SocketAddr) -> String {
        let is_ours = |piece: &&str| is_named(piece, "received") || is_named(piece, "rport");
        let kept: Vec<_> = split_unquoted(self.0, ';').filter(|piece| !is_ours(piece)).collect();
        let mut stamped = format!("{};received={}", kept.join(";"), source.ip().to_canonical());
        if has_parameter(self.0, "rport") {
            stamped += &format!(";rport={}", source.port());
        }
        stamped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_goes_to_the_source_host_and_the_vias_port_unless_it_has_rport() {
        let source = "192.0.2.1:40123".parse().unwrap();
        let is_peer = |host: SocketAddr| host.to_string().starts_with("192.0.2.");
        for (via, expected) in [
            ("SIP/2.0/UDP proxy.example.org:5070", "192.0.2.1:5070"),
            ("SIP/2.0/UDP 198.51.100.1;received=198.51.100.2", "192.0.2.1:5060"),
            ("SIP / 2.0 / NOVEL  a : 05070 ; x=\";rport\"", "192.0.2.1:5070"),
            ("SIP/2.0/UDP [2001:db8::1:5070]", "192.0.2.1:5060"),
            ("SIP/2.0/UDP [2001:db8::1] : 5070", "192.0.2.1:5070"),
            ("SIP/2.0/UDP a:5070 ; RPORT", "192.0.2.1:40123"),
            ("SIP/2.0/UDP a:5070;rport=9", "192.0.2.1:40123"),
            ("SIP/2.0/UDP a:5070;maddr=192.0.2.7;rport", "192.0.2.7:5070"),
            ("SIP/2.0/UDP a:5070;maddr=198.51.100.1", "192.0.2.1:5070"),
            ("SIP/2.0/tcp a:5070", "192.0.2.1:40123"),
            ("SIP/2.0/UDP a:70000", "192.0.2.1:40123"),
            ("junk", "192.0.2.1:40123"),
        ] {
            assert_eq!(Via(via).destination(source, is_peer).to_string(), expected, "{via}");
        }
    }
}
