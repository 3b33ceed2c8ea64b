//! The numbers of pcapng that both reading and writing need.

pub(super) const SECTION_HEADER_BLOCK: u32 = 0x0a0d_0d0a;
pub(super) const INTERFACE_DESCRIPTION_BLOCK: u32 = 1;
pub(super) const ENHANCED_PACKET_BLOCK: u32 = 6;
pub(super) const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
pub(super) const TIME_UNIT_OPTION: u16 = 9;
/// A block's type, and its length before and after the body.
pub(super) const FRAMING: usize = 12;
