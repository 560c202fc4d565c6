//! The record cache: checked records by engine key, within a budget of bytes.
//!
//! Invariant: an entry is the newest version of its row. The writer forgets a row *before* the
//! commit that changes it becomes visible, and leaves a fence that keeps readers of older snapshots
//! from putting it back. So an entry answers any snapshot that is not older than its version.
//!
//! The least recently used entries go first, by the CLOCK approximation, in which a hit sets one
//! bit and moves nothing. A row is admitted at its second miss, so rows read once cost no copy.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cairnkv_engine::Batch;
use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::Mutex;
use serde::Serialize;

use crate::Result;
use crate::record::Record;
use crate::state::{self, State};

const SHARDS: usize = 16;
const FENCES: usize = 1 << 14;
/// An entry's bucket at the table's lowest load, and the allocator's rounding.
const ENTRY_OVERHEAD: usize = 2 * size_of::<Entry>() + 16;

pub struct RecordCache {
    shards: [Mutex<Shard>; SHARDS],
    /// The last commit that wrote any row of each hash class.
    fences: Box<[AtomicU64]>,
    hasher: DefaultHashBuilder,
    shard_bytes: usize,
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

#[derive(Default)]
#[repr(align(128))]
struct Shard {
    entries: HashTable<Entry>,
    bytes: usize,
    hand: usize,
    /// One bit for each hash class that has missed lately.
    missed: Vec<u64>,
    missed_count: usize,
    hits: u64,
    misses: u64,
}

struct Entry {
    /// The row's key, then its sealed record.
    bytes: Box<[u8]>,
    /// Kept so that growing the table need not visit every entry's bytes.
    hash: u32,
    key_len: u16,
    used: bool,
}

impl Entry {
    fn row(&self) -> &[u8] {
        &self.bytes[..usize::from(self.key_len)]
    }

    fn cost(&self) -> usize {
        self.bytes.len() + ENTRY_OVERHEAD
    }
}

/// Spreads a stored hash over the 64 bits that the table looks at.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl RecordCache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            shards: Default::default(),
            fences: (0..FENCES).map(|_| AtomicU64::new(0)).collect(),
            hasher: DefaultHashBuilder::default(),
            shard_bytes: max_bytes / SHARDS,
        }
    }

    #[inline]
    fn locate(&self, row: &[u8]) -> (u32, &Mutex<Shard>, &AtomicU64) {
        let hash = self.hasher.hash_one(row);
        let class = (hash >> 32) as usize;
        (hash as u32, &self.shards[class % SHARDS], &self.fences[class % FENCES])
    }

    /// Lends what `state` holds under `row` to `found`, which must not read the cache itself.
    #[inline]
    pub fn read(&self, state: &State, row: &[u8], found: impl FnOnce(Record<'_>)) -> Result<()> {
        let (hash, shard, fence) = self.locate(row);
        let mut locked = shard.lock();
        if let Some(entry) = locked.entries.find_mut(widen(hash), |entry| entry.row() == row) {
            let record = Record::reopen(row, &entry.bytes[row.len()..])?;
            if record.version <= state.meta.sequence {
                found(record);
                entry.used = true;
                locked.hits += 1;
                return Ok(());
            }
        }
        locked.misses += 1;
        let wanted = locked.has_missed_before(hash, self.shard_bytes);
        drop(locked);
        let read = state::read(&*state.snapshot, row, |record, sealed| {
            found(record);
            if wanted && row.len() + sealed.len() + ENTRY_OVERHEAD <= self.shard_bytes / 4 {
                let entry = Entry {
                    bytes: [row, sealed].concat().into(),
                    hash,
                    key_len: row.len() as u16,
                    used: false,
                };
                let mut locked = shard.lock();
                if fence.load(Relaxed) <= state.meta.sequence {
                    locked.insert(entry, self.shard_bytes);
                }
            }
        });
        read.map(drop)
    }

    /// Forgets the rows of `batch`, which is about to become commit `sequence`.
    pub fn forget(&self, batch: &Batch, sequence: u64) {
        for row in batch.keys() {
            let (hash, shard, fence) = self.locate(row);
            // The shard's lock orders this store with the load in `read`.
            let mut locked = shard.lock();
            fence.store(sequence, Relaxed);
            locked.remove(hash, row);
        }
    }

    pub fn stats(&self) -> CacheStats {
        let mut stats = CacheStats { max_bytes: self.shard_bytes * SHARDS, ..CacheStats::default() };
        for shard in &self.shards {
            let shard = shard.lock();
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.entries += shard.entries.len();
            stats.bytes += shard.bytes;
        }
        stats
    }
}

impl Shard {
    /// Notes a miss. The notes are wiped as they fill, so they span about one cache of rows.
    fn has_missed_before(&mut self, hash: u32, max_bytes: usize) -> bool {
        let words = (max_bytes / 4096).clamp(1, 1 << 16);
        if self.missed.is_empty() || self.missed_count > words * 16 {
            (self.missed, self.missed_count) = (vec![0; words], 0);
        }
        let (word, bit) = (&mut self.missed[(hash as usize >> 6) % words], 1 << (hash & 63));
        let before = *word & bit != 0;
        *word |= bit;
        self.missed_count += usize::from(!before);
        before
    }

    fn insert(&mut self, entry: Entry, max_bytes: usize) {
        self.remove(entry.hash, entry.row());
        self.bytes += entry.cost();
        while self.bytes > max_bytes && !self.entries.is_empty() {
            self.hand = (self.hand + 1) % self.entries.num_buckets();
            if let Ok(mut passed) = self.entries.get_bucket_entry(self.hand)
                && !std::mem::take(&mut passed.get_mut().used)
            {
                self.bytes -= passed.remove().0.cost();
            }
        }
        self.entries.insert_unique(widen(entry.hash), entry, |entry| widen(entry.hash));
    }

    fn remove(&mut self, hash: u32, row: &[u8]) {
        if let Ok(entry) = self.entries.find_entry(widen(hash), |entry| entry.row() == row) {
            self.bytes -= entry.remove().0.cost();
        }
    }
}
