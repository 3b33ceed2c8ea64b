//! Finds the IP packet in a frame of one ROHC channel or tunnel.

use std::time::Duration;

use crate::rohc::{Decompressor, Error};
use crate::wire::ip;

/// What carries the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Ethernet with the EtherType of ROHC. Every frame is compressed, and may be padded.
    Ethernet,
    /// A tunnel, or nothing. A frame has its exact length, and may be a plain IP packet.
    Exact,
}

pub struct Decapsulator {
    framing: Framing,
    decompressor: Option<Decompressor>,
}

impl Decapsulator {
    /// Without `max_cid` every frame is a plain IP packet.
    pub fn new(framing: Framing, max_cid: Option<u16>) -> Self {
        Self { framing, decompressor: max_cid.map(Decompressor::new) }
    }

    pub fn is_compressed(&self, frame: &[u8]) -> bool {
        self.decompressor.is_some() && (self.framing == Framing::Ethernet || !ip::is_whole(frame))
    }

    /// The frame itself, or its packet restored in `buffer`.
    pub fn ip_packet<'a>(
        &mut self,
        frame: &'a [u8],
        now: Duration,
        buffer: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], Error> {
        let is_compressed = self.is_compressed(frame);
        let Some(decompressor) = self.decompressor.as_mut().filter(|_| is_compressed) else {
            return Ok(frame);
        };
        match self.framing {
            Framing::Ethernet => decompressor.decompress_padded(frame, now, buffer)?,
            Framing::Exact => decompressor.decompress(frame, now, buffer)?,
        }
        Ok(buffer)
    }
}
