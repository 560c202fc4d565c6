//! This process's commits. redb is closed after any failure and opened again by the next call.

use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redb::StorageBackend;
use redb::backends::FileBackend;

use super::file::{Attempts, TreeFile, Watched, from_backend};
use crate::tree::Tree;
use crate::{Batch, Error, Result, Snapshot};

/// A byte beyond any data and below the bytes that redb locks.
const TURNSTILE: Bound<u64> = Bound::Included(1 << 61);

pub(super) struct Writer {
    file: TreeFile,
    cache_bytes: usize,
    turnstile: FileBackend,
    pub attempts: Arc<Attempts>,
    /// `None` after a failure.
    tree: Option<Tree>,
}

impl Writer {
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

    pub fn commit(&mut self, prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch) -> Result<()> {
        self.try_commit(prepare).inspect_err(|_| self.tree = None)
    }

    fn try_commit(&mut self, prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch) -> Result<()> {
        let writing = self.in_turn(|tree| tree.begin())?;
        // Read through this handle, so that the pages that `prepare` reads are there for the write.
        let latest = Arc::new(self.tree()?.snapshot()?);
        // redb takes a transaction that a panic drops for a reason to repair the file.
        let batch = match catch_unwind(AssertUnwindSafe(|| prepare(latest))) {
            Ok(batch) if batch.is_empty() => return writing.abort(),
            Ok(batch) => batch,
            Err(panic) => {
                let _ = writing.abort();
                resume_unwind(panic)
            }
        };
        let changes: Vec<_> = batch.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
        self.attempts.commit_point.store(false, Relaxed);
        writing.commit(&changes).map_err(|error| match error {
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
