//! The options of `open`.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::limits;

/// With this much, an engine's memtables are large enough for its full write rate.
const FULL_SPEED_ENGINE_BYTES: usize = 48 << 20;
/// A smaller record cache could hold only tiny records.
const SMALL_RECORD_CACHE_BYTES: usize = 4 << 20;

/// The engines that [`Options::engine`] can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EngineKind {
    /// redb behind a redo log.
    Btree,
    /// fjall.
    Lsm,
    /// Nothing on disk.
    Memory,
    /// A PostgreSQL server.
    Postgres,
}

impl EngineKind {
    /// Whether open snapshots keep it from compacting.
    pub(crate) fn compacts_alone(self) -> bool {
        self != Self::Postgres
    }
}

/// How to open a database. Durations are in milliseconds. It is not `Debug`, since `url` may hold a password.
#[derive(Clone, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Options {
    /// The directory. `None` for an engine that needs none.
    pub path: Option<PathBuf>,
    /// The server, for an engine that has one.
    pub url: Option<String>,
    /// What tells databases on one server apart.
    pub table: String,
    /// The most connections to the server.
    pub pool_size: usize,
    /// By default the directory's own, or `Btree` for a new one.
    pub engine: Option<EngineKind>,
    /// Whether other processes may write too. By default as the directory was last opened.
    pub multi_process: Option<bool>,
    /// Makes `multi_process` the default, where the engine has it.
    pub in_cluster: bool,
    /// Whether this handle's writes are acknowledged before they are synced.
    pub relaxed: bool,
    /// Whether this handle refuses writes.
    pub read_only: bool,
    /// With `read_only`: whether to accept an engine that can only be read alone, and whose files may
    /// be tidied as it opens. Its rows and its format stay as they are.
    pub inspecting: bool,
    /// Whether a restore follows. A database that this makes is then refused to others from its first moment.
    pub restoring: bool,
    /// How long to wait for another process to let go, or for the server to come back.
    pub lock_timeout: u64,
    /// How much of `lock_timeout` this open has already spent.
    #[serde(skip)]
    pub waited: Duration,
    /// How long an unused scan or transaction keeps its snapshot.
    pub idle_timeout: u64,
    /// The budget for the engine's cache and the record cache together. The first handle sets it.
    pub cache_bytes: usize,
    /// Takes the place of `cache_bytes` where the operating system caches the engine's pages.
    pub mapped_cache_bytes: Option<usize>,
    /// Whether an engine may read its files through a memory map. The first handle sets it.
    pub mmap: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            path: None,
            url: None,
            table: "cairnkv".into(),
            pool_size: 10,
            engine: None,
            multi_process: None,
            in_cluster: false,
            relaxed: false,
            read_only: false,
            inspecting: false,
            restoring: false,
            lock_timeout: 5000,
            waited: Duration::ZERO,
            idle_timeout: limits::IDLE_TIMEOUT_MS as u64,
            cache_bytes: 256 << 20,
            mapped_cache_bytes: None,
            mmap: true,
        }
    }
}

impl Options {
    fn is_mapped(&self, kind: EngineKind) -> bool {
        kind == EngineKind::Btree && self.mmap
    }

    fn budget(&self, kind: EngineKind) -> usize {
        self.mapped_cache_bytes.filter(|_| self.is_mapped(kind)).unwrap_or(self.cache_bytes)
    }

    /// Half of the budget, or up to three quarters of a small one.
    pub(crate) fn engine_cache_bytes(&self, kind: EngineKind) -> usize {
        let budget = self.budget(kind);
        let for_records = (budget / 4).max(SMALL_RECORD_CACHE_BYTES).min(budget / 2);
        FULL_SPEED_ENGINE_BYTES.clamp(budget.div_ceil(2), budget - for_records)
    }

    pub(crate) fn record_cache(&self, kind: EngineKind) -> RecordCacheOptions {
        let max_bytes = self.budget(kind) - self.engine_cache_bytes(kind);
        RecordCacheOptions { max_bytes, is_miss_cheap: self.is_mapped(kind) }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct RecordCacheOptions {
    pub max_bytes: usize,
    /// Whether the engine answers so quickly that a cache which seldom hits only slows reads down.
    pub is_miss_cheap: bool,
}
