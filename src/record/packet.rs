//! What the recorder reads of an RTP packet.

use std::time::Duration;

use crate::forward::SharedConversation;
use crate::model::{Arrival, ClockPeriod, Flow, InterfaceId, RtpSample, StreamId};
use crate::wire::amr::{self, Codec, Format};
use crate::wire::rtp::{self, Header};

/// RFC 3389.
const COMFORT_NOISE: u8 = 13;

/// The way by which a packet came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Leg(StreamId, Option<InterfaceId>);

impl Leg {
    pub(super) fn of(arrival: &Arrival) -> Self {
        Self(arrival.stream, arrival.interface)
    }

    pub(super) fn has_address_of(self, other: Self) -> bool {
        (self.0.address(), self.1) == (other.0.address(), other.1)
    }
}

pub(super) struct Packet<'a> {
    pub flow: Flow,
    pub header: Header,
    pub sample: RtpSample,
    pub leg: Leg,
    pub date: Duration,
    pub payload: &'a [u8],
    pub announced: Option<Format>,
    /// Whether anything is missing from a recording that lacks it.
    pub has_content: bool,
    /// Whether that content reads as AMR or AMR-WB.
    pub is_speech: bool,
}

impl<'a> Packet<'a> {
    pub(super) fn new(
        call: &SharedConversation,
        flow: Flow,
        header: Header,
        arrival: &Arrival,
        date: Duration,
        bytes: &'a [u8],
    ) -> Self {
        let payload = payload(bytes).unwrap_or_default();
        let mut announced = call.speech.load().into_iter().flatten();
        let announced = announced.find(|&(payload_type, _)| payload_type == header.payload_type);
        let announced = announced.map(|(_, format)| format);
        let has_content = header.payload_type != COMFORT_NOISE && amr::may_hold_sound(payload);
        let format = announced.into_iter().chain(Format::ALL).find(|format| format.fits(payload));
        let period = match format {
            Some(Format { codec: Codec::Amr, .. }) => ClockPeriod::of(8000),
            _ => ClockPeriod::VOICE,
        };
        Self {
            flow,
            header,
            sample: RtpSample::new(header.ssrc.0, &header, bytes, period, arrival.at),
            leg: Leg::of(arrival),
            date,
            payload,
            announced,
            has_content,
            is_speech: has_content && format.is_some(),
        }
    }
}

fn payload(packet: &[u8]) -> Option<&[u8]> {
    let padding = if packet.first()? & 0x20 == 0 { 0 } else { usize::from(*packet.last()?) };
    packet.get(rtp::header_length(packet)?..packet.len().checked_sub(padding)?)
}
