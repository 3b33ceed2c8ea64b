//! Calls in which a packet's fate turns on more than its address and port.

use mbsrelay::{Service, System};
use serde_json::json;

use crate::air::*;
use crate::harness::*;

on_each_path!(
    a_leased_bearer_is_repeated_whether_or_not_the_box_wants_its_calls,
    speech_on_a_shared_port_follows_its_talker_from_group_to_group,
    every_announced_source_is_forwarded_and_no_other,
    data_is_forwarded_and_merged_in_rtp_or_not,
    own_speech_reaches_only_the_sinks_that_ask,
);

fn a_leased_bearer_is_repeated_whether_or_not_the_box_wants_its_calls(path: &'static str) {
    let lab = Lab::new(path);
    let sink = lab.sink();
    let relay = lab.relay(&format!("[relay]\ninterface = 'out0'\n{}", group(ENGINE, &[&sink])));
    relay.post("/v1/relay", &json!({"bearer": BEARER, "client": "a"})).ok();
    let calls = [(ENGINE, MEDIA, 7), (LADDER, OTHER_MEDIA, 8)].map(|(group, media, ssrc)| {
        lab.air.send(GENERAL_PURPOSE, &Map::new(group, media).bytes());
        relay.await_leg(group, media);
        (media, speech(ssrc, 0..20), lab.far.run(|| Listener::joining(media, media, "10.0.2.2")))
    });
    unaided(path, &relay, || {
        for (media, packets, remote) in &calls {
            lab.air.burst(media, packets);
            // By this port the next box knows not to repeat them.
            assert_eq!(remote.next_source(), address("10.0.2.1:9472"));
            remote.expect(packets);
        }
        sink.expect(&calls[0].1);
    });
    relay.await_metric("relayed_packets_total", 42);
    relay.await_metric("received_packets_total", 42);
    relay.await_metric("forwarded_packets_total", 20);
    relay.await_dropped("unwanted", 20);
    [&sink, &calls[0].2, &calls[1].2].into_iter().for_each(Listener::assert_quiet);
}

fn speech_on_a_shared_port_follows_its_talker_from_group_to_group(path: &'static str) {
    let lab = Lab::new(path);
    let (engine, ladder) = (lab.sink(), lab.sink());
    let relay = lab.relay(&(group(ENGINE, &[&engine]) + &group(LADDER, &[&ladder])));
    for (group, control_ssrc) in [(ENGINE, 100), (LADDER, 200)] {
        lab.air.send(GENERAL_PURPOSE, &Map::new(group, MEDIA).five_g(control_ssrc).bytes());
        relay.await_leg(group, MEDIA);
    }
    lab.air.burst(MEDIA, &[taken(100, 1), taken(200, 2)]);
    engine.expect(&[taken(100, 1)]);
    ladder.expect(&[taken(200, 2)]);
    let both_talk = |talkers: [u32; 2], first: u16| {
        unaided(path, &relay, || {
            (first..first + 10).for_each(|n| lab.air.burst(MEDIA, &talkers.map(|t| rtp(t, n))));
            engine.expect(&speech(talkers[0], first..first + 10));
            ladder.expect(&speech(talkers[1], first..first + 10));
        });
    };
    both_talk([1, 2], 0);

    // The talkers swap groups, and speak before the process can have acted on that.
    for (first, talkers, as_backlog) in [(10, [2, 1], true), (30, [1, 2], false)] {
        let turns = [(100, talkers[0]), (200, talkers[1])].map(|(control_ssrc, talker)| {
            [vec![taken(control_ssrc, talker)], speech(talker, first..first + 10)].concat()
        });
        let swap = || lab.air.burst(MEDIA, &[vec![idle(100), idle(200)], turns.concat()].concat());
        if as_backlog {
            relay.while_stopped(swap)
        } else {
            swap()
        }
        engine.expect(&[&[idle(100)], &turns[0][..]].concat());
        ladder.expect(&[&[idle(200)], &turns[1][..]].concat());
        both_talk(talkers, first + 10);
    }
    lab.air.burst(MEDIA, &speech(3, 0..10));
    relay.await_dropped("unknown_talker", 10);
    [engine, ladder].iter().for_each(Listener::assert_quiet);
}

fn every_announced_source_is_forwarded_and_no_other(path: &'static str) {
    let lab = Lab::new(path);
    lab.server.run(|| ip("addr add 10.0.1.4/24 dev air1"));
    let (sink, media) = (lab.sink(), "232.1.1.1:46000");
    let relay = lab.relay_on("air0", &group(ENGINE, &[&sink]));
    let sdp = "m=application 46100 udp MCPTT\r\nc=IN IP4 232.1.0.1/1\r\n\
               a=source-filter: incl IN IP4 232.1.0.1 10.0.1.2 10.0.1.3\r\n";
    let body = announcement(Service::Mcptt, System::Lte, BEARER, sdp, Some(1));
    let api = relay.with("Content-Type", MULTIPART);
    api.request("POST", "/v1/announcements", body.as_bytes()).ok();
    lab.air.send("232.1.0.1:46100", &Map::new(ENGINE, media).bytes());
    relay.await_leg(ENGINE, media);
    unaided(path, &relay, || {
        for host in [2, 4, 3] {
            lab.sender(Family::V4, host).burst(media, &speech(host.into(), 0..10));
        }
        sink.expect(&[speech(2, 0..10), speech(3, 0..10)].concat());
    });
    relay.await_metric("received_packets_total", 21);
    sink.assert_quiet();
}

fn data_is_forwarded_and_merged_in_rtp_or_not(path: &'static str) {
    let lab = Lab::new(path);
    let bare = (0..20).map(|number| format!("MSRP {number:04} SEND\r\n").into_bytes());
    let data = [speech(7, 0..20), bare.collect()].concat();
    let both = [(BEARER, MEDIA), (OTHER_BEARER, OTHER_MEDIA)];
    for legs in [&both[..1], &both] {
        let (voice, sink) = (lab.sink(), lab.sink());
        let relay = lab.relay(&format!(
            "[[group]]\nid = '{ENGINE}'\nsinks = [{{ media = '{voice}', data = '{sink}' }}]"
        ));
        for (bearer, media) in legs {
            lab.air.send(GENERAL_PURPOSE, &Map::new(ENGINE, media).on(bearer).data().bytes());
            relay.await_leg(ENGINE, media);
        }
        let send = |data: &[Vec<u8>]| {
            for datagram in data {
                legs.iter().for_each(|(_, media)| lab.air.send(media, datagram));
            }
            sink.expect(data);
        };
        unaided(path, &relay, || send(&data[..21]));
        relay.await_metric(&format!("forwarded_packets_total{{kind=\"data\",path=\"{path}\""), 21);
        // By chance these may crowd the merge's table, which takes a worker to report.
        send(&data[21..]);
        relay.await_dropped("duplicate", 40 * (legs.len() as u64 - 1));
        let figures = &relay.conversation(ENGINE).unwrap()["packets"];
        assert_eq!(json!([figures["data"], figures["rtp"]]), json!([40, 0]));
        [voice, sink].iter().for_each(Listener::assert_quiet);
    }
}

fn own_speech_reaches_only_the_sinks_that_ask(path: &'static str) {
    let lab = Lab::new(path);
    for has_monitor in [true, false] {
        let (mixer, monitor) = (lab.sink(), has_monitor.then(|| lab.sink()));
        let more = monitor.as_ref().map(|at| format!("{{ media = '{at}', own_speech = true }}"));
        let relay = lab.relay(&format!(
            "[signalling]\nuser = '{TALKER}'\n{}[[group]]\nid = '{ENGINE}'\nown_ssrcs = [5]\n\
             sinks = [{{ media = '{mixer}' }}, {}]",
            conversation(ENGINE, MEDIA),
            more.unwrap_or_default(),
        ));
        let talk = |own, other| {
            let both = [speech(own, 0..20), speech(other, 0..20)];
            unaided(path, &relay, || {
                lab.air.burst(MEDIA, &both.concat());
                mixer.expect(&both[1]);
                monitor.iter().for_each(|sink| sink.expect(&both.concat()));
            });
        };
        talk(5, 6);
        lab.air.send(MEDIA, &taken(SERVER, 7));
        monitor.iter().chain([&mixer]).for_each(|sink| sink.expect(&[taken(SERVER, 7)]));
        talk(7, 8);
        relay.await_dropped("own_speech", 40);
        relay.await_metric("received_packets_total", 81);
        relay.await_metric("forwarded_packets_total", 41);
        let figures = &relay.conversation(ENGINE).unwrap()["packets"];
        assert_eq!(json!([figures["rtp"], figures["lost"]]), json!([40, 0]));
        monitor.iter().chain([&mixer]).for_each(Listener::assert_quiet);
    }
}
