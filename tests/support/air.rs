//! What a server sends, for the tests and the benchmarks.

#![allow(dead_code, reason = "each test and benchmark uses only a part")]

use std::net::SocketAddr;
use std::ops::Range;

use mbsrelay::__internal::wire::floor::{self, Change, Indicator};
use mbsrelay::__internal::wire::rtp::Header;
use mbsrelay::__internal::wire::subchannel::{MediaLines, Subchannel};
use mbsrelay::__internal::wire::subchannel_control::{Body, Message};
use mbsrelay::__internal::wire::{BearerId, Service, Ssrc, System};

pub const BEARER: &str = "a1b2c300f110";
pub const OTHER_BEARER: &str = "a1b2c400f110";
pub const GENERAL_PURPOSE: &str = "239.77.0.1:46100";
pub const MEDIA: &str = "239.77.1.10:46000";
pub const FLOOR: &str = "239.77.1.10:46002";
pub const OTHER_MEDIA: &str = "239.77.1.11:46000";
pub const ENGINE: &str = "sip:engine-7@example.org";
pub const LADDER: &str = "sip:ladder-2@example.org";
pub const TALKER: &str = "sip:unit-12@example.org";
/// The SSRC of the server's own messages.
pub const SERVER: u32 = 0x5e7a_0c01;

pub fn address(text: impl ToString) -> SocketAddr {
    text.to_string().parse().expect("an address and port")
}

/// The group and the multicast stream of one of many conversations, all on one port.
pub fn numbered(number: usize) -> (String, SocketAddr) {
    let [high, low] = (number as u16).to_be_bytes();
    (format!("sip:group-{number}@example.org"), ([239, 78, high, low], 46000).into())
}

/// A Map, and the Unmap that goes with it.
#[derive(Clone, Debug)]
pub struct Map {
    pub group: String,
    pub bearer: BearerId,
    pub service: Service,
    pub system: System,
    pub subchannel: Subchannel,
}

impl Map {
    /// MCPTT on LTE, on [`BEARER`], with floor control on the media port.
    pub fn new(group: &str, media: impl ToString) -> Self {
        let media = address(media);
        Self {
            group: group.into(),
            bearer: BEARER.parse().unwrap(),
            service: Service::Mcptt,
            system: System::Lte,
            subchannel: Subchannel {
                address: media.ip(),
                media_port: media.port(),
                control_port: None,
                audio_port: None,
                fec_port: None,
                control_ssrc: None,
                lines: MediaLines { media: 1, ..MediaLines::default() },
            },
        }
    }

    pub fn on(self, bearer: &str) -> Self {
        Self { bearer: bearer.parse().unwrap(), ..self }
    }

    pub fn with_floor(mut self, port: u16) -> Self {
        (self.subchannel.control_port, self.subchannel.lines.control) = (Some(port), 2);
        self
    }

    pub fn five_g(mut self, control_ssrc: u32) -> Self {
        (self.system, self.subchannel.control_ssrc) = (System::FiveG, Some(Ssrc(control_ssrc)));
        self
    }

    pub fn video(mut self, audio: u16, fec: u16) -> Self {
        (self.subchannel.audio_port, self.subchannel.lines.audio) = (Some(audio), 3);
        (self.subchannel.fec_port, self.subchannel.lines.fec) = (Some(fec), 4);
        Self { service: Service::Mcvideo, ..self }
    }

    pub fn data(self) -> Self {
        Self { service: Service::Mcdata, ..self }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (bearer, subchannel) = (self.bearer.clone(), self.subchannel);
        self.message(Body::Map { group: &self.group, bearer, subchannel })
    }

    pub fn unmap(&self) -> Vec<u8> {
        let is_5g = self.system == System::FiveG;
        self.message(Body::Unmap {
            group: &self.group,
            bearer: is_5g.then(|| self.bearer.clone()),
            subchannel: is_5g.then_some(self.subchannel),
        })
    }

    pub fn paging(&self) -> Vec<u8> {
        self.message(Body::Paging { group: &self.group })
    }

    fn message(&self, body: Body<'_>) -> Vec<u8> {
        let mut datagram = Vec::new();
        Message { service: self.service, system: self.system, body }
            .write(Ssrc(SERVER), &mut datagram);
        datagram
    }
}

/// 20 ms of AMR-WB.
pub fn rtp(ssrc: u32, sequence: u16) -> Vec<u8> {
    rtp_of_size(ssrc, sequence, 73)
}

/// The payload differs from one packet to the next, and along its length.
pub fn rtp_of_size(ssrc: u32, sequence: u16, size: usize) -> Vec<u8> {
    let (mut packet, timestamp) = (Vec::with_capacity(size), u32::from(sequence) * 320);
    Header { marker: false, payload_type: 96, sequence, timestamp, ssrc: Ssrc(ssrc) }
        .write(&mut packet);
    packet.extend((packet.len()..size).map(|at| ((at + usize::from(sequence)) % 251) as u8));
    packet
}

pub fn speech(ssrc: u32, sequences: Range<u16>) -> Vec<Vec<u8>> {
    sequences.map(|sequence| rtp(ssrc, sequence)).collect()
}

/// Floor Taken by [`TALKER`], whose RTP has the SSRC `talker`.
pub fn taken(control_ssrc: u32, talker: u32) -> Vec<u8> {
    taken_with(control_ssrc, talker, Indicator::NORMAL)
}

pub fn taken_with(control_ssrc: u32, talker: u32, indicator: Indicator) -> Vec<u8> {
    let message = floor::Message {
        change: Change::Taken,
        user: Some(TALKER),
        audio_ssrc: Some(Ssrc(talker)),
        indicator: Some(indicator),
        ..Default::default()
    };
    floor_bytes(control_ssrc, &message)
}

pub fn idle(control_ssrc: u32) -> Vec<u8> {
    floor_bytes(control_ssrc, &floor::Message::default())
}

fn floor_bytes(control_ssrc: u32, message: &floor::Message<'_>) -> Vec<u8> {
    let mut datagram = Vec::new();
    message.write(Ssrc(control_ssrc), &mut datagram);
    datagram
}

pub const MULTIPART: &str = "multipart/mixed;boundary=b";

/// The body of an announcement of one bearer, or without `gpms` of its cancellation. `sdp` is what
/// follows the session's `t=` line.
pub fn announcement(
    service: Service,
    system: System,
    bearer: &str,
    sdp: &str,
    gpms: Option<u8>,
) -> String {
    let service = format!("{service:?}").to_lowercase();
    let (kind, title) = if system == System::Lte { ("mbms", "Mbms") } else { ("mbs", "Mbs") };
    let live = gpms.map_or(String::new(), |line| {
        format!("<GPMS>{line}</GPMS><{kind}-service-areas><{kind}-service-area-id>0101</{kind}-service-area-id></{kind}-service-areas>")
    });
    let element = match system {
        System::Lte => format!("<TMGI>{bearer}</TMGI>{live}"),
        System::FiveG => format!(
            "<mbs-session-info><mbs-session-id>{bearer}</mbs-session-id>\
             <mbs-session-mode>broadcast</mbs-session-mode>{live}</mbs-session-info>"
        ),
    };
    format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nt=0 0\r\n{sdp}\r\n\
         --b\r\nContent-Type: application/vnd.3gpp.{service}-{kind}-usage-info+xml\r\n\r\n\
         <{service}-{kind}-usage-info xmlns='urn:3gpp:ns:{service}{title}Usage:1.0'><announcement>{element}\
         </announcement><version>1</version></{service}-{kind}-usage-info>\r\n--b--\r\n"
    )
}
