//! What the `btree` and `lsm` engines share: a redo log and two memtables in front of a sorted
//! store, called the tree, which takes commits in bulk. `docs/internals/btree.md` has the design.

mod background;
mod bloom;
mod checkpoint;
mod commit;
pub(crate) mod files;
mod filter_keeper;
mod filtered;
mod keeper;
mod layered;
mod log;
mod memtable;
mod options;
mod piece;
mod shared;
mod signal;
mod sorted_map;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::tree::Progress;
use crate::{Error, Result, Snapshot};
pub(crate) use filter_keeper::FilterKeeper;
pub(crate) use keeper::{Base, BaseState, Keeper};
pub(crate) use log::Log;
use memtable::Memtable;
pub use options::Options;
use shared::State;
pub(crate) use shared::{Frozen, Shared, TreeView};
pub(crate) use signal::Signal;

/// What an engine found on opening its files.
pub(crate) struct Opened {
    pub logs: [Log; 2],
    pub progress: Progress,
    pub tree: Arc<dyn Snapshot>,
    /// Why the tree cannot be written for now.
    pub fault: Option<Error>,
    pub work: Arc<Signal>,
}

/// A running engine whose tree `K` looks after. Dropping it closes it.
pub(crate) struct Logged<K: Keeper> {
    pub shared: Arc<Shared>,
    /// `None` once closed.
    checkpointer: Arc<Mutex<Option<K>>>,
    /// `None` once closed, and held while closing.
    background: Mutex<Option<JoinHandle<()>>>,
}

impl<K: Keeper> Logged<K> {
    /// Replays the logs and starts the background thread.
    pub fn start(options: Options, opened: Opened, keeper: impl FnOnce(Arc<Shared>) -> K) -> Result<Self> {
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
            newest: None,
            active_log: 0,
            frozen: (!found.pristine).then_some(Frozen { memtable, sequence, replayed: true, done: 0.0 }),
            tree: TreeView::Ready(tree),
            latest: None,
            fault,
            closed: false,
        };
        let shared = Arc::new(Shared {
            options,
            gate: Mutex::new(()),
            logs: logs.map(Mutex::new),
            state: Mutex::new(state),
            state_changed: Condvar::new(),
            revision: AtomicU64::new(0),
            work,
            retired: Mutex::default(),
        });
        let checkpointer = Arc::new(Mutex::new(Some(keeper(shared.clone()))));
        let background = thread::Builder::new().name("cairnkv-checkpoint".into()).spawn({
            let (shared, checkpointer) = (shared.clone(), checkpointer.clone());
            move || background::run(&shared, &checkpointer)
        })?;
        Ok(Self { shared, checkpointer, background: Mutex::new(Some(background)) })
    }

    fn with_writable_tree(&self, work: impl FnOnce(&mut K) -> Result<()>) -> Result<()> {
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
    pub fn drain(&self) -> Result<()> {
        self.with_writable_tree(|keeper| self.shared.drain(keeper, &self.shared.gate.lock()))
    }

    pub fn compact(&self, patience: Duration) -> Result<()> {
        self.with_writable_tree(|keeper| keeper.compact(patience))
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
        let gate = shared.gate.lock();
        let mut outcome = Ok(());
        if let (Some(checkpointer), false) = (checkpointer.as_mut(), shared.options.read_only) {
            outcome = shared.flush();
            // The synced logs are enough: the next open replays whatever this leaves.
            let _ = shared.drain(checkpointer, &gate);
        }
        shared.publish(|state| {
            state.tree = TreeView::Lost(Error::Closed);
            (state.frozen, state.newest) = (None, None);
            state.active = Arc::new(Memtable::new(0));
        });
        *checkpointer = None;
        shared.retired.lock().clear();
        shared.logs.iter().for_each(|log| log.lock().close());
        outcome
    }
}

impl<K: Keeper> Drop for Logged<K> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// What an engine knows of its files beyond their bytes.
pub(crate) trait Files {
    fn file_bytes(&self) -> Result<u64>;

    /// Fails if a commit would rest on files that are gone.
    fn check_files(&self, _: crate::Durability) -> Result<()> {
        Ok(())
    }

    /// Describes a file that is gone.
    fn lost_file(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Lets go of whatever these calls keep open.
    fn release_files(&self) {}
}

/// Implements `Engine` for a type with a field `logged` that also implements [`Files`].
macro_rules! logged_engine {
    ($engine:ty) => {
        impl $crate::Engine for $engine {
            fn snapshot(&self) -> $crate::Result<std::sync::Arc<dyn $crate::Snapshot>> {
                self.logged.shared.snapshot()
            }

            fn revision(&self) -> u64 {
                self.logged.shared.revision.load(std::sync::atomic::Ordering::Acquire)
            }

            fn commit(
                &self,
                durability: $crate::Durability,
                prepare: &mut dyn FnMut(std::sync::Arc<dyn $crate::Snapshot>) -> $crate::Batch,
            ) -> $crate::Result<()> {
                self.check_files(durability)?;
                self.logged.shared.commit(durability, prepare)
            }

            fn tidy(&self) {
                let shared = &self.logged.shared;
                shared.absorb(&shared.gate.lock());
            }

            fn flush(&self) -> $crate::Result<()> {
                self.logged.flush()
            }

            fn verify(&self) -> $crate::Result<Vec<String>> {
                self.lost_file()?.map_or_else(|| self.logged.verify(), |fault| Ok(vec![fault]))
            }

            fn compact(&self, patience: std::time::Duration) -> $crate::Result<()> {
                self.check_files($crate::Durability::Full)?;
                self.logged.compact(patience)
            }

            fn size_on_disk(&self) -> $crate::Result<u64> {
                self.logged.shared.check_open()?;
                self.file_bytes()
            }

            fn close(&self) -> $crate::Result<()> {
                self.release_files();
                self.logged.close()
            }
        }
    };
}
pub(crate) use logged_engine;
