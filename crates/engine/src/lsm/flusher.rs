//! Writes each frozen memtable as one run of tables, and shows readers what merges have made.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::SeqNo;

use super::merger::Merger;
use super::tables::Tables;
use crate::logged::{FilterKeeper, Keeper, Shared, TreeView};
use crate::tree::Change;
use crate::{Error, Result};

/// With this many runs waiting for a merge, checkpoints wait too.
const MAX_UNMERGED_RUNS: usize = 16;
/// A checkpoint looks after commits each time it has written about this much.
const STRIDE_BYTES: usize = 1 << 20;
const POLL: Duration = Duration::from_millis(2);

pub(super) struct Flusher {
    shared: Arc<Shared>,
    merger: Merger,
    tables: Arc<Tables>,
    filter: FilterKeeper,
    /// A version no later than the one that readers get.
    shown: SeqNo,
    /// The last commit in the tables, once this run has put one there.
    stored: Option<u64>,
}

impl Flusher {
    pub fn new(shared: Arc<Shared>, tables: Arc<Tables>, filter: FilterKeeper, merger: Merger) -> Self {
        Self { shared, merger, tables, filter, shown: 0, stored: None }
    }

    fn show(&mut self) -> Result<()> {
        let version = self.tables.version();
        let tree = self.filter.view(&*self.tables, self.tables.bytes())?;
        self.shared.publish(|state| state.tree = TreeView::Ready(tree));
        self.shown = version;
        Ok(())
    }

    fn store(&mut self, count: usize, changes: &mut dyn Iterator<Item = Change<'_>>) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        // Closing must not wait for merges. The next open resumes them.
        while self.tables.unmerged_runs()? >= MAX_UNMERGED_RUNS && self.shared.check_open().is_ok() {
            self.merger.outcome()?;
            self.shared.sync_log_if_due();
            std::thread::sleep(POLL);
        }
        let changes: Vec<_> = changes.collect();
        self.filter.admit(&changes);
        let mut bytes = 0;
        self.tables.ingest(changes.into_iter().enumerate().map(|(index, (key, value))| {
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            if bytes >= STRIDE_BYTES {
                bytes = 0;
                let done = index as f64 / count as f64;
                self.shared.state.lock().frozen.iter_mut().for_each(|frozen| frozen.done = done);
                self.shared.sync_log_if_due();
            }
            (key, value)
        }))?;
        self.merger.wake();
        Ok(())
    }

    /// Waits until no snapshot reads tables from before `version`, and returns whether that came true.
    fn outwait_snapshots(&self, version: SeqNo, started: Instant, patience: Duration) -> bool {
        while self.tables.oldest_read() < version {
            if started.elapsed() >= patience {
                return false;
            }
            std::thread::sleep(POLL);
        }
        true
    }
}

impl Keeper for Flusher {
    fn catch_up(&mut self) -> Result<()> {
        let shared = self.shared.clone();
        shared.record_fault(shared.checkpoint(|frozen, count, changes| {
            // A retry after a log could not be emptied must not add the same run again.
            if self.stored != Some(frozen.sequence) {
                self.store(count, changes)?;
                self.stored = Some(frozen.sequence);
            }
            self.show()
        }))
    }

    fn tend(&mut self) -> bool {
        // After a failure the earlier view is still right.
        let is_stale = self.filter.advance(&*self.tables) || self.shown != self.tables.version();
        (!is_stale || self.show().is_ok()) && self.filter.has_work()
    }

    /// What cannot be removed now is removed after a later merge, or at the next open.
    fn free_space(&mut self) -> bool {
        self.tables.free_replaced().unwrap_or(false)
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.tables.verify()
    }

    /// Reads go on throughout, and commits until the memtable is full.
    fn compact(&mut self, patience: Duration) -> Result<()> {
        let shared = self.shared.clone();
        shared.drain(self, &shared.gate.lock())?;
        self.show()?;
        // The merge would keep every value that an older snapshot could see.
        let started = Instant::now();
        if !self.outwait_snapshots(self.shown, started, patience) {
            return Err(Error::Busy);
        }
        let patience = patience.saturating_sub(started.elapsed());
        self.tables.merge_all()?;
        self.show()?;
        // The work is done either way: the old files go with their last snapshot.
        self.outwait_snapshots(self.shown, Instant::now(), patience);
        self.tables.free_replaced().map(drop)
    }
}
