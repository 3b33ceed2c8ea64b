//! What the unit tests of every layer share.

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..Default::default()
    }
}
