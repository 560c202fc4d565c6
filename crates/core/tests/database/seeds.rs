//! `SEED` replays one case, and `CAIRNKV_TEST_SOAK=1` runs many.

use std::env;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fastrand::Rng;

pub fn is_soak() -> bool {
    env::var("CAIRNKV_TEST_SOAK").is_ok_and(|value| value == "1")
}

/// Runs `case` for each seed, names the one that fails, and returns how many ran.
pub fn for_each_seed(brief: u64, soak: u64, mut case: impl FnMut(&mut Rng)) -> usize {
    let seeds = match env::var("SEED") {
        Ok(seed) => seed.parse().map(|seed: u64| seed..seed + 1).unwrap(),
        Err(_) => 0..if is_soak() { soak } else { brief },
    };
    for seed in seeds.clone() {
        if let Err(failure) = catch_unwind(AssertUnwindSafe(|| case(&mut Rng::with_seed(seed)))) {
            eprintln!("replay this failure with SEED={seed}");
            resume_unwind(failure);
        }
    }
    seeds.count()
}
