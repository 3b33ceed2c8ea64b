//! Frames from a capture, whose format is told by its content.
//!
//! Only the stateless framing of pcap-file is used. Its readers keep every interface, allocate
//! for options, refuse a file over one odd option, and report an absurd length as a cut.

use std::io::Read;
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder, LittleEndian};
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapTsResolution};

use super::input::Input;
use super::pcapng::Section;
use super::{Error, Frame};

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// Four times the largest snap length of libpcap. The file's own is often wrong, so is ignored.
const MAX_FRAME: u32 = 1 << 20;

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const PCAP_MAGICS: [[u8; 4]; 4] = [
    [0xa1, 0xb2, 0xc3, 0xd4],
    [0xd4, 0xc3, 0xb2, 0xa1],
    [0xa1, 0xb2, 0x3c, 0x4d],
    [0x4d, 0x3c, 0xb2, 0xa1],
];

/// Streams a pcap or pcapng capture, gzipped or not. It does its own buffering.
pub struct Reader {
    input: Input,
    container: Container,
    failed: bool,
}

enum Container {
    Pcap(PcapHeader),
    PcapNg(Section),
}

impl Reader {
    pub fn new(source: impl Read + 'static) -> Result<Self, Error> {
        let mut input = Input::new(source)?;
        let start = input.peek(PCAPNG_MAGIC.len())?;
        let fits =
            |magic: &[u8; 4]| !start.is_empty() && start.iter().zip(magic).all(|(a, b)| a == b);
        let container = if fits(&PCAPNG_MAGIC) {
            Container::PcapNg(Section::open(&mut input)?)
        } else if PCAP_MAGICS.iter().any(fits) {
            let damage = input.damage();
            let (_, header) = PcapHeader::from_slice(input.require(FILE_HEADER)?)
                .map_err(|_| damage("the file header is invalid"))?;
            input.consume(FILE_HEADER);
            Container::Pcap(header)
        } else {
            return Err(Error::NotACapture(describe(input.peek(16)?)));
        };
        Ok(Self { input, container, failed: false })
    }

    /// `None` at the end of the capture, and after any error. Frames before an error stand.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        if self.failed {
            return Ok(None);
        }
        let result = match &mut self.container {
            Container::Pcap(header) => match header.endianness {
                Endianness::Big => next_record::<BigEndian>(&mut self.input, header),
                Endianness::Little => next_record::<LittleEndian>(&mut self.input, header),
            },
            Container::PcapNg(section) => section.next_frame(&mut self.input),
        };
        self.failed = result.is_err();
        result
    }
}

#[inline]
fn next_record<'a, B: ByteOrder>(
    input: &'a mut Input,
    file: &PcapHeader,
) -> Result<Option<Frame<'a>>, Error> {
    if input.peek(1)?.is_empty() {
        return Ok(None);
    }
    let header = input.require(RECORD_HEADER)?;
    let [seconds, fraction, captured, original_length] =
        [0, 4, 8, 12].map(|at| B::read_u32(&header[at..]));
    if captured > MAX_FRAME {
        return Err(input.damage()("a frame claims to be longer than 1 MiB"));
    }
    let length = RECORD_HEADER + captured as usize;
    input.require(length)?;
    let fraction = match file.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(fraction.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(fraction.into()),
    };
    Ok(Some(Frame {
        time: Some(Duration::from_secs(seconds.into()) + fraction),
        // The upper bits describe the frame check sequence.
        link_type: u32::from(file.datalink) & 0xffff,
        interface: 0,
        data: &input.consume(length)[RECORD_HEADER..],
        original_length,
    }))
}

/// What a file that is no capture looks like, to follow "it".
fn describe(start: &[u8]) -> &'static str {
    let is_text = |&byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    match start {
        [] => "is empty",
        [0x1f, 0x8b, ..] => "is gzipped twice; unpack it first",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "looks like a zstd file; unpack it first",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "looks like an xz file; unpack it first",
        [0x04, 0x22, 0x4d, 0x18, ..] => "looks like an LZ4 file; unpack it first",
        [b'B', b'Z', b'h', ..] => "looks like a bzip2 file; unpack it first",
        [b'P', b'K', 3, 4, ..] => "looks like a zip archive; unpack it first",
        [b'7', b'z', 0xbc, 0xaf, ..] => "looks like a 7z archive; unpack it first",
        [0x34, 0xcd, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, 0xcd, 0x34, ..]
        | [b's', b'n', b'o', b'o', b'p', 0, ..]
        | [b'G', b'M', b'B', b'U', ..] => {
            "looks like another capture format; convert it with editcap"
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => "looks like UTF-16 text",
        _ if start.iter().take(256).all(is_text) => "looks like text",
        _ => "holds binary data of an unknown kind",
    }
}
