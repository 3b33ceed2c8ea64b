//! The framing of FEC-protected flows (RFC 6681 5 and 6.2, which TS 26.346 8.2.2 equals).

/// What both ends must know of the Raptor code (RFC 5053) that protects a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FecParameters {
    /// In octets. It is 0 if the announcement left it out, and then nothing can be repaired.
    pub symbol_size: u16,
    /// The most symbols in a source block.
    pub max_block: u16,
    /// How long after a source packet its repair packets may come: SDP's `min-buffer-time`.
    pub buffer_ms: Option<u32>,
}
