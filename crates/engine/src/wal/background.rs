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
/// Nothing tells when an old snapshot ends, so the thread looks for that less and less often.
const MAX_FREEING_PAUSE: Duration = Duration::from_secs(5);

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

/// Looks every tick while commits come. Otherwise it sleeps until something is due, or until it is signalled.
fn run_until_closed(shared: &Shared, checkpointer: &Mutex<Option<impl Checkpointer>>) {
    let options = &shared.options;
    let tick = TICK.min(options.idle_delay).min(options.retry_delay).max(Duration::from_millis(1));
    let mut schedule =
        Schedule { last_commit: (0, Instant::now()), sealed: (0, Instant::now()), last_failure: None };
    let mut freeing_pause = tick;
    while shared.check_open().is_ok() {
        let log_due = if options.read_only { None } else { schedule.tend_log(shared) };
        let (mut is_busy, mut is_building, mut has_garbage) = (log_due == Some(Duration::ZERO), false, false);
        // Waiting out a verification here would leave relaxed commits unsynced.
        match checkpointer.try_lock().as_deref_mut() {
            Some(Some(checkpointer)) => {
                is_busy |= !options.read_only && schedule.checkpoint_if_due(shared, checkpointer);
                is_building = checkpointer.maintenance_step();
                has_garbage = shared.free_retired() | checkpointer.free_space();
            }
            _ => is_busy = true,
        }
        if is_building {
            continue;
        }
        is_busy = is_busy || !options.read_only && shared.work.settle();
        freeing_pause = if has_garbage && !is_busy { MAX_FREEING_PAUSE.min(2 * freeing_pause) } else { tick };
        let pauses = [is_busy.then_some(tick), has_garbage.then_some(freeing_pause), log_due];
        shared.work.wait(pauses.into_iter().flatten().min().map(|pause| pause.max(tick)));
    }
}

struct Schedule {
    /// The last commit and the last segment, each with when it was first seen.
    last_commit: (u64, Instant),
    sealed: (u64, Instant),
    last_failure: Option<Instant>,
}

impl Schedule {
    /// Syncs the active log and seals it when that is due. Returns how soon to come back if no commit
    /// comes, which is zero while they do.
    fn tend_log(&mut self, shared: &Shared) -> Option<Duration> {
        shared.sync_log_if_due();
        let tail = shared.header().tail();
        let has_new_commit = tail.end.sequence != self.last_commit.0;
        if has_new_commit {
            self.last_commit = (tail.end.sequence, Instant::now());
        }
        let state = shared.state.lock();
        let is_tiny = state.memtables.active.bytes() < TINY_BYTES;
        let pause = shared.options.idle_delay.saturating_mul(if is_tiny { TINY_DELAY_FACTOR } else { 1 });
        let has_work = !state.memtables.is_empty() || tail.is_closed;
        let is_due = tail.is_closed || shared.fill(&state) >= 1.0 || self.last_commit.1.elapsed() >= pause;
        // A commit enters the state before the header shows it.
        let last =
            state.memtables.entries.back().map_or(0, |entry| entry.head.sequence).max(tail.end.sequence);
        drop(state);
        if has_work
            && is_due
            && !shared.header().needs_checkpoint(tail.segment)
            && let Some(lock) = shared.try_lock_for_writing()
        {
            // The next commit or flush meets the same failure and reports it.
            let _ = shared.switch_logs(&lock);
        }
        if has_new_commit || has_work && is_due || last > shared.header().durable() {
            return Some(Duration::ZERO);
        }
        has_work.then(|| pause.saturating_sub(self.last_commit.1.elapsed()))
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
