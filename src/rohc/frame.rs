//! What all profiles share: padding, feedback, the CID and the packet type (RFC 5795 5.2).

use super::reader::{Reader, write_variable};
use super::{Error, MAX_LARGE_CID, MAX_SMALL_CID};

/// Padding, and with a CID in its low bits the Add-CID octet. Most types from here up are the
/// framework's.
pub const PADDING: u8 = 0xe0;
pub const IR_DYN: u8 = 0xf8;
/// Two types of version 2, from the range that the framework leaves to profiles.
pub const CO_COMMON: u8 = 0xfa;
pub const CO_REPAIR: u8 = 0xfb;
/// An IR without a dynamic chain.
pub const IR_STATIC: u8 = 0xfc;
pub const IR: u8 = 0xfd;

pub const PROFILE_UNCOMPRESSED: u8 = 0;
pub const PROFILE_RTP: u8 = 1;
pub const PROFILE_UDP: u8 = 2;

/// A ROHC packet whose CID has been read.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub cid: u16,
    /// The octet that holds the packet type.
    pub first: u8,
    /// What follows that octet and the CID.
    pub rest: Reader<'a>,
    /// The packet from its Add-CID octet on, which is where the CRC of an IR starts.
    pub whole: &'a [u8],
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn parse(frame: &'a [u8], max_cid: u16) -> Result<Self, Error> {
        let whole = skip_feedback(frame)?;
        let mut rest = Reader(whole);
        let mut first = rest.u8()?;
        let mut cid = 0;
        if max_cid > MAX_SMALL_CID {
            let large = u16::try_from(rest.variable()?.value).ok();
            cid = large.filter(|&cid| cid <= MAX_LARGE_CID).ok_or(Error::Malformed("CID"))?;
        } else if first & 0xf0 == PADDING {
            cid = u16::from(first & 0x0f);
            first = rest.u8()?;
        }
        if cid > max_cid {
            return Err(Error::CidTooLarge(cid));
        }
        Ok(Self { cid, first, rest, whole })
    }
}

/// A frame from its packet on, which is not empty.
#[inline]
fn skip_feedback(frame: &[u8]) -> Result<&[u8], Error> {
    let mut rest = Reader(frame);
    loop {
        let whole = rest.0;
        match rest.u8().map_err(|_| Error::NoPacket)? {
            PADDING => {}
            feedback @ 0xf0..=0xf7 => {
                let size = if feedback == 0xf0 { rest.u8()? } else { feedback & 7 };
                rest.take(size.into())?;
            }
            _ => return Ok(whole),
        }
    }
}

/// A frame without the padding and feedback before its packet, if it has one.
pub fn without_feedback(frame: &[u8]) -> &[u8] {
    skip_feedback(frame).unwrap_or(frame)
}

/// Appends the first octet of a packet, with the CID before or after it.
pub fn write_start(first: u8, cid: u16, max_cid: u16, out: &mut Vec<u8>) {
    match cid {
        _ if max_cid > MAX_SMALL_CID => {
            out.push(first);
            write_variable(cid.into(), out);
        }
        0 => out.push(first),
        _ => out.extend([PADDING | cid as u8, first]),
    }
}
