//! What the tests of several crates share.

mod dissect;
mod saving;

use std::path::PathBuf;

use proptest::test_runner::{Config, RngSeed};

pub use dissect::{Layer, captures, dissect};
pub use saving::as_people_save;

/// For `#![proptest_config(..)]`: the same cases in every run, unless `WEFT_SEED` picks others.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(seed()),
        failure_persistence: None,
        ..Config::default()
    }
}

pub fn seed() -> u64 {
    std::env::var("WEFT_SEED").map_or(1, |seed| seed.parse().expect("WEFT_SEED is a number"))
}

/// The folder of other people's captures and labs.
pub fn outside() -> PathBuf {
    std::env::var_os("WEFT_OUTSIDE").expect("this test needs WEFT_OUTSIDE").into()
}
