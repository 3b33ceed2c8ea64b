//! The Raptor code on one call's use of one bearer (TS 24.581 10.4.2, RFC 6681).

use std::time::Duration;

use raptor_code::SourceBlockEncoder;

use super::scenario::Fec;
use crate::model::Flow;
use crate::wire::fec::{
    AUDIO_FLOW, BLOCK_LENGTHS, FecParameters, RepairPacket, SourcePacket, Unit, VIDEO_FLOW,
};

/// In symbols. A block that is full ends early, so that encoding never holds up the calls for long.
const MAX_BLOCK: u16 = 1024;
/// How many octets of symbols a repair packet has, unless one symbol is larger.
const REPAIR_PAYLOAD: usize = 1024;

impl Fec {
    pub(super) fn announced(&self) -> FecParameters {
        let buffer_ms = Some(self.block.as_millis() as u32);
        FecParameters { symbol_size: self.symbol_size, max_block: MAX_BLOCK, buffer_ms }
    }
}

pub(super) struct Encoder {
    settings: Fec,
    number: u16,
    started: Duration,
    /// Whole symbols.
    block: Vec<u8>,
}

impl Encoder {
    pub(super) fn new(settings: Fec) -> Self {
        Self { settings, number: 0, started: Duration::ZERO, block: Vec::new() }
    }

    /// The repair packets that are due before `packet`, and the packet as it is sent. Floor control
    /// is not protected, and ends the block, since it ends the burst.
    pub(super) fn encode(
        &mut self,
        flow: Flow,
        packet: &[u8],
        now: Duration,
    ) -> (Vec<Vec<u8>>, Vec<u8>) {
        let unit = match flow {
            Flow::Media => Unit { flow: VIDEO_FLOW, payload: packet },
            Flow::Audio => Unit { flow: AUDIO_FLOW, payload: packet },
            _ => return (self.finish_block(), packet.into()),
        };
        let Fec { symbol_size, block, .. } = self.settings;
        let is_full = self.symbols() + unit.symbols(symbol_size) > MAX_BLOCK.into();
        let repairs =
            if is_full || now >= self.started + block { self.finish_block() } else { Vec::new() };
        if self.block.is_empty() {
            self.started = now;
        }
        let first_symbol = self.symbols() as u16;
        unit.write(symbol_size, &mut self.block);
        (repairs, SourcePacket { payload: packet, block: self.number, first_symbol }.to_bytes())
    }

    /// The repair packets of what has been sent since the last.
    pub(super) fn finish_block(&mut self) -> Vec<Vec<u8>> {
        if self.block.is_empty() {
            return Vec::new();
        }
        let size = usize::from(self.settings.symbol_size);
        // Zeros fill up a block that is too short for the code.
        let length = self.symbols().max((*BLOCK_LENGTHS.start()).into());
        let (mut source, block) = (std::mem::take(&mut self.block), self.number);
        source.resize(length * size, 0);
        self.number = block.wrapping_add(1);
        let Ok(mut code) = SourceBlockEncoder::new(&source, length) else { return Vec::new() };
        let count = (length as f64 * self.settings.repair).ceil() as usize;
        let ids = Vec::from_iter(length as u16..(length + count) as u16);
        let packet = |ids: &[u16]| {
            let symbols: Vec<u8> = ids.iter().flat_map(|&id| code.fountain(id.into())).collect();
            let (first_symbol, block_length) = (ids[0], length as u16);
            RepairPacket { block, first_symbol, block_length, symbols: &symbols }.to_bytes()
        };
        ids.chunks((REPAIR_PAYLOAD / size).max(1)).map(packet).collect()
    }

    fn symbols(&self) -> usize {
        self.block.len() / usize::from(self.settings.symbol_size)
    }
}
