//! The write-ahead log (WAL) and two memtables, which `btree` and `lsm` put in front of their sorted
//! store, called the tree. A commit goes to the log (`commit.rs`), and a background thread later
//! checkpoints many commits into the tree at once. Several processes can share one log, each following it
//! into memtables of its own (`follow.rs`). `docs/internals/btree.md` has the design.

mod background;
mod base_tree;
mod bloom;
mod engine;
pub(crate) mod files;
mod filtered;
mod header;
mod key_filter;
mod layered;
mod log;
mod memtable;
#[cfg(test)]
mod memtable_tests;
mod options;
mod peers;
mod recovery;
mod shared;
mod shared_slice;
mod signal;
mod state;

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::Disk;
use crate::{Error, Result};
pub(crate) use base_tree::{BaseSnapshot, BaseTree, CheckpointProgress, Checkpointer, Mutation, TreeSource};
pub(crate) use engine::WalEngine;
use header::Event;
pub(crate) use key_filter::KeyFilter;
pub(crate) use log::Log;
pub(crate) use memtable::Changes;
pub use options::Options;
use peers::Lock;
pub(crate) use shared::Shared;
pub(crate) use signal::Signal;
use state::Memtables;
pub(crate) use state::{FrozenMemtable, TreeView};

/// What an engine found on opening its files.
pub(crate) struct Opened {
    pub logs: [Log; 2],
    /// Where the shared header is, if other processes may follow the log.
    pub disk: Option<Arc<dyn Disk>>,
    /// Where memtables make their scratch files, if they may.
    pub scratch: Option<Weak<dyn Disk>>,
    pub trees: Arc<dyn TreeSource>,
    pub work: Arc<Signal>,
}

/// The logs, memtables and background threads in front of the tree that `C` writes. Dropping it closes
/// them.
pub(crate) struct Wal<C: Checkpointer> {
    pub shared: Arc<Shared>,
    /// `None` once closed.
    checkpointer: Arc<Mutex<Option<C>>>,
    /// Empty once closed, and held while closing.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl<C: Checkpointer> Wal<C> {
    /// Reads the logs and starts the background threads.
    pub fn start(
        options: Options,
        opened: Opened,
        make_checkpointer: impl FnOnce(Arc<Shared>) -> C,
    ) -> Result<Self> {
        let shared = Arc::new(Shared::open(options, opened)?);
        let mut checkpointer = make_checkpointer(shared.clone());
        // This gives the first reads the key filter.
        checkpointer.maintenance_step();
        let checkpointer = Arc::new(Mutex::new(Some(checkpointer)));
        let wal =
            Self { shared: shared.clone(), checkpointer: checkpointer.clone(), threads: Mutex::default() };
        let spawn = |name: &str, run: Box<dyn FnOnce() + Send>| -> Result<()> {
            wal.threads.lock().push(thread::Builder::new().name(name.into()).spawn(run)?);
            Ok(())
        };
        if shared.peers.has_other_writers() {
            let shared = shared.clone();
            spawn("cairnkv-follow", Box::new(move || shared::follower::run(&shared)))?;
        }
        spawn("cairnkv-checkpoint", Box::new(move || background::run(&shared, &checkpointer)))?;
        Ok(wal)
    }

    pub fn compact(&self, timeout: Duration) -> Result<()> {
        let shared = &self.shared;
        let mut checkpointer = self.checkpointer.lock();
        let checkpointer = checkpointer.as_mut().ok_or(Error::Closed)?;
        if shared.options.read_only {
            return Err(Error::ReadOnly);
        }
        let _lock = shared.lock_for_checkpoint(Instant::now() + timeout)?.ok_or(Error::Busy)?;
        let outcome = checkpointer.compact(timeout);
        shared.work.raise();
        outcome
    }

    pub fn flush(&self) -> Result<()> {
        self.shared.check_open()?;
        if self.shared.options.read_only { Ok(()) } else { self.shared.flush() }
    }

    pub fn verify(&self) -> Result<Vec<String>> {
        let checkpointer = self.checkpointer.lock();
        let mut faults = checkpointer.as_ref().ok_or(Error::Closed)?.verify()?;
        faults.extend(self.shared.verify_logs()?);
        Ok(faults)
    }

    pub fn close(&self) -> Result<()> {
        let shared = &self.shared;
        let mut threads = self.threads.lock();
        if threads.is_empty() {
            return Ok(());
        }
        shared.publish(|state| state.closed = true);
        shared.work.raise();
        for thread in threads.drain(..).rev() {
            // A reader cannot count the event, so its follower may miss a wake-up that comes too early.
            while !thread.is_finished() {
                shared.header().wake(Event::Changed);
                thread::sleep(Duration::from_micros(200));
            }
            let _ = thread.join();
        }

        let mut checkpointer = self.checkpointer.lock();
        let mut outcome = Ok(());
        if let (Some(checkpointer), false) = (checkpointer.as_mut(), shared.options.read_only) {
            // A commit that is under way on another thread ends first.
            drop(shared.write_lock.lock());
            outcome = shared.flush();
            // The synced logs are enough: the next open replays whatever this leaves.
            let _ = self.leave_logs_empty(checkpointer);
        }
        let syncing = shared.sync_lock.lock();
        let cursor = shared.cursor.lock();
        let inserting = shared.insert_lock.lock();
        shared.publish(|state| {
            (state.tree, state.memtables) =
                (TreeView::Failed(Error::Closed), Memtables::new(&Default::default(), 0))
        });
        drop((inserting, cursor, syncing));
        *checkpointer = None;
        shared.retired.lock().clear();
        shared.logs.iter().for_each(|log| log.close());
        outcome
    }

    /// Checkpoints everything if this is the last writer.
    fn leave_logs_empty(&self, checkpointer: &mut C) -> Result<()> {
        let shared = &self.shared;
        if shared.peers.is_held(Lock::Live)? {
            return Ok(());
        }
        let Some(_lock) = shared.lock_for_checkpoint(Instant::now())? else { return Ok(()) };
        shared.checkpoint_all(checkpointer, &shared.lock_for_writing(Instant::now())?)?;
        checkpointer.close();
        Ok(())
    }
}

impl<C: Checkpointer> Drop for Wal<C> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
