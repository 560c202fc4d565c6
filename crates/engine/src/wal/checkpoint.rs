//! The steps around writing a memtable to the tree.
//!
//! Invariant: a log is emptied only after the tree durably holds all its commits.

use std::sync::Arc;

use super::base_tree::{Checkpointer, Mutation};
use super::shared::{FrozenMemtable, Shared, WriteLockGuard};
use crate::{Error, Result};

impl Shared {
    /// Gives `store` the frozen memtable, if there is one, with the number of its keys and their
    /// changes in order. `store` makes them durable and publishes the new state of the tree.
    pub fn checkpoint_frozen(
        &self,
        store: impl FnOnce(&FrozenMemtable, usize, &mut dyn Iterator<Item = Mutation<'_>>) -> Result<()>,
    ) -> Result<()> {
        let state = self.state.lock();
        let (Some(frozen), false) = (state.frozen.clone(), self.options.read_only) else { return Ok(()) };
        // A retry would fail on the same damage, and reopening the tree for it would expire snapshots.
        if let Some(damage @ Error::Corrupted(_)) = &state.fault {
            return Err(damage.clone());
        }
        let idle_log = state.active_log ^ 1;
        drop(state);
        let logs = if frozen.replayed { &self.logs[..] } else { &self.logs[idle_log..=idle_log] };
        logs.iter().try_for_each(|log| log.lock().sync())?;

        frozen.memtable.with_latest(|count, changes| store(&frozen, count, changes))?;
        for log in logs {
            let mut log = log.lock();
            log.reset(frozen.sequence)?;
            log.shrink(2 * self.options.memtable_limit() as u64)?;
        }
        self.publish(|state| state.frozen = None);
        self.retired.lock().push(frozen.memtable);
        Ok(())
    }

    /// Records how a checkpoint ended. Commits are refused while the last outcome is an error.
    pub fn record_fault(&self, outcome: Result<()>) -> Result<()> {
        self.state.lock().fault = outcome.clone().err();
        self.state_changed.notify_all();
        if outcome.is_err() {
            self.work.raise();
        }
        outcome
    }

    /// Moves every commit into the tree and cuts the logs down.
    pub fn checkpoint_all(
        &self,
        checkpointer: &mut impl Checkpointer,
        write_lock: &WriteLockGuard<'_>,
    ) -> Result<()> {
        checkpointer.checkpoint()?;
        self.freeze(write_lock)?;
        checkpointer.checkpoint()?;
        self.logs.iter().try_for_each(|log| log.lock().shrink(0))
    }

    /// Frees the memtables that no snapshot reads, and returns whether any are left.
    pub fn free_retired(&self) -> bool {
        let mut retired = self.retired.lock();
        retired.retain(|memtable| Arc::strong_count(memtable) > 1);
        !retired.is_empty()
    }
}
