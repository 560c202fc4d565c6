//! The thread that decides when to checkpoint, to sync relaxed commits, to build a filter, and to try recovery.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Checkpointer;
use super::shared::Shared;
use super::state::TreeView;
use crate::Error;

const TICK: Duration = Duration::from_millis(50);
/// A memtable below this size hardly slows reads, so it is not worth a checkpoint at every pause.
const TINY_BYTES: usize = 64 << 10;
const TINY_DELAY_FACTOR: u32 = 25;
/// The process that wrote the last checkpoint has the tree open, so others leave it this long to start the next.
const HEAD_START: Duration = Duration::from_millis(40);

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

/// With nothing to look after, sleeps until it is signalled.
fn run_until_closed(shared: &Shared, checkpointer: &Mutex<Option<impl Checkpointer>>) {
    let options = &shared.options;
    let tick = TICK.min(options.idle_delay).min(options.retry_delay).max(Duration::from_millis(1));
    let mut schedule =
        Schedule { last_commit: (0, Instant::now()), sealed: (0, Instant::now()), last_failure: None };
    while shared.check_open().is_ok() {
        let mut has_work = !options.read_only && schedule.tend_log(shared);
        let mut is_building = false;
        // Waiting out a verification here would leave relaxed commits unsynced.
        match checkpointer.try_lock().as_deref_mut() {
            Some(Some(checkpointer)) => {
                has_work |= !options.read_only && schedule.checkpoint_if_due(shared, checkpointer);
                is_building = checkpointer.maintenance_step();
                has_work |= shared.free_retired() | checkpointer.free_space();
            }
            _ => has_work = true,
        }
        if !is_building {
            shared.work.wait(has_work.then_some(tick));
        }
    }
}

struct Schedule {
    /// The last commit and the last segment, each with when it was first seen.
    last_commit: (u64, Instant),
    sealed: (u64, Instant),
    last_failure: Option<Instant>,
}

impl Schedule {
    /// Syncs the active log and seals it when that is due. Returns whether to come back for it.
    fn tend_log(&mut self, shared: &Shared) -> bool {
        shared.sync_log_if_due();
        let tail = shared.header().tail();
        if tail.end.sequence != self.last_commit.0 {
            self.last_commit = (tail.end.sequence, Instant::now());
        }
        let state = shared.state.lock();
        let is_tiny = state.memtables.active.bytes() < TINY_BYTES;
        let pause = shared.options.idle_delay.saturating_mul(if is_tiny { TINY_DELAY_FACTOR } else { 1 });
        let has_work = !state.memtables.is_empty() || tail.is_closed;
        let is_due = tail.is_closed || shared.fill(&state) >= 1.0 || self.last_commit.1.elapsed() >= pause;
        drop(state);
        if has_work
            && is_due
            && !shared.header().needs_checkpoint(tail.segment)
            && let Some(lock) = shared.try_lock_for_writing()
        {
            // The next commit or flush meets the same failure and reports it.
            let _ = shared.switch_logs(&lock);
        }
        has_work || tail.end.sequence > shared.header().durable()
    }

    /// Returns whether to come back for it.
    fn checkpoint_if_due(&mut self, shared: &Shared, checkpointer: &mut impl Checkpointer) -> bool {
        let header = shared.header();
        let segment = header.tail().segment;
        let has_fault = shared.state.lock().fault.is_some();
        if !header.needs_checkpoint(segment) && !has_fault {
            return false;
        }
        if segment != self.sealed.0 {
            self.sealed = (segment, Instant::now());
        }
        let is_anothers = ![0, shared.id].contains(&header.last_checkpointer().load(SeqCst));
        if is_anothers && self.sealed.1.elapsed() < HEAD_START
            || has_fault && self.last_failure.is_some_and(|time| time.elapsed() < shared.options.retry_delay)
        {
            return true;
        }
        let outcome = match shared.lock_for_checkpoint(Instant::now()) {
            Ok(None) => return true,
            Ok(Some(_lock)) => checkpointer.checkpoint(),
            Err(error) => shared.record_fault(Err(error)),
        };
        self.last_failure = outcome.is_err().then(Instant::now);
        // The active log may be due already.
        shared.work.raise();
        true
    }
}
