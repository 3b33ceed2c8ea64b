//! The simulation gets to what it is meant to try, and its oracle can say no.

use std::collections::BTreeSet;

use crate::SEEDS;
use crate::gateway::Hardware;
use crate::world::*;

#[test]
fn the_default_seeds_draw_every_feature_often() {
    let plans: Vec<_> = SEEDS.map(|seed| Plan::draw(seed, &[])).collect();
    for &feature in Feature::ALL {
        let times = plans.iter().filter(|plan| plan.has(feature)).count();
        assert!((40..1800).contains(&times), "{feature:?} is in {times} plans");
    }
}

/// Whether some packet of a call is followed by one for which `holds`.
fn in_turn(history: &History, holds: impl Fn(&Packet, &Packet) -> bool) -> bool {
    let media: Vec<_> = history.packets.iter().filter(|p| p.call == 0 && p.is_media()).collect();
    media.windows(2).any(|pair| holds(pair[0], pair[1]))
}

#[test]
fn what_is_drawn_also_happens() {
    type Sign = fn(&Plan, &History) -> bool;
    fn by_unicast(plan: &Plan, packet: &Packet) -> bool {
        plan.has(Feature::Feedback) && packet.legs.contains(&plan.bearers.len())
    }
    let signs: [(&str, Sign); 12] = [
        ("a switch to unicast", |p, h| in_turn(h, |a, b| !by_unicast(p, a) && by_unicast(p, b))),
        ("a switch back", |p, h| in_turn(h, |a, b| by_unicast(p, a) && !by_unicast(p, b))),
        ("a repair", |_, h| h.packets.iter().any(|p| p.lost_on.len() == 1 && p.legs.len() > 1)),
        ("an Unmap", |_, h| h.packets.iter().any(|p| p.content == Content::Unmap)),
        ("legs that differ", |_, h| !h.divergences.is_empty()),
        ("a decrypted packet", |_, h| h.deliveries.iter().any(|d| d.sink == Sink::Decrypting)),
        ("a protected Map", |p, h| {
            p.has(Feature::ProtectedMaps) && !p.has(Feature::Unicast) && !h.deliveries.is_empty()
        }),
        ("the second group", |_, h| h.deliveries.iter().any(|d| d.group == 1)),
        ("speech after a restart", |_, h| h.deliveries.iter().any(|d| d.run == 1)),
        ("a report on video", |_, h| h.reports.iter().any(|r| r.is_video && r.group.is_some())),
        ("loss and repeats", |_, h| h.counters.iter().any(|c| c.lost > 0 && c.duplicates > 0)),
        ("a named recording", |_, h| h.sounds.iter().any(|sound| sound.user.is_some())),
    ];
    let (mut hardware, mut unseen) = (Hardware::new(), signs.to_vec());
    for plan in SEEDS.map(|seed| Plan::draw(seed, &[])) {
        let history = hardware.play(&plan);
        unseen.retain(|(_, shows)| !shows(&plan, &history));
        if unseen.is_empty() {
            return;
        }
    }
    panic!("no seed has {:?}", unseen.iter().map(|(name, _)| name).collect::<Vec<_>>());
}

#[test]
fn the_oracle_notices_a_history_that_is_tampered_with() {
    let mut without = Feature::ALL.to_vec();
    without.retain(|feature| ![Feature::Recorder, Feature::LongBurst].contains(feature));
    let mut plans = SEEDS.map(|seed| Plan::draw(seed, &without));
    let plan = plans.find(|plan| plan.features.len() == 2).unwrap();
    let mut hardware = Hardware::new();
    let mut broken = |tamper: fn(&mut History)| {
        let mut history = hardware.play(&plan);
        tamper(&mut history);
        judge(&plan, &history).iter().map(|fault| fault.property).collect::<BTreeSet<_>>()
    };
    assert_eq!(broken(|_| {}), [].into());
    assert_eq!(broken(|h| _ = h.deliveries.remove(8)), [Property::Delivery].into());
    assert_eq!(broken(|h| h.deliveries.push(h.deliveries[8].clone())), [Property::Delivery].into());
    assert_eq!(broken(|h| h.deliveries[8].group = 1), [Property::Delivery].into());
    assert_eq!(broken(|h| h.deliveries.clear()), [Property::Delivery, Property::Silence].into());
    assert_eq!(broken(|h| h.reports[1].is_listening = false), [Property::GoodBearer].into());
    assert_eq!(broken(|h| h.counters[0].lost += 1), [Property::Counters].into());
    assert_eq!(broken(|h| h.counters[0].duplicates += 1), [Property::Counters].into());
    assert_eq!(broken(|h| _ = h.sounds.pop()), [Property::Recordings].into());
    assert_eq!(broken(|h| h.sounds[0].user = None), [Property::Recordings].into());
}
