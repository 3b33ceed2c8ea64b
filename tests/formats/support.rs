//! What the tests share.

use std::io::{Cursor, Read};
use std::net::SocketAddr;
use std::time::Duration;

use mbsrelay::__internal::capture::streams::{Stream, Streams};
use mbsrelay::__internal::capture::{Error, Payload, Reader, network_layer};
use mbsrelay::__internal::decap::reassembly::{Reassembler, UpperLayer};
use mbsrelay::__internal::wire::{hex, ip};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn octets(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

/// One of `originals`, with a few octets changed and perhaps cut short.
pub fn mutated(originals: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let changes =
        prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), 0..9u8, Just(255)]), 0..5);
    (prop::sample::select(originals), changes, any::<Option<Index>>()).prop_map(
        |(mut bytes, changes, cut)| {
            changes.into_iter().for_each(|(at, value)| *at.get_mut(&mut bytes) = value);
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            bytes
        },
    )
}

pub fn endpoints(ipv6: bool) -> (SocketAddr, SocketAddr) {
    let [source, destination] = if ipv6 {
        ["[2001:db8::1]:40000", "[ff3e::4d01]:46000"]
    } else {
        ["192.0.2.1:40000", "239.77.1.10:46000"]
    };
    (source.parse().unwrap(), destination.parse().unwrap())
}

pub fn udp_packet(ipv6: bool, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = endpoints(ipv6);
    let mut packet = Vec::new();
    ip::write_udp(source, destination, payload, &mut packet).unwrap();
    packet
}

#[derive(Clone, Debug, PartialEq)]
pub struct OwnedFrame {
    pub time: Option<Duration>,
    pub link_type: u32,
    pub interface: u32,
    pub data: Vec<u8>,
    pub original_length: u32,
}

/// The frames of a file, and the error that ended them.
pub fn read(file: &[u8]) -> (Vec<OwnedFrame>, Option<Error>) {
    read_from(Cursor::new(file.to_vec()))
}

pub fn read_from(source: impl Read + 'static) -> (Vec<OwnedFrame>, Option<Error>) {
    let mut frames = Vec::new();
    let mut reader = match Reader::new(source) {
        Ok(reader) => reader,
        Err(error) => return (frames, Some(error)),
    };
    loop {
        match reader.next_frame() {
            Ok(Some(frame)) => frames.push(OwnedFrame {
                time: frame.time,
                link_type: frame.link_type,
                interface: frame.interface,
                data: frame.data.to_vec(),
                original_length: frame.original_length,
            }),
            result => {
                let error = result.err();
                assert!(matches!(reader.next_frame(), Ok(None)), "the reader stays stopped");
                return (frames, error);
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Census {
    pub frames: u64,
    pub udp: u64,
    pub tcp: u64,
    pub rohc: u64,
    pub truncated: u64,
    pub streams: Vec<Stream>,
}

/// Takes a file through every layer.
pub fn census(source: impl Read + 'static) -> Result<Census, Error> {
    let mut reader = Reader::new(source)?;
    let (mut census, mut reassembler, mut streams) = <(Census, Reassembler, Streams)>::default();
    while let Some(frame) = reader.next_frame()? {
        census.frames += 1;
        match network_layer(&frame) {
            Payload::Ip(packet) => match reassembler.push(packet, frame.time.unwrap_or_default()) {
                Ok(UpperLayer::Udp(udp)) => {
                    census.udp += 1;
                    census.truncated += u64::from(udp.truncated);
                    streams.observe(
                        &udp,
                        mbsrelay::__internal::model::Time(
                            frame.time.unwrap_or_default().as_nanos() as u64,
                        ),
                    );
                }
                Ok(UpperLayer::Tcp(_)) => census.tcp += 1,
                Err(_) => {}
            },
            Payload::Rohc(_) => census.rohc += 1,
            Payload::Other | Payload::UnsupportedLink(_) => {}
        }
    }
    Ok(Census { streams: streams.list(), ..census })
}
