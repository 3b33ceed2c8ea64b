//! Captures of bare IP packets, little-endian and timed in nanoseconds.

use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use super::blocks::{
    BYTE_ORDER_MAGIC, ENHANCED_PACKET_BLOCK, FRAMING, INTERFACE_DESCRIPTION_BLOCK,
    SECTION_HEADER_BLOCK, TIME_UNIT_OPTION,
};
use super::link::{ETHERNET, RAW_IP};
use crate::wire::ip;

const PCAP_NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// The most that libpcap and Wireshark read.
const SNAP_LENGTH: u32 = 262_144;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Pcap,
    PcapNg,
}

/// Writes each packet in several pieces, so a file belongs behind a `BufWriter`.
pub struct Writer<W> {
    out: W,
    format: Format,
}

impl<W: Write> Writer<W> {
    /// Starts a capture with its header.
    pub fn new(out: W, format: Format) -> io::Result<Self> {
        Self::start(out, format, RAW_IP)
    }

    /// The same for Ethernet frames, whose first octet must not pass for an IP version.
    pub fn ethernet(out: W, format: Format) -> io::Result<Self> {
        Self::start(out, format, ETHERNET)
    }

    fn start(out: W, format: Format, link: u32) -> io::Result<Self> {
        let pair = |first: u16, second: u16| u32::from(first) | u32::from(second) << 16;
        let mut writer = Self { out, format };
        match format {
            Format::Pcap => {
                writer.words(&[PCAP_NANOSECOND_MAGIC, pair(2, 4), 0, 0, SNAP_LENGTH, link])?
            }
            Format::PcapNg => {
                // Version 1.0, and a section of unknown length.
                writer.block(
                    SECTION_HEADER_BLOCK,
                    &[BYTE_ORDER_MAGIC, pair(1, 0), u32::MAX, u32::MAX],
                    &[],
                )?;
                let interface = [link, SNAP_LENGTH, pair(TIME_UNIT_OPTION, 1), 9, 0];
                writer.block(INTERFACE_DESCRIPTION_BLOCK, &interface, &[])?;
            }
        }
        Ok(writer)
    }

    /// Continues a capture that [`Self::new`] started in the same format; `out` is at its end.
    pub fn resume(out: W, format: Format) -> Self {
        Self { out, format }
    }

    /// A packet shorter than its IP header says is recorded as cut short. A time beyond the
    /// format's range (the year 2106 in pcap) becomes the last within it.
    pub fn write(&mut self, time: Duration, ip_packet: &[u8]) -> io::Result<()> {
        let captured =
            (u32::try_from(ip_packet.len()).ok().filter(|&length| length <= SNAP_LENGTH))
                .ok_or_else(|| {
                    io::Error::new(ErrorKind::InvalidInput, "a packet is longer than 256 KiB")
                })?;
        let original =
            ip::stated_length(ip_packet).map_or(captured, |stated| captured.max(stated as u32));
        match self.format {
            Format::Pcap => {
                let seconds = u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
                self.words(&[seconds, time.subsec_nanos(), captured, original])?;
                self.out.write_all(ip_packet)
            }
            Format::PcapNg => {
                let ticks = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
                let header = [0, (ticks >> 32) as u32, ticks as u32, captured, original];
                self.block(ENHANCED_PACKET_BLOCK, &header, ip_packet)
            }
        }
    }

    /// Flushes, and gives the output back.
    pub fn finish(mut self) -> io::Result<W> {
        self.out.flush()?;
        Ok(self.out)
    }

    fn block(&mut self, kind: u32, header: &[u32], data: &[u8]) -> io::Result<()> {
        let padded = data.len().next_multiple_of(4);
        let length = (FRAMING + size_of_val(header) + padded) as u32;
        self.words(&[kind, length])?;
        self.words(header)?;
        self.out.write_all(data)?;
        self.out.write_all(&[0; 3][..padded - data.len()])?;
        self.words(&[length])
    }

    fn words(&mut self, words: &[u32]) -> io::Result<()> {
        words.iter().try_for_each(|word| self.out.write_all(&word.to_le_bytes()))
    }
}
