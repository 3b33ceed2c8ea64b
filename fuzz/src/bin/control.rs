//! Subchannel control, floor control and RTP, clear or protected, through a worker and the state
//! machine. Every packet must be accounted for.
#![no_main]

#[path = "../../../tests/support/offline.rs"]
mod offline;

use std::net::SocketAddr;
use std::time::Duration;

use mbsrelay::__internal::control::ControlSetup;
use mbsrelay::__internal::forward::Forwarder;
use mbsrelay::__internal::model::{Arrival, Time};
use mbsrelay::__internal::srtp::{Protector, Talker};
use mbsrelay::__internal::wire::rtp::{self, Kind};
use mbsrelay::{Bearer, Group, Service, Sink};
use mbsrelay_fuzz::{Count, keys, records};

use crate::offline::Offline;

const BEARER: &str = "a1b2c300f110";
/// The general purpose subchannel, then what the seeds' Maps name.
const CHANNELS: [&str; 4] =
    ["239.77.0.1:46100", "239.77.1.10:46000", "239.77.1.10:46002", "239.77.1.11:46000"];

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&setup, input)) = input.split_first() else { return };
    let has = |bit: u8| setup >> bit & 1 != 0;
    let mut settings = ControlSetup { clear_unmaps: has(0), ..ControlSetup::default() };
    let user = has(1).then(|| (Service::Mcptt, "sip:unit-12@example.org".parse().unwrap()));
    settings.identity.users.extend(user);
    let mut control = Offline::new(settings);
    control
        .input()
        .add_bearer(Bearer::new(BEARER.parse().unwrap(), Some(address(CHANNELS[0]))))
        .unwrap();
    let sink = Sink::new(address("127.0.0.1:5004"));
    let sinks = [has(0).then(|| sink.clone()), has(1).then(|| sink.decrypting())];
    let mut group = Group::new("*".parse().unwrap(), sinks.into_iter().flatten());
    group.reorder_ms = has(2).then_some(50);
    control.input().subscribe(group).unwrap();
    let [gmk, everywhere, confined, musik] = keys();
    let confined = confined.for_bearers(vec![BEARER.parse().unwrap()]).unwrap();
    let installed = [(3, gmk), (4, everywhere), (5, confined), (6, musik)];
    control
        .input()
        .install_keys(installed.into_iter().filter(|it| has(it.0)).map(|it| it.1))
        .unwrap();

    let mut out = Count::default();
    let (mut forwarder, mut inbox) = Forwarder::new(control.table().clone(), out.0.clone());
    if has(7) {
        forwarder.trust_every_stream();
    }
    let talker = Talker { uri: "sip:unit-12@example.org", sends_guk_id: has(2) };
    let mut protectors = keys().map(|key| Protector::new(&key, Some(talker)).unwrap());
    let (mut now, mut sealed) = (Time::START, Vec::new());
    for ([choice, pause], datagram) in records(input) {
        now = now + Duration::from_micros(1 + 4 * u64::from(pause).pow(3));
        let protector = &mut protectors[usize::from(choice >> 2 & 3)];
        let is_sealed = choice & 0x10 != 0
            && match rtp::classify(datagram) {
                Kind::Rtcp => protector.protect_rtcp(datagram, &mut sealed).is_ok(),
                _ => protector.protect_rtp(datagram, &mut sealed).is_ok(),
            };
        let to = address(CHANNELS[usize::from(choice & 3)]);
        let arrival = Arrival::captured(now, address("192.0.2.44:40000"), to);
        forwarder.resume(now, &mut out);
        forwarder.forward(&arrival, if is_sealed { &sealed } else { datagram }, &mut out);
        // Otherwise the control plane lags.
        if choice & 0x20 == 0 {
            control.advance(now);
            while inbox.apply_next(|event, message| control.hear(event, message)).is_some() {}
        }
    }
    forwarder.finish(&mut out);
    control.view().conversations(None).for_each(drop);
    out.assert_all_accounted_for();
});
