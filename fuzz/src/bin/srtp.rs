//! SRTP and SRTCP framing. Nothing opens unless it was protected, and then as it was sent.
#![no_main]

use mbsrelay::__internal::srtp::{
    Keyring, Opener, Protector, Talker, parse_key_json, parse_keys_file, srtcp_key_id, srtcp_parts,
};
use mbsrelay_fuzz::{keys, records};

const TALKER: &str = "sip:unit-12@example.org";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(text) = str::from_utf8(input) {
        drop((parse_keys_file(text), parse_key_json(text)));
    }
    let keys = keys();
    let mut opener = Opener::new(Keyring::default().with(keys.clone()).unwrap());
    for ([choice, damage], clear) in records(input) {
        let talker = Talker { uri: TALKER, sends_guk_id: choice & 4 != 0 };
        let mut protector = Protector::new(&keys[usize::from(choice & 3)], Some(talker)).unwrap();
        let (mut packet, mut opened) = (Vec::new(), Vec::new());
        let is_sealed = match choice >> 3 & 3 {
            0 => false,
            1 => protector.protect_rtp(clear, &mut packet).is_ok(),
            _ => protector.protect_rtcp(clear, &mut packet).is_ok(),
        };
        if !is_sealed {
            packet = clear.into();
        } else if let Some(at) = packet.len().checked_sub(damage.into()).filter(|_| damage > 0) {
            if choice & 0x20 != 0 { packet.truncate(at) } else { packet[at] ^= 1 }
        }
        let _ = (srtcp_key_id(&packet), opener.open_rtp(0, &packet, Some(TALKER), &mut opened));
        for (_, part) in srtcp_parts(&packet) {
            let _ = opener.open_rtcp(0, part, &mut opened);
        }
        assert!(opened.is_empty() || is_sealed && opened == clear);
    }
});
