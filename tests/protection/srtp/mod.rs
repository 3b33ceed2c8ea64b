pub mod libsrtp;
mod opening;
mod unstated;
mod vectors;

use mbsrelay::__internal::srtp::{Error, Key, KeyId, Keyring, Opener, srtcp_parts};
use mbsrelay::__internal::wire::{Ssrc, rtp};

const GMK: KeyId = KeyId(0x0000_0a01);
const MSCCK: KeyId = KeyId(0x5000_0b02);
const MUSIK: KeyId = KeyId(0x6000_0c03);
const TALKER: &str = "sip:unit-1@example.org";

fn key(id: KeyId, fill: u8) -> Key {
    Key::derived(id, &[fill; 16], &[7; 16], 4).unwrap()
}

fn opener(keys: impl IntoIterator<Item = Key>) -> Opener {
    Opener::new(Keyring::default().with(keys).unwrap())
}

fn voice(ssrc: u32, sequence: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    rtp::Header { marker: false, payload_type: 96, sequence, timestamp: 320, ssrc: Ssrc(ssrc) }
        .write(&mut packet);
    packet.extend(b"a frame of speech");
    packet
}

/// An APP packet with one field.
fn control(name: &[u8; 4], value: u8) -> Vec<u8> {
    [&[0x80, 204, 0, 3, 0, 0, 0, 9], &name[..], &[0, 2, 0, value]].concat()
}

fn open_rtp(opener: &mut Opener, packet: &[u8], talker: Option<&str>) -> Result<Vec<u8>, Error> {
    let mut out = Vec::new();
    let result = opener.open_rtp(0, packet, talker, &mut out);
    assert_eq!(result.is_err(), out.is_empty());
    result.map(|_| out)
}

/// The result for each protected part of `datagram`.
fn open_rtcp(opener: &mut Opener, datagram: &[u8]) -> Vec<Result<Vec<u8>, Error>> {
    let open = |(_, part)| {
        let mut out = vec![0xaa];
        let result = opener.open_rtcp(0, part, &mut out);
        assert_eq!((result.is_err(), out[0]), (out.len() == 1, 0xaa));
        result.map(|_| out.split_off(1))
    };
    srtcp_parts(datagram).map(open).collect()
}
