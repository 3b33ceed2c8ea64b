//! The SIP MESSAGEs that announce a plan's bearers (TS 24.379 14.2.2, 14B.2.2).

use super::{BEARERS, Feature, Plan, general_purpose};

/// One for each bearer in each service.
pub fn announcements(plan: &Plan) -> Vec<String> {
    let services = [false, true].into_iter().take(1 + usize::from(plan.has(Feature::Video)));
    let bearers = |is_video| (0..plan.bearers.len()).map(move |b| message(plan, b, is_video));
    services.flat_map(bearers).collect()
}

fn message(plan: &Plan, bearer: usize, is_video: bool) -> String {
    let (id, to) = (BEARERS[bearer], general_purpose(bearer, is_video));
    let (service, application, media, format) = match is_video {
        true => ("mcvideo", "MCVideo", "video 9 RTP/AVP 98", "98 H264/90000"),
        false => {
            ("mcptt", "MCPTT", "audio 9 RTP/AVP 97", "97 AMR-WB/16000\r\na=fmtp:97 octet-align=1")
        }
    };
    // An announcement without an area is a cancellation.
    let areas = |kind| {
        let area = format!("<{kind}-service-area-id>0101</{kind}-service-area-id>");
        format!("<{kind}-service-areas>{area}</{kind}-service-areas>")
    };
    let (kind, title, details) = if plan.has(Feature::FiveG) {
        let details = format!(
            "<mbs-session-info><mbs-session-id>{id}</mbs-session-id>\
             <mbs-session-mode>broadcast</mbs-session-mode><GPMS>2</GPMS>{}</mbs-session-info>",
            areas("mbs")
        );
        ("mbs", "Mbs", details)
    } else {
        ("mbms", "Mbms", format!("<TMGI>{id}</TMGI><QCI>65</QCI>{}<GPMS>2</GPMS>", areas("mbms")))
    };
    let (address, port, root) = (to.ip(), to.port(), format!("{service}-{kind}-usage-info"));
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n\
         v=0\r\no=- 1 1 IN IP4 10.0.1.2\r\ns=-\r\nt=0 0\r\n\
         m={media}\r\nc=IN IP4 0.0.0.0\r\na=rtpmap:{format}\r\n\
         m=application {port} udp {application}\r\nc=IN IP4 {address}/1\r\n\r\n\
         --b\r\nContent-Type: application/vnd.3gpp.{root}+xml\r\n\r\n\
         <{root} xmlns=\"urn:3gpp:ns:{service}{title}Usage:1.0\">\
         <announcement>{details}</announcement><version>1</version></{root}>\r\n--b--\r\n"
    );
    format!(
        "MESSAGE sip:device@example.org SIP/2.0\r\n\
         Via: SIP/2.0/UDP 10.0.1.2:5060;branch=z9hG4bK{port}\r\nMax-Forwards: 70\r\n\
         From: <sip:{service}@example.org>;tag=1\r\nTo: <sip:device@example.org>\r\n\
         Call-ID: {port}\r\nCSeq: 1 MESSAGE\r\n\
         P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.{service}\r\n\
         P-Asserted-Identity: <sip:{service}@example.org>\r\n\
         Content-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}
