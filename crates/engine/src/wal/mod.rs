//! The write-ahead log (WAL) and two memtables, which `btree` and `lsm` put in front of their sorted
//! store, called the tree. A commit goes to the log (`commit.rs`), and a background thread later
//! checkpoints many commits into the tree at once. `docs/internals/btree.md` has the design.

mod background;
mod base_tree;
mod bloom;
mod checkpoint;
mod commit;
mod engine;
pub(crate) mod files;
mod filtered;
mod key_filter;
mod layered;
mod log;
mod memtable;
mod options;
mod shared;
mod shared_slice;
mod signal;
mod sorted_map;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result, Snapshot};
pub(crate) use base_tree::{BaseSnapshot, BaseTree, CheckpointProgress, Checkpointer, Mutation};
pub(crate) use engine::WalEngine;
pub(crate) use key_filter::KeyFilter;
pub(crate) use log::Log;
use memtable::Memtable;
pub use options::Options;
use shared::State;
pub(crate) use shared::{FrozenMemtable, Shared, TreeView};
pub(crate) use signal::Signal;

/// What an engine found on opening its files.
pub(crate) struct Opened {
    pub logs: [Log; 2],
    pub progress: CheckpointProgress,
    pub tree: Arc<dyn Snapshot>,
    /// Why the tree cannot be written for now.
    pub fault: Option<Error>,
    pub work: Arc<Signal>,
}

/// The logs, memtables and background thread in front of the tree that `C` writes. Dropping it closes
/// them.
pub(crate) struct Wal<C: Checkpointer> {
    pub shared: Arc<Shared>,
    /// `None` once closed.
    checkpointer: Arc<Mutex<Option<C>>>,
    /// `None` once closed, and held while closing.
    background: Mutex<Option<JoinHandle<()>>>,
}

impl<C: Checkpointer> Wal<C> {
    /// Replays the logs and starts the background thread.
    pub fn start(
        options: Options,
        opened: Opened,
        make_checkpointer: impl FnOnce(Arc<Shared>) -> C,
    ) -> Result<Self> {
        let Opened { mut logs, progress, tree, fault, work } = opened;
        let new_memtable = || Arc::new(Memtable::new(options.memtable_limit()));
        let memtable = new_memtable();
        let found = log::replay(&mut logs, progress, |sequence, batch| {
            memtable.count(&batch);
            memtable.insert(sequence, &batch);
        })?;
        if !options.read_only {
            // A killed process may have left entries unsynced. If the disk refuses, reads should
            // still work: the checkpoint tries again and reports it.
            logs.iter_mut().for_each(|log| drop(log.sync()));
        }
        let sequence = found.sequence;
        let state = State {
            sequence,
            active: new_memtable(),
            pending_batch: None,
            active_log: 0,
            frozen: (!found.is_clean).then_some(FrozenMemtable {
                memtable,
                sequence,
                replayed: true,
                done: 0.0,
            }),
            tree: TreeView::Ready(tree),
            latest: None,
            fault,
            closed: false,
        };
        let shared = Arc::new(Shared {
            options,
            write_lock: Mutex::new(()),
            logs: logs.map(Mutex::new),
            state: Mutex::new(state),
            state_changed: Condvar::new(),
            revision: AtomicU64::new(0),
            work,
            retired: Mutex::default(),
        });
        let checkpointer = Arc::new(Mutex::new(Some(make_checkpointer(shared.clone()))));
        let background = thread::Builder::new().name("cairnkv-checkpoint".into()).spawn({
            let (shared, checkpointer) = (shared.clone(), checkpointer.clone());
            move || background::run(&shared, &checkpointer)
        })?;
        Ok(Self { shared, checkpointer, background: Mutex::new(Some(background)) })
    }

    fn with_writable_tree(&self, work: impl FnOnce(&mut C) -> Result<()>) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock();
        let checkpointer = checkpointer.as_mut().ok_or(Error::Closed)?;
        if self.shared.options.read_only {
            return Err(Error::ReadOnly);
        }
        let outcome = work(checkpointer);
        self.shared.work.raise();
        outcome
    }

    /// Moves every commit into the tree.
    pub fn checkpoint_all(&self) -> Result<()> {
        self.with_writable_tree(|checkpointer| {
            self.shared.checkpoint_all(checkpointer, &self.shared.write_lock.lock())
        })
    }

    pub fn compact(&self, timeout: Duration) -> Result<()> {
        self.with_writable_tree(|checkpointer| checkpointer.compact(timeout))
    }

    pub fn flush(&self) -> Result<()> {
        self.shared.check_open()?;
        if self.shared.options.read_only { Ok(()) } else { self.shared.flush() }
    }

    pub fn verify(&self) -> Result<Vec<String>> {
        let checkpointer = self.checkpointer.lock();
        let mut faults = checkpointer.as_ref().ok_or(Error::Closed)?.verify()?;
        for log in &self.shared.logs {
            faults.extend(log.lock().verify()?);
        }
        Ok(faults)
    }

    pub fn close(&self) -> Result<()> {
        let shared = &self.shared;
        let mut background = self.background.lock();
        let Some(thread) = background.take() else { return Ok(()) };
        shared.publish(|state| state.closed = true);
        shared.work.raise();
        let _ = thread.join();

        let mut checkpointer = self.checkpointer.lock();
        let write_lock = shared.write_lock.lock();
        let mut outcome = Ok(());
        if let (Some(checkpointer), false) = (checkpointer.as_mut(), shared.options.read_only) {
            outcome = shared.flush();
            // The synced logs are enough: the next open replays whatever this leaves.
            let _ = shared.checkpoint_all(checkpointer, &write_lock);
        }
        shared.publish(|state| {
            state.tree = TreeView::Failed(Error::Closed);
            (state.frozen, state.pending_batch) = (None, None);
            state.active = Arc::new(Memtable::new(0));
        });
        *checkpointer = None;
        shared.retired.lock().clear();
        shared.logs.iter().for_each(|log| log.lock().close());
        outcome
    }
}

impl<C: Checkpointer> Drop for Wal<C> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
