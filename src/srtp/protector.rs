//! The sending side, for the simulator.

use foldhash::HashMap;

use super::key::Sessions;
use super::session::Session;
use super::trailer::E_BIT;
use super::{Error, Key};
use crate::wire::{Ssrc, rtp};

/// Who speaks under a GMK.
#[derive(Clone, Copy, Debug)]
pub struct Talker<'a> {
    pub uri: &'a str,
    /// Whether the MKI has eight octets. With four, receivers must learn the URI elsewhere.
    pub sends_guk_id: bool,
}

/// Protects one sender's packets under one key.
///
/// Its counters start at zero, so two protectors with the same key and SSRC repeat nonces. That is
/// fit only for keys made up for a test.
pub struct Protector {
    key: Key,
    cs_id: u8,
    /// Set for a GMK.
    talker_session: Option<Session>,
    guk_id: Option<u32>,
    /// The highest index of each SSRC.
    rtp_indexes: HashMap<Ssrc, u64>,
    rtcp_index: u32,
    /// The ROC goes with the packets whose sequence numbers are multiples of this (RFC 4771 2).
    pub roc_interval: u16,
}

impl Protector {
    /// `talker` is needed for a GMK, and ignored for any other key.
    pub fn new(key: &Key, talker: Option<Talker>) -> Result<Self, Error> {
        Self::with_cs_id(key, talker, key.secret.cs_ids.likeliest())
    }

    /// The same under `cs_id`, unless the key has one of its own.
    pub fn with_cs_id(key: &Key, talker: Option<Talker>, cs_id: u8) -> Result<Self, Error> {
        let cs_ids = &key.secret.cs_ids;
        let cs_id = if cs_ids.all().contains(&cs_id) { cs_id } else { cs_ids.likeliest() };
        let (mut talker_session, mut guk_id) = (None, key.mki().guk_id);
        if let Sessions::PerTalker(source) = &key.secret.sessions {
            let talker = talker.ok_or(Error::UnknownTalker(key.mki().id))?;
            let id = source.guk_id(talker.uri);
            (talker_session, guk_id) =
                (Some(source.session(cs_id, id)), talker.sends_guk_id.then_some(id));
        }
        let rtp_indexes = HashMap::default();
        Ok(Self {
            key: key.clone(),
            cs_id,
            talker_session,
            guk_id,
            rtp_indexes,
            rtcp_index: 0,
            roc_interval: 1,
        })
    }

    /// Replaces `out` with the SRTP form of `packet`. The ROC follows the sequence numbers.
    pub fn protect_rtp(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        out.clear();
        let (rtp::Kind::Rtp(header), Some(length)) =
            (rtp::classify(packet), rtp::header_length(packet))
        else {
            return Err(Error::Cut);
        };
        let first = header.sequence.into();
        let highest = self.rtp_indexes.entry(header.ssrc).or_insert(first);
        let step = header.sequence.wrapping_sub(*highest as u16).cast_signed();
        let index = highest.checked_add_signed(step.into()).unwrap_or(first);
        *highest = index.max(*highest);

        let shared = self.key.secret.shared(self.cs_id);
        let session = shared.or(self.talker_session.as_ref()).expect("`new` derived it");
        session.rtp.seal_rtp(header.ssrc.0, index, packet.split_at(length), out);
        let roc = header.sequence.is_multiple_of(self.roc_interval).then_some((index >> 16) as u32);
        let trailer = [Some(self.key.mki().id.0), self.guk_id, roc];
        out.extend(trailer.into_iter().flatten().flat_map(u32::to_be_bytes));
        Ok(())
    }

    /// Replaces `out` with the SRTCP form of one or more RTCP packets, under one trailer. Gives
    /// [`Error::Replayed`] once the 31-bit index is used up.
    pub fn protect_rtcp(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        out.clear();
        let id = self.key.mki().id;
        let session = self.key.secret.shared(self.cs_id).ok_or(Error::UnknownTalker(id))?;
        let (header, body) = packet.split_first_chunk().ok_or(Error::Cut)?;
        if self.rtcp_index == E_BIT {
            return Err(Error::Replayed);
        }
        session.rtcp.seal_rtcp(self.rtcp_index, header, body, out);
        out.extend([E_BIT | self.rtcp_index, id.0].into_iter().flat_map(u32::to_be_bytes));
        self.rtcp_index += 1;
        Ok(())
    }
}
