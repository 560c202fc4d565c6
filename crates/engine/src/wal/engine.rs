//! Implements [`Engine`] once, for every engine that is built on a [`Wal`].

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use super::shared::commit::WalWrite;
use super::shared::follow::Until;
use super::{Checkpointer, Wal};
use crate::{Batch, Durability, Engine, Observer, Result, Sharing, Snapshot, WriteTransaction};

/// What `btree` and `lsm` each supply to become an [`Engine`].
pub(crate) trait WalEngine: Send + Sync {
    type Checkpointer: Checkpointer;

    fn wal(&self) -> &Wal<Self::Checkpointer>;

    /// The total size of the engine's files.
    fn file_bytes(&self) -> Result<u64>;

    /// Fails if a file that the next open needs has been removed or replaced.
    fn check_files(&self, _: Durability) -> Result<()> {
        Ok(())
    }

    /// Describes a file that has been removed or replaced, for `verify`.
    fn lost_file(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Closes the handles that the three methods above use.
    fn release_files(&self) {}
}

impl<E: WalEngine> Engine for E {
    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.wal().shared.snapshot()
    }

    fn revision(&self) -> u64 {
        self.wal().shared.revision()
    }

    fn sharing(&self) -> Sharing {
        if self.wal().shared.peers.has_other_writers() { Sharing::Processes } else { Sharing::Exclusive }
    }

    #[inline]
    fn would_block(&self) -> bool {
        self.wal().shared.would_block()
    }

    fn observe(&self, observer: Arc<dyn Observer>) {
        self.wal().shared.observe(observer);
    }

    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>> {
        self.begin_write_by(self.wal().shared.deadline())
    }

    fn begin_write_by(&self, deadline: Instant) -> Result<Box<dyn WriteTransaction + '_>> {
        match WalWrite::begin(&self.wal().shared, deadline) {
            Ok(write) => Ok(Box::new(CheckedWrite { engine: self, write })),
            // A lost file also makes checkpoints fail, and is the more useful of the two errors.
            Err(error) => self.check_files(Durability::Full).and(Err(error)),
        }
    }

    fn after_commit(&self) {
        let shared = &self.wal().shared;
        // The next read or commit meets and reports a failure to read what others have appended.
        drop(shared.catch_up(Until::Visible));
        shared.insert_entries();
    }

    fn flush(&self) -> Result<()> {
        self.wal().flush()
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.lost_file()?.map_or_else(|| self.wal().verify(), |fault| Ok(vec![fault]))
    }

    fn compact(&self, timeout: Duration) -> Result<()> {
        self.check_files(Durability::Full)?;
        self.wal().compact(timeout)
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.wal().shared.check_open()?;
        self.file_bytes()
    }

    fn close(&self) -> Result<()> {
        self.release_files();
        self.wal().close()
    }
}

/// A write that checks the engine's files before it commits.
struct CheckedWrite<'a, E> {
    engine: &'a E,
    write: WalWrite<'a>,
}

impl<E: WalEngine> WriteTransaction for CheckedWrite<'_, E> {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.write.snapshot.clone()
    }

    fn shared_words(&self) -> &[AtomicU64] {
        self.write.shared_words()
    }

    fn commit(self: Box<Self>, batch: Batch, durability: Durability) -> Result<()> {
        self.engine.check_files(durability)?;
        self.write.commit(batch, durability)
    }
}
