//! Gathers the figures of `db.stats()`.

use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use crate::Result;
use crate::format::compression::Compression;
use crate::options::EngineKind;
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::runtime::meters::Timings;
use crate::state::cache::CacheStats;
use crate::state::pins::SnapshotStats;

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<CompressionStats>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CompressionStats {
    pub dictionaries: usize,
    pub dictionary_bytes: u64,
}

impl CompressionStats {
    fn of(Compression { on, dictionaries, .. }: &Compression) -> Option<Self> {
        let dictionary_bytes = dictionaries.iter().map(|dictionary| u64::from(dictionary.bytes)).sum();
        (*on || !dictionaries.is_empty())
            .then_some(Self { dictionaries: dictionaries.len(), dictionary_bytes })
    }
}

impl Stats {
    pub(crate) fn of(db: &DatabaseInner, view: &View<'_>, multi_process: bool) -> Result<Self> {
        let stores = view.stores().into_iter().filter(|store| !store.is_internal()).map(|store| {
            Ok(StoreStats {
                name: store.definition.name.clone(),
                records: view.count_store(store)?,
                compression: CompressionStats::of(&store.compression),
            })
        });
        let timings = db.meters.timings.lock().clone();
        Ok(Self {
            engine: db.kind,
            multi_process,
            sequence: view.sequence(),
            size_on_disk: db.engine.size_on_disk()?,
            pending_bytes: db.queue.pending_bytes(),
            commits: db.meters.commits.load(Relaxed),
            groups: db.meters.groups.load(Relaxed),
            conflicts: db.meters.conflicts.load(Relaxed),
            expired: db.meters.expired.load(Relaxed),
            transactions: Transactions {
                updates: db.meters.updates.load(Relaxed),
                views: db.meters.views.load(Relaxed),
            },
            timings,
            cache: db.context.cache.stats(),
            snapshots: db.pins.stats(),
            change_log: view.change_log().map(|keep_ms| ChangeLog { keep_ms }),
            stores: stores.collect::<Result<_>>()?,
        })
    }
}
