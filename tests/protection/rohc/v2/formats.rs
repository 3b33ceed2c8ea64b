//! The base headers. Not checked against another implementation.

use mbsrelay::__internal::rohc::Error;

use super::*;
use crate::rohc::script::{offset, scaled};

/// The control CRC of an RTP flow with the defaults, under IPv4 and under IPv6.
const V4: &str = "k00000000a00000000000";
const V6: &str = "k00000000a000000000";

#[test]
fn reads_the_sequential_rtp_formats_at_the_ends_of_their_intervals() {
    let mut s = v4();
    // pt_0_crc3 and pt_0_crc7.
    s.send(14, "0 1110 ccc", |_| {});
    s.send(30, "1000 01100 ccccccc", |_| {});
    // pt_1_seq_id.
    s.send(30, "1001 1100 01010 ccc", |p| offset(p, 12));
    s.send(1, "1001 1001 01011 ccc", |p| offset(p, 9));
    // pt_1_seq_ts.
    s.send(1, "101 1 1100 00011 ccc", |p| (p.marker, _) = (true, scaled(p, 0x1063)));
    s.send(1, "101 0 1101 11100 ccc", |p| scaled(p, 0x105c));
    // pt_2_seq_id, pt_2_seq_ts and pt_2_seq_both.
    s.send(126, "11000 1001011 00001 ccccccc", |p| offset(p, 33));
    s.send(1, "1101 1001100 10010 1 ccccccc", |p| (p.marker, _) = (true, scaled(p, 0x10f2)));
    s.send(1, "11001 1001101 11010 ccccccc 1010010 1", |p| {
        (p.marker, _, _) = (true, offset(p, 26), scaled(p, 0x1152));
    });
    s.steady();
}

#[test]
fn reads_the_random_rtp_formats() {
    let with_id = |id, behavior| start(Packet::rtp(Ip::v4(id)), behaving(behavior));
    let flows = [
        (v6(), None, ""),
        (with_id(0, ZERO), Some(0), ""),
        (with_id(5, RANDOM), Some(0xbeef), "xbeef"),
    ];
    for (mut s, id, chain) in flows {
        s.send(1, &format!("0 0001 ccc {chain}"), |p| p.ip.id = id);
        s.send(20, &format!("1000 10101 ccccccc {chain}"), |p| p.ip.id = id);
        s.send(1, &format!("101 1 0110 01101 ccc {chain}"), |p| {
            (p.ip.id, p.marker, _) = (id, true, scaled(p, 0x102d));
        });
        s.send(40, &format!("110 0111110 011101 1 ccccccc {chain}"), |p| {
            (p.ip.id, p.marker, _) = (id, true, scaled(p, 0x105d));
        });
    }
}

#[test]
fn reads_the_udp_formats() {
    let mut s = start(Packet::udp(Ip::v4(0x1000)), Control::default());
    s.send(14, "0 1110 ccc", |_| {});
    s.send(62, "100 001100 ccccccc", |_| {});
    s.send(1, "101 ccc 001101 1100", |p| offset(p, 12));
    s.send(254, "110 111100 ccccccc x4b", |p| offset(p, 60));
    // co_common: bare, then with all that it can hold, then turning to a random ID.
    s.send(1, "xfa 0 ccccccc 000 00 k00114c00 x4c xfc", |p| offset(p, 252));
    s.send(1, "xfa 1 ccccccc 111 01 k01114d01 0 1 01 0000 xb8 x09 x4d xff10", |p| {
        p.ip = Ip { tos: 0xb8, ttl: 9, dont_fragment: true, ..Ip::v4(0xff10) };
    });
    s.send(1, "0 1110 ccc", |p| p.ip.id = Some(0x0011));
    s.send(1, "xfa 0 ccccccc 100 01 k01114f02 0 1 10 0000 x4f x1234", |p| p.ip.id = Some(0x1234));
    s.send(1, "100 010000 ccccccc x4321", |p| p.ip.id = Some(0x4321));
    assert_eq!(s.attempt(1, "101 ccc 010001 0000", |_| {}), Err(Error::Malformed("packet type")));
}

#[test]
fn co_common_carries_every_length_of_number_and_timestamp() {
    let mut s = v6();
    let header = |is_scaled: u8, rest| format!("xfa 0 ccccccc 00 {is_scaled} 00 {V6} {rest}");
    s.send(1, &header(1, "0 0000001 0 1100000"), |p| scaled(p, 0x1060));
    s.send(0x1fff, &header(1, "10 110000 x00 10 000000 x00"), |p| scaled(p, 0x4000));
    s.send(1, &header(1, "110 00000 x3001 110 10000 x0000"), |p| scaled(p, 0x10_0000));
    s.send(1, &header(1, "1110 0000 x003002 1110 0001 x000000"), |p| scaled(p, 0x100_0000));
    s.send(0x7000, &header(1, "xff xa002 xff x00000005"), |p| scaled(p, 5));
    // Unscaled values set a new offset.
    s.send(1, &header(0, "x03 0 0110000"), |p| p.timestamp = 0x330);
    s.send(1, &header(0, "x04 10 110000 x00"), |p| p.timestamp = 0x3000);
    s.send(1, &header(0, "x05 xff xfffffff0"), |p| p.timestamp = 0xffff_fff0);
    s.steady();
    s.send(1, "101 0 0111 00011 ccc", |p| p.timestamp = 3 * 160 + 144);
}

#[test]
fn co_common_changes_fields_for_good() {
    let mut s = v4();
    let flags = "11011 k02000001400000000000 0 1 1 1 00 10 0 1 0 1 1 000";
    s.send(1, &format!("xfa 1 ccccccc {flags} xb8 x09 x65 x01 x4321 xca0100 x8140"), |p| {
        p.ip = Ip { tos: 0xb8, ttl: 9, dont_fragment: true, ..Ip::v4(0x4321) };
        (p.marker, p.padding, p.extension, p.payload_type) = (true, true, true, 101);
        p.timestamp = 0xa_0100;
    });
    s.send(2, "0 0011 ccc", |p| p.timestamp = 0xa_0100 + 640);
    // The short ID is an offset, the long one was the ID itself.
    s.send(1, "xfa 0 ccccccc 00000 k02000001400000000000 x04 x80 x8500", |p| {
        (p.timestamp, _) = (0xa_0500, offset(p, 0x3380));
    });
    s.send(1, "xfa 0 ccccccc 10000 k00000001400000000003 0 0 0 1 11 00 x05 x01", |p| {
        (p.timestamp, p.ip.id) = (0xa_0501, Some(0));
    });
    s.send(1, "0 0110 ccc", |p| (p.timestamp, p.ip.id) = (0xa_0501 + 320, Some(0)));
}

#[test]
fn a_swapped_id_counts_in_the_other_order() {
    let mut s = start(Packet::rtp(Ip::v4(0xff10)), behaving(SWAPPED));
    s.send(1, "0 0001 ccc", |p| p.ip.id = Some(0x0011));
    s.send(1, "1001 0100 00010 ccc", |p| p.ip.id = Some(0x0611));
}

#[test]
fn the_reorder_ratio_moves_the_interval_of_the_msn() {
    for (reorder_ratio, back) in [(0, 1), (1, 7), (2, 15), (3, 23)] {
        for step in [0u16.wrapping_sub(back), 31 - back] {
            let control = Control { reorder_ratio, ..Control::default() };
            let mut s = start(Packet::rtp(Ip::v6()), control);
            s.send(step, &format!("1000 {:05b} ccccccc", step & 31), |p| {
                scaled(p, p.sequence.into())
            });
        }
    }
}

#[test]
fn timer_based_timestamps_are_read_around_the_time_of_arrival() {
    let mut s = v6();
    s.send(1, "xfa 0 ccccccc 01100 k00000000a000000014 00100000 x01 x01 x14", |_| {});
    s.wait(200);
    s.send(1, "101 1 0010 01010 ccc", |p| (p.marker, _) = (true, scaled(p, 0x10ca)));
    // Half of the interval lies behind the estimate.
    s.wait(99);
    s.send(1, "101 0 0011 11111 ccc", |p| scaled(p, 0x10ca + 100 - 15));
}

#[test]
fn scaled_bits_without_a_stride_fail_as_a_crc_does() {
    let mut s =
        start(Packet::rtp(Ip::v6()), Control { indicators: 2, tail: "00", ..<_>::default() });
    s.send(1, "0 0001 ccc", |p| scaled(p, 0x1000));
    assert_eq!(s.attempt(1, "101 0 0010 00000 ccc", |p| scaled(p, 0x1000)), Err(Error::Crc));
}

#[test]
fn a_wrong_control_crc_lets_the_packet_pass_but_not_its_changes() {
    let mut s = v4();
    let wrong = format!("{:03b}", crc(3, &hex("00 00000140 00000000 00")) ^ 1);
    s.steady();
    s.send(1, &format!("xfa 0 ccccccc 00010 {wrong} x02 x00 x8147 x8140"), |_| {});
    s.steady();
}

#[test]
fn the_control_crc_may_count_an_ipv6_header_or_not() {
    for fields in ["00 00000140 00000000", "00 00000140 00000000 02"] {
        let mut s = v6();
        repair(&mut s, Control { indicators: 2, tail: "8140", ..Control::default() }, fields);
        s.send(1, "0 0010 ccc", |p| p.timestamp += 160);
    }
}

#[test]
fn failures_lead_to_repair_context_and_then_to_none() {
    let mut s = v4();
    s.fail("0 0000 ccc", 3);
    assert_eq!(s.attempt(1, "0 0001 ccc", |_| {}), Err(Error::NoContext));
    assert_eq!(s.attempt(1, "1001 0000 00010 ccc", |_| {}), Err(Error::NoContext));
    s.send(1, "1000 00011 ccccccc", |_| {});
    s.steady();
    s.fail("1000 00100 ccccccc", 8);
    assert_eq!(s.attempt(1, "1000 00101 ccccccc", |_| {}), Err(Error::NoContext));
    assert_eq!(s.feed(&ir(&s.packet, Control::default())), Ok(s.packet.bytes()));
    s.steady();
}

#[test]
fn names_what_it_refuses() {
    let reserved = Error::Malformed("reserved field");
    let with_list = format!("xfa 0 ccccccc 01100 {V4} 10000000 x01 x00 x01");
    for (header, error) in [
        ("xfb x80 x00".to_owned(), reserved),
        ("xfb x00 x08".to_owned(), reserved),
        ("xf8 x01 x00".to_owned(), Error::NoContext),
        (format!("xfa 0 ccccccc 01100 {V4} 00000001"), reserved),
        (format!("xfa 0 ccccccc 01100 {V4} 01000000 x80"), reserved),
        (format!("xfa 0 ccccccc 00110 {V4}"), Error::Malformed("stride beside a scaled timestamp")),
        (format!("xfa 0 ccccccc 00100 {V4} xf0"), Error::Malformed("self-describing value")),
        (format!("{with_list} x20"), reserved),
        (format!("{with_list} x01 x81"), reserved),
        (format!("{with_list} x11 x90"), reserved),
        (format!("{with_list} x01 x30"), Error::NoContext),
    ] {
        assert_eq!(v4().attempt(1, &header, |_| {}), Err(error), "{header}");
    }
}
