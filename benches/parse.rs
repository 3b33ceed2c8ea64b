//! The cost of reading one datagram of each common kind.

use std::hint::black_box;

use criterion::Criterion;
use mbsrelay::__internal::wire::app::{self, App};
use mbsrelay::__internal::wire::{floor, hex, rtp, subchannel_control};

fn vector(name: &str) -> Vec<u8> {
    let vectors: Vec<serde_json::Value> =
        serde_json::from_str(include_str!("../tests/fixtures/vectors.json"))
            .expect("the fixture is JSON");
    let entry = vectors.iter().find(|entry| entry["name"] == name).expect("the vector exists");
    entry["hex"].as_str().and_then(hex::decode).expect("the vector is hex")
}

fn first_app(datagram: &[u8]) -> Option<App<'_>> {
    app::pieces(datagram).next().and_then(App::parse)
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();

    let media = vector("rtp_marker_pt96");
    assert!(matches!(rtp::classify(&media), rtp::Kind::Rtp(_)));
    criterion.bench_function("parse/rtp_classify", |b| b.iter(|| rtp::classify(black_box(&media))));

    let map = vector("mcmc_map_ipv4");
    let parse_map = || subchannel_control::Message::parse(&first_app(black_box(&map))?).ok()?;
    assert!(parse_map().is_some());
    criterion.bench_function("parse/map", |b| b.iter(parse_map));

    let taken = vector("mcpt_floor_taken");
    let parse_taken = || floor::Message::parse(&first_app(black_box(&taken))?);
    assert!(parse_taken().is_some());
    criterion.bench_function("parse/floor_taken", |b| b.iter(parse_taken));

    criterion.final_summary();
}
