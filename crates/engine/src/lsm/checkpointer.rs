//! Writes each frozen memtable as one run of tables, and publishes the tables after each merge.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fjall::SeqNo;

use super::merger::Merger;
use super::tables::Tables;
use crate::wal::{BaseTree, Changes, Checkpointer, KeyFilter, Shared, TreeView};
use crate::{Error, Result};

/// With this many runs waiting for a merge, checkpoints wait too.
const MAX_UNMERGED_RUNS: usize = 16;
const POLL: Duration = Duration::from_millis(2);

pub(crate) struct LsmCheckpointer {
    shared: Arc<Shared>,
    merger: Merger,
    tables: Arc<Tables>,
    filter: KeyFilter,
    /// The version of the tables that readers get, or an earlier one.
    published_version: SeqNo,
    /// The last commit that was written to the tables since the engine was opened.
    stored: Option<u64>,
}

impl LsmCheckpointer {
    pub(super) fn new(shared: Arc<Shared>, tables: Arc<Tables>, filter: KeyFilter, merger: Merger) -> Self {
        Self { shared, merger, tables, filter, published_version: SeqNo::MAX, stored: None }
    }

    fn publish_tables(&mut self) -> Result<()> {
        let version = self.tables.version();
        let tree = self.filter.view(self.tables.state()?, self.tables.bytes())?;
        self.shared.tree_rows.store(self.filter.rows(), Relaxed);
        self.shared.publish(|state| state.tree = TreeView::Ready(tree));
        self.published_version = version;
        Ok(())
    }

    fn store(&mut self, changes: &mut Changes<'_>) -> Result<()> {
        if changes.is_finished() {
            return Ok(());
        }
        // Closing must not wait for merges. The next open resumes them.
        while self.tables.unmerged_runs()? >= MAX_UNMERGED_RUNS && self.shared.check_open().is_ok() {
            self.merger.outcome()?;
            self.shared.sync_log_if_due();
            std::thread::sleep(POLL);
        }
        self.tables.ingest(changes, |chunk, done| {
            self.filter.add_keys(chunk);
            self.shared.report_checkpoint(done);
        })?;
        self.merger.wake();
        Ok(())
    }

    /// Waits until no snapshot reads tables from before `version`, and returns whether that came true.
    fn wait_for_snapshots(&self, version: SeqNo, started: Instant, timeout: Duration) -> bool {
        while self.tables.oldest_read() < version {
            if started.elapsed() >= timeout {
                return false;
            }
            std::thread::sleep(POLL);
        }
        true
    }
}

impl Checkpointer for LsmCheckpointer {
    fn checkpoint(&mut self) -> Result<()> {
        let shared = self.shared.clone();
        shared.record_fault(shared.checkpoint_frozen(|frozen, changes| {
            // A retry after a log could not be emptied must not add the same run again.
            if self.stored != Some(frozen.sequence) {
                self.store(changes)?;
                self.stored = Some(frozen.sequence);
            }
            self.publish_tables()
        }))
    }

    fn maintenance_step(&mut self) -> bool {
        // After a failure the earlier view is still right.
        let is_stale = self.filter.advance(&*self.tables) || self.published_version != self.tables.version();
        (!is_stale || self.publish_tables().is_ok()) && self.filter.has_work()
    }

    /// What cannot be removed now is removed after a later merge, or at the next open.
    fn free_space(&mut self) -> bool {
        self.tables.free_replaced().unwrap_or(false)
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.tables.verify()
    }

    /// Commits wait while the memtables are checkpointed. During the merge the engine takes commits until
    /// the memtables are full, though the core sends none. Reads go on throughout.
    fn compact(&mut self, timeout: Duration) -> Result<()> {
        let shared = self.shared.clone();
        shared.checkpoint_all(self, &shared.lock_for_writing(shared.deadline())?)?;
        self.publish_tables()?;
        // The merge would keep every value that an older snapshot could see.
        let started = Instant::now();
        if !self.wait_for_snapshots(self.published_version, started, timeout) {
            return Err(Error::Busy);
        }
        let timeout = timeout.saturating_sub(started.elapsed());
        self.tables.merge_all()?;
        self.publish_tables()?;
        // The work is done either way: the old files go with their last snapshot.
        self.wait_for_snapshots(self.published_version, Instant::now(), timeout);
        self.tables.free_replaced().map(drop)
    }
}
