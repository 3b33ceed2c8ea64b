//! The Subchannel field of a Map: where a conversation's packets arrive.

use std::net::IpAddr;
use std::num::NonZeroU16;

use arrayvec::ArrayVec;

use super::{Malformed, Service, Ssrc, System};

const INVALID: Malformed = Malformed::Invalid("subchannel");

/// A multicast address with a conversation's ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    pub address: IpAddr,
    /// Voice, video or data, by service.
    pub media_port: u16,
    /// Floor or transmission control, if it does not share the media port.
    pub control_port: Option<u16>,
    /// MCVideo's audio, if it does not share the media port.
    pub audio_port: Option<u16>,
    pub fec_port: Option<u16>,
    /// On 5G, the header SSRC of this conversation's floor control, if the server gives it.
    pub control_ssrc: Option<Ssrc>,
    pub lines: MediaLines,
}

/// Which `m=` line of the announced SDP describes each port, from 1 to 15; 0 for no port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MediaLines {
    pub media: u8,
    pub control: u8,
    pub audio: u8,
    pub fec: u8,
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (&taken, rest) = self.0.split_first_chunk().ok_or(INVALID)?;
        self.0 = rest;
        Ok(taken)
    }

    fn nibbles(&mut self) -> Result<(u8, u8), Malformed> {
        self.take().map(|[octet]| (octet >> 4, octet & 0x0f))
    }

    /// Ports take 32 bits on the wire.
    fn port(&mut self) -> Result<u16, Malformed> {
        let port = u16::try_from(u32::from_be_bytes(self.take()?)).ok();
        port.and_then(NonZeroU16::new).map(u16::from).ok_or(INVALID)
    }

    fn port_of(&mut self, line: u8) -> Result<Option<u16>, Malformed> {
        (line != 0).then(|| self.port()).transpose()
    }
}

impl Subchannel {
    /// Layouts of one length exist under several names, so the name chooses and not the length.
    pub fn parse(value: &[u8], service: Service, system: System) -> Result<Self, Malformed> {
        let mut reader = Reader(value);
        let (media, second) = reader.nibbles()?;
        let mut lines = MediaLines { media, ..MediaLines::default() };
        match service {
            Service::Mcptt => lines.control = second,
            Service::Mcvideo => {
                (lines.audio, (lines.control, lines.fec)) = (second, reader.nibbles()?)
            }
            Service::Mcdata => {}
        }
        let (ip_version, _) = reader.nibbles()?;
        if service == Service::Mcvideo {
            reader.take::<3>()?;
        }
        let control_port = reader.port_of(lines.control)?;
        // Servers from before V18.4.0 leave the SSRC out, which only the length shows.
        let ports = 1 + usize::from(lines.audio != 0) + usize::from(lines.fec != 0);
        let has_room = reader.0.len() >= 4 + 4 * ports + if ip_version == 0 { 4 } else { 16 };
        let has_ssrc = system == System::FiveG && service != Service::Mcdata && has_room;
        let control_ssrc = has_ssrc.then(|| reader.take()).transpose()?;
        Ok(Self {
            control_port,
            control_ssrc: control_ssrc.map(|octets| Ssrc(u32::from_be_bytes(octets))),
            media_port: reader.port()?,
            audio_port: reader.port_of(lines.audio)?,
            fec_port: reader.port_of(lines.fec)?,
            address: match ip_version {
                0 => reader.take::<4>()?.into(),
                1 => reader.take::<16>()?.into(),
                _ => return Err(INVALID),
            },
            lines,
        })
    }

    /// The field's value. Each optional port must have a line number, and no other.
    pub fn to_value(self, service: Service) -> ArrayVec<u8, 42> {
        let MediaLines { media, control, audio, fec } = self.lines;
        let version = u8::from(self.address.is_ipv6()) << 4;
        let mut value = ArrayVec::new();
        match service {
            Service::Mcptt | Service::Mcdata => value.extend([media << 4 | control, version]),
            Service::Mcvideo => {
                value.extend([media << 4 | audio, control << 4 | fec, version, 0, 0, 0])
            }
        }
        let words = [
            self.control_port.map(u32::from),
            // MCData has no floor control (TS 24.582 11A.2.3.3).
            self.control_ssrc.filter(|_| service != Service::Mcdata).map(|ssrc| ssrc.0),
            Some(self.media_port.into()),
            self.audio_port.map(u32::from),
            self.fec_port.map(u32::from),
        ];
        value.extend(words.into_iter().flatten().flat_map(u32::to_be_bytes));
        match self.address {
            IpAddr::V4(address) => value.extend(address.octets()),
            IpAddr::V6(address) => value.extend(address.octets()),
        }
        value
    }
}
