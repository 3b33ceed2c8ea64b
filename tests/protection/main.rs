//! Compressed and protected bearers.

mod rohc;
mod srtp;

use proptest::test_runner::{Config, RngSeed};

fn hex(text: &str) -> Vec<u8> {
    mbsrelay::wire::hex::decode(text).expect("the test's own hex")
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Config::default() }
}
