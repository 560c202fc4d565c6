//! What readers, committers and the checkpointer have in common.
//!
//! Locks are taken in this order: the checkpointer, the write lock, a log, the state.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Options;
use super::layered::{MemtableSnapshot, PendingBatchSnapshot};
use super::log::Log;
use super::memtable::Memtable;
use super::signal::Signal;
use crate::{Batch, Error, Result, Snapshot};

/// A function that takes this guard requires its caller to hold the write lock.
pub(crate) type WriteLockGuard<'a> = MutexGuard<'a, ()>;

/// A memtable that is being checkpointed. Reads prefer it to the tree until the checkpoint is complete and
/// its log has been emptied.
#[derive(Clone)]
pub(crate) struct FrozenMemtable {
    pub memtable: Arc<Memtable>,
    /// Its last commit.
    pub sequence: u64,
    /// Whether it was replayed from both logs. Then neither log is free, and commits wait for the
    /// checkpoint.
    pub replayed: bool,
    /// The share of its keys that the tree holds, from 0 to 1.
    pub done: f64,
}

/// What readers get of the tree.
pub(crate) enum TreeView {
    Ready(Arc<dyn Snapshot>),
    /// The tree is being compacted or reopened, so readers wait.
    Suspended,
    /// The tree could not be reopened, or the engine is closed.
    Failed(Error),
}

pub(crate) struct State {
    /// The last visible commit.
    pub sequence: u64,
    pub active: Arc<Memtable>,
    /// The last commit, until it has been inserted into `active`. `active.bytes()` already includes it.
    pub pending_batch: Option<Arc<Batch>>,
    /// Which log belongs to `active`. The other is empty unless there is a frozen memtable.
    pub active_log: usize,
    pub frozen: Option<FrozenMemtable>,
    pub tree: TreeView,
    /// The layers above as one snapshot, made when first asked for.
    pub latest: Option<Arc<dyn Snapshot>>,
    /// Why checkpoints fail. Commits are refused meanwhile.
    pub fault: Option<Error>,
    pub closed: bool,
}

pub(crate) struct Shared {
    pub options: Options,
    pub write_lock: Mutex<()>,
    pub logs: [Mutex<Log>; 2],
    pub state: Mutex<State>,
    pub state_changed: Condvar,
    pub revision: AtomicU64,
    /// Wakes the background thread.
    pub work: Arc<Signal>,
    /// Checkpointed memtables. Freeing one is slow, so no reader should be the last to hold it.
    pub retired: Mutex<Vec<Arc<Memtable>>>,
}

impl Shared {
    pub fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        let mut state = self.state.lock();
        loop {
            if let Some(latest) = &state.latest {
                return Ok(latest.clone());
            }
            match &state.tree {
                TreeView::Ready(tree) => {
                    let mut base = tree.clone();
                    if let Some(frozen) = &state.frozen {
                        base = MemtableSnapshot::over(base, &frozen.memtable, frozen.sequence);
                    }
                    base = MemtableSnapshot::over(base, &state.active, state.sequence);
                    if let Some(batch) = state.pending_batch.clone() {
                        base = Arc::new(PendingBatchSnapshot { batch, base });
                    }
                    state.latest = Some(base);
                }
                TreeView::Suspended => self.state_changed.wait(&mut state),
                TreeView::Failed(error) => return Err(error.clone()),
            }
        }
    }

    /// Changes the state, drops the cached snapshot, advances the revision and wakes the waiting threads.
    pub fn publish(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let replaced = state.latest.take();
        self.revision.fetch_add(1, Ordering::Release);
        drop(state);
        self.state_changed.notify_all();
        drop(replaced);
    }

    pub fn check_open(&self) -> Result<()> {
        if self.state.lock().closed { Err(Error::Closed) } else { Ok(()) }
    }

    /// Makes every commit durable. Only the active log can hold any that are not.
    pub fn sync_log(&self) -> std::io::Result<()> {
        let active_log = self.state.lock().active_log;
        self.logs[active_log].lock().sync()
    }

    /// Syncs relaxed commits that have waited long enough. If that fails, the next commit or flush tries
    /// again and reports the error.
    pub fn sync_log_if_due(&self) {
        let active_log = self.state.lock().active_log;
        let mut log = self.logs[active_log].lock();
        if log.is_sync_due() {
            let _ = log.sync();
        }
    }

    /// Inserts the last commit into the active memtable, if it is still pending.
    pub fn insert_pending_batch(&self, _: &WriteLockGuard<'_>) {
        let state = self.state.lock();
        let Some(batch) = state.pending_batch.clone() else { return };
        let (sequence, active) = (state.sequence, state.active.clone());
        drop(state);
        active.insert(sequence, &batch);
        // Snapshots that still hold the batch give the same answers, so the revision need not change.
        let mut state = self.state.lock();
        let replaced = (state.pending_batch.take(), state.latest.take());
        drop(state);
        drop(replaced);
    }

    /// Hands the active memtable to the checkpointer, unless it is empty or one is frozen already.
    pub fn freeze(&self, write_lock: &WriteLockGuard<'_>) -> Result<()> {
        self.insert_pending_batch(write_lock);
        let state = self.state.lock();
        if state.frozen.is_some() || state.active.bytes() == 0 {
            return Ok(());
        }
        drop(state);
        // Sync first: if the tree or the other log got ahead of this log, a crash would leave a gap.
        self.sync_log()?;
        let fresh = Arc::new(Memtable::new(self.options.memtable_limit()));
        self.publish(|state| {
            let memtable = std::mem::replace(&mut state.active, fresh);
            state.frozen =
                Some(FrozenMemtable { memtable, sequence: state.sequence, replayed: false, done: 0.0 });
            state.active_log ^= 1;
        });
        self.work.raise();
        Ok(())
    }
}
