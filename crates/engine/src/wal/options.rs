//! The options of a WAL engine, and how its memory budget is divided.

use std::time::{Duration, Instant};

const MIN_CACHE_BYTES: usize = 6 << 20;
const MAX_MEMTABLE_BYTES: usize = 64 << 20;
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
    /// Read the tree through a memory map, where the disk has one.
    pub mmap: bool,
    /// Make the files if there is no database yet. Otherwise a missing file is damage.
    pub create: bool,
    /// The size at which a memtable is checkpointed. By default a sixth of the cache, up to 64 MiB.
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

    pub(crate) fn memtable_limit(&self) -> usize {
        self.memtable_bytes.unwrap_or((self.budget() / 6).min(MAX_MEMTABLE_BYTES)).max(1)
    }

    pub(super) fn filter_bytes(&self) -> usize {
        self.budget() / 32
    }

    /// redb caches only what a checkpoint writes, and half of this holds the pages of one chunk.
    pub(crate) fn writer_cache_bytes(&self) -> usize {
        (self.page_cache_bytes() / 2).min(16 << 20)
    }

    /// What the filter and two memtables leave, allowing for those that run over their limit.
    pub(crate) fn page_cache_bytes(&self) -> usize {
        let memtables = if self.read_only { 0 } else { (self.memtable_limit() / 2).saturating_mul(5) };
        self.budget().saturating_sub(memtables).saturating_sub(self.filter_bytes()).max(MIN_CACHE_BYTES / 2)
    }
}
