//! What readers, committers and the checkpointer have in common.
//!
//! Locks are taken in this order: the checkpointer, the commit gate, a log, the state.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Options;
use super::layered::{Layered, Newest};
use super::log::Log;
use super::memtable::Memtable;
use super::signal::Signal;
use crate::{Batch, Error, Result, Snapshot};

/// Proof that no commit is under way.
pub(crate) type Gate<'a> = MutexGuard<'a, ()>;

/// A memtable on its way into the tree. Until it has arrived and its log is empty again, it hides
/// the tree's version of its keys.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub memtable: Arc<Memtable>,
    /// Its last commit.
    pub sequence: u64,
    /// It was replayed from both logs, so commits have no log to go to until it is checkpointed.
    pub replayed: bool,
    /// The share of its keys that the tree holds, from 0 to 1.
    pub done: f64,
}

/// What readers get of the tree.
pub(crate) enum TreeView {
    Ready(Arc<dyn Snapshot>),
    /// It is being compacted or reopened, and readers wait.
    Away,
    /// It could not be reopened, or the engine is closed.
    Lost(Error),
}

pub(crate) struct State {
    /// The last visible commit.
    pub sequence: u64,
    pub active: Arc<Memtable>,
    /// The last commit, until it has entered `active`, which counts it already.
    pub newest: Option<Arc<Batch>>,
    /// Which log belongs to `active`. The other is empty unless there is a frozen memtable.
    pub active_log: usize,
    pub frozen: Option<Frozen>,
    pub tree: TreeView,
    /// The layers above as one snapshot, made when first asked for.
    pub latest: Option<Arc<dyn Snapshot>>,
    /// Why checkpoints fail. Commits are refused meanwhile.
    pub fault: Option<Error>,
    pub closed: bool,
}

pub(crate) struct Shared {
    pub options: Options,
    pub gate: Mutex<()>,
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
                        base = Layered::over(base, &frozen.memtable, frozen.sequence);
                    }
                    base = Layered::over(base, &state.active, state.sequence);
                    if let Some(batch) = state.newest.clone() {
                        base = Arc::new(Newest { batch, base });
                    }
                    state.latest = Some(base);
                }
                TreeView::Away => self.state_changed.wait(&mut state),
                TreeView::Lost(error) => return Err(error.clone()),
            }
        }
    }

    /// Changes what a new snapshot holds, and tells everyone.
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

    /// Syncs relaxed commits that have waited long enough. A failure is tried again, and reported,
    /// by the next commit or flush.
    pub fn sync_log_if_due(&self) {
        let active_log = self.state.lock().active_log;
        let mut log = self.logs[active_log].lock();
        if log.is_sync_due() {
            let _ = log.sync();
        }
    }

    /// Enters the last commit in the active memtable, unless it is there.
    pub fn absorb(&self, _: &Gate<'_>) {
        let state = self.state.lock();
        let Some(batch) = state.newest.clone() else { return };
        let (sequence, active) = (state.sequence, state.active.clone());
        drop(state);
        active.insert(sequence, &batch);
        // Snapshots that still have the batch say the same, so the revision stands.
        let mut state = self.state.lock();
        let replaced = (state.newest.take(), state.latest.take());
        drop(state);
        drop(replaced);
    }

    /// Hands the active memtable to the checkpointer, unless it is empty or one is frozen already.
    pub fn freeze(&self, gate: &Gate<'_>) -> Result<()> {
        self.absorb(gate);
        let state = self.state.lock();
        if state.frozen.is_some() || state.active.bytes() == 0 {
            return Ok(());
        }
        drop(state);
        // Neither the tree nor the next log may get ahead of this one.
        self.sync_log()?;
        let fresh = Arc::new(Memtable::new(self.options.memtable_limit()));
        self.publish(|state| {
            let memtable = std::mem::replace(&mut state.active, fresh);
            state.frozen = Some(Frozen { memtable, sequence: state.sequence, replayed: false, done: 0.0 });
            state.active_log ^= 1;
        });
        self.work.raise();
        Ok(())
    }
}
