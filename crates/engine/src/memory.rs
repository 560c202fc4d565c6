//! An engine that keeps its tree in memory and forgets it on closing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};
use redb::backends::InMemoryBackend;
use redb::{Builder, Database};

use crate::tree::{RedbSnapshot, guarded, write_rows};
use crate::{Batch, Durability, Engine, Error, Result, Snapshot, WriteTransaction};

/// Cached pages are second copies, so this bounds what fast reads cost in memory.
const CACHE_BYTES: usize = 128 << 20;

/// The in-memory engine.
pub struct Memory {
    /// This mutex is the write lock. `None` once closed.
    tree: Mutex<Option<Database>>,
    /// `None` once closed.
    latest: RwLock<Option<Arc<dyn Snapshot>>>,
    revision: AtomicU64,
}

impl Memory {
    /// An empty keyspace.
    pub fn new() -> Result<Self> {
        let tree = guarded(|| {
            Ok(Builder::new().set_cache_size(CACHE_BYTES).create_with_backend(InMemoryBackend::new())?)
        })?;
        let latest = RwLock::new(Some(commit(&tree, &Batch::new())?));
        Ok(Self { tree: Mutex::new(Some(tree)), latest, revision: AtomicU64::new(0) })
    }

    fn publish(&self, snapshot: Option<Arc<dyn Snapshot>>) {
        *self.latest.write() = snapshot;
        self.revision.fetch_add(1, Ordering::Release);
    }

    fn check_open(&self) -> Result<()> {
        self.snapshot().map(drop)
    }
}

impl Engine for Memory {
    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.latest.read().clone().ok_or(Error::Closed)
    }

    fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>> {
        let tree = self.tree.lock();
        Ok(Box::new(MemoryWrite { engine: self, tree, snapshot: self.snapshot()? }))
    }

    fn flush(&self) -> Result<()> {
        self.check_open()
    }

    /// Nothing outside the process can reach these pages, so there is no damage to look for.
    fn verify(&self) -> Result<Vec<String>> {
        self.check_open().map(|()| Vec::new())
    }

    /// There is no file to shrink, and later commits reuse free pages.
    fn compact(&self, _: Duration) -> Result<()> {
        self.check_open()
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.check_open().map(|()| 0)
    }

    fn close(&self) -> Result<()> {
        let mut tree = self.tree.lock();
        self.publish(None);
        tree.take().map_or(Ok(()), |tree| guarded(|| Ok(tree.close()?)))
    }
}

/// Returns the state after `batch`.
fn commit(tree: &Database, batch: &Batch) -> Result<Arc<dyn Snapshot>> {
    let changes: Vec<_> = batch.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
    guarded(|| {
        let transaction = tree.begin_write()?;
        write_rows(&transaction, &changes)?;
        Ok(transaction.commit()?)
    })?;
    Ok(Arc::new(RedbSnapshot::new(tree)?))
}

struct MemoryWrite<'a> {
    engine: &'a Memory,
    tree: MutexGuard<'a, Option<Database>>,
    snapshot: Arc<dyn Snapshot>,
}

impl WriteTransaction for MemoryWrite<'_> {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.snapshot.clone()
    }

    fn commit(self: Box<Self>, batch: Batch, _: Durability) -> Result<()> {
        if !batch.is_empty() {
            self.engine.publish(Some(commit(self.tree.as_ref().ok_or(Error::Closed)?, &batch)?));
        }
        Ok(())
    }
}
