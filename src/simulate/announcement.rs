//! The MESSAGE that announces or cancels one bearer for one service (TS 24.379 14.2.2, 14B.2.2).

use std::time::Duration;

use super::media::{AMR_WB, H264};
use super::scenario::{Bearer, User};
use crate::srtp::KeyId;
use crate::wire::signalling::{
    self as wire, Body, Dialect, Element, Format, Gpms, LteBearer, MbsSession, MediaDescriptions,
    MediaLine, Mikey, Outgoing, Rohc, Technology, Uri, announcement_sdp,
};
use crate::wire::{Service, System};

/// A SIP request for the driver to send. Those for one user must arrive in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Letter {
    pub at: Duration,
    /// An index into the scenario's users.
    pub user: usize,
    pub request: Outgoing,
}

/// The schemas allow one announcement in a body.
pub(super) fn request(
    (psi, user): (&Uri, &User),
    (bearer, mscck): (&Bearer, Option<KeyId>),
    service: Service,
    is_cancelled: bool,
) -> Outgoing {
    let technology = match bearer.system {
        System::Lte => Technology::Lte(LteBearer::default()),
        System::FiveG => {
            Technology::FiveG(MbsSession { mode: bearer.mode, ..MbsSession::default() })
        }
    };
    let mut announced = wire::Bearer::new(bearer.id.clone(), technology);
    let sdp = (!is_cancelled).then(|| {
        let key_id = mscck.map(|id| id.0);
        let gpms = Gpms {
            address: bearer.general_purpose,
            sources: Vec::from_iter(bearer.source),
            key_id,
        };
        let mut lines = templates(service, bearer.groups_per_port > 1);
        lines.push(MediaLine { gpms: Some(gpms), ..application() });
        announced.gpms_line = Some(lines.len() as u32);
        announced.areas = Some(bearer.areas.clone());
        announced.rohc = bearer.rohc.map(|rohc| Rohc { max_cid: rohc.max_cid });
        let (origin, key) = (bearer.captured_source().ip(), key_id.map(mikey_header));
        announcement_sdp(origin, service, &MediaDescriptions(lines), key.as_slice())
    });
    let element = match bearer.system {
        System::Lte => Element { lte: Some(announced), mbs: None },
        System::FiveG => Element { lte: None, mbs: Some(announced) },
    };
    let dialect = Dialect::new(service, bearer.system);
    let body = Body::announcements(dialect, Some(&user.id), &[element], sdp.as_deref());
    Outgoing::from_server(psi, user.public_identity(), body)
}

/// The lines that the Maps of `Pool::take` cite.
fn templates(service: Service, shares_ports: bool) -> Vec<MediaLine> {
    let voice = rtp("audio", AMR_WB, "AMR-WB", 16_000, "octet-align=1");
    match service {
        Service::Mcptt if shares_ports => vec![MediaLine { rtcp_mux: true, ..voice }],
        Service::Mcptt => vec![voice, application()],
        Service::Mcvideo => {
            let video = rtp("video", H264, "H264", 90_000, "packetization-mode=0");
            vec![video, voice, application(), application()]
        }
        Service::Mcdata => vec![application()],
    }
}

fn rtp(media: &str, payload_type: u8, encoding: &str, clock_rate: u32, fmtp: &str) -> MediaLine {
    let format = Format {
        payload_type,
        encoding: Some(encoding.into()),
        clock_rate: Some(clock_rate),
        channels: None,
        fmtp: Some(fmtp.into()),
    };
    let (media, protocol) = (media.into(), "RTP/AVP".into());
    MediaLine { media, protocol, formats: vec![format], ..MediaLine::default() }
}

fn application() -> MediaLine {
    MediaLine { media: "application".into(), protocol: "udp".into(), ..MediaLine::default() }
}

/// The common header of RFC 3830 6.1 and nothing after it: it names the key and does not carry it.
fn mikey_header(key_id: u32) -> Mikey {
    let [version, sakke, last_payload, hmac_sha_256, sessions, empty_map] = [1, 26, 0, 1, 0, 1];
    let start = [version, sakke, last_payload, hmac_sha_256];
    let message = [&start[..], &key_id.to_be_bytes(), &[sessions, empty_map]].concat();
    Mikey { key_id, message: message.into() }
}
