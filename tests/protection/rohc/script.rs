//! A channel fed with headers that a test spells out bit by bit.

use mbsrelay::__internal::rohc::{Decompressor, Error, MAX_SMALL_CID, Version};

use super::packets::{Checksum, Ip, Packet, crc};
use super::{TICK, decompress};
use crate::hex;

pub const NBO: u8 = 0x20;
pub const RND: u8 = 0x60;

pub fn scaled(packet: &mut Packet, timestamp: u32) {
    packet.timestamp = 160 * timestamp + 7;
}

pub fn offset(packet: &mut Packet, offset: u16) {
    packet.ip.id = Some(packet.sequence.wrapping_add(offset));
}

pub struct Script {
    pub version: Version,
    /// Ticks that have passed without a frame.
    waited: u32,
    channel: Decompressor,
    /// The packet last sent, or about to be.
    pub packet: Packet,
    pub frames: Vec<Vec<u8>>,
    /// The flags octet of each IPv4 dynamic part.
    pub id_flags: u8,
    /// The inner header's list, and what follows the RTP timestamp, in the next dynamic chain.
    pub extension_list: &'static str,
    pub rtp_tail: &'static str,
}

impl Script {
    pub fn new(version: Version, packet: Packet) -> Self {
        Self {
            version,
            waited: 0,
            channel: Decompressor::new(MAX_SMALL_CID),
            packet,
            frames: Vec::new(),
            id_flags: NBO,
            extension_list: "00",
            rtp_tail: "00 05 80a0",
        }
    }

    /// Starts with an IR of version 1 that sets a stride of 160.
    pub fn start(packet: Packet, id_flags: u8) -> Self {
        let mut script = Self { id_flags, ..Self::new(Version::One, packet) };
        script.refresh(0xfd);
        script
    }

    pub fn wait(&mut self, ticks: u32) {
        self.waited += ticks;
    }

    pub fn header_crc(&self, width: usize) -> u8 {
        let bytes = self.packet.bytes();
        match self.version {
            Version::One => self.packet.crc(width),
            Version::Two => crc(width, &bytes[..bytes.len() - self.packet.payload.len()]),
        }
    }

    /// An IR or IR-DYN of version 1 for the present packet.
    pub fn chains(&self, first: u8) -> Vec<u8> {
        let packet = &self.packet;
        let tunnelled = if packet.ip.id.is_some() { 4 } else { 41 };
        let outer = packet.outer.iter().map(|ip| (ip, tunnelled, "00"));
        let ips: Vec<(&Ip, u8, &str)> =
            outer.chain([(&packet.ip, 17, self.extension_list)]).collect();
        let mut frame = vec![first, if packet.is_rtp { 1 } else { 2 }, 0];
        if first != 0xf8 {
            for &(ip, protocol, _) in &ips {
                frame.extend(hex(if ip.id.is_some() { "40" } else { "612345" }));
                frame.push(protocol);
                frame.extend(ip.addresses());
            }
            frame.extend([5004, packet.port].map(u16::to_be_bytes).concat());
            frame.extend(hex(if packet.is_rtp { "3c91d4a7" } else { "" }));
        }
        if first != 0xfc {
            for &(ip, _, list) in &ips {
                frame.extend([ip.tos, ip.ttl]);
                if let Some(id) = ip.id {
                    frame.extend(id.to_be_bytes());
                    frame.push(u8::from(ip.dont_fragment) << 7 | self.id_flags);
                }
                frame.extend(hex(list));
            }
            frame.extend(packet.udp_checksum());
            if packet.is_rtp {
                let has_flags = if self.rtp_tail == "00" { 0 } else { 0x10 };
                frame.push(0x80 | u8::from(packet.padding) << 5 | has_flags);
                frame.push(u8::from(packet.marker) << 7 | packet.payload_type);
            }
            frame.extend(packet.sequence.to_be_bytes());
            if packet.is_rtp {
                frame.extend(packet.timestamp.to_be_bytes());
                frame.extend(hex(self.rtp_tail));
            }
        }
        frame[2] = crc(8, &frame);
        if first != 0xfc {
            frame.extend(&packet.payload);
        }
        frame
    }

    #[track_caller]
    pub fn refresh(&mut self, first: u8) {
        assert_eq!(self.feed(&self.chains(first)), Ok(self.packet.bytes()));
    }

    /// A frame from words of bits. `ccc` and `ccccccc` stand for the CRC of the present packet,
    /// a word that starts with `x` is hex, and one with `k` is the 3-bit CRC of that hex.
    pub fn assemble(&self, header: &str) -> Vec<u8> {
        let word = |word: &str| match word.split_at(1) {
            ("c", _) => format!("{:01$b}", self.header_crc(word.len()), word.len()),
            ("k", digits) => format!("{:03b}", crc(3, &hex(digits))),
            ("x", digits) => hex(digits).iter().map(|octet| format!("{octet:08b}")).collect(),
            _ => word.to_owned(),
        };
        let bits: String = header.split_whitespace().map(word).collect();
        assert!(bits.len().is_multiple_of(8), "{header} has {} bits", bits.len());
        let octet = |at: usize| u8::from_str_radix(&bits[8 * at..][..8], 2).unwrap();
        let mut frame: Vec<u8> = (0..bits.len() / 8).map(octet).collect();
        if self.packet.checksum != Checksum::Absent {
            frame.extend(self.packet.udp_checksum());
        }
        frame.extend(&self.packet.payload);
        frame
    }

    pub fn feed(&mut self, frame: &[u8]) -> Result<Vec<u8>, Error> {
        self.frames.push(frame.to_vec());
        decompress(&mut self.channel, frame, TICK * (self.frames.len() as u32 + self.waited))
    }

    /// Moves on by `steps` packets, applies `change`, and sends `header` for the result.
    pub fn attempt(
        &mut self,
        steps: u16,
        header: &str,
        change: impl FnOnce(&mut Packet),
    ) -> Result<Vec<u8>, Error> {
        self.packet.advance(steps);
        change(&mut self.packet);
        self.feed(&self.assemble(header))
    }

    /// As [`Self::attempt`], and the packet must come out.
    #[track_caller]
    pub fn send(&mut self, steps: u16, header: &str, change: impl FnOnce(&mut Packet)) {
        assert_eq!(self.attempt(steps, header, change), Ok(self.packet.bytes()), "{header}");
    }

    /// Sends `header` for the present packet `count` times, with the last bit of its CRC wrong.
    #[track_caller]
    pub fn fail(&mut self, header: &str, count: usize) {
        let mut frame = self.assemble(header);
        frame[header.len() / 12] ^= 1;
        (0..count).for_each(|_| assert_eq!(self.feed(&frame), Err(Error::Crc)));
    }

    /// The UO-0 or pt_0_crc3 of the next packet.
    pub fn next_uo0(&self) -> String {
        format!("0 {:04b} ccc", self.packet.sequence.wrapping_add(1) & 15)
    }

    /// Shows that the context is right, by a packet that takes everything from it.
    #[track_caller]
    pub fn steady(&mut self) {
        self.send(1, &self.next_uo0(), |_| {});
    }
}
