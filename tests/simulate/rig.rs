//! A server in virtual time, and the reports to give it.

use std::time::Duration;

use mbsrelay::__internal::simulate::{Datagram, Scenario, Server};
use mbsrelay::__internal::wire::app::App;
use mbsrelay::__internal::wire::signalling::*;
use mbsrelay::__internal::wire::subchannel_control::{Body as Control, Message};
use mbsrelay::__internal::wire::{Service, System};
use mbsrelay::Flow;

use crate::support::{BEARER, group, user};

pub const FIRST: &str = "a1b2c300f110";
pub const SECOND: &str = "d4e5f600f110";

pub fn uri(name: &str) -> Uri {
    format!("sip:{name}@example.org").parse().unwrap()
}

/// On the general purpose subchannel.
pub fn hears(bearer: &str, listening: bool) -> Status {
    let bearers = vec![bearer.parse().unwrap()];
    Status::Listening(Listening { listening, call: None, bearers, quality: None })
}

pub fn hears_call(bearer: &str, call: &str, listening: bool) -> Status {
    let bearers = vec![bearer.parse().unwrap()];
    Status::Listening(Listening { listening, call: Some(uri(call)), bearers, quality: None })
}

pub fn warning(raised: bool) -> Status {
    Status::Warning { raised, bearer: FIRST.parse().unwrap(), others: Vec::new() }
}

pub fn bytes(request: &Outgoing) -> Vec<u8> {
    let local = "127.0.0.1:5062".parse().unwrap();
    request.to_bytes(Hop { transport: Transport::Udp, local, token: "t", sequence: 1 })
}

/// Ann and Bob in one long talk burst, on a bearer whose table goes on with `more`.
pub fn one_burst(more: &str) -> String {
    let users = user("ann", &["engine-7"], 47_000) + &user("bob", &["engine-7"], 48_000);
    format!(
        "{BEARER}{more}\n{}call = 'sip:call@example.org'\ntalk = 60\n{users}",
        group("engine-7")
    )
}

pub struct Rig {
    pub server: Server,
    pub sent: Vec<Datagram>,
    pub now: Duration,
    system: System,
}

impl Rig {
    pub fn new(text: &str) -> Self {
        let scenario = Scenario::parse(text).unwrap();
        let (server, system) = (Server::new(&scenario).unwrap(), scenario.bearers[0].system);
        Self { server, sent: Vec::new(), now: Duration::ZERO, system }
    }

    /// At 1 s, with Ann on multicast.
    pub fn on_multicast(text: &str) -> Self {
        let mut rig = Self::new(text);
        assert_eq!(rig.report("ann", hears(FIRST, true)), 200);
        rig.run(500);
        assert_eq!(rig.report("ann", hears_call(FIRST, "call", true)), 200);
        assert_eq!(rig.run(500), ["bob", "map 0", "voice 0"]);
        rig
    }

    pub fn request(&self, name: &str, status: &Status) -> Outgoing {
        let body =
            Body::report(Dialect::new(Service::Mcptt, self.system), Some(&uri(name)), status);
        Outgoing::report(
            &format!("sip:{name}@ims.example.org").parse().unwrap(),
            &uri("mbms"),
            body,
        )
    }

    pub fn report(&mut self, name: &str, status: Status) -> u16 {
        self.message(&bytes(&self.request(name, &status)))
    }

    pub fn message(&mut self, message: &[u8]) -> u16 {
        self.server.receive(self.now, message).map_or_else(|it| it.status, |()| 200)
    }

    /// Lets time pass, and names each kind of datagram that left, in alphabetical order.
    pub fn run(&mut self, milliseconds: u64) -> Vec<String> {
        self.now += Duration::from_millis(milliseconds);
        let first = self.sent.len();
        self.sent.extend(std::iter::from_fn(|| self.server.poll(self.now)));
        let kinds = self.sent[first..].iter().filter(|it| it.flow != Some(Flow::Floor)).map(kind);
        kinds.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}

/// The user of a unicast copy, or what it is and the number of its bearer.
pub fn kind(datagram: &Datagram) -> String {
    let Some(bearer) = datagram.bearer else {
        return if datagram.destination.port() < 48_000 { "ann" } else { "bob" }.into();
    };
    let control = || Message::parse(&App::parse(&datagram.payload).unwrap()).unwrap().unwrap().body;
    let word = match datagram.flow.is_none().then(control) {
        None => "voice",
        Some(Control::Map { .. }) => "map",
        Some(Control::Unmap { .. }) => "unmap",
        Some(Control::Paging { .. }) => "paging",
        Some(other) => panic!("{other:?}"),
    };
    format!("{word} {bearer}")
}
