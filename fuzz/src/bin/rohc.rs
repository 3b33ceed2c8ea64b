//! ROHC frames, as given or as a compressor of either version makes them of packets. Until a frame
//! has been lost, damaged or padded, each packet must come back as it was.
#![no_main]

use std::time::Duration;

use mbsrelay::__internal::rohc::{Compressor, Decompressor, Version};
use mbsrelay::__internal::wire::ip;
use mbsrelay_fuzz::records;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&size, input)) = input.split_first() else { return };
    let max_cid = [0, 15, 16, 16383][usize::from(size & 3)];
    let version = if size & 4 == 0 { Version::One } else { Version::Two };
    let mut compressor = Compressor::with_version(version, max_cid, Duration::from_secs(1));
    let mut channel = Decompressor::new(max_cid);
    let (mut now, mut frame, mut out) = (Duration::ZERO, Vec::new(), Vec::new());
    // A channel's first IR over IPv4 can be valid in both versions. One over IPv6 cannot.
    let (address, mut opening) = (([1u16; 8], 9).into(), Vec::new());
    ip::write_udp(address, address, b"opening", &mut opening).unwrap();
    compressor.compress(&opening, now, &mut frame);
    channel.decompress(&frame, now, &mut out).unwrap();
    let mut is_intact = true;
    for ([choice, number], content) in records(input) {
        now += Duration::from_millis(20 << (choice >> 5));
        match choice & 3 {
            0 => content.clone_into(&mut frame),
            _ if ip::is_whole(content) => compressor.compress(content, now, &mut frame),
            _ => continue,
        }
        is_intact &= choice & 7 == 1;
        match (choice & 3, frame.get_mut(usize::from(number >> 3))) {
            (2, _) => continue,
            (3, Some(octet)) => *octet ^= 1 << (number & 7),
            _ => {}
        }
        let result = if choice & 4 != 0 {
            frame.resize(frame.len().max(46), 0);
            channel.decompress_padded(&frame, now, &mut out)
        } else {
            channel.decompress(&frame, now, &mut out)
        };
        assert_eq!(result.is_err(), out.is_empty());
        assert!(!is_intact || out == content, "{result:?}");
    }
});
