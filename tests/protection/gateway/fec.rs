//! FEC with SRTP, on sockets and in replay, and under a flood.

use super::replay::{Folder, RAW};
use super::*;
use crate::air::*;
use crate::fec_sender::{protect_video, video};
use crate::harness::*;
use crate::rig::{Rig, sink, standing};

const REPAIR: &str = "239.77.1.10:46006";

fn rig(sinks: impl IntoIterator<Item = mbsrelay::Sink>) -> Rig {
    let (mut rig, mut leg) = (Rig::new(&[]), standing(ENGINE, None, MEDIA));
    (leg.fec, leg.fec_symbol_size) = (Some(address(REPAIR)), Some(32));
    rig.subscribe(ENGINE, sinks).unwrap();
    rig.control.input().start(&leg).unwrap();
    rig
}

#[test]
fn packets_are_rebuilt_and_then_decrypted_for_every_mix_of_sinks() {
    let (player, mixer, decoder) = ("127.0.0.1:5004", "127.0.0.1:5006", "127.0.0.1:5008");
    let mut as_sent = sink(decoder);
    as_sent.fec = "127.0.0.1:5010".parse().ok();
    for others in [vec![], vec![sink(mixer)], vec![as_sent.clone()], vec![sink(mixer), as_sent]] {
        let mut rig = rig([&[sink(player).decrypting()][..], &others].concat());
        rig.control.input().install_keys([key(GMK)]).unwrap();
        let (call, sealed) = (video(0..20), Sealer::new(GMK).rtp(&video(0..20)));
        let block = protect_video(1, &sealed, 32, 30);
        rig.send(MEDIA, &block.sources[2..]);
        rig.send(REPAIR, &block.repairs);
        let expected = [
            (player, [&call[2..], &call[..2]].concat()),
            (mixer, [&sealed[2..], &sealed[..2]].concat()),
            (decoder, block.sources[2..].to_vec()),
        ];
        for (to, packets) in expected {
            let is_there = to == player || others.iter().any(|sink| sink.media.to_string() == to);
            assert!(
                rig.take_at(to) == if is_there { packets } else { vec![] },
                "{to} beside {others:?}"
            );
        }
        assert_eq!(rig.held(), 0);
    }
}

#[test]
fn a_flood_of_the_largest_blocks_takes_bounded_memory_and_time() {
    let mut rig = rig([]);
    let usage = allocation_counter::measure(|| {
        for (number, part) in (0..80_u16).flat_map(|number| (0..5_u16).map(move |it| (number, it)))
        {
            let id = [number, 8192 + 2000 * part, 8192].map(u16::to_be_bytes);
            rig.send(REPAIR, &[[id.as_flattened(), &vec![1; 64_000]].concat()]);
        }
    });
    // Solving all 80 would allocate more than 800 MB.
    assert!(usage.bytes_max < 32 << 20 && usage.bytes_total < 200 << 20, "{usage:?}");
    assert_eq!((rig.take(ENGINE), rig.held()), (vec![], 0));
}

#[test]
fn a_running_gateway_rebuilds_packets_on_its_own_thread() {
    let (media, repair, sink) = (unused_address(), unused_address(), Listener::loopback());
    let relay = Relay::start_file(&format!(
        "[http]\nlisten = '127.0.0.1:0'\n{}\n[[conversation]]\ngroup = '{ENGINE}'\n\
         media = '{media}'\nfec = '{repair}'\nfec_symbol_size = 32\n",
        group(ENGINE, &[&sink])
    ));
    for (number, call) in (0..).zip(video(0..60).chunks(20)) {
        let block = protect_video(number, call, 32, 30);
        Sender::loopback().burst(media, &block.sources[..18]);
        sink.expect(&call[..18]);
        Sender::loopback().burst(repair, &block.repairs);
        sink.expect(&call[18..]);
    }
    relay.await_metric("fec_rebuilt_packets_total", 6);
    relay.await_metric("forwarded_packets_total", 60);
}

#[test]
fn an_announcement_in_a_capture_turns_decoding_on() {
    let sdp = "a=FEC-declaration:0 encoding-id=1\r\na=FEC-OTI-extension:0 ACAEAA==\r\nc=IN IP4 0.0.0.0\r\n\
               m=video 9 RTP/AVP 98\r\na=FEC:0\r\nm=application 46100 udp MCVideo\r\nc=IN IP4 239.77.0.1\r\n";
    let body =
        announcement(mbsrelay::Service::Mcvideo, mbsrelay::System::Lte, BEARER, sdp, Some(2));
    let message = format!(
        "MESSAGE sip:unit@example.org SIP/2.0\r\nFrom: <sip:server@example.org>;tag=1\r\n\
         Content-Type: {MULTIPART}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let (folder, block) = (Folder::new(), protect_video(1, &video(0..20), 32, 30));
    let packets = [
        in_ip("192.0.2.50:5060", &[message.into()]),
        in_ip(GENERAL_PURPOSE, &[Map::new(ENGINE, MEDIA).video(46004, 46006).bytes()]),
        in_ip(MEDIA, &[&block.sources[..5], &block.sources[8..]].concat()),
        in_ip(REPAIR, &block.repairs),
    ];
    folder.capture(RAW, &packets.concat());
    let call = folder.replay(&[]).0["conversations"][0].take();
    assert_eq!([&call["rtp"], &call["lost"], &call["late"], &call["data"]], [20, 0, 3, 0]);
}
