//! A commit, in order: take the write lock, append to the log, sync, publish. The batch enters the
//! memtable afterwards, so that the caller need not wait for that. A commit never touches the tree.
//!
//! Invariant: a commit becomes visible only once its log entry is as durable as it asked to be.

use std::sync::Arc;
use std::time::Duration;

use super::shared::{Shared, State, WriteLockGuard};
use crate::{Batch, Durability, Error, Result, Snapshot};

/// How full the active memtable may get, as a multiple of its limit, before commits wait for the
/// checkpoint to end.
const MAX_FILL: f64 = 1.5;
/// A larger batch enters the memtable before it is published. If it stayed pending, a snapshot would keep
/// this second copy alive, and a reader's thread might have to free it.
const MAX_PENDING_MUTATIONS: usize = 4096;
/// The delay of a commit that is one whole memtable ahead of the checkpoint.
const FULL_DELAY: Duration = Duration::from_millis(50);

impl State {
    fn check_writable(&self) -> Result<()> {
        if self.closed { Err(Error::Closed) } else { self.fault.clone().map_or(Ok(()), Err) }
    }
}

/// A write transaction. Dropping it releases the write lock, which is all that an abort needs.
pub(super) struct WalWrite<'a> {
    shared: &'a Shared,
    _write_lock: WriteLockGuard<'a>,
    pub snapshot: Arc<dyn Snapshot>,
}

impl<'a> WalWrite<'a> {
    /// Takes the write lock and makes room in the active memtable.
    pub fn begin(shared: &'a Shared) -> Result<Self> {
        if shared.options.read_only {
            return shared.check_open().and(Err(Error::ReadOnly));
        }
        shared.throttle()?;
        let write_lock = shared.write_lock.lock();
        shared.insert_pending_batch(&write_lock);
        let state = shared.state.lock();
        state.check_writable()?;
        let is_full = shared.fill(&state) >= 1.0;
        drop(state);
        if is_full {
            shared.freeze(&write_lock)?;
        }
        Ok(Self { shared, _write_lock: write_lock, snapshot: shared.snapshot()? })
    }

    /// Appends `batch` to the log, syncs the log if `durability` asks for it, and publishes the batch.
    pub fn commit(self, batch: Batch, durability: Durability) -> Result<()> {
        let shared = self.shared;
        if batch.is_empty() {
            return if durability == Durability::Full { shared.flush() } else { Ok(()) };
        }
        let state = shared.state.lock();
        let (sequence, active, active_log) = (state.sequence + 1, state.active.clone(), state.active_log);
        drop(state);
        shared.logs[active_log].lock().append(sequence, &batch, durability)?;

        let was_empty = active.bytes() == 0;
        active.count(&batch);
        let pending_batch = if batch.len() <= MAX_PENDING_MUTATIONS {
            Some(Arc::new(batch))
        } else {
            active.insert(sequence, &batch);
            None
        };
        shared.publish(|state| (state.sequence, state.pending_batch) = (sequence, pending_batch));
        if was_empty {
            shared.work.raise();
        }
        Ok(())
    }
}

impl Shared {
    pub fn flush(&self) -> Result<()> {
        self.sync_log().map_err(|error| Error::OutcomeUnknown(Arc::new(error)))
    }

    pub fn fill(&self, state: &State) -> f64 {
        state.active.bytes() as f64 / self.options.memtable_limit() as f64
    }

    /// Delays a commit in proportion to how far commits have outrun the checkpoint, so that the
    /// active memtable fills about when the frozen one is done and no commit waits for long.
    fn throttle(&self) -> Result<()> {
        let mut state = self.state.lock();
        loop {
            state.check_writable()?;
            let Some(frozen) = &state.frozen else { return Ok(()) };
            let fill = self.fill(&state);
            if frozen.replayed || fill >= MAX_FILL {
                self.state_changed.wait(&mut state);
                continue;
            }
            let lead = fill - (0.5 + 0.5 * frozen.done);
            drop(state);
            if lead > 0.0 {
                std::thread::sleep(FULL_DELAY.mul_f64(lead));
            }
            return Ok(());
        }
    }
}
