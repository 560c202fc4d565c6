//! The steps around writing a memtable to the tree, which any writing process may do.
//!
//! Invariants:
//! 1. A log is synced before commits move to the other one, or a crash could leave a gap.
//! 2. A log is emptied only after the tree durably holds all its commits.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::Shared;
use super::follow::Until;
use super::sync::WriteLock;
use crate::wal::base_tree::Checkpointer;
use crate::wal::header::Tail;
use crate::wal::log::FIRST_ENTRY;
use crate::wal::memtable::Changes;
use crate::wal::peers::{Lock, LockGuard};
use crate::wal::state::FrozenMemtable;
use crate::{Error, Result};

impl Shared {
    /// Takes the right to write the tree, which every method of a [`Checkpointer`] that does so needs.
    pub(in crate::wal) fn lock_for_checkpoint(&self, deadline: Instant) -> Result<Option<LockGuard<'_>>> {
        let lock = self.peers.lock(Lock::Checkpoint, deadline)?;
        if lock.is_some() {
            // Whoever was compacting is dead.
            self.header().set_compacting(false);
        }
        Ok(lock)
    }

    /// Seals the active log for a checkpoint, unless it is empty or the other one is still in use.
    pub(in crate::wal) fn switch_logs(&self, _: &WriteLock<'_>) -> Result<()> {
        let header = self.header();
        let tail = header.tail();
        if header.needs_checkpoint(tail.segment) || tail.end.offset == FIRST_ENTRY && !tail.is_closed {
            return Ok(());
        }
        self.sync_until(header.status().generation(), tail.end.sequence)?;
        let next = &self.logs[tail.active_log() ^ 1];
        let (end, size) = (next.header()?.start(tail.end.sequence), next.file().size()?);
        header.set_tail(Tail { segment: tail.segment + 1, end, sealed: tail.end, size, is_closed: false });
        self.peers.announce();
        self.follow(Until::End)
    }

    /// Gives `store` the frozen memtable, if the tree lacks it, with its changes.
    /// `store` makes them durable and publishes the new state of the tree.
    pub fn checkpoint_frozen(
        &self,
        store: impl FnOnce(&FrozenMemtable, &mut Changes<'_>) -> Result<()>,
    ) -> Result<()> {
        let header = self.header();
        let tail = header.tail();
        if self.options.read_only || !header.needs_checkpoint(tail.segment) {
            return Ok(());
        }
        self.follow(Until::Visible)?;
        let state = self.state.lock();
        // The same damage would only be met again.
        if let Some(damage @ Error::Corrupted(_)) = &state.fault {
            return Err(damage.clone());
        }
        // One that ends earlier was checkpointed by another process.
        let frozen = state.memtables.frozen.clone().filter(|frozen| frozen.sequence == tail.sealed.sequence);
        drop(state);
        header.last_checkpointer().store(self.id, SeqCst);
        if let Some(frozen) = frozen {
            frozen.memtable.with_changes(|changes| store(&frozen, changes))?;
            // Beside other writers a reload may have put an older tree back, so only `publish_tree` can tell.
            if !self.peers.has_other_writers() {
                self.publish(|state| self.mark_applied(state, frozen.sequence));
            }
        }
        let sealed_log = tail.active_log() ^ 1;
        self.logs[sealed_log].reset(tail.sealed.sequence, header.weak_copy(sealed_log))?;
        // The log keeps room for as much again, since growing costs syncs, unless a huge commit had stretched it.
        let used = Some(tail.sealed.offset).filter(|used| *used <= self.memtable_limit() as u64);
        self.logs[sealed_log]
            .shrink(used.map_or(0, |used| 2 * used).max(self.options.memtable_memory() as u64))?;
        header.mark_checkpointed(tail.segment);
        Ok(())
    }

    /// Tells committers how far the checkpoint has come, and other processes that the tree has changed.
    pub fn report_checkpoint(&self, done: f64) {
        self.header().set_checkpoint_done(done);
        self.header().tree_version().fetch_add(1, SeqCst);
        self.peers.announce();
        self.sync_log_if_due();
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
    pub fn checkpoint_all(&self, checkpointer: &mut impl Checkpointer, lock: &WriteLock<'_>) -> Result<()> {
        checkpointer.checkpoint()?;
        self.switch_logs(lock)?;
        checkpointer.checkpoint()?;
        self.logs.iter().try_for_each(|log| log.shrink(0))?;
        let tail = self.header().tail();
        self.header().set_tail(Tail { size: self.logs[tail.active_log()].file().size()?, ..tail });
        Ok(())
    }

    /// Describes the faults in what the logs are known to hold. Entries that a checkpoint or a repair
    /// has removed meanwhile are none.
    pub(in crate::wal) fn verify_logs(&self) -> Result<Vec<String>> {
        let header = self.header();
        let mut faults = Vec::new();
        self.follow(Until::Visible)?;
        let (cursor, visible) = (*self.cursor.lock(), self.state.lock().memtables.sequence);
        let tail = header.tail();
        let is_sealed_in_use =
            cursor.epoch.is_some() && tail.segment == cursor.segment && header.needs_checkpoint(tail.segment);
        let active_log = (cursor.segment % 2) as usize;
        for (log, end) in
            [(active_log, Some(cursor.position)), (active_log ^ 1, is_sealed_in_use.then_some(tail.sealed))]
        {
            let fault = self.logs[log].verify(end, visible)?;
            let was_emptied = |copy: Option<crate::wal::log::Header>| {
                copy.zip(end).is_some_and(|(now, end)| now.salt != end.salt)
            };
            if !self.logs[log].header_copies()?.into_iter().any(was_emptied) {
                faults.extend(fault);
            }
        }
        Ok(faults)
    }
}
