//! The tree as several processes hold it at once, in redb's multi-writer mode.

use redb::{
    Builder, CompactionError, CompactionMode, ConcurrencyMode, Database, ReadOnlyDatabase, StorageBackend,
    WriteTransaction,
};

use super::guard::guarded;
use super::redb_snapshot::RedbSnapshot;
use super::rows::write_rows;
use super::screen::Screened;
use crate::{Error, Mutation, Result};

fn builder(cache_bytes: usize) -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(cache_bytes).set_concurrency_mode(ConcurrencyMode::MultiWriter);
    builder
}

pub(crate) struct SharedTree(Option<Database>);

impl Drop for SharedTree {
    fn drop(&mut self) {
        let _ = self.0.take().map(|database| guarded(|| Ok(database.close()?)));
    }
}

impl SharedTree {
    pub fn snapshot(&self) -> Result<RedbSnapshot> {
        RedbSnapshot::new(self.0.as_ref().ok_or(Error::Closed)?)
    }

    pub fn try_compact(&mut self) -> Result<bool> {
        let database = self.0.as_mut().ok_or(Error::Closed)?;
        guarded(|| match database.compact(CompactionMode::Maximum) {
            Err(CompactionError::TransactionInProgress) => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        })
    }

    /// Opens the tree beside other writers, and repairs what a killed one left.
    pub fn open_shared(backend: impl StorageBackend, cache_bytes: usize) -> Result<Self> {
        let database = guarded(|| Ok(builder(cache_bytes).create_with_backend(Screened(backend))?))?;
        Ok(Self(Some(database)))
    }

    /// Waits until no other process writes.
    pub fn begin(&self) -> Result<SharedWrite> {
        guarded(|| Ok(SharedWrite(self.0.as_ref().ok_or(redb::Error::DatabaseClosed)?.begin_write()?)))
    }
}

/// The right to write, held until it is committed, aborted or dropped.
pub(crate) struct SharedWrite(WriteTransaction);

impl SharedWrite {
    /// Durably commits `changes`, which are in key order.
    pub fn commit(self, changes: &[Mutation<'_>]) -> Result<()> {
        guarded(|| {
            let transaction = self.0;
            write_rows(&transaction, changes)?;
            Ok(transaction.commit()?)
        })
    }

    pub fn abort(self) -> Result<()> {
        guarded(|| Ok(self.0.abort()?))
    }
}

/// Reads beside writers and never changes the file. Dropping it expires its snapshots.
pub(crate) struct TreeReader(Option<ReadOnlyDatabase>);

impl TreeReader {
    /// Fails with `Busy` if the file needs a repair and no writer has it open.
    pub fn open(backend: impl StorageBackend, cache_bytes: usize) -> Result<Self> {
        Self::open_with(&builder(cache_bytes), backend)
    }

    /// Reads every page that holds rows, and fails at the first bad checksum.
    pub fn check(backend: impl StorageBackend, cache_bytes: usize) -> Result<()> {
        Self::open_with(builder(cache_bytes).set_check_integrity_on_open(true), backend).map(drop)
    }

    fn open_with(builder: &Builder, backend: impl StorageBackend) -> Result<Self> {
        guarded(|| Ok(Self(Some(builder.open_read_only_with_backend(Screened(backend))?))))
    }

    pub fn snapshot(&self) -> Result<RedbSnapshot> {
        RedbSnapshot::new(self.0.as_ref().ok_or(Error::SnapshotExpired)?)
    }
}

impl Drop for TreeReader {
    fn drop(&mut self) {
        // Without this, a snapshot would keep the file and its locks.
        let _ = self.0.take().map(|database| guarded(|| Ok(database.close()?)));
    }
}
