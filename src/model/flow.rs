//! The kinds of packet in a conversation.

use crate::wire::Ssrc;

/// Which of a sink's addresses a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// RTP: voice, or the video of an MCVideo conversation.
    Media,
    /// Floor control, transmission control and other RTCP.
    Floor,
    /// RTP from the audio port of an MCVideo conversation.
    Audio,
    /// FEC repair packets.
    Fec,
    /// MCData payloads, not interpreted.
    Data,
}

impl Flow {
    pub(crate) const ALL: [Self; 5] =
        [Self::Media, Self::Floor, Self::Audio, Self::Fec, Self::Data];

    #[doc(hidden)]
    #[inline]
    pub fn kind(self) -> PacketKind {
        match self {
            Self::Media | Self::Audio => PacketKind::Rtp,
            Self::Floor => PacketKind::Floor,
            Self::Fec | Self::Data => PacketKind::Data,
        }
    }

    /// Tells senders apart. Audio and video are separate RTP sessions and may share an SSRC.
    #[inline]
    pub(crate) fn sender_key(self, ssrc: Ssrc) -> u32 {
        if self == Self::Audio { ssrc.0 ^ 0x9e37_79b9 } else { ssrc.0 }
    }
}

/// What a forwarded packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    Rtp,
    /// Floor control, transmission control and other RTCP.
    Floor,
    /// MCData and FEC.
    Data,
}

impl PacketKind {
    pub const ALL: [Self; 3] = [Self::Rtp, Self::Floor, Self::Data];

    /// The name in metrics and JSON.
    pub fn label(self) -> &'static str {
        match self {
            Self::Rtp => "rtp",
            Self::Floor => "floor",
            Self::Data => "data",
        }
    }
}
