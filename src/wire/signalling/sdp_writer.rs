//! Writes SDP for a player, and for an announcement.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::sdp::TEMPLATE_PORT;
use super::{MediaDescriptions, MediaLine, Mikey};
use crate::wire::Service;

/// Describes the RTP that arrives at each address, so that a stock player can listen there.
pub fn player_sdp(title: &str, lines: &[(SocketAddr, &MediaLine)]) -> String {
    let mut sdp = session(Ipv4Addr::LOCALHOST.into(), title);
    lines.iter().for_each(|&(sink, line)| media(&mut sdp, line, sink, ""));
    finish(&sdp)
}

/// The SDP of an announcement. Each protected subchannel carries the one of `keys` with its ID.
pub fn announcement_sdp(
    server: IpAddr,
    service: Service,
    media_descriptions: &MediaDescriptions,
    keys: &[Mikey],
) -> String {
    let token = service.name();
    let mut sdp = session(server, "-");
    for line in &media_descriptions.0 {
        let template = (Ipv4Addr::UNSPECIFIED, TEMPLATE_PORT).into();
        media(&mut sdp, line, line.gpms.map_or(template, |gpms| gpms.address), token);
        if line.rtcp_mux {
            sdp.extend(["a=rtcp-mux".into(), format!("a=rtcp:{TEMPLATE_PORT}")]);
        }
        let Some(gpms) = line.gpms else { continue };
        if let Some(source) = gpms.source {
            sdp.push(format!("a=source-filter: incl {} {source}", address(gpms.address.ip())));
        }
        if let Some(key) = keys.iter().find(|key| Some(key.key_id) == gpms.key_id) {
            sdp.push(format!("a=key-mgmt:mikey {}", STANDARD.encode(&key.message)));
        }
    }
    finish(&sdp)
}

fn session(origin: IpAddr, title: &str) -> Vec<String> {
    let title = if title.is_empty() { "-" } else { title };
    vec!["v=0".into(), format!("o=- 0 0 {}", address(origin)), format!("s={title}"), "t=0 0".into()]
}

fn media(sdp: &mut Vec<String>, line: &MediaLine, to: SocketAddr, token: &str) {
    let types: Vec<_> = line.formats.iter().map(|format| format.payload_type.to_string()).collect();
    let types = if types.is_empty() { token.into() } else { types.join(" ") };
    sdp.push(format!("m={} {} {} {types}", line.media, to.port(), line.protocol));
    // RFC 8866 5.7 requires a TTL of IPv4 multicast, and forbids one elsewhere.
    let ttl = if to.is_ipv4() && to.ip().is_multicast() { "/1" } else { "" };
    sdp.push(format!("c={}{ttl}", address(to.ip())));
    for format in &line.formats {
        let number = format.payload_type;
        if let (Some(encoding), Some(rate)) = (&format.encoding, format.clock_rate) {
            let channels = format.channels.map(|count| format!("/{count}")).unwrap_or_default();
            sdp.push(format!("a=rtpmap:{number} {encoding}/{rate}{channels}"));
        }
        sdp.extend(format.fmtp.iter().map(|fmtp| format!("a=fmtp:{number} {fmtp}")));
    }
}

fn address(ip: IpAddr) -> String {
    format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" })
}

/// No text can start a line of its own.
fn finish(lines: &[String]) -> String {
    lines.iter().map(|line| line.replace(char::is_control, " ") + "\r\n").collect()
}
