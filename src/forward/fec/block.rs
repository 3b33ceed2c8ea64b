//! What has arrived of one source block.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::quality::FixedState;

use super::Moment;
use super::job::{Charge, Symbols, Work};
use crate::model::Time;
use crate::wire::fec::{BLOCK_LENGTHS, RepairPacket, SourcePacket, Unit};

/// A block that so many symbols beyond its length have not solved is not going to be.
const MAX_SURPLUS: usize = 256;
/// What is remembered of a packet besides its symbols.
const PACKET_BYTES: usize = 48;

/// A source packet that has arrived or been rebuilt.
struct Source {
    symbols: Range<usize>,
    digest: u64,
    is_rebuilt: bool,
}

enum Stage {
    /// With the last attempt, if there has been one.
    Collecting(Option<Box<Work>>),
    Solving,
    /// It is whole, or never will be.
    Closed,
}

pub(super) struct Block {
    pub number: u16,
    /// Tells it from an earlier block of the same number.
    pub serial: u64,
    pub opened: Moment,
    pub last_heard: Time,
    symbol_size: u16,
    /// In symbols. Only a repair packet says it.
    length: Option<usize>,
    /// In order of their symbols.
    sources: Vec<Source>,
    source_symbols: usize,
    /// The first symbol of each repair packet.
    repairs: Vec<u16>,
    repair_symbols: usize,
    unseen: Symbols,
    stage: Stage,
    charge: Charge,
}

fn digest(unit: Unit<'_>) -> u64 {
    FixedState::default().hash_one((unit.flow, unit.payload))
}

impl Block {
    pub fn new(number: u16, serial: u64, symbol_size: u16, now: Moment) -> Self {
        Self {
            number,
            serial,
            opened: now,
            last_heard: now.at,
            symbol_size,
            length: None,
            sources: Vec::new(),
            source_symbols: 0,
            repairs: Vec::new(),
            repair_symbols: 0,
            unseen: Symbols::default(),
            stage: Stage::Collecting(None),
            charge: Charge::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    pub fn rebuilt(&self) -> u64 {
        self.sources.iter().filter(|source| source.is_rebuilt).count() as u64
    }

    /// Whether the packet is still to be forwarded; `None` if it cannot be of this block.
    pub fn add_source(&mut self, flow: u8, packet: SourcePacket<'_>) -> Option<bool> {
        let (unit, first) =
            (Unit { flow, payload: packet.payload }, usize::from(packet.first_symbol));
        let symbols = first..first + unit.symbols(self.symbol_size);
        if symbols.end > usize::from(*BLOCK_LENGTHS.end()) {
            return Some(true);
        } else if self.length.is_some_and(|length| symbols.end > length) {
            return None;
        }
        let place = self.sources.partition_point(|earlier| earlier.symbols.end <= first);
        if let Some(known) = self.sources.get(place).filter(|it| it.symbols.start < symbols.end) {
            return (known.symbols == symbols && known.digest == digest(unit))
                .then_some(!known.is_rebuilt);
        }
        if self.make_room(packet.first_symbol, symbols.len()) {
            unit.write(self.symbol_size, &mut self.unseen.octets);
            self.source_symbols += symbols.len();
            self.sources.insert(place, Source { symbols, digest: digest(unit), is_rebuilt: false });
            self.close_if_whole();
        }
        Some(true)
    }

    /// `None` if it cannot be of this block.
    pub fn add_repair(&mut self, packet: RepairPacket<'_>) -> Option<()> {
        let length = usize::from(packet.block_length);
        let is_too_short = self.sources.last().is_some_and(|last| last.symbols.end > length);
        if is_too_short || *self.length.get_or_insert(length) != length {
            return None;
        }
        self.close_if_whole();
        let count = packet.symbols.len() / usize::from(self.symbol_size);
        let wanted =
            (length + MAX_SURPLUS).saturating_sub(self.source_symbols + self.repair_symbols);
        let count = count.min(wanted);
        if count > 0
            && !self.repairs.contains(&packet.first_symbol)
            && self.make_room(packet.first_symbol, count)
        {
            self.unseen
                .octets
                .extend_from_slice(&packet.symbols[..count * usize::from(self.symbol_size)]);
            self.repairs.push(packet.first_symbol);
            self.repair_symbols += count;
        }
        Some(())
    }

    /// Returns whether the symbols are to be appended to `unseen`.
    fn make_room(&mut self, first: u16, count: usize) -> bool {
        if !matches!(self.stage, Stage::Closed) {
            if self.charge.add(PACKET_BYTES + count * usize::from(self.symbol_size)) {
                self.unseen.runs.push((first, count));
                return true;
            }
            self.give_up();
        }
        false
    }

    fn close_if_whole(&mut self) {
        if self.length == Some(self.source_symbols) {
            self.give_up();
        }
    }

    /// Frees its symbols. It still knows its packets.
    pub fn give_up(&mut self) {
        if !matches!(self.stage, Stage::Closed) {
            (self.stage, self.unseen, self.charge) =
                (Stage::Closed, Symbols::default(), Charge::default());
            // These are few beside the symbols, so they are kept even without room.
            let _ = self.charge.add(PACKET_BYTES * self.sources.len());
        }
    }

    /// The attempt to solve it, if it has enough symbols and some are new.
    pub fn take_work(&mut self) -> Option<Work> {
        let block_length =
            self.length.filter(|&it| self.source_symbols + self.repair_symbols >= it)?;
        let Stage::Collecting(earlier) = &mut self.stage else { return None };
        if self.unseen.runs.is_empty() {
            return None;
        }
        let (serial, symbol_size) = (self.serial, usize::from(self.symbol_size));
        let mut work = match earlier.take() {
            Some(work) => *work,
            None => {
                // The solver's matrix, its symbols and the solution. They may outlast the block.
                let mut charge = Charge::default();
                if !charge.add(block_length * (block_length / 6 + 3 * symbol_size)) {
                    self.give_up();
                    return None;
                }
                let (symbols, solver, solution) = Default::default();
                Work {
                    serial,
                    block_length,
                    symbol_size,
                    symbols,
                    solver,
                    solution,
                    _charge: charge,
                }
            }
        };
        work.symbols = std::mem::take(&mut self.unseen);
        self.stage = Stage::Solving;
        Some(work)
    }

    /// The flow and the payload of each packet that the attempt has rebuilt.
    pub fn take_back(&mut self, work: Work) -> Vec<(u8, Vec<u8>)> {
        if !matches!(self.stage, Stage::Solving) {
            return Vec::new();
        }
        let Some(solution) = &work.solution else {
            self.stage = Stage::Collecting(Some(Box::new(work)));
            return Vec::new();
        };
        let units = self.missing_units(solution).unwrap_or_default();
        let rebuilt = units.iter().map(|(symbols, unit)| Source {
            symbols: symbols.clone(),
            digest: digest(*unit),
            is_rebuilt: true,
        });
        self.sources.extend(rebuilt);
        self.sources.sort_by_key(|source| source.symbols.start);
        self.give_up();
        units.into_iter().map(|(_, unit)| (unit.flow, unit.payload.to_vec())).collect()
    }

    /// `None` unless the solution is whole packets and has those that arrived. Anything else comes of
    /// symbols that do not belong together, and is noise.
    fn missing_units<'a>(&self, mut solution: &'a [u8]) -> Option<Vec<(Range<usize>, Unit<'a>)>> {
        let (mut known, mut missing, mut next) = (self.sources.iter().peekable(), Vec::new(), 0);
        while !solution.is_empty() {
            let unit = Unit::take(&mut solution, self.symbol_size)?;
            let symbols = next..next + unit.symbols(self.symbol_size);
            next = symbols.end;
            match known.next_if(|source| source.symbols.start < symbols.end) {
                Some(source) if source.symbols == symbols && source.digest == digest(unit) => {}
                Some(_) => return None,
                // A sender may fill a block up with zeros.
                None if unit.payload.is_empty() => {}
                None => missing.push((symbols, unit)),
            }
        }
        Some(missing)
    }
}
