//! What can be read of a protected packet without a key.

use super::{KeyId, Mki};
use crate::wire::app::{self, App, Protocol};

pub const TAG: usize = 16;
/// The octets of SRTCP that are never encrypted.
pub const RTCP_HEADER: usize = 8;
pub const E_BIT: u32 = 1 << 31;
/// The tag, the index and the key ID.
const RTCP_TRAILER: usize = TAG + 8;
/// Each message of a stack is opened on its own, so its height is bounded.
const MAX_STACKED: usize = 32;

/// Takes the last word off `packet`.
#[inline]
pub fn pop_word(packet: &mut &[u8]) -> Option<u32> {
    let (rest, word) = packet.split_last_chunk()?;
    *packet = rest;
    Some(u32::from_be_bytes(*word))
}

/// One way to read the end of an SRTP packet.
pub struct RtpTrailer<'a> {
    /// The ciphertext and its tag.
    pub sealed: &'a [u8],
    pub mki: Mki,
    pub roc: Option<u32>,
}

/// Every way to read what follows an RTP header, likeliest first. Nothing in a packet says whether its
/// MKI has a GUK-ID, or whether it is one of those that carry the ROC (RFC 4771 mode RCCm3).
#[inline]
pub fn readings(body: &[u8]) -> impl Iterator<Item = RtpTrailer<'_>> {
    let read = move |(has_guk_id, has_roc): (bool, bool)| {
        let mut sealed = body;
        let mut pop_if =
            |is_there| if is_there { pop_word(&mut sealed).map(Some) } else { Some(None) };
        let (roc, guk_id) = (pop_if(has_roc)?, pop_if(has_guk_id)?);
        let mki = Mki { id: KeyId(pop_word(&mut sealed)?), guk_id };
        (sealed.len() >= TAG).then_some(RtpTrailer { sealed, mki, roc })
    };
    // The word behind a key's ID is a small ROC or a random GUK-ID.
    let ends_small = matches!(body, [.., 0, 0, _, _]);
    let order =
        [(true, true), (!ends_small, ends_small), (ends_small, !ends_small), (false, false)];
    order.into_iter().filter_map(read)
}

/// The ID that an SRTP packet most likely names, when no key has it.
pub fn likely_id(mut body: &[u8]) -> Option<KeyId> {
    pop_word(&mut body)?;
    let last = KeyId(pop_word(&mut body)?);
    let before = KeyId(pop_word(&mut body).filter(|_| body.len() + 4 >= TAG)?);
    // A GUK-ID has the purpose tag of its GMK, which the end of a tag seldom has.
    Some(if before.purpose() == last.purpose() { before } else { last })
}

/// The length of the first RTCP packet in `datagram` and a trailer, if there is room for both.
pub fn first_length(datagram: &[u8]) -> Option<usize> {
    let stated = app::stated_length(datagram).filter(|&stated| stated >= RTCP_HEADER)?;
    Some(stated + RTCP_TRAILER).filter(|&length| length <= datagram.len())
}

/// Whether `datagram` is exactly one or more RTCP packets, each with a trailer of its own.
fn is_stack(mut datagram: &[u8]) -> bool {
    for _ in 0..MAX_STACKED {
        match first_length(datagram) {
            Some(length) if length == datagram.len() => return true,
            Some(length) => datagram = &datagram[length..],
            None => break,
        }
    }
    false
}

/// The key ID of a datagram that looks like SRTCP; of its first message if several are stacked.
/// Clear RTCP, whose lengths add up to the datagram's, gives `None`.
pub fn srtcp_key_id(datagram: &[u8]) -> Option<KeyId> {
    let first = first_length(datagram).filter(|_| datagram.len().is_multiple_of(4))?;
    let last_piece = app::pieces(datagram).last()?;
    if app::stated_length(last_piece) == Some(last_piece.len()) {
        return None;
    }
    if is_stack(datagram) {
        return pop_word(&mut &datagram[..first]).map(KeyId);
    }
    // Several messages under one trailer. If they are encrypted no name is legible, and if they
    // are not, their lengths lead up to the trailer.
    let mut rest = datagram;
    let (id, word) = (pop_word(&mut rest)?, pop_word(&mut rest)?);
    let is_legible = App::parse(datagram).is_some_and(|app| app.name.protocol() != Protocol::Other);
    let fits = if word & E_BIT != 0 { !is_legible } else { last_piece.len() == RTCP_TRAILER };
    fits.then_some(KeyId(id))
}

/// The parts of some SRTCP that each have a trailer, with their key IDs. That is the whole of it if
/// its messages share a trailer, and otherwise each message.
pub fn srtcp_parts(mut datagram: &[u8]) -> impl Iterator<Item = (KeyId, &[u8])> {
    let is_stack = is_stack(datagram);
    std::iter::from_fn(move || {
        let length = first_length(datagram).filter(|_| is_stack).unwrap_or(datagram.len());
        let part = datagram.split_off(..length)?;
        Some((KeyId(pop_word(&mut &*part)?), part))
    })
}
