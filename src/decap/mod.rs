//! From a compressed, tunnelled or fragmented packet to its UDP datagram, for live reception and
//! replay alike.

mod decapsulator;
pub mod reassembly;

pub use decapsulator::{Decapsulator, Framing};
