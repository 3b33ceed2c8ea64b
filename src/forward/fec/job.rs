//! Solving one source block, which needs nothing that a worker holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use raptor_code::SourceBlockDecoder;

use super::FecDecoder;
use crate::model::Arrival;

/// For all conversations together.
const MAX_BYTES: usize = 128 << 20;
static BYTES: AtomicUsize = AtomicUsize::new(0);

/// Memory that counts against [`MAX_BYTES`] until this is dropped.
#[derive(Default)]
pub(super) struct Charge(usize);

impl Charge {
    /// Returns whether there is room.
    #[must_use]
    pub fn add(&mut self, bytes: usize) -> bool {
        self.0 += bytes;
        BYTES.fetch_add(bytes, Relaxed) + bytes <= MAX_BYTES
    }

    pub fn bytes(&self) -> usize {
        self.0
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        BYTES.fetch_sub(self.0, Relaxed);
    }
}

/// Symbols that the solver has yet to see.
#[derive(Default)]
pub(super) struct Symbols {
    /// The first ID and the count of each packet's.
    pub runs: Vec<(u16, usize)>,
    pub octets: Vec<u8>,
}

/// It is kept from one attempt to the next, since a block often takes a few symbols more than it has.
pub(super) struct Work {
    /// That of its block.
    pub serial: u64,
    pub block_length: usize,
    pub symbol_size: usize,
    pub symbols: Symbols,
    pub solver: Option<SourceBlockDecoder>,
    /// The whole source block, once it is solved.
    pub solution: Option<Vec<u8>>,
    pub _charge: Charge,
}

impl Work {
    /// About what it takes on x86-64, rounded up. Elimination grows with the square of the length.
    pub fn duration(&self) -> Duration {
        let symbols = self.symbols.octets.len() / self.symbol_size;
        let nanoseconds =
            (symbols as u64) * (1000 + self.block_length as u64 + 8 * self.symbol_size as u64);
        Duration::from_nanos(nanoseconds)
    }
}

/// Take it from [`Forwarder::take_fec_job`](crate::forward::Forwarder::take_fec_job), run it on any
/// thread, and give it to [`finish_fec_job`](crate::forward::Forwarder::finish_fec_job).
#[must_use]
pub struct FecJob {
    pub(in crate::forward) decoder: Arc<FecDecoder>,
    /// That of the packet which made the block worth solving. What is rebuilt counts as arriving then.
    pub(in crate::forward) arrival: Arrival,
    pub(super) work: Work,
}

impl FecJob {
    pub fn run(&mut self) {
        let Work { block_length, symbol_size, symbols, solver, solution, .. } = &mut self.work;
        let Symbols { runs, octets } = std::mem::take(symbols);
        let partial = solver.get_or_insert_with(|| SourceBlockDecoder::new(*block_length));
        let ids = runs.into_iter().flat_map(|(first, count)| (u32::from(first)..).take(count));
        for (id, symbol) in ids.zip(octets.chunks_exact(*symbol_size)) {
            partial.push_encoding_symbol(symbol, id);
            if partial.fully_specified() {
                *solution = partial.decode(*block_length * *symbol_size);
                *solver = None;
                return;
            }
        }
    }

    /// The packets that it has rebuilt and that are still missing, each with its arrival.
    pub(in crate::forward) fn into_packets(self) -> impl Iterator<Item = (Arrival, Vec<u8>)> {
        let (arrival, packets) = (self.arrival, self.decoder.finish(self.work));
        packets.into_iter().map(move |(stream, packet)| (Arrival { stream, ..arrival }, packet))
    }
}
