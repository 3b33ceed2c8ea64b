//! Writes SDP for a player, and for an announcement.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::sdp::{RAPTOR, TEMPLATE_PORT};
use super::{MediaDescriptions, MediaLine, Mikey};
use crate::wire::Service;
use crate::wire::fec::FecParameters;

/// Describes the RTP that arrives at each address, so that a stock player can listen there.
pub fn player_sdp(title: &str, lines: &[(SocketAddr, &MediaLine)]) -> String {
    let mut sdp = session(Ipv4Addr::LOCALHOST.into(), title);
    for &(sink, line) in lines {
        // No player knows FEC's transport, and the gateway takes that off.
        let protocol = line.protocol.trim_start_matches("UDP/MBMS-FEC/").into();
        media(&mut sdp, &MediaLine { protocol, ..line.clone() }, sink, "");
    }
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
    sdp.extend(media_descriptions.0.iter().find_map(|line| line.fec).into_iter().flat_map(fec));
    for line in &media_descriptions.0 {
        let template = (Ipv4Addr::UNSPECIFIED, TEMPLATE_PORT).into();
        media(&mut sdp, line, line.gpms.as_ref().map_or(template, |gpms| gpms.address), token);
        if line.rtcp_mux {
            sdp.extend(["a=rtcp-mux".into(), format!("a=rtcp:{TEMPLATE_PORT}")]);
        }
        sdp.extend(line.fec.map(|_| "a=FEC:0".into()));
        let Some(gpms) = &line.gpms else { continue };
        if !gpms.sources.is_empty() {
            let sources = Vec::from_iter(gpms.sources.iter().map(IpAddr::to_string)).join(" ");
            sdp.push(format!("a=source-filter: incl {} {sources}", address(gpms.address.ip())));
        }
        if let Some(key) = keys.iter().find(|key| Some(key.key_id) == gpms.key_id) {
            sdp.push(format!("a=key-mgmt:mikey {}", STANDARD.encode(&key.message)));
        }
    }
    finish(&sdp)
}

fn fec(FecParameters { symbol_size, max_block, buffer_ms }: FecParameters) -> Vec<String> {
    let information = STANDARD.encode([symbol_size, max_block].map(u16::to_be_bytes).concat());
    let declaration = [
        format!("a=FEC-declaration:0 encoding-id={RAPTOR}"),
        format!("a=FEC-OTI-extension:0 {information}"),
    ];
    let buffer = buffer_ms.map(|ms| format!("a=mbms-repair: 0 min-buffer-time={ms}"));
    declaration.into_iter().chain(buffer).collect()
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
