//! The real binary against devices: the gateway, and SIPp.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::live::in_namespace;
use crate::rig::{FIRST, Rig, hears};
use crate::support::{BEARER, Folder, counts, group, step, user};

fn scenario(seconds: u32, transport: &str, bearer: &str) -> String {
    format!(
        "seconds = {seconds}\n[sip]\ntransport = '{transport}'\n{BEARER}{bearer}\n\
         {}call = 'sip:call@example.org'\ntalk = 60\n{}",
        group("engine-7"),
        user("ann", &["engine-7"], 47_000)
    )
}

/// Runs `simulate` against `run`: five seconds of talk, with the bearer there from 1 s to 4 s.
pub fn through_the_gateway(folder: &Folder, transport: &str, [top, bearer, config]: [&str; 3]) {
    let steps = step(1.0, "announce") + &step(4.0, "cancel");
    let text = scenario(5, transport, &format!("announced = false\n{bearer}")) + &steps;
    fs::write(folder.path("scenario.toml"), format!("{top}\n{text}")).unwrap();
    let config = format!(
        "{top}\n{config}\n[receive]\ninterface = 'lo'\n\
         [signalling]\nlisten = '127.0.0.1:5062'\nproxy = '127.0.0.1:5060'\ntransport = '{transport}'\n\
         public_identity = 'sip:ann@ims.example.org'\n\
         [[group]]\nid = 'sip:engine-7@example.org'\ncall = 'sip:call@example.org'\n\
         sinks = [{{ media = 'unix:voice', floor = '127.0.0.1:5006' }}]\n\
         [[conversation]]\ngroup = 'sip:engine-7@example.org'\n\
         media = '127.0.0.1:47000'\nfloor = '127.0.0.1:47002'\n"
    );
    fs::write(folder.path("gateway.toml"), config).unwrap();
    // A socket with a path is reached from any network namespace.
    let socket = UnixDatagram::bind(folder.path("voice")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let listener = std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        let next = || (socket.recv(&mut buffer).unwrap() > 0).then(|| [buffer[2], buffer[3]]);
        std::iter::from_fn(next).collect::<Vec<_>>()
    });
    let script = r#""$0" run --config gateway.toml & gateway=$!
        until_ok "$0" status
        "$0" simulate --scenario scenario.toml --interface lo --ttl 0
        kill $gateway; wait $gateway"#;
    let output = in_namespace(folder, script);
    UnixDatagram::unbound().unwrap().send_to(&[], folder.path("voice")).unwrap();
    let heard = listener.join().unwrap();
    assert_eq!((heard.len(), BTreeSet::from_iter(&heard).len()), (250, 250), "{output}");
    let moves =
        output.lines().filter_map(|line| line.split_once(" moves to ")?.1.split(' ').next());
    assert_eq!(moves.collect::<Vec<_>>(), ["multicast", "unicast"], "{output}");
    assert!(!output.contains("answered") && !output.contains("failed"), "{output}");
    assert!(counts(&output)["sip:engine-7@example.org"][6] < 200, "{output}");
}

#[test]
#[ignore = "needs network namespaces"]
fn the_listener_hears_every_packet_once_through_unicast_multicast_and_back() {
    std::thread::scope(|scope| {
        for (transport, bearer) in [("udp", ""), ("tcp", "system = '5g'\nmode = 'multicast'")] {
            scope.spawn(move || {
                through_the_gateway(&Folder::with_scenario(""), transport, ["", bearer, ""])
            });
        }
    });
}

/// SIPp's steps for a report in Ann's name from `sender`.
fn sipp_report(sender: &str, sequence: u32, status: u16) -> String {
    let body = Rig::new(&scenario(1, "udp", "")).request("ann", &hears(FIRST, true)).body;
    format!(
        "<send><![CDATA[\nMESSAGE sip:mbms@example.org SIP/2.0\n\
         Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]\n\
         From: <sip:{sender}@ims.example.org>;tag=1\nTo: <sip:mbms@example.org>\n\
         Call-ID: [call_id]\nCSeq: {sequence} MESSAGE\nContent-Type: {}\nContent-Length: [len]\n\n{}\n\
         ]]></send>\n<recv response=\"{status}\"/>\n",
        body.content_type,
        String::from_utf8(body.bytes).unwrap().replace('\r', "")
    )
}

#[test]
#[ignore = "needs network namespaces and SIPp"]
fn sipp_as_a_device_is_announced_to_and_has_its_reports_judged() {
    let steps = format!(
        "<?xml version=\"1.0\"?>\n<scenario name=\"device\">\n<recv request=\"MESSAGE\"><action>\n\
         <ereg regexp=\"octet-align=1.*A1B2C300F110\" search_in=\"msg\" check_it=\"true\" assign_to=\"1\"/>\n\
         </action></recv>\n<Reference variables=\"1\"/>\n<send><![CDATA[\nSIP/2.0 200 OK\n[last_Via:]\n\
         [last_From:]\n[last_To:];tag=1\n[last_Call-ID:]\n[last_CSeq:]\nContent-Length: 0\n\n]]></send>\n\
         {}{}</scenario>\n",
        sipp_report("eve", 2, 403),
        sipp_report("ann", 3, 200)
    );
    for (transport, mode) in [("udp", "u1"), ("tcp", "t1")] {
        let folder = Folder::with_scenario(scenario(60, transport, ""));
        fs::write(folder.path("device.xml"), &steps).unwrap();
        // The server starts first, and must try again.
        let script = format!(
            r#""$0" simulate --scenario scenario.toml --interface lo --ttl 0 >out & server=$!
            until_ok grep announced out
            sipp -sf device.xml -m 1 -timeout 20s -timeout_error -nostdin -t {mode} \
                -i 127.0.0.1 -ci 127.0.0.1 -bind_local -p 5062 >/dev/null
            kill -INT $server; wait $server; cat out"#
        );
        let output = in_namespace(&folder, &script);
        for expected in [
            "answered 403 to sip:eve@ims.example.org",
            "sip:ann@example.org reports listening on a1b2c300f110 for MCPTT",
            "mapped sip:engine-7@example.org on a1b2c300f110",
        ] {
            assert!(output.contains(expected), "{output}");
        }
    }
}
