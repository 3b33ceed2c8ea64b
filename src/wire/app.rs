//! RTCP APP framing and its fields, shared by floor and subchannel control (TS 24.380 8.1).

use super::{Malformed, Service, Ssrc, System};

/// The RTCP packet type.
pub const APP: u8 = 204;
const PADDING_BIT: u8 = 0x20;
/// Fields from this ID up have a two-octet length.
const FIRST_LONG_FIELD: u8 = 192;
/// The subtype of an announcement. It has no SSRC word (TS 24.380 8.4.7), but some servers send one.
pub(super) const ANNOUNCEMENT: u8 = 3;

/// The four-letter name of an APP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name(pub [u8; 4]);

/// What the messages under a [`Name`] are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Subchannel(Service, System),
    Notification(Service),
    Floor,
    /// MCVideo transmission control from the server.
    Transmission,
    Other,
}

impl Name {
    pub const FLOOR: Self = Self(*b"MCPT");
    pub const TRANSMISSION: Self = Self(*b"MCV1");

    /// The name that a server of `service` uses for subchannel control.
    pub fn subchannel(service: Service, system: System) -> Self {
        Self(*match (service, system) {
            (Service::Mcptt, System::Lte) => b"MCMC",
            (Service::Mcptt, System::FiveG) => b"MCSC",
            (Service::Mcvideo, System::Lte) => b"MCV3",
            (Service::Mcvideo, System::FiveG) => b"MCV5",
            (Service::Mcdata, System::Lte) => b"MCDM",
            (Service::Mcdata, System::FiveG) => b"MCDS",
        })
    }

    pub fn notification(service: Service) -> Self {
        Self(*if service == Service::Mcvideo { b"MCV4" } else { b"MCNC" })
    }

    pub fn protocol(self) -> Protocol {
        match &self.0 {
            b"MCMC" | b"MCCP" => Protocol::Subchannel(Service::Mcptt, System::Lte),
            b"MCSC" => Protocol::Subchannel(Service::Mcptt, System::FiveG),
            b"MCV3" => Protocol::Subchannel(Service::Mcvideo, System::Lte),
            b"MCV5" => Protocol::Subchannel(Service::Mcvideo, System::FiveG),
            b"MCDM" => Protocol::Subchannel(Service::Mcdata, System::Lte),
            b"MCDS" => Protocol::Subchannel(Service::Mcdata, System::FiveG),
            b"MCNC" => Protocol::Notification(Service::Mcptt),
            b"MCV4" => Protocol::Notification(Service::Mcvideo),
            b"MCPT" => Protocol::Floor,
            b"MCV1" => Protocol::Transmission,
            _ => Protocol::Other,
        }
    }

    pub fn is_known(self) -> bool {
        self.protocol() != Protocol::Other
    }

    /// Whether the messages are addressed to the gateway rather than to a floor participant.
    pub fn is_subchannel_control(self) -> bool {
        matches!(self.protocol(), Protocol::Subchannel(..) | Protocol::Notification(_))
    }
}

/// Splits a datagram into RTCP packets by their length words. Whatever does not continue the
/// chain, such as a cut packet or an SRTCP trailer, comes as one last piece.
pub fn pieces(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = stated_length(datagram).unwrap_or(usize::MAX).min(datagram.len());
        datagram.split_off(..length).filter(|piece| !piece.is_empty())
    })
}

/// The length in octets that the RTCP packet at the start of `bytes` claims.
pub fn stated_length(bytes: &[u8]) -> Option<usize> {
    match *bytes {
        [0x80..=0xbf, 192..=223, high, low, ..] => {
            Some(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))
        }
        _ => None,
    }
}

/// An APP packet whose header is whole. Its fields are checked as they are read.
#[derive(Clone, Copy, Debug)]
pub struct App<'a> {
    pub name: Name,
    pub subtype: u8,
    /// Absent only from an announcement.
    pub ssrc: Option<Ssrc>,
    packet: &'a [u8],
}

impl<'a> App<'a> {
    /// Reads one of [`pieces`]; `None` if it is anything but an APP packet.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (&[first @ 0x80..=0xbf, APP, _, _], rest) = packet.split_first_chunk()? else {
            return None;
        };
        let subtype = first & 0x1f;
        let (&second_word, rest) = rest.split_first_chunk()?;
        let name = rest.first_chunk().copied().map(Name);
        if subtype == ANNOUNCEMENT
            && name.is_none_or(|name| name.protocol() == Protocol::Other)
            && Name(second_word).is_subchannel_control()
        {
            return Some(Self { name: Name(second_word), subtype, ssrc: None, packet });
        }
        Some(Self {
            name: name?,
            subtype,
            ssrc: Some(Ssrc(u32::from_be_bytes(second_word))),
            packet,
        })
    }

    pub fn fields(&self) -> Result<Fields<'a>, Malformed> {
        if stated_length(self.packet) != Some(self.packet.len()) {
            return Err(Malformed::Truncated);
        }
        let body = &self.packet[if self.ssrc.is_some() { 12 } else { 8 }..];
        if self.packet[0] & PADDING_BIT == 0 {
            return Ok(Fields(body));
        }
        let padding = body.last().filter(|&&count| count != 0);
        let length = padding.and_then(|&count| body.len().checked_sub(count.into()));
        length.map(|length| Fields(&body[..length])).ok_or(Malformed::Padding)
    }
}

/// One field. Its ID means something only under the packet's [`Name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub id: u8,
    pub value: &'a [u8],
}

/// The fields of a packet, ending after the first that overruns it.
#[derive(Clone, Debug)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = Result<Field<'a>, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        let (id, start, length) = match *bytes {
            [] => return None,
            [id @ FIRST_LONG_FIELD..=255, high, low, ..] => {
                (id, 3, u16::from_be_bytes([high, low]))
            }
            [id @ 0..FIRST_LONG_FIELD, length, ..] => (id, 2, length.into()),
            _ => return Some(Err(Malformed::Truncated)),
        };
        let end = start + usize::from(length);
        let Some(value) = bytes.get(start..end) else { return Some(Err(Malformed::Truncated)) };
        self.0 = bytes.get(end.next_multiple_of(4)..).unwrap_or_default();
        Some(Ok(Field { id, value }))
    }
}

/// A URI field as text, or `None` if it is empty, not UTF-8 or holds control characters.
pub(super) fn uri(value: &[u8]) -> Option<&str> {
    super::GroupId::checked(str::from_utf8(value).ok()?)
}

/// Appends one APP packet to a datagram.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, name: Name, subtype: u8, ssrc: Option<Ssrc>) -> Self {
        let start = out.len();
        out.extend([0x80 | subtype & 0x1f, APP, 0, 0]);
        out.extend(ssrc.iter().flat_map(|ssrc| ssrc.0.to_be_bytes()));
        out.extend(name.0);
        let mut writer = Self { out, start };
        writer.pad_and_set_length();
        writer
    }

    /// Adds a field with a one-octet length. A longer value is cut to the 255 octets that fit.
    pub fn field(&mut self, id: u8, value: &[u8]) -> &mut Self {
        let length = u8::try_from(value.len()).unwrap_or(u8::MAX);
        self.out.extend([id, length]);
        self.out.extend(&value[..length.into()]);
        self.pad_and_set_length();
        self
    }

    pub fn optional(&mut self, id: u8, value: Option<impl AsRef<[u8]>>) -> &mut Self {
        match value {
            Some(value) => self.field(id, value.as_ref()),
            None => self,
        }
    }

    fn pad_and_set_length(&mut self) {
        let words = (self.out.len() - self.start).div_ceil(4);
        self.out.resize(self.start + 4 * words, 0);
        self.out[self.start + 2..][..2].copy_from_slice(&((words - 1) as u16).to_be_bytes());
    }
}
