//! The packet formats of profiles 0x0101 and 0x0102 (RFC 5225).

pub mod candidates;
pub mod chains;
mod co_common;
pub mod compressed;
pub mod encodings;
pub mod formats;
