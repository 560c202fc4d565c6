//! This process's commits. redb is closed after any failure and opened again by the next call.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MappedMutexGuard;
use redb::StorageBackend;
use redb::backends::FileBackend;

use super::file::{Attempts, TreeFile, Watched, from_backend};
use crate::tree::{SharedTree as Tree, SharedWrite};
use crate::{Batch, Durability, Error, Result, Snapshot, WriteTransaction};

/// A byte beyond any data and below the bytes that redb locks.
const TURNSTILE: Bound<u64> = Bound::Included(1 << 61);

pub(super) struct TreeWriter {
    file: TreeFile,
    cache_bytes: usize,
    turnstile: FileBackend,
    pub attempts: Arc<Attempts>,
    /// `None` after a failure.
    tree: Option<Tree>,
}

impl TreeWriter {
    pub fn open(file: TreeFile, cache_bytes: usize) -> Result<Self> {
        let turnstile = file.open(true)?;
        let mut writer = Self { file, cache_bytes, turnstile, attempts: Arc::default(), tree: None };
        writer.recover()?;
        Ok(writer)
    }

    /// Opens redb unless it is open.
    pub fn recover(&mut self) -> Result<()> {
        self.in_turn(|_| Ok(()))
    }

    /// Runs `acquire`, which waits for redb's write lock, as the only process that does.
    ///
    /// File locks are not fair: whoever lets one go can take it again before a waiter wakes. Here
    /// the waiter holds the turnstile, so the last writer has to line up behind it.
    fn in_turn<T>(&mut self, acquire: impl FnOnce(&mut Tree) -> Result<T>) -> Result<T> {
        self.turnstile.lock_range(TURNSTILE, TURNSTILE).map_err(from_backend)?;
        let outcome = self.tree().and_then(acquire);
        self.turnstile.unlock_range(TURNSTILE, TURNSTILE).map_err(from_backend)?;
        outcome
    }

    fn tree(&mut self) -> Result<&mut Tree> {
        let tree = match self.tree.take() {
            Some(tree) => tree,
            None => {
                let backend = Watched {
                    file: self.file.open(true)?,
                    path: self.file.path(),
                    attempts: self.attempts.clone(),
                };
                Tree::open_shared(backend, self.cache_bytes)?
            }
        };
        Ok(self.tree.insert(tree))
    }

    fn begin(&mut self) -> Result<(SharedWrite, Arc<dyn Snapshot>)> {
        let write = self.in_turn(|tree| tree.begin())?;
        // Read through this handle, so that the pages that the caller reads are cached for the write.
        Ok((write, Arc::new(self.tree()?.snapshot()?)))
    }

    fn commit(&self, write: SharedWrite, batch: &Batch) -> Result<()> {
        if batch.is_empty() {
            return write.abort();
        }
        let changes: Vec<_> = batch.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
        self.attempts.commit_point.store(false, Relaxed);
        write.commit(&changes).map_err(|error| match error {
            error if !self.attempts.commit_point.load(Relaxed) => error,
            Error::Io(cause) | Error::DiskFull(cause) => Error::OutcomeUnknown(cause),
            other => Error::OutcomeUnknown(Arc::new(std::io::Error::other(other))),
        })
    }

    /// Packs the tree and returns `true`, or returns `false` if any process holds a snapshot.
    pub fn try_compact(&mut self) -> Result<bool> {
        self.in_turn(Tree::try_compact).inspect_err(|_| self.tree = None)
    }
}

/// Holds this process's writer and redb's lock on the file.
pub(super) struct MultiProcessWrite<'a> {
    /// `None` once committed.
    write: Option<SharedWrite>,
    snapshot: Arc<dyn Snapshot>,
    writer: MappedMutexGuard<'a, TreeWriter>,
}

impl<'a> MultiProcessWrite<'a> {
    pub fn begin(mut writer: MappedMutexGuard<'a, TreeWriter>) -> Result<Self> {
        let (write, snapshot) = writer.begin().inspect_err(|_| writer.tree = None)?;
        Ok(Self { write: Some(write), snapshot, writer })
    }
}

impl WriteTransaction for MultiProcessWrite<'_> {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.snapshot.clone()
    }

    /// Every commit is synced, since other processes can see only what is in the file.
    fn commit(mut self: Box<Self>, batch: Batch, _: Durability) -> Result<()> {
        let outcome = self.write.take().map_or(Ok(()), |write| self.writer.commit(write, &batch));
        outcome.inspect_err(|_| self.writer.tree = None)
    }
}

impl Drop for MultiProcessWrite<'_> {
    /// Aborts explicitly, because redb repairs the file if a panic merely drops its transaction.
    fn drop(&mut self) {
        if self.write.take().is_some_and(|write| write.abort().is_err()) {
            self.writer.tree = None;
        }
    }
}
