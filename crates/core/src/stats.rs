use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::Serialize;

use crate::Result;
use crate::cache::CacheStats;
use crate::engines::EngineKind;
use crate::histogram::Histogram;
use crate::pins::SnapshotStats;
use crate::view::View;

/// What has happened since this process opened the database.
#[derive(Default)]
pub struct Meters {
    pub commits: AtomicU64,
    pub groups: AtomicU64,
    pub conflicts: AtomicU64,
    pub expired: AtomicU64,
    pub updates: AtomicU64,
    pub views: AtomicU64,
    pub timings: Mutex<Timings>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Timings {
    pub commit_latency: Histogram,
    pub group_size: Histogram,
}

impl Default for Timings {
    fn default() -> Self {
        Self {
            commit_latency: Histogram::new(&[
                0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0,
            ]),
            group_size: Histogram::new(&[1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 1024.0, 4096.0]),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Transactions {
    pub updates: u64,
    pub views: u64,
}

/// The figures of `db.stats()`, whose TypeScript type documents each of them.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs)]
pub struct Stats {
    pub engine: EngineKind,
    pub multi_process: bool,
    pub sequence: u64,
    pub size_on_disk: u64,
    pub pending_bytes: usize,
    pub commits: u64,
    pub groups: u64,
    pub conflicts: u64,
    pub expired: u64,
    pub transactions: Transactions,
    #[serde(flatten)]
    pub timings: Timings,
    pub cache: CacheStats,
    pub snapshots: SnapshotStats,
    pub stores: Vec<StoreStats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change_log: Option<ChangeLog>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ChangeLog {
    pub keep_ms: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct StoreStats {
    pub name: String,
    pub records: u64,
}

impl Stats {
    pub(crate) fn of(view: &View<'_>) -> Result<Self> {
        let shared = view.shared;
        let stores = view.stores().into_iter().map(|store| {
            Ok(StoreStats { name: store.definition.name.clone(), records: view.count_store(store)? })
        });
        let timings = shared.meters.timings.lock().clone();
        Ok(Self {
            engine: shared.kind,
            multi_process: shared.is_shared(),
            sequence: view.sequence(),
            size_on_disk: shared.engine.size_on_disk()?,
            pending_bytes: shared.queue.pending_bytes(),
            commits: shared.meters.commits.load(Relaxed),
            groups: shared.meters.groups.load(Relaxed),
            conflicts: shared.meters.conflicts.load(Relaxed),
            expired: shared.meters.expired.load(Relaxed),
            transactions: Transactions {
                updates: shared.meters.updates.load(Relaxed),
                views: shared.meters.views.load(Relaxed),
            },
            timings,
            cache: shared.cache.stats(),
            snapshots: shared.pins.stats(),
            change_log: view.change_log().map(|keep_ms| ChangeLog { keep_ms }),
            stores: stores.collect::<Result<_>>()?,
        })
    }
}
