//! The record cache: checked records by engine key, within a budget of bytes.
//!
//! Invariant: an entry is the newest version of its row. The writer replaces it *before* the commit
//! becomes visible, and leaves a fence that keeps readers of older snapshots from putting the old
//! one back. So an entry answers any snapshot that is not older than its version, and no other.
//! Other processes' commits are written through in the same way, as the engine announces them.

mod doorkeeper;
mod index;
mod shard;

use std::hash::BuildHasher;
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use cairnkv_engine::{Batch, Mutation};
use hashbrown::DefaultHashBuilder;
use parking_lot::Mutex;
use serde::Serialize;

use self::shard::Shard;
use crate::format::keyspace::{self, Key};
use crate::format::record::{Record, is_stub};
use crate::options::RecordCacheOptions;
use crate::state::snapshot::{self, State};
use crate::{Result, catch_panic};

const SHARDS: usize = 16;
const FENCES: usize = 1 << 12;
const ROWS_PER_PREFETCH: usize = 32;

pub struct RecordCache {
    shards: [Mutex<Shard>; SHARDS],
    /// The last commit that wrote any row of each hash class.
    fences: Box<[AtomicU64]>,
    /// The first number of this process's commits that may yet fail. Another process would then use the
    /// number again, so entries from this version on answer nobody.
    unconfirmed_from: AtomicU64,
    progress: Mutex<Progress>,
    hasher: DefaultHashBuilder,
    max_bytes: usize,
    is_miss_cheap: bool,
}

/// How far the cache has followed the commits.
#[derive(Default)]
struct Progress {
    /// Whether it hears of every commit. If not, it is empty and its fences admit nothing.
    is_following: bool,
    /// The highest number that it has heard of.
    newest: u64,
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
    /// It holds nothing until [`RecordCache::restart_at`].
    pub(crate) fn new(RecordCacheOptions { max_bytes, is_miss_cheap }: RecordCacheOptions) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(Shard::new(max_bytes / SHARDS))),
            fences: (0..FENCES).map(|_| AtomicU64::new(u64::MAX)).collect(),
            unconfirmed_from: AtomicU64::new(u64::MAX),
            progress: Mutex::default(),
            hasher: DefaultHashBuilder::default(),
            max_bytes,
            is_miss_cheap,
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
        // The writer reads each record that it changes several times, which says nothing of later reads.
        let admits =
            |shard: &mut Shard| if caller == Caller::User { shard.admits(hash) } else { !shard.is_full() };
        let recurs = (self.is_miss_cheap && locked.seldom_hits()).then(|| admits(&mut locked));
        if recurs != Some(false)
            && let Some(sealed) = locked.touch(hash, row)
        {
            let record = Record::reopen(row, sealed)?;
            if record.version <= state.meta.sequence && record.version < self.unconfirmed_from.load(Acquire) {
                let result = found(record);
                locked.hits += counts;
                return Ok(Some(result));
            }
        }
        locked.misses += counts;
        let is_admitted = recurs.unwrap_or_else(|| admits(&mut locked));
        drop(locked);
        snapshot::read(&*state.snapshot, row, |record, sealed| {
            if is_admitted && !is_stub(sealed) {
                let mut locked = shard.lock();
                if fence.load(Relaxed) <= state.meta.sequence {
                    locked.insert(hash, row, sealed);
                }
            }
            found(record)
        })
    }

    /// If the entry for `row` is `compressed`, gives it `value`, so that later hits need not decompress it.
    pub fn keep_decompressed(&self, row: &[u8], compressed: Record<'_>, value: &[u8]) {
        let (hash, shard, _) = self.locate(row);
        let mut locked = shard.lock();
        let is_held = locked.would_admit(row.len() + compressed.entries.len() + value.len())
            && locked
                .peek(hash, row)
                .is_some_and(|held| Record::reopen(row, held).is_ok_and(|held| held == compressed));
        if is_held {
            locked.refresh(hash, row, Some(&Record { is_compressed: false, value, ..compressed }.seal(row)));
        }
    }

    /// Updates the entries for the rows of `batch`, and has `commit` store it as the commits `sequences`.
    pub fn write_through(
        &self,
        batch: Batch,
        sequences: RangeInclusive<u64>,
        commit: impl FnOnce(Batch) -> Result<()>,
    ) -> Result<()> {
        if batch.is_empty() {
            return commit(batch);
        }
        self.unconfirmed_from.store(*sequences.start(), Release);
        let stored = catch_panic(|| {
            let mutations = batch.iter().map(|(row, sealed)| (&row[..], sealed.as_deref()));
            self.refresh(&mut self.progress.lock(), mutations, *sequences.end());
            commit(batch)
        });
        if stored.is_err() {
            self.clear();
        }
        self.unconfirmed_from.store(u64::MAX, Release);
        stored
    }

    /// Updates the entries for another process's commits up to `sequence`, before they become visible.
    pub fn follow(&self, mutations: &[Mutation<'_>], sequence: u64) {
        let mut progress = self.progress.lock();
        if !progress.is_following {
            drop(progress);
            return self.restart_at(sequence);
        }
        for nearby in mutations.chunks(ROWS_PER_PREFETCH) {
            let places: Vec<_> = nearby.iter().map(|(row, _)| self.locate(row)).collect();
            places.iter().for_each(|(hash, shard, _)| shard.lock().prefetch_bucket(*hash));
            places.iter().for_each(|(hash, shard, _)| _ = shard.lock().prefetch_entry(*hash));
            self.refresh(&mut progress, nearby.iter().copied(), sequence);
        }
    }

    fn refresh<'a>(
        &self,
        progress: &mut Progress,
        mutations: impl Iterator<Item = Mutation<'a>>,
        sequence: u64,
    ) {
        progress.newest = progress.newest.max(sequence);
        if !progress.is_following {
            return;
        }
        for (row, sealed) in mutations.filter(|(row, _)| !keyspace::is_internal(row)) {
            let (hash, shard, fence) = self.locate(row);
            // The shard's lock orders this store with the load in `read`.
            let mut locked = shard.lock();
            fence.store(sequence, Relaxed);
            locked.refresh(hash, row, sealed.filter(|sealed| !is_stub(sealed)));
        }
    }

    /// Forgets everything. The caller sees to it that the cache hears of every commit after `sequence`.
    pub fn restart_at(&self, sequence: u64) {
        let mut progress = self.progress.lock();
        // The writer may still be reading commits that were taken back, under their higher numbers.
        self.empty_behind(if sequence < progress.newest { progress.newest + 1 } else { sequence });
        *progress = Progress { is_following: true, newest: progress.newest.max(sequence) };
    }

    /// Forgets everything, and admits nothing until it is told a commit's number again.
    pub fn suspend(&self) {
        let mut progress = self.progress.lock();
        if std::mem::take(&mut progress.is_following) {
            self.empty_behind(u64::MAX);
        }
    }

    /// The fences rise first, or a reader could put a row back into a shard that has been cleared.
    fn empty_behind(&self, fence: u64) {
        self.fences.iter().for_each(|each| each.store(fence, Relaxed));
        self.clear();
    }

    fn clear(&self) {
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
