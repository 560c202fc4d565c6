//! Writes the tree, through redb. The caller must keep every other writer away during each call.

use std::sync::Arc;

use redb::{Builder, CompactionError, CompactionMode, ConcurrencyMode, Database, TableDefinition};

use super::backend::Backend;
use super::file::TreeFile;
use super::guard::guarded;
use super::header::{Header, damaged_header};
use super::page::PAGE_BYTES;
use super::rows::write_rows;
use super::tables;
use super::verify::newest_whole_commit;
use crate::disk::File;
use crate::wal::CheckpointProgress;
use crate::{Error, Mutation, Result};

const PROGRESS: TableDefinition<(), (u64, u64)> = TableDefinition::new(tables::PROGRESS);
const CREATION_CACHE_BYTES: usize = 1 << 20;
const REWRITE_CHUNK_BYTES: usize = 1 << 20;

/// After any failure it writes nothing more, and is no longer current. Dropping it closes it.
pub(crate) struct Tree {
    file: TreeFile,
    cache_bytes: usize,
    backend: Backend,
    /// `None` once closed.
    database: Option<Database>,
}

impl Tree {
    /// Makes an empty tree in an empty file, and closes it. Only then is it synced.
    pub fn create(file: Arc<dyn File>) -> Result<()> {
        let mut tree = Self::open_redb(&TreeFile::new(file.clone(), false, 0)?, CREATION_CACHE_BYTES, true)?;
        tree.apply(&[], CheckpointProgress::default())?;
        tree.close()?;
        Ok(file.sync()?)
    }

    /// Repairs what a crash or a failure left. Snapshots stay valid.
    pub fn open(file: &TreeFile, cache_bytes: usize) -> Result<Self> {
        make_durable(&file.file()?)?;
        Self::open_redb(file, cache_bytes, false)
    }

    fn open_redb(file: &TreeFile, cache_bytes: usize, is_new: bool) -> Result<Self> {
        let backend = Backend::new(file, is_new)?;
        let mut builder = Builder::new();
        // In this mode every commit is two-phase, and redb asks for pins before it reuses pages.
        builder.set_cache_size(cache_bytes).set_concurrency_mode(ConcurrencyMode::SingleWriter);
        let database = guarded(|| Ok(builder.create_with_backend(backend.clone())?));
        let database = Some(database.map_err(|error| backend.stop(error))?);
        Ok(Self { file: file.clone(), cache_bytes, backend, database })
    }

    fn run<T>(
        &mut self,
        work: impl FnOnce(&mut Database) -> std::result::Result<T, redb::Error>,
    ) -> Result<T> {
        let database = self.database.as_mut().ok_or(Error::Closed)?;
        guarded(|| work(database)).map_err(|error| self.backend.stop(error))
    }

    /// Durably commits `changes`, which are in key order, and returns how many bytes that wrote.
    pub fn apply(&mut self, changes: &[Mutation<'_>], progress: CheckpointProgress) -> Result<u64> {
        self.backend.take_written_bytes();
        self.run(|database| {
            let mut transaction = database.begin_write()?;
            // Records the free pages, so that opening after a crash need not walk the tree.
            transaction.set_quick_repair(true);
            write_rows(&transaction, changes)?;
            transaction.open_table(PROGRESS)?.insert((), (progress.applied, progress.begun))?;
            Ok(transaction.commit()?)
        })?;
        Ok(self.backend.take_written_bytes())
    }

    /// Packs the tree and returns `true`, or returns `false` at once if any process holds a snapshot.
    ///
    /// Snapshots that are taken meanwhile are right too, but one that is held for a second ends the compaction
    /// with `false`.
    pub fn try_compact(&mut self) -> Result<bool> {
        if self.file.has_pins()? {
            return Ok(false);
        }
        self.backend.set_compacting(true);
        let outcome = self.run(|database| match database.compact(CompactionMode::Maximum) {
            Err(CompactionError::TransactionInProgress) => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        });
        self.backend.set_compacting(false);
        if let Err(Error::Busy) = outcome {
            *self = Self::open(&self.file, self.cache_bytes)?;
            return Ok(false);
        }
        outcome
    }

    /// Whether this handle may go on writing: it has not failed, and no other has written since it last did.
    pub fn is_current(&self) -> Result<bool> {
        self.backend.is_current()
    }

    /// Drops the handle without a write to the file.
    pub fn discard(self) {
        self.backend.stop(Error::Closed);
    }

    /// Trims the file and marks it as closed. A handle that is not current writes nothing.
    pub fn close(&mut self) -> Result<()> {
        let Some(database) = self.database.take() else { return Ok(()) };
        let is_current = self.is_current();
        if !matches!(is_current, Ok(true)) {
            self.backend.stop(Error::Closed);
        }
        let outcome = guarded(|| Ok(database.close()?)).map_err(|error| self.backend.stop(error));
        self.backend.stop(Error::Closed);
        if is_current? { outcome } else { Ok(()) }
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Writes again whatever redb is about to build on. The last writer may have met a failed sync, after which
/// writes can stay readable and yet never reach the disk.
fn make_durable(file: &Arc<dyn File>) -> Result<()> {
    let (mut header, size) = (Header::read(&**file)?, file.size()?);
    if !header.is_writable(size) {
        return Err(damaged_header());
    }
    if !header.is_two_phase() {
        header.promote(newest_whole_commit(file, &header)?);
        let mut chunk = Vec::new();
        for offset in (PAGE_BYTES as u64..size).step_by(REWRITE_CHUNK_BYTES) {
            chunk.resize((size - offset).min(REWRITE_CHUNK_BYTES as u64) as usize, 0);
            file.read(offset, &mut chunk)?;
            file.write(offset, &chunk)?;
        }
        file.sync()?;
    } else if header.primary().is_none() {
        return Err(damaged_header());
    } else if header.is_closed() && !header.is_unflushed() {
        return Ok(());
    }
    // Windows may refuse this for a mapped file.
    file.resize(size).or_else(|error| if cfg!(windows) { Ok(()) } else { Err(error) })?;
    file.write(0, &header.0)?;
    Ok(file.sync()?)
}
