//! pcap, pcapng and gzip, from files built here word by word.

use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use mbsrelay::__internal::capture::{Error, Format, Reader, Writer};
use proptest::prelude::*;

use crate::support::{OwnedFrame, census, mutated, read, read_from, seeded, udp_packet};

const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;
const LITTLE: Order = Order { big: false };
const BIG: Order = Order { big: true };

#[derive(Clone, Copy)]
struct Order {
    big: bool,
}

impl Order {
    fn words(self, words: &[u32]) -> Vec<u8> {
        words
            .iter()
            .flat_map(|word| if self.big { word.to_be_bytes() } else { word.to_le_bytes() })
            .collect()
    }

    fn pair(self, first: u32, second: u32) -> u32 {
        if self.big { first << 16 | second } else { second << 16 | first }
    }

    fn pcap(self, magic: u32, snap_length: u32, link_type: u32) -> Vec<u8> {
        self.words(&[magic, self.pair(2, 4), 0, 0, snap_length, link_type])
    }

    fn record(self, seconds: u32, fraction: u32, data: &[u8]) -> Vec<u8> {
        [&self.words(&[seconds, fraction, data.len() as u32, data.len() as u32]), data].concat()
    }

    fn block(self, kind: u32, header: &[u32], data: &[u8]) -> Vec<u8> {
        let body = padded([&self.words(header), data].concat());
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    fn option(self, code: u32, value: &[u8]) -> Vec<u8> {
        padded([&self.words(&[self.pair(code, value.len() as u32)]), value].concat())
    }

    fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.pair(1, 0), u32::MAX, u32::MAX], &[])
    }

    fn interface(self, link_type: u32, snap_length: u32, options: &[u8]) -> Vec<u8> {
        self.block(1, &[self.pair(link_type, 0), snap_length], options)
    }

    fn packet(self, interface: u32, ticks: u64, data: &[u8]) -> Vec<u8> {
        self.block(
            6,
            &[interface, (ticks >> 32) as u32, ticks as u32, data.len() as u32, data.len() as u32],
            data,
        )
    }
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn gzip(bytes: &[u8], level: Compression) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), level);
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn whole(file: &[u8]) -> Vec<OwnedFrame> {
    let (frames, error) = read(file);
    assert!(error.is_none(), "{error:?}");
    frames
}

/// Files in parts, of which the last three are packets.
fn samples() -> Vec<Vec<Vec<u8>>> {
    let packets =
        [udp_packet(false, b"one"), udp_packet(true, b"and two"), udp_packet(false, &[0x80; 12])];
    let both = |order: Order| {
        let pcap = [order.pcap(MICROSECONDS, 65_535, 101)].into_iter();
        let pcapng = [order.section(), order.interface(101, 0, &order.option(9, &[9]))].into_iter();
        [
            pcap.chain(packets.iter().map(|data| order.record(1, 2, data))).collect(),
            pcapng.chain(packets.iter().map(|data| order.packet(0, 3, data))).collect(),
        ]
    };
    [both(LITTLE), both(BIG)].concat()
}

#[test]
fn pcap_is_read_in_every_byte_order_and_unit_whatever_its_snap_length() {
    for order in [LITTLE, BIG] {
        for (magic, nanos) in [(MICROSECONDS, 250_000), (NANOSECONDS, 250)] {
            // The link type's upper bits announce a frame check sequence.
            let file =
                [order.pcap(magic, 2, 0x2400_0001), order.record(0x9000_0000, 250, b"frame")]
                    .concat();
            let time = Some(Duration::new(0x9000_0000, nanos));
            let frame = OwnedFrame {
                time,
                link_type: 1,
                interface: 0,
                data: b"frame".into(),
                original_length: 5,
            };
            assert_eq!(whole(&file), [frame]);
        }
    }
}

#[test]
fn pcapng_times_follow_the_unit_and_offset_of_their_interface() {
    for order in [LITTLE, BIG] {
        let unit = |unit| order.option(9, &[unit]);
        let offset = |seconds: i64| {
            order.option(14, &if order.big { seconds.to_be_bytes() } else { seconds.to_le_bytes() })
        };
        for (options, ticks, millis) in [
            (vec![], 1_500_000, Some(1500)),
            (unit(0), 7, Some(7000)),
            (unit(9), 5_000_000_000, Some(5000)),
            (unit(12), 2_250_000_000_000, Some(2250)),
            (unit(0x80 | 10), 1536, Some(1500)),
            (unit(0x80 | 63), 3 << 62, Some(1500)),
            (unit(127), 1, None),
            ([order.option(2, b"not UTF-8 \xff"), unit(3), offset(100)].concat(), 1, Some(100_001)),
            (offset(-1), 3_000_000, Some(2000)),
            (offset(-4), 3_000_000, None),
        ] {
            let file =
                [order.section(), order.interface(1, 0, &options), order.packet(0, ticks, b"x")]
                    .concat();
            assert_eq!(whole(&file)[0].time, millis.map(Duration::from_millis), "{options:?}");
        }
    }
}

#[test]
fn each_section_has_its_own_byte_order_interfaces_and_kinds_of_packet_block() {
    let section = |order: Order, link_type| {
        [
            order.section(),
            order.interface(link_type, 3, &[]),
            order.block(0xbad, &[1], &vec![0; 300_000]),
            order.interface(276, 3, &[]),
            order.packet(1, 0, b"enhanced"),
            order.block(3, &[6], b"sim"),
            order.block(2, &[order.pair(1, 9), 0, 0, 3, 8], b"old"),
        ]
        .concat()
    };
    let frames = whole(&[section(LITTLE, 1), section(BIG, 101)].concat());
    let found: Vec<_> = frames
        .iter()
        .map(|f| (f.interface, f.link_type, &f.data[..], f.original_length, f.time.is_some()))
        .collect();
    let stated = |link| {
        [
            (1, 276, &b"enhanced"[..], 8, true),
            (0, link, b"sim", 6, false),
            (1, 276, b"old", 8, true),
        ]
    };
    assert_eq!(found, [stated(1), stated(101)].concat());
}

#[test]
fn a_cut_at_any_offset_keeps_the_frames_before_it() {
    for parts in samples() {
        let file = parts.concat();
        let all = whole(&file);
        let ends: Vec<_> = (1..=parts.len()).map(|count| parts[..count].concat().len()).collect();
        for cut in 1..file.len() {
            let (frames, error) = read(&file[..cut]);
            assert_eq!(frames, all[..ends.iter().rev().take(3).filter(|&&end| end <= cut).count()]);
            let sound = ends.iter().rfind(|&&end| end <= cut).map_or(0, |&end| end as u64);
            match error {
                None => assert_eq!(sound, cut as u64),
                Some(Error::CutOff { offset }) => assert!(offset == sound && sound < cut as u64),
                Some(other) => panic!("cut at {cut}: {other}"),
            }
        }
    }
}

#[test]
fn a_gzip_stream_cut_at_any_offset_is_reported_as_cut() {
    for (parts, level) in samples().into_iter().zip([0, 1, 6, 9]) {
        let (all, packed) =
            (whole(&parts.concat()), gzip(&parts.concat(), Compression::new(level)));
        assert_eq!(whole(&packed), all);
        for cut in 2..packed.len() {
            let (frames, error) = read(&packed[..cut]);
            assert!(matches!(error, Some(Error::CutOff { .. })), "cut at {cut}: {error:?}");
            assert!(all.starts_with(&frames));
            assert!(cut < packed.len() - 8 || frames == all, "only the trailer is missing");
        }
    }
}

#[test]
fn gzip_members_are_joined_and_their_checksums_checked() {
    let parts = &samples()[0];
    let mut packed: Vec<_> =
        parts.iter().flat_map(|part| gzip(part, Compression::fast())).collect();
    assert_eq!(whole(&packed), whole(&parts.concat()));
    *packed.iter_mut().nth_back(5).unwrap() ^= 1;
    let (frames, error) = read(&packed);
    assert!(frames.len() == 3 && matches!(error, Some(Error::Damaged { .. })), "{error:?}");
}

/// Gives one byte at a time between interruptions, and fails at its end.
struct Trickle(Cursor<Vec<u8>>, bool);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 {
            return Err(ErrorKind::Interrupted.into());
        }
        match self.0.read(&mut buffer[..1])? {
            0 => Err(ErrorKind::InvalidData.into()),
            count => Ok(count),
        }
    }
}

#[test]
fn a_slow_source_gives_every_frame_and_then_its_own_error() {
    for plain in samples().iter().map(|parts| parts.concat()) {
        for file in [gzip(&plain, Compression::fast()), plain.clone()] {
            let (frames, error) = read_from(Trickle(Cursor::new(file), false));
            assert_eq!(frames, whole(&plain));
            assert!(
                matches!(&error, Some(Error::Io(error)) if error.kind() == ErrorKind::InvalidData),
                "{error:?}"
            );
        }
    }
}

#[test]
fn what_is_no_capture_is_named() {
    for (file, name) in [
        (&b""[..], "empty"),
        (&gzip(b"", Compression::fast()), "empty"),
        (b"[receive]\r\n", "text"),
        (b"PK\x03\x04", "zip"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (&[0; 100], "binary"),
    ] {
        let error = read(file).1.unwrap();
        assert!(
            matches!(error, Error::NotACapture(_)) && error.to_string().contains(name),
            "{error}"
        );
    }
}

#[test]
fn damage_is_told_from_a_cut_even_when_input_never_ends() {
    let (pcap, pcapng) = (samples()[0].concat(), samples()[1].concat());
    for (sound, damage) in [
        (&pcap, LITTLE.words(&[0, 0, u32::MAX, 0])),
        (&pcapng, LITTLE.words(&[6, 0xffff_fff0])),
        (&pcapng, LITTLE.words(&[6, 0])),
        (&pcapng, LITTLE.words(&[6, 33])),
        (&pcapng, LITTLE.words(&[99, 12, 16])),
        (&pcapng, LITTLE.words(&[0x0a0d_0d0a, 28, 7])),
        (&pcapng, LITTLE.block(6, &[0, 0, 0, 99, 99], b"x")),
        (&pcapng, LITTLE.block(1, &[1], &[])),
        (&pcapng, LITTLE.packet(1, 0, b"x")),
    ] {
        let (frames, error) =
            read_from(Cursor::new([&sound[..], &damage].concat()).chain(io::repeat(0)));
        assert_eq!(frames.len(), 3);
        assert!(
            matches!(error, Some(Error::Damaged { offset, .. }) if offset == sound.len() as u64),
            "{error:?}"
        );
    }
}

#[test]
fn interfaces_are_bounded() {
    let file = |count| [LITTLE.section(), LITTLE.interface(1, 0, &[]).repeat(count)].concat();
    assert_eq!(whole(&file(65_536)), []);
    assert!(read(&file(65_537)).1.unwrap().to_string().contains("65,536 interfaces"));
}

#[test]
fn a_resumed_file_reads_back_whole_across_many_buffers() {
    let packet =
        |index: u32| udp_packet(index.is_multiple_of(2), &vec![index as u8; index as usize]);
    let time = |index| Duration::new(1_800_000_000, index);
    for format in [Format::Pcap, Format::PcapNg] {
        let mut file = Writer::new(Vec::new(), format).unwrap().finish().unwrap();
        for index in 0..1000 {
            Writer::resume(&mut file, format).write(time(index), &packet(index)).unwrap();
        }
        let mut writer = Writer::resume(&mut file, format);
        assert_eq!(
            writer.write(time(0), &vec![0; 300_000]).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
        writer.write(Duration::MAX, &packet(99)[..50]).unwrap();

        let mut reader = Reader::new(Cursor::new(file)).unwrap();
        for index in 0..1000 {
            let frame = reader.next_frame().unwrap().unwrap();
            assert_eq!(
                (frame.time, frame.link_type, frame.data),
                (Some(time(index)), 101, &packet(index)[..])
            );
        }
        let cut = reader.next_frame().unwrap().unwrap();
        assert_eq!((cut.data.len(), cut.original_length), (50, 127));
        assert_eq!(reader.next_frame().unwrap(), None);
    }
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_damaged_file_ends_and_gives_no_more_than_it_holds(
        file in mutated(samples().iter().flat_map(|parts| [parts.concat(), gzip(&parts.concat(), Compression::none())]).collect()),
    ) {
        let (frames, error) = read(&file);
        prop_assert!(frames.iter().map(|frame| 16 + frame.data.len()).sum::<usize>() <= file.len());
        prop_assert!(!matches!(error, Some(Error::Io(_))));
        prop_assert_eq!(census(Cursor::new(file)).is_err(), error.is_some());
    }
}
