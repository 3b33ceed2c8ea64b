//! Packet types, extensions and lists that the captures lack, model-written from the RFC's figures.
//!
//! Every flow starts at sequence number 0x1000 and scaled timestamp 0x1000. An IPv4 ID that starts
//! at 0x1000 therefore has the offset 0.

use std::io::Write;
use std::process::{Command, Stdio};

use mbsrelay::__internal::rohc::{Decompressor, Error};

use super::packets::{Checksum, Ip, Packet};
use super::script::{NBO, RND, Script, offset, scaled};
use super::{TICK, decompress};
use crate::hex;

fn v4() -> Script {
    Script::start(Packet::rtp(Ip::v4(0x1000)), NBO)
}

fn v6() -> Script {
    Script::start(Packet { checksum: Checksum::Right, ..Packet::rtp(Ip::v6()) }, NBO)
}

fn formats_with_a_t_bit() -> Script {
    let mut s = v4();
    s.send(1, "0 0001 ccc", |_| {});
    s.send(1, "10 0 00101 0 0010 ccc", |p| offset(p, 5));
    s.send(1, "10 1 01100 1 0011 ccc", |p| (p.marker, _) = (true, scaled(p, 0x100c)));
    s.send(30, "110 01001 0 1 100001 0 ccccccc", |p| (p.marker, _) = (true, offset(p, 9)));
    s.send(1, "110 11111 1 0 100010 0 ccccccc", |p| scaled(p, 0x103f));
    // Extensions 0, 1 and 2 after UOR-2-TS, UOR-2-ID and UO-1-ID.
    s.send(0x7e, "110 11000 1 0 010100 1 ccccccc 00 000 001", |p| scaled(p, 0x10c1));
    s.send(1, "110 11010 1 0 010100 1 ccccccc 01 001 000 x40", |p| {
        (_, _) = (scaled(p, 0x10d0), offset(p, 0x40));
    });
    s.send(1, "110 00110 1 0 010100 1 ccccccc 10 010 001 x23 x80", |p| {
        (_, _) = (scaled(p, 0x3123), offset(p, 0x80));
    });
    s.send(1, "110 11000 0 0 010100 1 ccccccc 00 011 011", |p| offset(p, 0xc3));
    s.send(1, "110 11110 0 0 010100 1 ccccccc 01 100 000 x70", |p| {
        (_, _) = (offset(p, 0xf0), scaled(p, 0x3170));
    });
    s.send(1, "110 10101 0 0 010100 1 ccccccc 10 101 011 xcd x90", |p| {
        (_, _) = (offset(p, 0xabcd), scaled(p, 0x3190));
    });
    s.send(0x20, "10 0 11110 1 1000 ccc 00 101 111", |p| offset(p, 0xabf7));
    s.send(1, "10 0 00001 1 1000 ccc 01 110 000 xff", |p| {
        (_, _) = (offset(p, 0xac08), scaled(p, 0x31ff));
    });
    s.send(1, "10 0 00010 1 1000 ccc 10 111 010 x34 x40", |p| {
        (_, _) = (offset(p, 0x1234), scaled(p, 0x3240));
    });
    s.steady();
    s
}

#[test]
fn reads_every_rtp_format_with_a_t_bit() {
    formats_with_a_t_bit();
}

#[test]
fn reads_every_rtp_format_without_a_t_bit() {
    let mut s = v6();
    s.send(1, "10 100000 1 0001 ccc", |p| (p.marker, _) = (true, scaled(p, 0x1020)));
    s.send(40, "110 00111 1 0 101001 0 ccccccc", |p| scaled(p, 0x104f));
    s.send(1, "110 10000 0 0 000101 1 ccccccc 00 010 101", |p| scaled(p, 0x1105));
    s.send(1, "110 01000 1 0 000101 1 ccccccc 01 011 001 xff", |p| scaled(p, 0x89ff));
    s.send(1, "110 00001 0 0 000101 1 ccccccc 10 100 010 x3456", |p| scaled(p, 0x12_3456));
    s.steady();
}

#[test]
fn reads_every_udp_format() {
    let tunnelled = Packet { outer: Some(Ip::v4(0x1000)), ..Packet::udp(Ip::v4(0x1000)) };
    let mut s = Script::start(tunnelled, NBO);
    // The interval starts one above the reference, so these four bits mean 16 more.
    s.send(16, "0 0000 ccc", |_| {});
    s.send(20, "10 100001 00100 ccc", |p| offset(p, 33));
    s.send(32, "110 00100 0 ccccccc", |_| {});
    s.send(0x41, "110 10000 1 ccccccc 00 101 110", |p| offset(p, 38));
    s.send(1, "110 10000 1 ccccccc 01 110 101 x55", |p| offset(p, 0x555));
    s.send(1, "110 10000 1 ccccccc 10 111 011 x21 x99", |p| {
        p.outer = Some(Ip::v4(0x1087 + 0x321));
        offset(p, 0x599);
    });
    s.send(
        0x200,
        "110 10010 1 ccccccc 11 1 01 1 1 1 01100100 10000101 x87 x05 x7000 xb8 x0042",
        |p| {
            p.outer = Some(Ip { tos: 0xb8, ..Ip::v4(0x1287 + 0x42) });
            (p.ip.ttl, p.ip.dont_fragment, _) = (5, true, offset(p, 0x7000));
        },
    );
    s.steady();
}

fn lasting_changes() -> Script {
    let mut s = v4();
    s.send(
        1,
        "110 00001 1 1 000001 1 ccccccc 11 0 0 1 0 1 1 11110100 xb8 x09 x11 10 1 1 1 000 1 1100101",
        |p| {
            (p.ip.tos, p.ip.ttl, p.ip.dont_fragment) = (0xb8, 9, true);
            (p.marker, p.extension, p.padding, p.payload_type) = (true, true, true, 101);
        },
    );
    s.steady();
    s.send(0x1000, "110 00000 0 0 100000 1 ccccccc 11 1 1 1 1 0 0 x02 10 100101 x00 x4321", |p| {
        (_, _) = (scaled(p, 0x2500), offset(p, 0x4321));
    });
    s.steady();
    s
}

#[test]
fn extension_3_changes_fields_for_good() {
    lasting_changes();
}

#[test]
fn a_new_rnd_flag_changes_how_its_own_base_header_is_read() {
    let mut s = v4();
    s.send(1, "110 00100 1 0 000001 1 ccccccc 11 0 0 1 0 1 0 00000110 xbeef", |p| {
        (p.ip.id, _) = (Some(0xbeef), scaled(p, 0x1009));
    });
    s.send(1, "0 0010 ccc x0123", |p| p.ip.id = Some(0x0123));
    s.send(1, "110 00000 0 0 000011 1 ccccccc 11 0 0 1 1 1 0 00000100 x0010", |p| offset(p, 0x10));
    s.steady();
}

#[test]
fn follows_swapped_constant_and_random_ids() {
    let mut s = Script::start(Packet::rtp(Ip::v4(0xff10)), 0);
    s.send(1, "0 0001 ccc", |p| p.ip.id = Some(0x0011));
    s.send(1, "10 0 00100 0 0010 ccc", |p| p.ip.id = Some(0x0611));

    let mut s = Script::start(Packet::rtp(Ip::v4(0)), NBO | 0x10);
    s.send(3, "0 0011 ccc", |p| p.ip.id = Some(0));

    let tunnelled = Packet { outer: Some(Ip::v4(1)), ..Packet::rtp(Ip::v4(2)) };
    let mut s = Script::start(Packet { checksum: Checksum::Wrong, ..tunnelled }, RND);
    s.send(1, "0 0001 ccc xaaaa xbbbb", |p| {
        (p.outer, p.ip.id) = (Some(Ip::v4(0xaaaa)), Some(0xbbbb));
    });
}

#[test]
fn id_bits_go_to_the_outer_header_when_the_inner_is_ipv6() {
    let mut s = Script::start(Packet { outer: Some(Ip::v4(0x1000)), ..Packet::rtp(Ip::v6()) }, NBO);
    s.send(1, "10 0 00111 0 0001 ccc", |p| p.outer = Some(Ip::v4(0x1008)));
    s.send(1, "110 00010 1 0 000010 1 ccccccc 11 0 0 1 0 1 0 00000001 01000101 x03 x0100", |p| {
        p.outer = Some(Ip { ttl: 3, ..Ip::v4(0x1102) });
    });
    s.steady();

    let mut s = Script::start(Packet { outer: Some(Ip::v6()), ..Packet::rtp(Ip::v4(9)) }, NBO);
    s.steady();
}

#[test]
fn strides_change_only_beside_an_unscaled_timestamp() {
    let mut s = v6();
    s.send(1, "110 00000 1 0 000001 1 ccccccc 11 0 0 1 0 0 1 01 000010 x50", |_| {});
    s.steady();
    // Thirteen unscaled bits, and a stride of 320.
    s.send(1, "110 00100 0 0 000011 1 ccccccc 11 0 1 0 0 0 1 x01 01 000010 x8140", |p| {
        p.timestamp = 0xa_0401;
    });
    s.send(2, "0 0101 ccc", |p| p.timestamp = 0xa_0401 + 640);
    // A stride of zero, as during a telephone event.
    s.send(1, "110 00110 1 0 000110 1 ccccccc 11 0 1 0 0 0 1 x01 01 000010 x00", |p| {
        p.timestamp = 0xa_0681;
    });
    s.send(1, "0 0111 ccc", |p| p.timestamp = 0xa_0681);
    s.send(0, "0 0111 ccc", |_| {});
    // Thirty-five bits, of which the timestamp is the low thirty-two.
    s.send(1, "110 00011 1 0 001000 1 ccccccc 11 0 1 0 0 0 0 111 11110 xdcba98", |p| {
        p.timestamp = 0xfedc_ba98;
    });
}

#[test]
fn sequence_number_and_timestamp_wrap() {
    let start = Packet { sequence: 0xfffe, timestamp: 0xffff_fef0, ..Packet::rtp(Ip::v6()) };
    let mut s = Script::start(start, NBO);
    (0..3).for_each(|_| s.steady());
    // The offset is now 48, where it was 144.
    s.send(1, "10 010100 0 0010 ccc", |p| p.timestamp = 20 * 160 + 48);
    s.send(u16::MAX, "0 0001 ccc", |p| p.timestamp = 19 * 160 + 48);
}

#[test]
fn timer_based_timestamps_are_read_around_the_time_of_arrival() {
    let mut s = v6();
    s.rtp_tail = "00 07 80a0 14";
    s.refresh(0xf8);
    for _ in 0..200 {
        assert_eq!(s.feed(&[0xe0]), Err(Error::NoPacket));
    }
    s.send(1, "10 001010 0 0001 ccc", |p| scaled(p, 0x10ca));
}

#[test]
fn uo1_id_changes_a_field_once_unless_it_is_repeated() {
    let with_ttl = |sn: u8| format!("10 0 00000 1 {sn:04b} ccc 11 0 0 1 0 1 0 01000100 x07");
    let mut s = v4();
    s.send(1, &with_ttl(1), |p| p.ip.ttl = 7);
    s.packet.ip.ttl = 64;
    s.steady();
    (3..6).for_each(|sn| s.send(1, &with_ttl(sn), |p| p.ip.ttl = 7));
    s.steady();
}

#[test]
fn unstated_padding_and_extension_bits_are_read_either_way() {
    let mut s = v6();
    s.packet.payload = hex("bede0000 01");
    s.send(1, "110 00000 1 0 000001 1 ccccccc 11 0 0 1 0 0 1 10 101000 xe0", |p| {
        (p.padding, p.extension) = (true, true);
    });
    s.send(1, "110 00001 0 0 000010 1 ccccccc 11 0 0 1 0 0 1 10 001000", |_| {});
    s.send(1, "110 00001 1 0 000011 1 ccccccc 11 0 0 1 0 0 1 10 001000", |p| p.padding = false);
    s.rtp_tail = "00";
    s.refresh(0xf8);
    s.steady();
    (s.packet.extension, s.packet.payload) = (false, b"speech".to_vec());
    s.refresh(0xf8);
    s.steady();
}

/// A UOR-2 for the next packet of an IPv6 flow, with extension 3 and then `rest`.
fn with_extension_3(s: &Script, rest: &str) -> String {
    let next = s.packet.sequence + 1;
    format!("110 {0:06b} 0 {0:06b} 1 ccccccc 11 0 0 1 0 {rest}", next & 63)
}

fn csrc_lists() -> Script {
    let mut s = v6();
    (s.packet.csrcs, s.rtp_tail) =
        (vec![0xa, 0xb, 0xc], "23 01 89a0 0000000a 0000000b 0000000c 04");
    s.refresh(0xf8);
    s.steady();
    let lists: [(&str, &[u32]); 6] = [
        ("01 1 0 1011 x02 x01 0 0100000 x0000000d", &[0xa, 0xd, 0xb, 0xc]),
        ("10 0 0 0100 x02 0 1010000", &[0xd, 0xc]),
        (
            "11 1 1 0000 x03 x01 0 0100000 1 100100000000000 x03 xe4 x0000000e",
            &[0xd, 0xa, 0xc, 0xe],
        ),
        ("01 0 0 0001 x03 0 0000110 0000 0000", &[0xd, 0xa, 0xc, 0xe, 0xb, 0xa]),
        ("00 0 1 0010 x64 x80 x0000000f", &[0xe, 0xf]),
        ("00 0 0 0000", &[]),
    ];
    for (list, csrcs) in lists {
        let header = with_extension_3(&s, &format!("0 1 01 000100 {list}"));
        s.send(1, &header, |p| p.csrcs = csrcs.to_vec());
        s.steady();
    }
    s
}

#[test]
fn reads_csrc_lists_in_all_four_encodings() {
    csrc_lists();
}

#[test]
fn chains_ipv6_extension_headers_from_a_list() {
    let mut s = v6();
    s.packet.ip.extensions = vec![(0, 1), (60, 2)];
    s.extension_list = "22 00 89 0000010101010101 3c00020202020202";
    s.refresh(0xfd);
    s.steady();
    let insert = "1 0 00001000 10000000 01 1 0 1010 x01 x00 0 0100000 x2b00030303030303";
    s.send(1, &with_extension_3(&s, insert), |p| p.ip.extensions.insert(1, (43, 3)));
    s.steady();
    s.packet.ip.extensions.remove(0);
    s.extension_list = "83 01 40";
    s.refresh(0xf8);
    s.steady();
}

#[test]
fn a_failed_packet_leaves_fields_and_lists_alone() {
    let mut s = csrc_lists();
    let before = s.packet.clone();
    let redefine = with_extension_3(&s, "1 1 01000000 x01 01 000100 00 1 0 0001 x01 x90 x00000099");
    assert_eq!(s.attempt(1, &redefine, |_| {}), Err(Error::Crc));
    s.packet = before;
    let recall = with_extension_3(&s, "0 1 01 000100 10 0 0 0011 x01 0 1000000");
    s.send(1, &recall, |p| p.csrcs = vec![0xb, 0xc]);
}

#[test]
fn a_cid_is_reused_for_another_flow_or_profile() {
    let mut s = v4();
    s.packet = Packet { port: 9, ..Packet::rtp(Ip::v6()) };
    s.refresh(0xfd);
    s.steady();
    s.packet.is_rtp = false;
    s.refresh(0xf8);
    s.steady();
    s.packet.is_rtp = true;
    assert_eq!(s.feed(&s.chains(0xf8)), Err(Error::NoContext));

    assert_eq!(s.feed(&hex("fd 06 00 00")), Err(Error::UnsupportedProfile(6)));
    assert_eq!(s.attempt(1, "0 0011 ccc", |_| {}), Err(Error::UnsupportedProfile(6)));
    assert_eq!(s.feed(&s.chains(0xfc)), Err(Error::NoPacket));
    assert_eq!(s.attempt(1, "110 00010 0 0 000100 0 ccccccc", |_| {}), Err(Error::NoContext));
    s.refresh(0xf8);
    s.steady();
}

#[test]
fn failures_lead_to_static_context_and_then_to_none() {
    let mut s = v4();
    s.fail("0 0000 ccc", 3);
    assert_eq!(s.attempt(1, "0 0001 ccc", |_| {}), Err(Error::NoContext));
    s.send(1, "110 00010 1 0 000010 0 ccccccc", |_| {});
    s.steady();
    s.fail("110 00011 1 0 000011 0 ccccccc", 8);
    assert_eq!(s.feed(&s.chains(0xf8)), Err(Error::NoContext));
    s.refresh(0xfd);
    s.steady();
}

#[test]
fn a_wrong_update_of_the_sequence_number_is_undone() {
    let mut s = v4();
    s.steady();
    // A stray header passes its CRC and carries the reference 14 packets ahead.
    let before = s.packet.clone();
    s.send(14, "0 1111 ccc", |_| {});
    s.packet = before;
    for _ in 0..2 {
        assert_eq!(s.attempt(1, &s.next_uo0(), |_| {}), Err(Error::Unconfirmed));
    }
    s.steady();
}

#[test]
fn skips_padding_and_feedback() {
    let mut s = v4();
    assert_eq!(s.feed(&hex("e0 f1 00")), Err(Error::NoPacket));
    s.send(1, "xe0e0 xf20102 xf003010203 0 0001 ccc", |_| {});
}

#[test]
fn names_what_it_refuses() {
    let uor2 = "110 00001 0 0 000001 1 ccccccc";
    for (header, error) in [
        ("xff00".to_owned(), Error::Unsupported("segmentation")),
        ("xf9".to_owned(), Error::Malformed("packet type")),
        ("xf0ff".to_owned(), Error::Truncated),
        ("xe3 0 0001 ccc".to_owned(), Error::NoContext),
        ("xfc 00000000 x00".to_owned(), Error::Crc),
        (format!("{uor2} 11000000"), Error::Malformed("unscaled timestamp")),
        (format!("{uor2} 11001001 11000000"), Error::Unsupported("R-mode")),
        (format!("{uor2} 11001001 01010000"), Error::Malformed("pair of marker bits")),
        (format!("{uor2} 11001010 00000101 x00"), Error::Malformed("outer header flag")),
        (format!("{uor2} 11001001 01000100 x01 x70"), Error::NoContext),
    ] {
        assert_eq!(v4().attempt(1, &header, |_| {}), Err(error), "{header}");
    }
    for (max_cid, frame, cid) in [(2, "e3 00", 3), (200, "00 80c9", 201)] {
        let result = decompress(&mut Decompressor::new(max_cid), &hex(frame), TICK);
        assert_eq!(result, Err(Error::CidTooLarge(cid)));
    }
}

/// One line of the given fields for each frame of `script`.
fn tshark(script: &Script, fields: &str) -> Vec<String> {
    let mut capture = hex("d4c3b2a1 02000400 00000000 00000000 ffff0000 01000000");
    for frame in &script.frames {
        let length = 14 + frame.len() as u32;
        capture.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
        capture.extend(hex("020000000001 020000000002 22f1"));
        capture.extend(frame);
    }
    let mut child = Command::new("tshark")
        .args(["-n", "-r", "-", "-T", "fields", "-E", "separator=/s"])
        .args(fields.split(' ').map(|field| format!("-erohc.{field}")))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("tshark");
    child.stdin.take().unwrap().write_all(&capture).unwrap();
    let text = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_same_values_from_these_frames() {
    let fields = "rtp.sn rtp.timestamp rtp.ts_stride t comp.sn tp comp_ip_id";
    let expected = [
        "4096 655367 160",
        "1",
        "0 2 0x0005",
        "1 3 12",
        "0 33 0x0009",
        "1 34 31",
        "1 20,0 24,1",
        "1 20,1 26,0 0x0040",
        "1 20,2 6,291 0x0080",
        "0 20,3 0x0018,0x0003",
        "0 20,4 112 0x001e,0x0000",
        "0 20,5 144 0x0015,0x03cd",
        "0 8,5 0x001e,0x0007",
        "0 8,6 255 0x0001,0x0000",
        "0 8,7 64 0x0002,0x0234",
        "8",
    ];
    assert_eq!(tshark(&formats_with_a_t_bit(), fields), expected);

    let fields = "comp.sn tp comp_ip_id rtp.tos rtp.ttl ext3.df ext3.r_x ext3.r_p rtp.pt";
    let expected = ["0x00 64 96", "1 1 0xb8 9 1 1 1 101", "2", "32,2 9472 0x0000,0x4321", "3"];
    assert_eq!(tshark(&lasting_changes(), fields), expected);

    let fields = ["et", "gen-id", "ref-id", "ins_bit_mask", "rem_bit_mask"];
    let fields = fields.map(|field| format!("compressed-list.{field}")).join(" ");
    let mut lists = tshark(&csrc_lists(), &fields);
    lists.retain(|line| !line.is_empty());
    let expected = ["1 2 1 0x0020", "2 2 0x0050", "3 3 1 0x4800 0x0020", "1 3 0x0006", "0", "0"];
    assert_eq!(lists, expected);
}
