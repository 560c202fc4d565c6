//! The thread that decides when to checkpoint, to sync relaxed commits, to build a filter, and to try recovery.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Checkpointer;
use super::shared::{Shared, TreeView};
use crate::Error;

const TICK: Duration = Duration::from_millis(50);
/// A memtable below this size hardly slows reads, so it is not worth a checkpoint at every pause.
const TINY_BYTES: usize = 64 << 10;
const TINY_DELAY_FACTOR: u32 = 25;

/// Runs until the engine is closed. After a panic, calls that would wait for this thread fail instead.
pub(super) fn run(shared: &Shared, checkpointer: &Mutex<Option<impl Checkpointer>>) {
    if catch_unwind(AssertUnwindSafe(|| run_until_closed(shared, checkpointer))).is_err() {
        let error = Error::from(io::Error::other("the checkpoint thread stopped; reopen the database"));
        shared.publish(|state| {
            if matches!(state.tree, TreeView::Suspended) {
                state.tree = TreeView::Failed(error.clone());
            }
            state.fault = Some(error);
        });
    }
}

/// While there is work it wakes at each tick; otherwise it sleeps until it is signalled.
fn run_until_closed(shared: &Shared, checkpointer: &Mutex<Option<impl Checkpointer>>) {
    let options = &shared.options;
    let tick = TICK.min(options.idle_delay).min(options.retry_delay).max(Duration::from_millis(1));
    let mut last_commit = (0, Instant::now());
    let mut last_recovery: Option<Instant> = None;
    loop {
        let state = shared.state.lock();
        if state.closed {
            return;
        }
        if state.sequence != last_commit.0 {
            last_commit = (state.sequence, Instant::now());
        }
        let bytes = state.active.bytes();
        let pause = options.idle_delay.saturating_mul(if bytes < TINY_BYTES { TINY_DELAY_FACTOR } else { 1 });
        let is_due = shared.fill(&state) >= 1.0 || last_commit.1.elapsed() >= pause;
        let has_fault = state.fault.is_some();
        drop(state);

        let mut has_work = bytes > 0 || has_fault;
        if !options.read_only {
            shared.sync_log_if_due();
        }
        if is_due && let Some(write_lock) = shared.write_lock.try_lock() {
            // The next commit or flush meets the same failure and reports it.
            let _ = shared.freeze(&write_lock);
        }
        let mut is_building = false;
        // `verify` may hold this lock for long. Waiting for it would leave relaxed commits unsynced.
        match checkpointer.try_lock().as_deref_mut() {
            Some(Some(checkpointer)) => {
                let is_recovery = has_fault || checkpointer.is_broken();
                if !is_recovery {
                    has_work |= checkpointer.checkpoint().is_err();
                } else if last_recovery.is_none_or(|time| time.elapsed() >= options.retry_delay) {
                    let _ = checkpointer.checkpoint();
                    last_recovery = Some(Instant::now());
                }
                is_building = checkpointer.maintenance_step();
                has_work |= shared.free_retired() | checkpointer.free_space()
                    || is_recovery
                    || checkpointer.is_broken();
            }
            _ => has_work = true,
        }
        if !is_building {
            shared.work.wait(has_work.then_some(tick));
        }
    }
}
