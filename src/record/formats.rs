//! Which speech format each payload type of a burst has.

use arrayvec::ArrayVec;

use super::Recording;
use super::burst::Held;
use crate::wire::amr::{Codec, Format};

const MAX_FORMATS: usize = 8;
/// Among many encrypted payloads, a few fit a format by chance.
const LEAST_TO_RECONSIDER: usize = 5;

#[derive(Default)]
pub(super) struct Formats {
    known: ArrayVec<(u8, Format), MAX_FORMATS>,
    /// A bit for each payload type that has been looked at.
    tried: u128,
}

impl Formats {
    fn of(&self, packet: &Held) -> Option<Format> {
        let own =
            self.known.iter().filter(|(payload_type, _)| *payload_type == packet.payload_type);
        own.map(|&(_, format)| format).find(|format| format.fits(&packet.payload))
    }

    pub(super) fn read(&self, packet: &Held) -> Option<(Codec, Vec<Vec<u8>>)> {
        let format = self.of(packet)?;
        Some((format.codec, format.frames(&packet.payload)?))
    }

    /// Looks for the format of the packets that cannot be read yet.
    pub(super) fn learn<'a>(&mut self, held: impl Iterator<Item = &'a Held>, settings: &Recording) {
        let mut unread: Vec<_> = held.filter(|p| p.has_content && self.of(p).is_none()).collect();
        unread.sort_by_key(|packet| packet.payload_type);
        for packets in unread.chunk_by(|a, b| a.payload_type == b.payload_type) {
            let Held { payload_type, announced, .. } = *packets[packets.len() - 1];
            let bit = 1 << (payload_type & 0x7f);
            if self.tried & bit != 0 && packets.len() < LEAST_TO_RECONSIDER {
                continue;
            }
            self.tried |= bit;
            let payloads: Vec<&[u8]> = packets.iter().map(|packet| &*packet.payload).collect();
            let allowed = Format::ALL.into_iter().filter(|format| {
                settings.codec.is_none_or(|codec| codec == format.codec)
                    && settings.octet_align.is_none_or(|aligned| aligned == format.octet_align)
            });
            let announced = Format::detect(announced.into_iter(), &payloads);
            if let Some(format) = announced.or_else(|| Format::detect(allowed, &payloads))
                && !self.known.is_full()
            {
                self.known.push((payload_type, format));
            }
        }
    }
}
