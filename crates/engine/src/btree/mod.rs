//! The default engine: a redb tree behind a redo log and memtables, so that commits never wait for
//! the tree. `docs/btree.md` has the design, its invariants and the byte layouts.

mod backend;
mod background;
mod bloom;
mod checkpointer;
mod commit;
mod files;
mod filter_keeper;
mod filtered;
mod layered;
mod log;
mod memtable;
mod options;
mod overlay;
mod shared;
mod signal;
mod sorted_map;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::disk::Disk;
use crate::tree::Tree;
use crate::{Batch, Durability, Engine, Error, Result, Snapshot};
use backend::Backend;
use checkpointer::Checkpointer;
pub use files::FILES;
pub(crate) use files::{TREE, total_size};
use filter_keeper::FilterKeeper;
use memtable::Memtable;
pub use options::Options;
use shared::{Frozen, Shared, State, TreeView};
use signal::Signal;

/// The on-disk engine. Dropping it closes it.
pub struct Btree {
    disk: Arc<dyn Disk>,
    shared: Arc<Shared>,
    /// `None` once closed.
    checkpointer: Arc<Mutex<Option<Checkpointer>>>,
    /// `None` once closed, and held while closing.
    background: Mutex<Option<JoinHandle<()>>>,
}

impl Btree {
    /// Opens the database on `disk`, which the caller must keep other writers away from.
    ///
    /// After a crash, reads work as soon as this returns. The first commit waits until what was
    /// replayed is in the tree.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let (file, mut logs) = files::open(&*disk, &options)?;
        let work = Arc::new(Signal::default());
        let backend = Backend::new(file.clone(), options.read_only, work.clone())?;
        let tree = Tree::open(backend.clone(), options.page_cache_bytes())?;

        let new_memtable = || Arc::new(Memtable::new(options.memtable_limit()));
        let memtable = new_memtable();
        let found =
            log::replay(&mut logs, tree.progress()?, |sequence, batch| memtable.insert(sequence, batch))?;
        if !options.read_only {
            // A killed process may have left entries unsynced. If the disk refuses, reads should
            // still work: the checkpoint tries again and reports it.
            logs.iter_mut().for_each(|log| drop(log.sync()));
        }
        let sequence = found.sequence;
        let mut filter = FilterKeeper::new(&options, work.clone());
        let state = State {
            sequence,
            active: new_memtable(),
            active_log: 0,
            frozen: (!found.pristine).then_some(Frozen { memtable, sequence, replayed: true, done: 0.0 }),
            tree: TreeView::Ready(filter.view(&tree, file.size()?)?),
            latest: None,
            fault: backend.failure().err(),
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
        });
        let checkpointer =
            Arc::new(Mutex::new(Some(Checkpointer::new(shared.clone(), file, backend, tree, filter))));
        let background = thread::Builder::new().name("cairnkv-checkpoint".into()).spawn({
            let (shared, checkpointer) = (shared.clone(), checkpointer.clone());
            move || background::run(&shared, &checkpointer)
        })?;
        Ok(Self { disk, shared, checkpointer, background: Mutex::new(Some(background)) })
    }

    /// Creates or recovers the database, moves every commit into the tree, and closes it.
    pub fn settle(disk: Arc<dyn Disk>, options: Options) -> Result<()> {
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        let engine = Self::open(disk, options)?;
        engine.checkpointer.lock().as_mut().ok_or(Error::Closed)?.drain(&engine.shared.gate.lock())?;
        engine.close()
    }
}

impl Engine for Btree {
    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.shared.snapshot()
    }

    fn revision(&self) -> u64 {
        self.shared.revision.load(Ordering::Acquire)
    }

    fn commit(
        &self,
        durability: Durability,
        prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch,
    ) -> Result<()> {
        self.shared.commit(durability, prepare)
    }

    fn flush(&self) -> Result<()> {
        self.shared.check_open()?;
        if self.shared.options.read_only { Ok(()) } else { self.shared.flush() }
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.checkpointer.lock().as_ref().ok_or(Error::Closed)?.verify()
    }

    fn compact(&self, patience: Duration) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock();
        let checkpointer = checkpointer.as_mut().ok_or(Error::Closed)?;
        if self.shared.options.read_only {
            return Err(Error::ReadOnly);
        }
        let outcome = checkpointer.compact(&self.shared.gate.lock(), patience);
        self.shared.work.raise();
        outcome
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.shared.check_open()?;
        files::total_size(&*self.disk)
    }

    fn close(&self) -> Result<()> {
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
            let _ = checkpointer.drain(&gate);
        }
        shared.publish(|state| {
            state.tree = TreeView::Lost(Error::Closed);
            state.frozen = None;
            state.active = Arc::new(Memtable::new(0));
        });
        *checkpointer = None;
        shared.logs.iter().for_each(|log| log.lock().close());
        outcome
    }
}

impl Drop for Btree {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
