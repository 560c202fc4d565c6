//! The path of a commit: log, sync, publish. It enters the memtable afterwards, so that its caller
//! need not wait for that, and it never touches the tree.
//!
//! Invariant: a commit becomes visible only once its log entry is as durable as it asked to be.

use std::sync::Arc;
use std::time::Duration;

use super::shared::{Shared, State};
use crate::{Batch, Durability, Error, Result, Snapshot};

/// How full the active memtable may get, as a multiple of its limit, before commits wait for the
/// checkpoint to end.
const MAX_FILL: f64 = 1.5;
/// A larger batch enters the memtable before it is published. A snapshot that caught it would keep a
/// second copy of it, and might have to free that on a reader's thread.
const MOST_DEFERRED_CHANGES: usize = 4096;
/// The delay of a commit that is one whole memtable ahead of the checkpoint.
const FULL_DELAY: Duration = Duration::from_millis(50);

impl State {
    fn check_writable(&self) -> Result<()> {
        if self.closed { Err(Error::Closed) } else { self.fault.clone().map_or(Ok(()), Err) }
    }
}

impl Shared {
    pub fn commit(
        &self,
        durability: Durability,
        prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch,
    ) -> Result<()> {
        if self.options.read_only {
            return self.check_open().and(Err(Error::ReadOnly));
        }
        self.keep_pace()?;
        let gate = self.gate.lock();
        self.absorb(&gate);
        let state = self.state.lock();
        state.check_writable()?;
        let is_full = self.fill(&state) >= 1.0;
        drop(state);
        if is_full {
            self.freeze(&gate)?;
        }

        let batch = prepare(self.snapshot()?);
        if batch.is_empty() {
            return if durability == Durability::Full { self.flush() } else { Ok(()) };
        }
        let state = self.state.lock();
        let (sequence, active, active_log) = (state.sequence + 1, state.active.clone(), state.active_log);
        drop(state);
        self.logs[active_log].lock().append(sequence, &batch, durability)?;
        let was_empty = active.bytes() == 0;
        active.count(&batch);
        let newest = if batch.len() <= MOST_DEFERRED_CHANGES {
            Some(Arc::new(batch))
        } else {
            active.insert(sequence, &batch);
            None
        };
        self.publish(|state| (state.sequence, state.newest) = (sequence, newest));
        if was_empty {
            self.work.raise();
        }
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.sync_log().map_err(|error| Error::OutcomeUnknown(Arc::new(error)))
    }

    pub fn fill(&self, state: &State) -> f64 {
        state.active.bytes() as f64 / self.options.memtable_limit() as f64
    }

    /// Delays a commit in proportion to how far commits have outrun the checkpoint, so that the
    /// active memtable fills about when the frozen one is done and no commit waits for long.
    fn keep_pace(&self) -> Result<()> {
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
