//! What every handle, transaction and thread of one open database has in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use cairnkv_engine::{Engine, Snapshot};
use parking_lot::Mutex;

use crate::Result;
use crate::format::catalog::Catalog;
use crate::options::EngineKind;
use crate::runtime::meters::Meters;
use crate::runtime::queue::Queue;
use crate::runtime::retries::RetryQueues;
use crate::runtime::watchers::Watchers;
use crate::state::context::Context;
use crate::state::generated_keys::KeyGenerator;
use crate::state::pins::Pins;
use crate::state::snapshot::{self, Meta, State};

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub struct DatabaseInner {
    pub id: u64,
    pub engine: Box<dyn Engine>,
    pub kind: EngineKind,
    pub context: Context,
    /// The last commit that this process has seen.
    pub known_sequence: AtomicU64,
    pub read_only: bool,
    pub keys: KeyGenerator,
    pub pins: Pins,
    pub queue: Queue<Self>,
    pub retries: RetryQueues,
    pub watchers: Watchers,
    pub meters: Meters,
    /// One state serves every read until the engine's revision moves.
    latest: ArcSwapOption<(u64, Arc<State>)>,
    /// The catalog that was parsed last, and the commit that made it.
    catalog: Mutex<(u64, Arc<Catalog>)>,
    compacting: AtomicBool,
}

impl DatabaseInner {
    pub fn new(engine: Box<dyn Engine>, kind: EngineKind, read_only: bool, cache_bytes: usize) -> Self {
        Self {
            context: Context::new(engine.sharing(), cache_bytes),
            known_sequence: AtomicU64::new(0),
            id: LAST_ID.fetch_add(1, Relaxed) + 1,
            engine,
            kind,
            read_only,
            keys: KeyGenerator::new(),
            pins: Pins::default(),
            queue: Queue::default(),
            retries: RetryQueues::default(),
            watchers: Watchers::default(),
            meters: Meters::default(),
            latest: ArcSwapOption::empty(),
            catalog: Mutex::default(),
            compacting: AtomicBool::new(false),
        }
    }

    /// Lends `work` a state that holds every commit that has been acknowledged.
    #[inline]
    pub fn with_latest<T>(&self, work: impl FnOnce(&Arc<State>) -> Result<T>) -> Result<T> {
        let revision = self.engine.revision();
        let latest = self.latest.load();
        match &*latest {
            Some(latest) if latest.0 == revision => work(&latest.1),
            _ => {
                drop(latest);
                work(&self.refresh(revision)?)
            }
        }
    }

    /// `revision` was read before the snapshot is taken, so a race only makes the state newer than
    /// its label, and the next read replaces it.
    #[cold]
    fn refresh(&self, revision: u64) -> Result<Arc<State>> {
        let state = self.load(self.engine.snapshot()?)?;
        self.latest.store(Some(Arc::new((revision, state.clone()))));
        Ok(state)
    }

    pub fn latest(&self) -> Result<Arc<State>> {
        self.with_latest(|state| Ok(state.clone()))
    }

    /// Lets go of the shared state, so that it holds no space while nobody reads.
    pub fn release_latest(&self) {
        if self.latest.load().is_some() {
            self.latest.store(None);
        }
    }

    pub fn load(&self, snapshot: Arc<dyn Snapshot>) -> Result<Arc<State>> {
        let meta = Meta::load(&*snapshot)?;
        let (changed, mut catalog) = self.catalog.lock().clone();
        if changed != meta.catalog_changed {
            catalog = Arc::new(snapshot::load_catalog(&*snapshot, &self.context.dictionaries)?);
            self.remember_catalog(meta, &catalog);
        }
        self.keys.advance_to(meta.key_tick);
        self.known_sequence.fetch_max(meta.sequence, Relaxed);
        Ok(Arc::new(State { snapshot, meta, catalog }))
    }

    /// Keeps a committed catalog, to spare later snapshots the parsing.
    pub fn remember_catalog(&self, meta: Meta, catalog: &Arc<Catalog>) {
        let mut known = self.catalog.lock();
        if known.0 < meta.catalog_changed {
            *known = (meta.catalog_changed, catalog.clone());
        }
    }

    /// Whether taking a snapshot now could mean a long wait.
    pub fn would_block(&self) -> bool {
        self.is_remote() || self.compacting.load(Relaxed)
    }

    /// Whether others commit too.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.context.is_shared()
    }

    #[inline]
    pub fn is_remote(&self) -> bool {
        self.context.is_remote()
    }

    pub fn compact(&self, patience: Duration) -> Result<()> {
        self.compacting.store(true, Relaxed);
        self.release_latest();
        let result = crate::catch_panic(|| Ok(self.engine.compact(patience)?));
        self.compacting.store(false, Relaxed);
        result
    }
}
