//! The packet formats of profiles 0x0001 and 0x0002 (RFC 3095, as corrected by RFC 4815).

pub mod candidates;
pub mod chains;
pub mod compressed;
