//! The core by itself, where a test needs to reach under it. The behaviour suite is in `__test__`.

#![allow(clippy::unwrap_used, reason = "helpers of tests may panic")]

mod change_log;
mod commits;
mod damage;
mod encode;
mod failing_disk;
mod fuzz;
mod lock_timeout;
mod power_loss;
mod removed_rows;
mod seeds;
mod several_writers;
mod simulation;
mod stale_writes;
mod support;
