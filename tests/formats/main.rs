//! Wire formats and capture files, read and written.

mod containers;
mod control;
mod corpus;
mod dissector;
mod packets;
mod streams;
mod support;
mod tshark;
mod vectors;
