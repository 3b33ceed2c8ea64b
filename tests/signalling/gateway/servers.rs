//! Other people's SIP software against the real binary.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use mbsrelay::__internal::capture::{Format, Writer};
use mbsrelay::__internal::wire::ip::write_udp;
use mbsrelay::__internal::wire::signalling::Transport;

use super::*;
use crate::air::address;
use crate::harness::*;
use crate::sipp::{self, Sipp, respond};

/// A server that takes one report, which must match `pattern`.
fn expecting(pattern: &str, transport: Transport, before: &str) -> Sipp {
    let steps = format!(
        r#"{before}<recv request="MESSAGE"><action>
           <ereg regexp="{pattern}" search_in="body" check_it="true" assign_to="found"/>
           </action></recv>{}<Reference variables="found"/><timewait milliseconds="200"/>"#,
        respond("200 OK")
    );
    let sipp = Sipp::start(&steps, transport, None);
    await_port(sipp.address.port(), transport);
    sipp
}

fn await_port(port: u16, transport: Transport) {
    let table = format!("/proc/thread-self/net/{transport:?}").to_lowercase();
    let bound = format!(":{port:04X} 00000000:0000");
    wait_until("a server to listen", || fs::read_to_string(&table).unwrap().contains(&bound));
}

const LISTENING: &str = "status>listening.*00A00100F110.*sip:engine12@mcptt";

#[test]
#[ignore = "needs root, iproute2 and SIPp"]
fn sipp_announces_challenges_and_gets_its_report_over_udp_and_tcp() {
    let lab = Lab::new("socket");
    let challenge = respond("407 Who\nProxy-Authenticate: Digest realm=\"ims\", nonce=\"47eb\"");
    for (transport, name) in [(Transport::Udp, "udp"), (Transport::Tcp, "tcp")] {
        let server =
            expecting(LISTENING, transport, &format!("<recv request=\"MESSAGE\"/>{challenge}"));
        let keys = format!("transport = '{name}'\nusername = 'unit'\npassword = 'secret'");
        let relay = lab.relay_on("air0", &(signalling(server.address) + &keys));
        Sipp::start(&sipp::send(&fixture("01")), transport, Some(sip_address(&relay))).succeeds();
        server.succeeds();
        wait_until("the report to count", || bearer(&relay, A1)["reported"] == "listening");
        assert_eq!(joined_groups("air0"), [address(GPMS).ip()]);
    }
}

#[test]
#[ignore = "needs root, iproute2, SIPp and Kamailio"]
fn kamailio_relays_the_announcement_and_authenticates_the_report() {
    let (lab, folder) = (Lab::new("socket"), tempfile::tempdir().unwrap());
    let (server, proxy) = (expecting(LISTENING, Transport::Udp, ""), address("127.0.0.2:5060"));
    let password = folder.path().join("password");
    fs::write(&password, "secret\n").unwrap();
    let keys = format!("username = 'unit4711'\npassword_file = '{}'", password.display());
    let relay = lab.relay_on("air0", &(signalling(proxy) + &keys));
    let modules = ["sl", "pv", "auth"].map(|name| format!("loadmodule \"{name}.so\"\n")).concat();
    let script = format!(
        r#"children=1
        auto_aliases=no
        listen={proxy}
        {modules}
        request_route {{
            if ($rU == "unit4711") {{
                $du = "sip:{gateway}";
            }} else if (pv_proxy_authenticate("ims.example.org", "secret", "0")) {{
                consume_credentials();
                $du = "sip:{server};transport=udp";
            }} else {{
                proxy_challenge("ims.example.org", "1");
                exit;
            }}
            forward();
        }}
        "#,
        gateway = sip_address(&relay),
        server = server.address,
    );
    fs::write(folder.path().join("proxy.cfg"), script).unwrap();
    // `timeout` ends the proxy's whole process group, even if the test fails.
    let mut kamailio = Command::new("timeout")
        .args("60 kamailio -DD -E -f proxy.cfg -Y".split(' '))
        .arg(folder.path())
        .current_dir(&folder)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    await_port(proxy.port(), Transport::Tcp);
    assert_eq!(Peer::at("127.0.0.1").ask(&relay, fixture("02")), 403);
    Sipp::start(&sipp::send(&fixture("01")), Transport::Udp, Some(proxy)).succeeds();
    server.succeeds();
    wait_until("the report to count", || bearer(&relay, A1)["reported"] == "listening");
    run_to_end(Command::new("sh").args(["-c", &format!("kill {}", kamailio.id())])).exits(0);
    kamailio.wait().unwrap();
}

#[test]
#[ignore = "needs root, iproute2 and tshark"]
fn tshark_finds_nothing_malformed_in_what_the_gateway_sends() {
    let (lab, mut server) = (Lab::new("socket"), Peer::at("127.0.0.1"));
    let relay = lab.relay_on("air0", &server.config());
    for (sample, reports) in [("01", 1), ("03", 1), ("04", 2), ("05", 2), ("07", 1), ("08", 1)] {
        assert_eq!(server.ask(&relay, fixture(sample)), 200);
        (0..reports).for_each(|_| assert!(server.answer(200).starts_with("MESSAGE sip:mbms@")));
    }
    assert_eq!(server.ask(&relay, edited("02", &[("</version>", "</\"verse>")])), 400);
    let capture = tempfile::NamedTempFile::new().unwrap();
    let mut writer = Writer::new(capture.as_file(), Format::Pcap).unwrap();
    for message in &server.received {
        let (mut packet, [from, to]) =
            (vec![], ["192.0.2.50:5060", "192.0.2.10:5060"].map(address));
        write_udp(from, to, message, &mut packet).unwrap();
        writer.write(Duration::ZERO, &packet).unwrap();
    }
    writer.finish().unwrap();
    let matching = |filter| {
        run_to_end(Command::new("tshark").arg("-nr").arg(capture.path()).args(["-Y", filter]))
            .exits(0)
            .stdout
    };
    assert_eq!(matching("sip").lines().count(), 15);
    assert_eq!(matching("_ws.malformed || _ws.expert.severity >= warning"), "");
}
