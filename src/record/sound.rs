//! One sound file: frames laid out by their timestamps, so that time is kept.

use std::collections::VecDeque;
use std::time::Duration;

use super::burst::{Held, WINDOW};
use super::names::sanitize_file_name;
use super::store::{Store, Stored};
use crate::model::Time;
use crate::wire::GroupId;
use crate::wire::amr::{Codec, FRAME, NO_DATA};

/// How many frames back a redundant copy is recognised (RFC 4867 3.7.1).
const MAX_REDUNDANCY: usize = 16;
/// A shorter wait for a packet is no sign of a pause.
const JITTER: Duration = Duration::from_millis(100);

pub(super) struct Sound {
    pub codec: Codec,
    pub file: Stored,
    pub start: Duration,
    /// How many packets were meant for it.
    pub packets: u64,
    pub written: Layout,
}

#[derive(Clone, Default)]
pub(super) struct Layout {
    pub frames: i64,
    pub filled: i64,
    /// The timestamp of the last packet, the place of its first frame, and its arrival.
    last: Option<(u32, i64, Time)>,
    /// The checksums of the latest frames, newest first.
    recent: VecDeque<u32>,
}

impl Sound {
    pub(super) fn new(codec: Codec, start: Duration, group: &GroupId, store: &mut Store) -> Self {
        let extension = if codec == Codec::Amr { "amr" } else { "awb" };
        let file = store.name(start, &sanitize_file_name(group), extension);
        Self { codec, file, start, packets: 0, written: Layout::default() }
    }

    /// Takes packets in their sender's order. What the disk refuses becomes a gap, which the next
    /// write fills.
    #[must_use]
    pub(super) fn write(&mut self, packets: &[(&Held, Vec<Vec<u8>>)], store: &mut Store) -> bool {
        let (mut bytes, mut layout) = (Vec::new(), self.written.clone());
        for (packet, frames) in packets {
            let first = layout.place(packet, frames, self.codec);
            layout.last = Some((packet.timestamp, first, packet.at));
            (first..).zip(frames).for_each(|(place, frame)| layout.put(place, frame, &mut bytes));
        }
        self.packets += packets.len() as u64;
        let is_stored =
            bytes.is_empty() || store.append(&mut self.file, self.codec.magic(), &bytes);
        if is_stored {
            self.written = layout;
        }
        is_stored
    }
}

impl Layout {
    /// Where a packet's first frame goes: by its timestamp, or by its arrival if that has stepped.
    fn place(&self, packet: &Held, frames: &[Vec<u8>], codec: Codec) -> i64 {
        let Some((timestamp, last, at)) = self.last else { return 0 };
        let (ticks, step) = (packet.timestamp.wrapping_sub(timestamp), codec.ticks_per_frame());
        let first = last + (i64::from(ticks.cast_signed()) + step / 2).div_euclid(step);
        let in_frames = |time: Duration| (time.as_millis() / FRAME.as_millis()) as i64;
        let goes_on = first >= last || first + frames.len() as i64 > self.frames;
        let overlaps_only_copies = (first..self.frames).zip(frames).all(|(place, frame)| {
            let stored = self.recent.get((self.frames - 1 - place) as usize);
            frame.len() == 1 || stored == Some(&crc32fast::hash(frame))
        });
        // A copy may also have been encoded anew, in a lower mode.
        let has_other_mode = frames.iter().any(|frame| frame[0] != frames[0][0])
            && (last..self.frames).contains(&first)
            && first + frames.len() as i64 > self.frames;
        let is_leap = first - self.frames > in_frames(packet.at - at + WINDOW);
        if goes_on && (overlaps_only_copies || has_other_mode) && !is_leap {
            return first;
        }
        self.frames + in_frames((packet.at - at).saturating_sub(JITTER))
    }

    fn put(&mut self, place: i64, frame: &[u8], bytes: &mut Vec<u8>) {
        // An earlier place is that of a redundant copy.
        let Ok(gap) = usize::try_from(place - self.frames) else { return };
        bytes.extend(std::iter::repeat_n(&NO_DATA, gap).chain(frame));
        (0..gap.min(MAX_REDUNDANCY)).for_each(|_| self.recent.push_front(0));
        self.recent.push_front(crc32fast::hash(frame));
        self.recent.truncate(MAX_REDUNDANCY);
        (self.filled, self.frames) = (self.filled + place - self.frames, place + 1);
    }
}
