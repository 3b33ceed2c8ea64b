//! The state machine against a plain model of it, and against hostile datagrams.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use mbsrelay::__internal::model::Time;
use mbsrelay::Event;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::air::*;
use crate::rig::*;

const GROUPS: usize = 4;
const STREAMS: usize = 4;
const BEARERS: [&str; 2] = [BEARER, OTHER_BEARER];
const GENERAL_PURPOSES: [&str; 2] = [GENERAL_PURPOSE, "239.77.0.2:46100"];

#[derive(Clone, Copy, Debug)]
enum Step {
    Map { group: usize, bearer: usize, stream: usize },
    Unmap { group: usize, bearer: usize },
    Start { group: usize, bearer: usize, stream: usize },
    End { group: usize },
    Want { group: usize, wanted: bool },
    Rtp { stream: usize },
    Apply { events: usize },
    Pass { milliseconds: u64 },
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let leg = || (0..GROUPS, 0..2usize, 0..STREAMS);
    let step = prop_oneof![
        5 => leg().prop_map(|(group, bearer, stream)| Step::Map { group, bearer, stream }),
        2 => leg().prop_map(|(group, bearer, _)| Step::Unmap { group, bearer }),
        1 => leg().prop_map(|(group, bearer, stream)| Step::Start { group, bearer, stream }),
        1 => (0..GROUPS).prop_map(|group| Step::End { group }),
        1 => (0..GROUPS, any::<bool>()).prop_map(|(group, wanted)| Step::Want { group, wanted }),
        9 => (0..STREAMS).prop_map(|stream| Step::Rtp { stream }),
        2 => (1..4usize).prop_map(|events| Step::Apply { events }),
        1 => prop::sample::select(vec![20, 1500, 36_000]).prop_map(|milliseconds| Step::Pass { milliseconds }),
    ];
    prop::collection::vec(step, 0..120)
}

/// The rules for LTE with no time in them, but that a long silence ends every mapped leg.
#[derive(Default)]
struct Model {
    /// By group and bearer: the stream, and whether the leg is standing.
    legs: BTreeMap<(usize, usize), (usize, bool)>,
    wanted: BTreeSet<usize>,
    delivered: [Vec<Vec<u8>>; GROUPS],
}

impl Model {
    fn start(&mut self, group: usize, bearer: usize, stream: usize, standing: bool) {
        let stays_standing = self.legs.get(&(group, bearer)) == Some(&(stream, true));
        self.legs.retain(|leg, place| leg.0 == group || place.0 != stream);
        self.legs.insert((group, bearer), (stream, standing || stays_standing));
    }

    fn rtp(&mut self, stream: usize, packet: Vec<u8>) {
        let owner = self.legs.iter().find(|(_, place)| place.0 == stream).map(|(leg, _)| leg.0);
        if let Some(group) = owner.filter(|group| self.wanted.contains(group)) {
            self.delivered[group].push(packet);
        }
    }
}

fn name(group: usize) -> String {
    numbered(group).0
}

fn media(stream: usize) -> SocketAddr {
    numbered(stream).1
}

fn take_step(rig: &mut Rig, model: &mut Model, step: Step, serial: u16) {
    if matches!(step, Step::Start { .. } | Step::End { .. } | Step::Want { .. } | Step::Pass { .. })
    {
        rig.catch_up();
        rig.pass(1);
    }
    match step {
        Step::Map { group, bearer, stream } => {
            let map = Map::new(&name(group), media(stream)).on(BEARERS[bearer]);
            rig.rush(GENERAL_PURPOSES[bearer], &[map.bytes()]);
            model.start(group, bearer, stream, false);
        }
        Step::Unmap { group, bearer } => {
            rig.rush(GENERAL_PURPOSES[bearer], &[Map::new(&name(group), MEDIA).unmap()]);
            model.legs.remove(&(group, bearer));
        }
        Step::Start { group, bearer, stream } => {
            rig.control
                .input()
                .start(&standing(&name(group), Some(BEARERS[bearer]), media(stream)))
                .unwrap();
            model.start(group, bearer, stream, true);
        }
        Step::End { group } => {
            let ended = model.legs.extract_if(.., |leg, _| leg.0 == group).count();
            assert_eq!(
                rig.control.input().end(&name(group).parse().unwrap(), None, None).is_ok(),
                ended > 0
            );
        }
        Step::Want { group, wanted: true } => {
            rig.subscribe(&name(group), []).unwrap();
            model.wanted.insert(group);
        }
        Step::Want { group, wanted: false } => {
            let result = rig.control.input().unsubscribe(&name(group).parse().unwrap());
            assert_eq!(result.is_ok(), model.wanted.remove(&group));
        }
        Step::Rtp { stream } => {
            rig.rush(media(stream), &[rtp(7, serial)]);
            model.rtp(stream, rtp(7, serial));
        }
        Step::Apply { events } => drop(rig.apply(events)),
        Step::Pass { milliseconds } => {
            rig.pass(milliseconds);
            model.legs.retain(|_, &mut (_, standing)| standing || milliseconds < 35_000);
        }
    }
}

/// Ends everything, after which nothing may be left.
fn assert_winds_down(mut rig: Rig, streams: impl IntoIterator<Item = SocketAddr>) {
    rig.catch_up();
    rig.pass(36_000);
    for status in rig.control.view().conversations(None).collect::<Vec<_>>() {
        assert!(status.legs.iter().all(|leg| leg.standing));
        rig.control.input().end(&status.group, None, None).unwrap();
    }
    rig.pass(1001);
    assert_eq!(rig.held(), 0, "received = forwarded + consumed + dropped");
    assert_eq!(rig.control.deadline(), Time::NEVER);
    assert_eq!(rig.control.joins.values().sum::<usize>(), rig.control.view().counts().bearers);
    assert!(!streams.into_iter().any(|stream| rig.is_in_table(stream)));
    let view = rig.control.view();
    assert!(view.bearer_ids().all(|id| view.bearer(id).unwrap().conversations == 0));
    let balance = |event: &Event| match event {
        Event::ConversationStarted { .. } => 1000,
        Event::ConversationEnded { .. } => -1000,
        Event::LegStarted { .. } => 1,
        Event::LegEnded { .. } => -1,
        _ => 0,
    };
    assert_eq!(rig.take_events().iter().map(balance).sum::<i32>(), 0);
}

/// One to three messages of every kind in a datagram, perhaps damaged.
fn hostile_datagram() -> impl Strategy<Value = Vec<u8>> {
    let maps = [ENGINE, LADDER, "c"].into_iter().zip(1..).flat_map(|(group, ssrc)| {
        let (map, other) = (Map::new(group, MEDIA), Map::new(group, OTHER_MEDIA).on(OTHER_BEARER));
        let video = map.clone().with_floor(46002).video(46000, 46100);
        [
            other,
            map.clone().five_g(ssrc),
            video.clone().five_g(ssrc),
            video,
            map.clone().data(),
            map,
        ]
    });
    let control = maps.flat_map(|map| [map.bytes(), map.bytes(), map.unmap()]);
    let speech = (1..40).flat_map(|n| [rtp(n % 4, n as u16), taken(n % 4, n % 3)]);
    let messages = prop::sample::select(control.chain(speech).collect::<Vec<_>>());
    let damage = prop::collection::vec((any::<Index>(), any::<u8>()), 0..3);
    (prop::collection::vec(messages, 1..4), damage, prop::option::weighted(0.1, any::<Index>()))
        .prop_map(|(messages, damage, cut)| {
            let mut datagram = messages.concat();
            damage.into_iter().for_each(|(at, value)| *at.get_mut(&mut datagram) = value);
            datagram.truncate(cut.map_or(usize::MAX, |cut| cut.index(datagram.len())));
            datagram
        })
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn deliveries_and_legs_are_the_models_however_far_control_lags(steps in steps()) {
        let (mut rig, mut model) = (Rig::new(&[]), Model::default());
        rig.control.input().add_bearer(bearer(BEARERS[1], GENERAL_PURPOSES[1])).unwrap();
        let wants = (1..GROUPS).map(|group| Step::Want { group, wanted: true });
        for (serial, step) in (0..).zip(wants.chain(steps)) {
            take_step(&mut rig, &mut model, step, serial);
        }
        rig.catch_up();
        for group in 0..GROUPS {
            prop_assert_eq!(&rig.take(&name(group)), &model.delivered[group]);
            let legs = model.legs.iter().filter(|(leg, _)| leg.0 == group);
            let expected: BTreeSet<_> = legs.map(|(_, place)| media(place.0).to_string()).collect();
            prop_assert_eq!(BTreeSet::from_iter(rig.legs(&name(group))), expected);
        }
        assert_winds_down(rig, (0..STREAMS).map(media));
    }

    #[test]
    fn hostile_datagrams_are_all_accounted_for_and_leave_nothing_behind(
        datagrams in prop::collection::vec((0..4usize, hostile_datagram(), 0..3usize), 0..100),
    ) {
        let mut rig = Rig::with_limits(&[ENGINE], |limits| limits.conversations = 4);
        rig.subscribe("*", [sink("127.0.0.1:20000-20001")]).unwrap();
        let channels = [GENERAL_PURPOSE, MEDIA, FLOOR, OTHER_MEDIA];
        for (channel, datagram, events) in datagrams {
            rig.rush(channels[channel], &[datagram]);
            rig.apply(events);
            prop_assert!(rig.control.view().conversations(None).count() <= 4);
            prop_assert!(rig.control.joins.keys().all(|c| c.stream.address().is_multicast()));
        }
        assert_winds_down(rig, channels[1..].iter().map(address));
    }
}

#[test]
fn the_largest_datagrams_of_the_smallest_messages_are_accounted_for() {
    let mut rig = Rig::new(&["*"]);
    crate::sharing::maps().iter().for_each(|map| rig.map(map));
    let map = Map::new(ENGINE, OTHER_MEDIA);
    let units = [
        vec![0x80, 200, 0, 0],
        [idle(100), idle(200)].concat(),
        [map.bytes(), map.unmap()].concat(),
    ];
    rig.send(MEDIA, &units.map(|unit| unit.repeat(65_507 / unit.len())));
    assert_winds_down(rig, [MEDIA, OTHER_MEDIA].map(address));
}
