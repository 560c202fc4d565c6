//! The keyspace as a redb table. It knows nothing of logs, and works on any redb backend.

mod guard;
mod row_key;
mod screen;
mod shared;
mod snapshot;

use std::ops::Bound;

use redb::{
    Builder, CompactionError, CompactionMode, Database, ReadableDatabase, ReadableTable, StorageBackend,
    Table, TableDefinition,
};

use crate::wal::{BaseTree, CheckpointProgress, Mutation};
use crate::{Result, prefetch, prefetch_span};
use guard::guarded;
use row_key::RowKey;
use screen::Screened;
pub(crate) use shared::{SharedWrite, TreeReader};
pub(crate) use snapshot::TreeSnapshot;

const ROWS: TableDefinition<RowKey, &[u8]> = TableDefinition::new("rows");
const PROGRESS: TableDefinition<(), (u64, u64)> = TableDefinition::new("progress");

/// A cursor beats single inserts once this many keys fall between the same two neighbours.
const CURSOR_RUN: usize = 8;
/// How many keys go in singly before the next look for such a run.
const SINGLE_RUN: usize = 64;
/// A memtable's values lie in order of arrival, so each is fetched from memory this many changes early.
const FETCH_AHEAD: usize = 4;

pub(crate) struct Tree {
    /// `None` once closed.
    database: Option<Database>,
}

impl Tree {
    /// Makes an empty tree on an empty backend.
    pub fn create(backend: impl StorageBackend, cache_bytes: usize) -> Result<Self> {
        let tree = Self::open(backend, cache_bytes)?;
        tree.apply(&[], Some(CheckpointProgress::default()))?;
        Ok(tree)
    }

    pub fn open(backend: impl StorageBackend, cache_bytes: usize) -> Result<Self> {
        let database = guarded(|| {
            Ok(Builder::new().set_cache_size(cache_bytes).create_with_backend(Screened(backend))?)
        })?;
        Ok(Self { database: Some(database) })
    }

    fn database(&self) -> std::result::Result<&Database, redb::Error> {
        self.database.as_ref().ok_or(redb::Error::DatabaseClosed)
    }

    fn database_mut(&mut self) -> std::result::Result<&mut Database, redb::Error> {
        self.database.as_mut().ok_or(redb::Error::DatabaseClosed)
    }

    pub fn snapshot(&self) -> Result<TreeSnapshot> {
        guarded(|| Ok(TreeSnapshot::new(self.database()?.begin_read()?.open_table(ROWS)?)))
    }

    pub fn progress(&self) -> Result<CheckpointProgress> {
        guarded(|| {
            let table = self.database()?.begin_read()?.open_table(PROGRESS)?;
            let row = table.get(())?.ok_or_else(|| redb::Error::Corrupted("no sequence number".into()))?;
            let (applied, begun) = row.value();
            Ok(CheckpointProgress { applied, begun })
        })
    }

    /// Durably commits `changes`, which are in key order. A commit that records `progress` also
    /// records the free pages, so that opening after a crash need not walk the tree.
    pub fn apply(&self, changes: &[Mutation<'_>], progress: Option<CheckpointProgress>) -> Result<()> {
        guarded(|| {
            let mut transaction = self.database()?.begin_write()?;
            write_rows(&mut transaction.open_table(ROWS)?, changes)?;
            if let Some(CheckpointProgress { applied, begun }) = progress {
                transaction.set_quick_repair(true);
                transaction.open_table(PROGRESS)?.insert((), (applied, begun))?;
            }
            Ok(transaction.commit()?)
        })
    }

    /// Packs the tree and returns `true`, or returns `false` at once if a snapshot is alive.
    pub fn try_compact(&mut self) -> Result<bool> {
        guarded(|| match self.database_mut()?.compact(CompactionMode::Maximum) {
            Err(CompactionError::TransactionInProgress) => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        })
    }

    /// Checks every page and describes what is wrong. redb repairs as it checks, so this is for
    /// a tree whose writes go nowhere.
    pub fn check(mut self) -> Result<Vec<String>> {
        let intact = guarded(|| Ok(self.database_mut()?.check_integrity()?))?;
        Ok(if intact { Vec::new() } else { vec!["the tree's header or free-page table is wrong".into()] })
    }

    /// Lets go of the backend. Snapshots expire.
    pub fn close(&mut self) -> Result<()> {
        self.database.take().map_or(Ok(()), |database| guarded(|| Ok(database.close()?)))
    }
}

impl BaseTree for Tree {
    type State = TreeSnapshot;

    fn state(&self) -> Result<TreeSnapshot> {
        self.snapshot()
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        // Closing writes to the tree, so on a damaged one it needs the guard too.
        let _ = self.close();
    }
}

fn write_rows(
    table: &mut Table<RowKey, &[u8]>,
    mut changes: &[Mutation<'_>],
) -> std::result::Result<(), redb::Error> {
    while !changes.is_empty() {
        let mut done = if changes.len() >= CURSOR_RUN { insert_run(table, changes)? } else { 0 };
        if done == 0 {
            done = changes.len().min(SINGLE_RUN);
            for (at, &(key, value)) in changes[..done].iter().enumerate() {
                prefetch_mutation(changes.get(at + FETCH_AHEAD));
                match value {
                    Some(value) => table.insert(key, value)?,
                    None => table.remove(key)?,
                };
            }
        }
        changes = &changes[done..];
    }
    Ok(())
}

fn prefetch_mutation(change: Option<&Mutation<'_>>) {
    if let Some((key, value)) = change {
        prefetch(key.as_ptr());
        value.iter().for_each(|value| prefetch_span(value.as_ptr(), (value.len() + 63).min(256)));
    }
}

/// Applies the leading changes that share one gap of the table, if they are many. Returns how many.
fn insert_run(
    table: &mut Table<RowKey, &[u8]>,
    changes: &[Mutation<'_>],
) -> std::result::Result<usize, redb::Error> {
    let mut cursor = table.lower_bound_mut(Bound::Included(changes[0].0))?;
    let mut run = match cursor.peek_next()? {
        Some((next, _)) => changes.iter().take_while(|(key, _)| *key < next.value()).count(),
        None => changes.len(),
    };
    if run < CURSOR_RUN {
        run = 0;
    }
    for (at, &(key, value)) in changes[..run].iter().enumerate() {
        prefetch_mutation(changes.get(at + FETCH_AHEAD));
        // A key inside a gap is absent, so there is nothing to remove.
        if let Some(value) = value {
            cursor.insert_before(key, value)?;
        }
    }
    cursor.close()?;
    Ok(run)
}
