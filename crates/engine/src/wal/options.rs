//! The options of a WAL engine, and how its memory budget is divided.

use std::sync::Weak;
use std::time::{Duration, Instant};

use super::memtable::MemtableOptions;
use crate::disk::Disk;

const MIN_CACHE_BYTES: usize = 6 << 20;
const MAX_MEMTABLE_MEMORY: usize = 64 << 20;
/// A map of this size mostly stays in the processor's cache, and is written out in about a millisecond.
const MAX_RECENT_BYTES: usize = 4 << 20;
/// How many times a memtable's map fills before a checkpoint, over a small tree and over the largest.
const SPILLS_PER_MEMTABLE: (usize, usize) = (16, 96);
/// Between those, a memtable grows by this much for each row of the tree, so that a checkpoint still finds
/// several keys for each page that it rewrites.
const MEMTABLE_BYTES_PER_ROW: usize = 64;
/// A timeout of zero means not to wait for a process that holds the whole database, and these are only busy.
const MIN_WAIT: Duration = Duration::from_millis(250);
const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// How to open a [`Btree`](crate::btree::Btree).
#[derive(Clone, Debug)]
pub struct Options {
    /// The memory for the tree's pages, its filter and the memtables. Less than 6 MiB counts as 6 MiB.
    pub cache_bytes: usize,
    /// Change no file, and refuse commits.
    pub read_only: bool,
    /// Let other processes that also set this commit too. Without it, others may only read.
    pub multi_process: bool,
    /// How long to wait for another process, where the call has no deadline of its own.
    pub lock_timeout: Duration,
    /// How much of `lock_timeout` the caller has already spent on this open.
    pub waited: Duration,
    /// Read the tree and the memtables' scratch files through memory maps, where the disk has them.
    pub mmap: bool,
    /// Make the files if there is no database yet. Otherwise a missing file is damage.
    pub create: bool,
    /// The size at which a memtable is checkpointed. By default it follows the cache and the tree.
    pub memtable_bytes: Option<usize>,
    /// About how much one step of a checkpoint writes to the tree before it syncs.
    pub chunk_bytes: usize,
    /// The pause in commits that starts a checkpoint. A tiny memtable waits 25 times as long.
    pub idle_delay: Duration,
    /// The pause between attempts to recover from a failing disk.
    pub retry_delay: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            read_only: false,
            multi_process: false,
            lock_timeout: Duration::from_secs(5),
            waited: Duration::ZERO,
            mmap: true,
            create: true,
            memtable_bytes: None,
            chunk_bytes: 4 << 20,
            idle_delay: Duration::from_millis(200),
            retry_delay: Duration::from_millis(250),
        }
    }
}

impl Options {
    /// When a wait for another process ends that starts now.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.lock_timeout.clamp(MIN_WAIT, MAX_WAIT)
    }

    pub(super) fn opening_deadline(&self) -> Instant {
        Instant::now() + self.lock_timeout.saturating_sub(self.waited).clamp(MIN_WAIT, MAX_WAIT)
    }

    fn budget(&self) -> usize {
        self.cache_bytes.max(MIN_CACHE_BYTES)
    }

    /// The memory that one memtable may hold before it is checkpointed. Mapped pages need none of the budget.
    pub(super) fn memtable_memory(&self) -> usize {
        (self.budget() / if self.mmap { 4 } else { 6 }).min(MAX_MEMTABLE_MEMORY)
    }

    fn recent_bytes(&self) -> usize {
        self.memtable_bytes.map_or(self.memtable_memory() / 3, |bytes| bytes / 12).clamp(1, MAX_RECENT_BYTES)
    }

    /// The size at which a memtable is checkpointed, wherever its runs are kept.
    pub(super) fn memtable_limit(&self, tree_rows: usize) -> usize {
        let [least, most] = <[_; 2]>::from(SPILLS_PER_MEMTABLE).map(|spills| spills * self.recent_bytes());
        self.memtable_bytes
            .unwrap_or(tree_rows.saturating_mul(MEMTABLE_BYTES_PER_ROW).clamp(least, most))
            .max(1)
    }

    pub(super) fn memtable_options(&self, scratch: Option<Weak<dyn Disk>>) -> MemtableOptions {
        // A small budget leaves nearly all runs to the operating system, which can reclaim their memory.
        let spare = self.memtable_memory().saturating_sub(3 * MAX_RECENT_BYTES);
        let resident_bytes = (spare / 2).max(self.recent_bytes() / 4);
        let scratch = scratch.filter(|_| !self.read_only);
        MemtableOptions { recent_bytes: self.recent_bytes(), resident_bytes, scratch }
    }

    pub(super) fn filter_bytes(&self) -> usize {
        self.budget() / 16
    }

    /// redb caches only what a checkpoint writes, and half of this holds the pages of one chunk.
    pub(crate) fn writer_cache_bytes(&self) -> usize {
        (self.budget() / 6).min(16 << 20)
    }

    /// What the filter and two memtables leave, allowing for those that run over their limit.
    pub(crate) fn page_cache_bytes(&self) -> usize {
        let memtables = if self.read_only { 0 } else { self.memtable_memory() / 2 * 5 + self.recent_bytes() };
        self.budget().saturating_sub(memtables).saturating_sub(self.filter_bytes()).max(MIN_CACHE_BYTES / 2)
    }
}
