//! Telling RTP from RTCP (RFC 5761), and the RTP header.

use rtp_rs::RtpReader;

use super::Ssrc;

/// Octets in an RTP header without CSRCs or an extension.
pub const FIXED_HEADER: usize = 12;

/// What a datagram holds, by its first two octets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)] // A tag inside the header would have it copied in misaligned pieces, which stalls.
pub enum Kind {
    /// RTP or SRTP.
    Rtp(Header),
    /// RTCP or SRTCP, which includes floor and subchannel control.
    Rtcp,
    Other,
}

/// The fields of the fixed RTP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: Ssrc,
}

/// Only the fixed header is read: what follows it may be encrypted, and is the sink's to judge.
#[inline(always)]
pub fn classify(datagram: &[u8]) -> Kind {
    match *datagram {
        [0x80..=0xbf, 192..=223, _, _, ..] => Kind::Rtcp,
        [0x80..=0xbf, ..] => Header::parse(datagram).map_or(Kind::Other, Kind::Rtp),
        _ => Kind::Other,
    }
}

/// The length of an RTP header with its CSRCs and extension, if `packet` holds all of it.
pub fn header_length(packet: &[u8]) -> Option<usize> {
    let first = packet.first()?;
    let mut length = FIXED_HEADER + 4 * usize::from(first & 0x0f);
    if first & 0x10 != 0 {
        let &[_, _, high, low] = packet.get(length..)?.first_chunk()?;
        length += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
    }
    (length <= packet.len()).then_some(length)
}

impl Header {
    #[inline(always)]
    fn parse(datagram: &[u8]) -> Option<Self> {
        // rtp-rs takes the last octet as a padding count, but in SRTP that is tag or MKI. So it
        // gets the fixed header alone, with the padding, extension and CSRC bits cleared.
        let mut fixed: [u8; FIXED_HEADER] = *datagram.first_chunk()?;
        fixed[0] &= 0xc0;
        let reader = RtpReader::new(&fixed).ok()?;
        Some(Self {
            marker: reader.mark(),
            payload_type: reader.payload_type(),
            sequence: reader.sequence_number().into(),
            timestamp: reader.timestamp(),
            ssrc: Ssrc(reader.ssrc()),
        })
    }

    /// Appends the fixed header to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([0x80, u8::from(self.marker) << 7 | self.payload_type & 0x7f]);
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.timestamp.to_be_bytes());
        out.extend(self.ssrc.0.to_be_bytes());
    }
}
