//! The blocks of a pcapng file (draft-ietf-opsawg-pcapng).

use std::time::Duration;

use byteorder::{BigEndian, ByteOrder, LittleEndian};
use pcap_file::pcapng::RawBlock;
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SECTION_HEADER_BLOCK,
    SIMPLE_PACKET_BLOCK,
};

use super::blocks::{BYTE_ORDER_MAGIC, FRAMING, TIME_UNIT_OPTION};
use super::input::Input;
use super::{Error, Frame};

const TIME_OFFSET_OPTION: u16 = 14;
const END_OF_OPTIONS: u16 = 0;

/// The limit of libpcap.
const MAX_BLOCK: u32 = 16 << 20;
const MAX_INTERFACES: usize = 65_536;
const TOO_SHORT: &str = "a block is too short for its content";

/// What the current section has said so far.
#[derive(Default)]
pub(super) struct Section {
    big_endian: bool,
    interfaces: Vec<Interface>,
}

struct Interface {
    link_type: u16,
    snap_length: u32,
    /// Absent for a unit so fine that 64 bits of it do not reach a second.
    ticks_per_second: Option<u64>,
    offset_seconds: i64,
}

impl Section {
    /// Reads the section header that the input starts with.
    pub fn open(input: &mut Input) -> Result<Self, Error> {
        let mut section = Self::default();
        let (kind, length) = section.next_block(input)?;
        section.absorb(input, kind, length)?;
        Ok(section)
    }

    #[inline]
    pub fn next_frame<'a>(&mut self, input: &'a mut Input) -> Result<Option<Frame<'a>>, Error> {
        while !input.peek(1)?.is_empty() {
            let (kind, length) = self.next_block(input)?;
            if matches!(kind, ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK) {
                let damage = input.damage();
                let body = body(input.consume(length));
                let frame = match self.big_endian {
                    true => self.frame::<BigEndian>(kind, body),
                    false => self.frame::<LittleEndian>(kind, body),
                };
                return frame.map(Some).map_err(damage);
            }
            self.absorb(input, kind, length)?;
        }
        Ok(None)
    }

    /// Buffers and checks a whole block, and gives its type and length.
    #[inline]
    fn next_block(&mut self, input: &mut Input) -> Result<(u32, usize), Error> {
        let start = input.require(FRAMING)?;
        if LittleEndian::read_u32(start) == SECTION_HEADER_BLOCK {
            self.big_endian = BigEndian::read_u32(&start[8..]) == BYTE_ORDER_MAGIC;
            if !self.big_endian && LittleEndian::read_u32(&start[8..]) != BYTE_ORDER_MAGIC {
                return Err(input.damage()("a section header gives no byte order"));
            }
        }
        if self.big_endian {
            buffer_block::<BigEndian>(input)
        } else {
            buffer_block::<LittleEndian>(input)
        }
    }

    /// Consumes a block that holds no packet.
    fn absorb(&mut self, input: &mut Input, kind: u32, length: usize) -> Result<(), Error> {
        let damage = input.damage();
        let body = body(input.consume(length));
        let result = match self.big_endian {
            true => self.update::<BigEndian>(kind, body),
            false => self.update::<LittleEndian>(kind, body),
        };
        result.map_err(damage)
    }

    fn update<B: ByteOrder>(&mut self, kind: u32, body: &[u8]) -> Result<(), &'static str> {
        match kind {
            SECTION_HEADER_BLOCK => {
                if B::read_u16(body.get(4..16).ok_or(TOO_SHORT)?) != 1 {
                    return Err("a section is not of pcapng version 1");
                }
                self.interfaces.clear();
            }
            INTERFACE_DESCRIPTION_BLOCK if self.interfaces.len() == MAX_INTERFACES => {
                return Err("a section has more than 65,536 interfaces");
            }
            INTERFACE_DESCRIPTION_BLOCK => {
                self.interfaces.push(Interface::parse::<B>(body).ok_or(TOO_SHORT)?)
            }
            _ => {}
        }
        Ok(())
    }

    #[inline]
    fn frame<'a, B: ByteOrder>(
        &self,
        kind: u32,
        body: &'a [u8],
    ) -> Result<Frame<'a>, &'static str> {
        let described = |index: u32| {
            self.interfaces
                .get(index as usize)
                .ok_or("a packet names an interface that was not described")
        };
        if kind == SIMPLE_PACKET_BLOCK {
            let (header, data) = body.split_first_chunk::<4>().ok_or(TOO_SHORT)?;
            let original_length = B::read_u32(header);
            let Interface { link_type, snap_length, .. } = *described(0)?;
            let captured =
                if snap_length == 0 { original_length } else { original_length.min(snap_length) };
            let data = data.get(..captured as usize).unwrap_or(data);
            return Ok(Frame {
                time: None,
                link_type: link_type.into(),
                interface: 0,
                data,
                original_length,
            });
        }
        let (header, data) = body.split_first_chunk::<20>().ok_or(TOO_SHORT)?;
        let [high, low, captured, original_length] =
            [4, 8, 12, 16].map(|at| B::read_u32(&header[at..]));
        // The obsolete Packet Block gives half of this word to a count of drops.
        let index =
            if kind == PACKET_BLOCK { B::read_u16(header).into() } else { B::read_u32(header) };
        let interface = described(index)?;
        Ok(Frame {
            time: interface.time(u64::from(high) << 32 | u64::from(low)),
            link_type: interface.link_type.into(),
            interface: index,
            data: data.get(..captured as usize).ok_or(TOO_SHORT)?,
            original_length,
        })
    }
}

#[inline]
fn buffer_block<B: ByteOrder>(input: &mut Input) -> Result<(u32, usize), Error> {
    let damage = input.damage();
    let length = B::read_u32(&input.require(FRAMING)?[4..]);
    if !(FRAMING as u32..=MAX_BLOCK).contains(&length) || !length.is_multiple_of(4) {
        return Err(damage("a block has an impossible length"));
    }
    let length = length as usize;
    let (_, block) = RawBlock::from_slice::<B>(input.require(length)?)
        .map_err(|_| damage("a block's two lengths differ"))?;
    Ok((block.type_, length))
}

fn body(block: &[u8]) -> &[u8] {
    &block[8..block.len() - 4]
}

impl Interface {
    /// Options other than those of time are skipped unread, so a faulty one does no harm.
    fn parse<B: ByteOrder>(body: &[u8]) -> Option<Self> {
        let (header, mut options) = body.split_first_chunk::<8>()?;
        let mut interface = Self {
            link_type: B::read_u16(header),
            snap_length: B::read_u32(&header[4..]),
            ticks_per_second: Some(1_000_000),
            offset_seconds: 0,
        };
        while let Some(option) = options.split_off(..4) {
            let length = usize::from(B::read_u16(&option[2..]));
            let Some(padded) = options.split_off(..length.next_multiple_of(4)) else { break };
            match (B::read_u16(option), &padded[..length]) {
                (END_OF_OPTIONS, _) => break,
                (TIME_UNIT_OPTION, &[unit]) => {
                    let base: u64 = if unit & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.checked_pow((unit & 0x7f).into());
                }
                (TIME_OFFSET_OPTION, value) if length == 8 => {
                    interface.offset_seconds = B::read_i64(value)
                }
                _ => {}
            }
        }
        Some(interface)
    }

    #[inline]
    fn time(&self, ticks: u64) -> Option<Duration> {
        // The usual units divide by a constant, which is much cheaper.
        let time = match self.ticks_per_second? {
            1_000_000 => Duration::from_micros(ticks),
            1_000_000_000 => Duration::from_nanos(ticks),
            rate => {
                let nanos = u128::from(ticks % rate) * 1_000_000_000 / u128::from(rate);
                Duration::new(ticks / rate, nanos as u32)
            }
        };
        Some(Duration::new(
            time.as_secs().checked_add_signed(self.offset_seconds)?,
            time.subsec_nanos(),
        ))
    }
}
