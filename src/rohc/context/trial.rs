//! Readings of a packet that leave its context untouched.

use std::time::Duration;

use super::Context;
use crate::rohc::Error;
use crate::rohc::fields::Fields;
use crate::rohc::frame::Frame;
use crate::rohc::header::Header;
use crate::rohc::list::{Draft, Tables};

/// One reading of a packet, which is left in the output buffer.
pub struct Reading<'a> {
    pub fields: Fields,
    pub header: Header<'a>,
    pub passes_crc: bool,
    pub passes_checksum: bool,
    pub changes_tables: bool,
    /// See [`Draft::is_unnamed`].
    pub is_unnamed: [bool; 3],
}

impl Reading<'_> {
    /// The checksum covers RTP's sequence number and timestamp, but not the UDP profile's number.
    pub fn is_proven(&self) -> bool {
        self.passes_checksum && self.fields.rtp.is_some()
    }

    /// How many sequence numbers its bits tell apart.
    pub fn span(&self) -> i32 {
        1 << self.header.sequence_bits
    }
}

/// A packet, and the room to try readings of it without touching the context.
pub struct Trial<'a, 'b> {
    pub frame: &'b Frame<'a>,
    pub elapsed: Duration,
    pub tables: &'b Tables,
    pub scratch: &'b mut Tables,
    pub out: &'b mut Vec<u8>,
}

impl<'a> Trial<'a, '_> {
    #[inline(always)]
    pub fn read(&mut self, reference: &Fields) -> Result<Reading<'a>, Error> {
        self.read_at(reference, self.elapsed)
    }

    /// The reading, if it passes the CRC, had `steps` more packets come since `reference`.
    pub fn read_after(&mut self, reference: &Fields, steps: i32) -> Option<Reading<'a>> {
        // A timer-based timestamp must not count their time twice.
        let time_stride = Duration::from_millis(reference.rtp.map_or(0, |r| r.time_stride).into());
        let elapsed = self.elapsed.saturating_sub(time_stride * steps.max(0).cast_unsigned());
        self.read_at(&reference.advanced(steps), elapsed).ok().filter(|reading| reading.passes_crc)
    }

    #[inline(always)]
    fn read_at(&mut self, reference: &Fields, elapsed: Duration) -> Result<Reading<'a>, Error> {
        let Frame { first, rest, .. } = *self.frame;
        let mut lists = Draft::new(self.tables, self.scratch);
        let mut fields = *reference;
        let mut header = Header::decode(first, rest, reference, elapsed, &mut fields, &mut lists)?;
        let passes_crc = loop {
            let crc = fields.write(header.payload, lists.tables(), header.crc_start(), self.out)?;
            match &mut fields.rtp {
                // The `rohc` library means an unstated padding bit to stay. Either CRC tells one
                // wrong bit for certain.
                Some(rtp) if crc != header.crc && header.padding_was_dropped => {
                    (rtp.padding, header.padding_was_dropped) = (true, false);
                }
                _ => break crc == header.crc,
            }
        };
        let passes_checksum = passes_crc && fields.checksum_holds(header.payload, self.out);
        Ok(Reading {
            fields,
            header,
            passes_crc,
            passes_checksum,
            changes_tables: lists.is_changed,
            is_unnamed: lists.is_unnamed,
        })
    }
}

impl Context {
    /// The frame without those of its last `zeros` octets that are the link's padding.
    #[cold]
    pub fn unpadded<'a>(
        &self,
        frame: Frame<'a>,
        zeros: usize,
        now: Duration,
        scratch: &mut Tables,
        out: &mut Vec<u8>,
    ) -> Frame<'a> {
        let without = |cut: usize| {
            let mut shorter = frame;
            shorter.rest.0 = &frame.rest.0[..frame.rest.0.len() - cut];
            shorter
        };
        let (elapsed, tables) = (now.saturating_sub(self.arrival), &self.tables);
        let mut read = |cut| {
            Trial { frame: &without(cut), elapsed, tables, scratch, out }.read(&self.fields).ok()
        };
        let Some(longest) = read(0).map(|whole| whole.header.payload.len()) else { return frame };
        let most = zeros.min(longest);
        let usual = longest.checked_sub(self.payload_length).filter(|&cut| cut <= most);
        // The first of those that the most witnesses are for.
        let cuts = usual.into_iter().chain((0..=most).rev());
        let doubt =
            |&cut: &usize| read(cut).map_or((true, true), |r| (!r.passes_checksum, !r.passes_crc));
        without(cuts.min_by_key(doubt).unwrap_or(0))
    }
}
