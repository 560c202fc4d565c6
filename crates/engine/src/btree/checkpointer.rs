//! One process's side of the tree: checkpoints and compaction, and giving readers each new state of it.
//!
//! redb is opened when this process first has something to write, and again whenever another has written
//! since. Opening makes the file's latest state durable, so no log is emptied on the word of a failed sync.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::disk::File;
use crate::tree::{Tree, TreeFile};
use crate::wal::{Changes, CheckpointProgress, Checkpointer, FrozenMemtable, KeyFilter, Shared, TreeView};
use crate::{Error, Result, Snapshot};

const PAGE_BYTES: usize = 4096;
const FILTER_CHUNK_KEYS: usize = 4096;
const SNAPSHOT_POLL: Duration = Duration::from_millis(2);

pub(crate) struct BtreeCheckpointer {
    shared: Arc<Shared>,
    file: Arc<dyn File>,
    tree_file: TreeFile,
    tree: Option<Tree>,
    filter: KeyFilter,
    /// The filter has seen the keys of the commits up to this one.
    filtered: u64,
    /// The commits after those, kept for the filter in case another process checkpoints them.
    unfiltered: Option<FrozenMemtable>,
    /// What readers were last given, and the header's count of changes to the tree at that time.
    published: Option<(Weak<dyn Snapshot>, u64)>,
}

impl BtreeCheckpointer {
    pub(super) fn new(
        shared: Arc<Shared>,
        file: Arc<dyn File>,
        tree_file: TreeFile,
        filter: KeyFilter,
    ) -> Self {
        Self { shared, file, tree_file, tree: None, filter, filtered: 0, unfiltered: None, published: None }
    }

    /// Commits each chunk durably. Small syncs do not hold up those of the log, and a later chunk reuses
    /// the pages that an earlier one freed.
    fn apply_in_chunks(&mut self, frozen: &FrozenMemtable, changes: &mut Changes<'_>) -> Result<()> {
        let target_bytes = self.shared.options.chunk_bytes;
        self.publish_latest()?;
        let before = self.filtered;
        // At worst each key dirties a page of its own.
        let fewest_keys = (target_bytes / PAGE_BYTES).max(1);
        let mut chunk_keys = fewest_keys;
        while !changes.is_finished() {
            let (chunk, done) = changes.next_chunk(chunk_keys, target_bytes)?;
            let applied = if done == 1.0 { frozen.sequence } else { before };
            self.filter.add_keys(&chunk);
            let written =
                self.writer()?.apply(&chunk, CheckpointProgress { applied, begun: frozen.sequence })?;
            let bytes_per_key = (written as usize / chunk.len()).max(1);
            chunk_keys =
                (target_bytes / bytes_per_key).clamp(fewest_keys, (2 * chunk_keys).min(16 * fewest_keys));

            self.filtered = applied;
            // Advance the filter here too, or back-to-back checkpoints would never leave time to build it.
            if self.shared.check_open().is_ok() {
                self.filter.advance(&self.tree_file);
            }
            self.shared.report_checkpoint(done);
            self.publish_latest()?;
        }
        Ok(())
    }

    /// The checkpoint lock must be held.
    fn writer(&mut self) -> Result<&mut Tree> {
        self.tree.take_if(|tree| !tree.is_current().unwrap_or(false)).into_iter().for_each(Tree::discard);
        match &mut self.tree {
            Some(tree) => Ok(tree),
            closed => {
                Ok(closed.insert(Tree::open(&self.tree_file, self.shared.options.writer_cache_bytes())?))
            }
        }
    }

    /// Gives readers the latest state of the tree, with the filter.
    fn publish_latest(&mut self) -> Result<()> {
        let version = self.shared.header().tree_version().load(SeqCst);
        let Some(tree) = self.shared.unless_compacting(|| self.tree_file.snapshot()).transpose()? else {
            return Ok(());
        };
        let progress = tree.progress();
        if progress.applied != self.filtered {
            let frozen = self.unfiltered.take().filter(|frozen| frozen.sequence == progress.applied);
            if frozen.is_none_or(|frozen| self.add_to_filter(&frozen).is_err()) {
                self.filter.discard();
            }
            self.filtered = progress.applied;
        }
        let view = self.filter.view(tree, self.file.size().unwrap_or(0))?;
        self.shared.tree_rows.store(self.filter.rows(), Relaxed);
        self.published = Some((Arc::downgrade(&view), version));
        if !self.shared.publish_tree(view.clone(), progress) {
            self.shared.follow_visible()?;
            self.shared.publish_tree(view, progress);
        }
        Ok(())
    }

    fn add_to_filter(&mut self, frozen: &FrozenMemtable) -> Result<()> {
        frozen.memtable.with_changes(|changes| {
            while !changes.is_finished() {
                self.filter.add_keys(&changes.next_chunk(FILTER_CHUNK_KEYS, usize::MAX)?.0);
            }
            Ok(())
        })
    }

    /// Notes the frozen memtable, and returns whether readers lack the filter or the latest state of the tree.
    fn look_at_state(&mut self) -> bool {
        let (state, version) = (self.shared.state.lock(), self.shared.header().tree_version().load(SeqCst));
        self.unfiltered.take_if(|frozen| frozen.sequence <= self.filtered);
        if state.applied == self.filtered {
            self.unfiltered.clone_from(&state.memtables.frozen);
        }
        !matches!((&state.tree, &self.published), (TreeView::Ready(tree), Some((ours, seen)))
            if *seen == version && std::ptr::addr_eq(Arc::as_ptr(tree), ours.as_ptr()))
    }

    fn compact_when_unpinned(&mut self, timeout: Duration) -> Result<()> {
        let started = Instant::now();
        while !self.writer()?.try_compact()? {
            if started.elapsed() >= timeout {
                return Err(Error::Busy);
            }
            std::thread::sleep(SNAPSHOT_POLL);
        }
        Ok(())
    }
}

impl Checkpointer for BtreeCheckpointer {
    fn maintenance_step(&mut self) -> bool {
        if self.shared.peers.is_compacting() {
            return false;
        }
        let is_stale = self.look_at_state() | self.filter.advance(&self.tree_file);
        // After a failure the earlier view is still right.
        (!is_stale || self.publish_latest().is_ok()) && self.filter.has_work()
    }

    fn checkpoint(&mut self) -> Result<()> {
        let (shared, header) = (self.shared.clone(), self.shared.header());
        if !header.needs_checkpoint(header.tail().segment) && shared.state.lock().fault.is_none() {
            return Ok(());
        }
        shared.record_fault(self.writer().map(drop).and_then(|()| {
            if matches!(shared.state.lock().tree, TreeView::Failed(_)) {
                self.publish_latest()?;
            }
            shared.checkpoint_frozen(|frozen, changes| self.apply_in_chunks(frozen, changes))
        }))
    }

    fn compact(&mut self, timeout: Duration) -> Result<()> {
        let shared = self.shared.clone();
        let write_lock = shared.lock_for_writing(shared.deadline())?;
        shared.checkpoint_all(self, &write_lock)?;
        shared.header().set_compacting(true);
        shared.publish(|state| state.tree = TreeView::Suspended);
        let outcome = self.compact_when_unpinned(timeout);
        shared.header().set_compacting(false);
        shared.report_checkpoint(0.0);
        if let Err(error) = self.publish_latest() {
            shared.publish(|state| state.tree = TreeView::Failed(error.clone()));
            return outcome.and(shared.record_fault(Err(error)));
        }
        outcome
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.tree_file.verify()
    }

    fn close(&mut self) {
        let was_written = self.tree.is_some() || self.shared.header().last_checkpointer().load(SeqCst) != 0;
        if was_written {
            // An unclosed tree is whole too. It is only larger.
            let _ = self.writer().and_then(Tree::close);
        }
    }
}

impl Drop for BtreeCheckpointer {
    fn drop(&mut self) {
        self.tree.take().into_iter().for_each(Tree::discard);
        self.tree_file.close();
    }
}
