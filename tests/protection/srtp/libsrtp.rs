//! libsrtp as an independent sender.

use std::process::Command;

use mbsrelay::__internal::srtp::{Error, Key, Mki, srtcp_key_id};
use mbsrelay::__internal::wire::hex::Hex;

use super::{MSCCK, control, open_rtcp, open_rtp, opener, voice};
use crate::hex;

pub const MASTER: &str = "000102030405060708090a0b0c0d0e0fa0a1a2a3a4a5a6a7a8a9aaab";

/// The key, and what libsrtp makes of `packets` under it.
pub fn protect(mode: &str, mki: &str, packets: &[Vec<u8>]) -> (Key, Vec<Vec<u8>>) {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("sender");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/protection/srtp/libsrtp_sender.c");
    let mut cc = Command::new("cc");
    assert!(cc.args([source, "-lsrtp2", "-o"]).arg(&program).status().unwrap().success());

    let arguments = packets.iter().map(|packet| Hex(packet).to_string());
    let output = Command::new(program).args([mode, MASTER, mki]).args(arguments).output().unwrap();
    assert!(output.status.success());
    let sent: Vec<_> = String::from_utf8(output.stdout).unwrap().lines().map(hex).collect();
    assert_eq!(sent.len(), packets.len());
    let (mki, master) = (Mki::from_octets(&hex(mki)).unwrap(), hex(MASTER));
    (Key::master(mki, &master[..16], &master[16..]).unwrap(), sent)
}

#[test]
#[ignore = "needs libsrtp2-dev"]
fn srtp_from_libsrtp_opens_across_a_wrap_and_for_a_late_joiner() {
    let packet = |n: u16| {
        let mut packet = voice(0, n.wrapping_sub(20));
        if n % 2 == 1 {
            packet[0] |= 0x11;
            packet.splice(12..12, hex("0000000a bede0001 10ff0000"));
        }
        [packet, vec![5; 30 * usize::from(n)]].concat()
    };
    let packets: Vec<_> = (0..40).map(packet).collect();
    for mki in ["00000a01", "00000a010123abcd"] {
        let (key, sent) = protect("rtp", mki, &packets);
        for first in [0, 30] {
            let mut opener = opener([key.clone()]);
            for n in first..40 {
                // libsrtp has no RFC 4771, so the ROC that it used is appended here.
                let with_roc = [&sent[n][..], &u32::from(n >= 20).to_be_bytes()].concat();
                assert_eq!(open_rtp(&mut opener, &with_roc, None).as_ref(), Ok(&packets[n]));
            }
        }
    }
}

#[test]
#[ignore = "needs libsrtp2-dev"]
fn srtcp_from_libsrtp_opens_whether_or_not_it_is_encrypted() {
    let packets = [control(b"MCMC", 1), [control(b"MCMC", 2), control(b"MCMC", 3)].concat()];
    for (mode, e_bit) in [("rtcp", 0x80), ("rtcp-clear", 0)] {
        let (key, sent) = protect(mode, &MSCCK.to_string(), &packets);
        let mut opener = opener([key]);
        for (mut sent, packet) in sent.into_iter().zip(&packets) {
            assert_eq!((sent[sent.len() - 8], srtcp_key_id(&sent)), (e_bit, Some(MSCCK)));
            assert_eq!(open_rtcp(&mut opener, &sent), [Ok(packet.clone())]);
            assert_eq!(open_rtcp(&mut opener, &sent), [Err(Error::Replayed)]);
            sent[15] ^= 1;
            assert_eq!(open_rtcp(&mut opener, &sent), [Err(Error::Forged)]);
        }
    }
}
