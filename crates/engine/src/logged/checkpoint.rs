//! The steps around writing a memtable to the tree.
//!
//! Invariant: a log is emptied only after the tree durably holds all its commits.

use std::sync::Arc;

use super::Keeper;
use super::shared::{Frozen, Gate, Shared};
use crate::tree::Change;
use crate::{Error, Result};

impl Shared {
    /// Gives `store` the frozen memtable, if there is one, with the number of its keys and their
    /// changes in order. `store` makes them durable and publishes the new state of the tree.
    pub fn checkpoint(
        &self,
        store: impl FnOnce(&Frozen, usize, &mut dyn Iterator<Item = Change<'_>>) -> Result<()>,
    ) -> Result<()> {
        let state = self.state.lock();
        let (Some(frozen), false) = (state.frozen.clone(), self.options.read_only) else { return Ok(()) };
        // Meeting the same damage again would only expire more snapshots.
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

    /// Refuses commits, or accepts them again, by how a checkpoint ended.
    pub fn record_fault(&self, outcome: Result<()>) -> Result<()> {
        self.state.lock().fault = outcome.clone().err();
        self.state_changed.notify_all();
        if outcome.is_err() {
            self.work.raise();
        }
        outcome
    }

    /// Moves every commit into the tree and cuts the logs down.
    pub fn drain(&self, keeper: &mut impl Keeper, gate: &Gate<'_>) -> Result<()> {
        keeper.catch_up()?;
        self.freeze(gate)?;
        keeper.catch_up()?;
        self.logs.iter().try_for_each(|log| log.lock().shrink(0))
    }

    /// Frees the memtables that no snapshot reads, and returns whether any are left.
    pub fn free_retired(&self) -> bool {
        let mut retired = self.retired.lock();
        retired.retain(|memtable| Arc::strong_count(memtable) > 1);
        !retired.is_empty()
    }
}
