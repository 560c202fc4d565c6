//! The record cache: checked records by engine key, within a budget of bytes.
//!
//! Invariant: an entry is the newest version of its row. The writer replaces it *before* the commit
//! becomes visible, and leaves a fence that keeps readers of older snapshots from putting the old
//! one back. So an entry answers any snapshot that is not older than its version, and no other.

mod index;
mod shard;

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cairnkv_engine::Batch;
use hashbrown::DefaultHashBuilder;
use parking_lot::Mutex;
use serde::Serialize;

use self::shard::Shard;
use crate::Result;
use crate::format::keyspace::Key;
use crate::format::record::Record;
use crate::state::snapshot::{self, State};

const SHARDS: usize = 16;
const FENCES: usize = 1 << 12;

pub struct RecordCache {
    shards: [Mutex<Shard>; SHARDS],
    /// The last commit that wrote any row of each hash class.
    fences: Box<[AtomicU64]>,
    hasher: DefaultHashBuilder,
    max_bytes: usize,
}

/// How the record cache is doing.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheStats {
    pub hits: u64,
    pub misses: u64,
    pub entries: usize,
    pub bytes: usize,
    pub max_bytes: usize,
}

/// Who reads: only a user's reads count as hits and misses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    User,
    Internal,
}

impl RecordCache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(Shard::new(max_bytes / SHARDS))),
            fences: (0..FENCES).map(|_| AtomicU64::new(0)).collect(),
            hasher: DefaultHashBuilder::default(),
            max_bytes,
        }
    }

    #[inline]
    fn locate(&self, row: &[u8]) -> (u32, &Mutex<Shard>, &AtomicU64) {
        let hash = self.hasher.hash_one(row);
        let class = (hash >> 32) as usize;
        (hash as u32, &self.shards[class % SHARDS], &self.fences[class % FENCES])
    }

    /// Prefetches `rows`. Each read would miss the CPU's cache twice; this way the misses overlap.
    pub fn prefetch(&self, state: &State, rows: &[Key]) -> Result<()> {
        let mut missing: Vec<_> = rows.iter().map(|row| &row[..]).collect();
        if self.max_bytes > 0 {
            for (hash, shard, _) in missing.iter().map(|row| self.locate(row)) {
                shard.lock().prefetch_bucket(hash);
            }
            missing.retain(|row| {
                let (hash, shard, _) = self.locate(row);
                !shard.lock().prefetch_entry(hash)
            });
        }
        Ok(state.snapshot.prefetch(&missing, &[])?)
    }

    /// Lends what `state` holds under `row` to `found`, which must not read the cache itself.
    #[inline]
    pub fn read<T>(
        &self,
        state: &State,
        row: &[u8],
        caller: Caller,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        let (hash, shard, fence) = self.locate(row);
        let counts = u64::from(caller == Caller::User);
        let mut locked = shard.lock();
        if let Some(sealed) = locked.touch(hash, row) {
            let record = Record::reopen(row, sealed)?;
            if record.version <= state.meta.sequence {
                let result = found(record);
                locked.hits += counts;
                return Ok(Some(result));
            }
        }
        locked.misses += counts;
        drop(locked);
        snapshot::read(&*state.snapshot, row, |record, sealed| {
            let mut locked = shard.lock();
            if fence.load(Relaxed) <= state.meta.sequence {
                locked.insert(hash, row, sealed);
            }
            drop(locked);
            found(record)
        })
    }

    /// Updates the entries for the rows of `batch`, before it becomes commit `sequence`.
    /// If that commit then fails, the cache must be cleared.
    pub fn write_through(&self, batch: &Batch, sequence: u64) {
        for (row, sealed) in batch {
            let (hash, shard, fence) = self.locate(row);
            // The shard's lock orders this store with the load in `read`.
            let mut locked = shard.lock();
            fence.store(sequence, Relaxed);
            locked.refresh(hash, row, sealed.as_deref());
        }
    }

    pub fn clear(&self) {
        self.shards.iter().for_each(|shard| shard.lock().clear());
    }

    pub fn stats(&self) -> CacheStats {
        let mut stats = CacheStats { max_bytes: self.max_bytes, ..CacheStats::default() };
        for shard in &self.shards {
            let shard = shard.lock();
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.entries += shard.entries();
            stats.bytes += shard.bytes();
        }
        stats
    }
}
