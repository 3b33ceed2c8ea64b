//! Robust Header Compression on a one-way bearer: RFC 3095 as corrected by RFC 4815, and RFC 5795.
//!
//! A bearer is one channel, and gets one [`Decompressor`]. Hand it every frame in order of arrival,
//! with the time of arrival from any fixed origin; it gives back the IP packet, or the reason why
//! there is none. The size of the CIDs is not in the frames: it follows from the announced
//! `max-cid`, and [`MAX_SMALL_CID`] and [`MAX_LARGE_CID`] stand for plain "small" and "large".
//!
//! A frame must have its exact length, because the IP and UDP lengths are inferred from it. For
//! Ethernet, which pads short frames, there is [`Decompressor::decompress_padded`].
//!
//! Profiles 0 (uncompressed), 1 (RTP) and 2 (UDP) are read, under one or two IP headers, in the
//! packet formats that U-mode and O-mode share. R-mode, segments, and lists that hold AH, ESP, GRE
//! or minimal encapsulation are [`Error::Unsupported`].
//!
//! A context takes about 4 KiB from its first IR on, and a channel has at most 2,048. Nothing else
//! is allocated, as long as the output buffer has room.
//!
//! [`Compressor`] is the sending side, for the simulator.

mod chains;
mod compressed;
mod compressor;
mod context;
mod crc;
mod decompressor;
mod fields;
mod frame;
mod list;
mod reader;
mod steady;

pub use compressor::Compressor;
pub use decompressor::Decompressor;
pub use frame::without_feedback;

/// The EtherType of ROHC frames.
pub const ETHER_TYPE: u16 = 0x22f1;
/// The largest `max-cid` of a channel with small CIDs.
pub const MAX_SMALL_CID: u16 = 15;
/// The largest `max-cid` of any channel.
pub const MAX_LARGE_CID: u16 = 16383;

/// Why a frame gives no IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Not a fault: the frame held only padding, feedback, or an IR without a packet.
    #[error("the frame carries no packet")]
    NoPacket,
    #[error("the frame ends inside its header")]
    Truncated,
    #[error("the {0} is invalid")]
    Malformed(&'static str),
    #[error("CID {0} is above the channel's max-cid")]
    CidTooLarge(u16),
    /// Given for the IR and for what follows on its CID.
    #[error("profile {0} is not supported")]
    UnsupportedProfile(u8),
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    /// Usual after joining in mid-stream, and after a fade that could not be repaired.
    #[error("the context is missing or damaged until the sender refreshes it")]
    NoContext,
    #[error("the header fails its CRC")]
    Crc,
    #[error("the header passes its CRC but not the UDP checksum")]
    Checksum,
    /// The context has moved on, but only a short CRC vouches for it (RFC 3095 5.3.2.2.4).
    #[error("the packet is held back until a repair of the context is confirmed")]
    Unconfirmed,
}
