//! Seeded property tests.

use std::collections::BTreeSet;

use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::multipart::Part;
use mbsrelay::__internal::wire::signalling::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::support::*;

#[derive(Clone, Debug)]
enum Input {
    Announce { bearer: usize, area: u16 },
    Cancel(usize),
    Move(u16),
    Quality(usize, u8),
    Suspending(usize, bool),
    Start { group: usize, bearer: usize },
    End { group: usize, bearer: usize },
    Heard(usize),
    Send,
    Finish { arrived: bool, answered: bool },
    Wait(u64),
}

fn input() -> impl Strategy<Value = Input> {
    let (bearer, group) = (|| 0..4usize, || 0..3usize);
    prop_oneof![
        3 => (bearer(), 1..3u16).prop_map(|(bearer, area)| Input::Announce { bearer, area }),
        1 => bearer().prop_map(Input::Cancel),
        1 => (1..3u16).prop_map(Input::Move),
        2 => (bearer(), prop_oneof![Just(0), Just(5)]).prop_map(|(b, q)| Input::Quality(b, q)),
        1 => (bearer(), any::<bool>()).prop_map(|(b, value)| Input::Suspending(b, value)),
        3 => (group(), bearer()).prop_map(|(group, bearer)| Input::Start { group, bearer }),
        1 => (group(), bearer()).prop_map(|(group, bearer)| Input::End { group, bearer }),
        1 => bearer().prop_map(Input::Heard),
        8 => Just(Input::Send),
        8 => Just(Input::Finish { arrived: true, answered: true }),
        1 => any::<bool>().prop_map(|arrived| Input::Finish { arrived, answered: false }),
        2 => (0..4000u64).prop_map(Input::Wait),
    ]
}

/// Bearers 0 and 2 have a subchannel, and 2 and 3 are multicast sessions.
fn element(bearer: usize, areas: Option<&[u16]>) -> Element {
    let line = bearer.is_multiple_of(2).then_some(3);
    if bearer < 2 { lte(&name(bearer), areas, line) } else { multicast(&name(bearer), areas, line) }
}

fn name(bearer: usize) -> String {
    format!("{bearer:06x}")
}

/// A participating function that tracks calls by URI alone (TS 24.379 14.2.3).
#[derive(Debug, Default, PartialEq)]
struct Server {
    subchannels: BTreeSet<String>,
    calls: BTreeSet<String>,
    sessions: BTreeSet<String>,
}

impl Server {
    fn hear(&mut self, report: &StatusReport) {
        let (set, member, value) = match &report.status {
            Status::Listening(Listening { listening, call: Some(call), .. }) => {
                (&mut self.calls, call.to_string(), *listening)
            }
            Status::Listening(Listening { listening, bearers, .. }) => {
                self.calls.retain(|_| *listening);
                (&mut self.subchannels, bearers[0].to_string(), *listening)
            }
            Status::Join { joined, bearer, call: None } => {
                (&mut self.sessions, bearer.to_string(), *joined)
            }
            _ => return,
        };
        _ = if value { set.insert(member) } else { set.remove(&member) };
    }
}

/// The truth, worked out without the client.
#[derive(Default)]
struct World {
    announced_in: [Option<u16>; 4],
    is_bad: [bool; 4],
    area: Option<u16>,
    legs: BTreeSet<(usize, usize)>,
}

impl World {
    fn ideal_server(&self) -> Server {
        let is_usable = |&b: &usize| {
            !self.is_bad[b]
                && self.announced_in[b].is_some_and(|a| self.area.is_none_or(|here| here == a))
        };
        let calls = self.legs.iter().filter(|(_, bearer)| is_usable(bearer));
        Server {
            subchannels: [0, 2].into_iter().filter(is_usable).map(name).collect(),
            calls: calls.map(|(group, _)| format!("sip:{group}")).collect(),
            sessions: [2, 3].into_iter().filter(is_usable).map(name).collect(),
        }
    }
}

pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(24379),
        failure_persistence: None,
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(config(400))]

    #[test]
    fn the_server_ends_up_believing_the_truth(inputs in vec(input(), 0..150)) {
        let (mut device, mut world, mut server) = (Device::default(), World::default(), Server::default());
        let announce = |device: &mut Device, element: Element| _ = device.apply(&message([element]));
        let mut in_flight = None;
        for input in inputs.into_iter().chain([Input::Finish { arrived: true, answered: true }]) {
            match input {
                Input::Announce { bearer, area } => {
                    world.announced_in[bearer] = Some(area);
                    announce(&mut device, element(bearer, Some(&[area])));
                }
                Input::Cancel(bearer) => {
                    if world.announced_in[bearer].take().is_some() {
                        world.legs.retain(|leg| leg.1 != bearer);
                    }
                    announce(&mut device, element(bearer, None));
                }
                Input::Move(area) => {
                    world.area = Some(area);
                    device.radio(&format!(r#"{{"service_areas": [{area}]}}"#));
                }
                Input::Quality(bearer, quality) => {
                    world.is_bad[bearer] = quality == 0;
                    device.quality(&name(bearer), quality);
                }
                Input::Suspending(bearer, value) => _ = device.suspending(&name(bearer), value),
                Input::Start { group, bearer } => {
                    world.legs.insert((group, bearer));
                    device.start(&group.to_string(), &name(bearer));
                }
                Input::End { group, bearer } => {
                    world.legs.remove(&(group, bearer));
                    device.unmap(&group.to_string(), &name(bearer));
                }
                Input::Heard(bearer) => device.client.bearer_announcement_heard(&id(&name(bearer))),
                Input::Send => {
                    let Some((ticket, report)) = device.client.poll_report() else { continue };
                    let (mut claimed, truth) = (Server::default(), world.ideal_server());
                    claimed.hear(&report);
                    prop_assert!(claimed.calls.is_subset(&truth.calls), "a false {report:?}");
                    prop_assert!(claimed.subchannels.is_subset(&truth.subchannels));
                    prop_assert!(in_flight.replace((ticket, report)).is_none(), "two in flight");
                }
                Input::Finish { arrived, answered } => {
                    let Some((ticket, report)) = in_flight.take() else { continue };
                    if arrived {
                        server.hear(&report);
                    }
                    let outcome = if answered { Outcome::Accepted } else { Outcome::Unanswered };
                    device.client.report_finished(device.now, ticket, outcome);
                }
                Input::Wait(milliseconds) => _ = device.wait(milliseconds),
            }
        }
        device.wait(60_000).reports().iter().for_each(|report| server.hear(report));
        prop_assert_eq!(device.client.next_deadline(), None);
        let mut latecomer = Server::default();
        device.client.current_reports().iter().for_each(|report| latecomer.hear(report));
        prop_assert_eq!(&latecomer, &server);

        let mut truth = world.ideal_server();
        if truth.subchannels.is_empty() {
            // Calls may stay withdrawn, which is the safe side.
            truth.calls.retain(|call| server.calls.contains(call));
        }
        prop_assert_eq!(server, truth);
    }

    #[test]
    fn damaged_messages_are_refused_in_one_line_or_stored(
        sample in 1..=10u8,
        damage in vec((any::<Index>(), 0..40usize, vec(any::<u8>(), 0..3)), 1..4),
    ) {
        let message = fixture(&format!("{sample:02}"));
        let mut body = message.split_once("\r\n\r\n").unwrap().1.as_bytes().to_vec();
        for (at, length, bytes) in damage {
            let at = at.index(body.len());
            body.splice(at..body.len().min(at + length), bytes);
        }
        match Incoming::from_sip(&with_body(&message, &body)) {
            Err(refusal) => prop_assert!(!refusal.to_string().contains(char::is_control)),
            Ok(Incoming::Announcements(message)) => {
                for report in Device::default().apply(&message).reports() {
                    let Body { content_type, bytes, .. } = report.body();
                    let read = Incoming::from_body(&content_type, &bytes, None);
                    prop_assert!(matches!(read, Ok(Incoming::Reports(_))));
                }
            }
            Ok(_) => {}
        }
    }

    #[test]
    fn any_bytes_survive_a_multipart_body(
        contents in vec(vec(prop_oneof![
            Just(b"\r\n--mc-0x".to_vec()), Just(b"\r".to_vec()), Just(b"\n".to_vec()), vec(any::<u8>(), 0..8),
        ], 0..8), 1..4),
    ) {
        let part = |pieces: &Vec<Vec<u8>>| Part { content_type: "a/b".into(), content: pieces.concat().into() };
        let parts: Vec<_> = contents.iter().map(part).collect();
        let (content_type, body) = multipart::join(&parts);
        prop_assert_eq!(multipart::split(&content_type, &body), Ok(parts));
    }

    #[test]
    fn framing_does_not_depend_on_how_a_stream_is_cut(samples in vec(1..=10u8, 1..4), size in 1..3000usize) {
        let messages: Vec<_> = samples.iter().map(|sample| fixture(&format!("{sample:02}"))).collect();
        let (mut framer, mut framed) = (Framer::default(), Vec::new());
        for chunk in messages.join("\r\n\r\n").as_bytes().chunks(size) {
            framer.push(chunk);
            framed.extend(std::iter::from_fn(|| framer.pop()).map(Result::unwrap));
        }
        prop_assert_eq!(framed, messages);
    }
}
