//! Seeded servers, bearers and settings against an oracle, in virtual time.
//!
//! `MBSRELAY_SEEDS=FROM..TO` chooses the seeds. `MBSRELAY_WITHOUT=Video,Fade` leaves features out,
//! and `MBSRELAY_NEIGHBOURS=50` shows more of the packets around a wrong one.

mod gateway;
mod reach;
mod recorder;
mod world;

use std::collections::BTreeMap;
use std::env;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use gateway::Hardware;
use world::{Feature, Plan, explain, judge};

const SEEDS: Range<u64> = 0..2000;

fn seeds() -> Range<u64> {
    let Ok(text) = env::var("MBSRELAY_SEEDS") else { return SEEDS };
    let range =
        text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    range.expect("MBSRELAY_SEEDS is FROM..TO")
}

fn without() -> Vec<Feature> {
    let named = |name| Feature::ALL.iter().find(|feature| format!("{feature:?}") == name);
    let names = env::var("MBSRELAY_WITHOUT").unwrap_or_default();
    names.split_terminator(',').map(|name| *named(name).expect("it names features")).collect()
}

#[test]
fn no_speech_is_lost_misrouted_miscounted_or_reported_as_heard() {
    let neighbours = env::var("MBSRELAY_NEIGHBOURS").map_or(5, |text| text.parse().unwrap());
    let (mut hardware, without) = (Hardware::new(), without());
    // For each kind of fault, its seeds by how many features they have: the simplest explains best.
    let mut tally: BTreeMap<String, (Vec<(usize, u64)>, String)> = BTreeMap::new();
    for seed in seeds() {
        let plan = Plan::draw(seed, &without);
        let mut note = |kind, explain: &dyn Fn() -> String| {
            let (seeds, example) = tally.entry(kind).or_default();
            let entry = (plan.features.len(), seed);
            let place = seeds.partition_point(|other| *other < entry);
            seeds.insert(place, entry);
            if place == 0 {
                *example = explain();
            }
        };
        let Ok(history) = catch_unwind(AssertUnwindSafe(|| hardware.play(&plan))) else {
            note("Panic".into(), &|| format!("seed {seed}: panic\n  {:?}", plan.features));
            hardware = Hardware::new();
            continue;
        };
        for fault in judge(&plan, &history) {
            let kind = format!("{:?}: {}", fault.property, fault.kind);
            note(kind, &|| explain(&plan, &history, &fault, neighbours));
        }
    }
    tally.values().for_each(|(_, example)| println!("{example}\n"));
    for (kind, (seeds, _)) in &tally {
        let simplest: Vec<_> = seeds.iter().take(8).map(|(_, seed)| seed).collect();
        println!("{:6} {kind}; the simplest are {simplest:?}", seeds.len());
    }
    assert!(tally.is_empty(), "{} kinds of fault in seeds {:?}", tally.len(), seeds());
}
