//! The only writer of the tree: checkpoints, compaction, and reopening after a failure.
//!
//! Invariant: readers get only tree states that are durable, so they never depend on a failed write.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::File;
use crate::tree::{Tree, TreeFile};
use crate::wal::{CheckpointProgress, Checkpointer, FrozenMemtable, KeyFilter, Mutation, Shared, TreeView};
use crate::{Error, Result, Snapshot, prefetch};

const PAGE_BYTES: usize = 4096;
const SNAPSHOT_POLL: Duration = Duration::from_millis(2);

pub(crate) struct BtreeCheckpointer {
    shared: Arc<Shared>,
    file: Arc<dyn File>,
    tree_file: TreeFile,
    tree: Option<Tree>,
    filter: KeyFilter,
    /// A write to the tree went wrong, so redb's memory may not match the file.
    needs_reopen: bool,
}

impl BtreeCheckpointer {
    pub(super) fn new(
        shared: Arc<Shared>,
        file: Arc<dyn File>,
        tree_file: TreeFile,
        tree: Option<Tree>,
        filter: KeyFilter,
    ) -> Self {
        let needs_reopen = tree.is_none() && !shared.options.read_only;
        Self { shared, file, tree_file, tree, filter, needs_reopen }
    }

    fn view(&mut self) -> Result<Arc<dyn Snapshot>> {
        self.filter.view(&self.tree_file, self.file.size().unwrap_or(0))
    }

    /// Commits each chunk durably. Small syncs do not hold up those of the log, and a later chunk reuses
    /// the pages that an earlier one freed.
    fn apply_in_chunks(
        &mut self,
        frozen: &FrozenMemtable,
        count: usize,
        changes: &mut dyn Iterator<Item = Mutation<'_>>,
    ) -> Result<()> {
        let target_bytes = self.shared.options.chunk_bytes;
        let before = self.tree_file.snapshot()?.progress().applied;
        // At worst each key dirties a page of its own.
        let fewest_keys = (target_bytes / PAGE_BYTES).max(1);
        let mut chunk_keys = fewest_keys;
        let mut chunk = Vec::new();
        let mut done = 0;
        while done < count {
            let mut bytes = 0;
            chunk.clear();
            for (key, value) in (&mut *changes).take(chunk_keys) {
                prefetch(key.as_ptr());
                chunk.push((key, value));
                bytes += key.len() + value.map_or(0, <[u8]>::len);
                if bytes >= target_bytes {
                    break;
                }
            }
            done += chunk.len();
            let applied = if done == count { frozen.sequence } else { before };
            self.filter.add_keys(&chunk);
            let written =
                self.writer()?.apply(&chunk, CheckpointProgress { applied, begun: frozen.sequence })?;
            let bytes_per_key = (written as usize / chunk.len()).max(1);
            chunk_keys =
                (target_bytes / bytes_per_key).clamp(fewest_keys, (2 * chunk_keys).min(16 * fewest_keys));

            // Advance the filter here too, or back-to-back checkpoints would never leave time to build it.
            if self.shared.check_open().is_ok() {
                self.filter.advance(&self.tree_file);
            }
            let tree = self.view()?;
            self.shared.publish(|state| {
                state.tree = TreeView::Ready(tree);
                state.frozen.iter_mut().for_each(|frozen| frozen.done = done as f64 / count as f64);
            });
            self.shared.sync_log_if_due();
        }
        Ok(())
    }

    fn reopen_if_broken(&mut self) -> Result<()> {
        if !self.is_broken() {
            return Ok(());
        }
        self.tree.take().into_iter().for_each(Tree::discard);
        self.tree = Some(Tree::open(&self.tree_file, self.shared.options.writer_cache_bytes())?);
        self.needs_reopen = false;
        self.publish_tree(Ok(()))
    }

    fn writer(&mut self) -> Result<&mut Tree> {
        self.tree.as_mut().ok_or(Error::ReadOnly)
    }

    /// Publishes the tree, or the error that keeps it closed, and so wakes the waiting readers.
    fn publish_tree(&mut self, outcome: Result<()>) -> Result<()> {
        let (view, outcome) = match outcome.and_then(|()| self.view()) {
            Ok(tree) => (TreeView::Ready(tree), Ok(())),
            Err(error) => (TreeView::Failed(error.clone()), Err(error)),
        };
        self.needs_reopen |= outcome.is_err();
        self.shared.publish(|state| state.tree = view);
        outcome
    }
}

impl Checkpointer for BtreeCheckpointer {
    fn is_broken(&self) -> bool {
        self.needs_reopen
    }

    fn maintenance_step(&mut self) -> bool {
        if self.is_broken() {
            return false;
        }
        if self.filter.advance(&self.tree_file) {
            // After a failure the earlier view is still right.
            let Ok(tree) = self.view() else { return false };
            self.shared.publish(|state| state.tree = TreeView::Ready(tree));
        }
        self.filter.has_work()
    }

    fn checkpoint(&mut self) -> Result<()> {
        let shared = self.shared.clone();
        shared.record_fault(self.reopen_if_broken().and_then(|()| {
            shared.checkpoint_frozen(|frozen, count, changes| {
                self.apply_in_chunks(frozen, count, changes).inspect_err(|_| self.needs_reopen = true)
            })
        }))
    }

    fn compact(&mut self, timeout: Duration) -> Result<()> {
        let shared = self.shared.clone();
        let write_lock = shared.write_lock.lock();
        shared.checkpoint_all(self, &write_lock)?;
        self.shared.publish(|state| state.tree = TreeView::Suspended);
        let started = Instant::now();
        let outcome = loop {
            match self.writer().and_then(Tree::try_compact) {
                Ok(false) if started.elapsed() < timeout => std::thread::sleep(SNAPSHOT_POLL),
                outcome => break outcome,
            }
        };
        match outcome {
            Ok(true) => self.publish_tree(Ok(())),
            Ok(false) => self.publish_tree(Ok(())).and(Err(Error::Busy)),
            Err(error) => {
                self.needs_reopen = true;
                let _ = self.publish_tree(Ok(()));
                self.checkpoint().and(Err(error))
            }
        }
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.tree_file.verify()
    }
}

impl Drop for BtreeCheckpointer {
    fn drop(&mut self) {
        self.tree = None;
        self.tree_file.close();
    }
}
