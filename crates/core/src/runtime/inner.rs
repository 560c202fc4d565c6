//! What every handle, transaction and thread of one open database has in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cairnkv_engine::{Engine, Sharing, Snapshot};
use parking_lot::Mutex;

use crate::format::catalog::Catalog;
use crate::options::{EngineKind, RecordCacheOptions};
use crate::runtime::meters::Meters;
use crate::runtime::observer::OtherProcesses;
use crate::runtime::queue::Queue;
use crate::runtime::rest::Rest;
use crate::runtime::retries::RetryQueues;
use crate::runtime::watchers::Watchers;
use crate::state::context::Context;
use crate::state::generated_keys::KeyGenerator;
use crate::state::latest::{Held, Latest};
use crate::state::pins::Pins;
use crate::state::snapshot::{self, Meta, State};
use crate::{Error, Result};

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub struct DatabaseInner {
    pub id: u64,
    pub engine: Box<dyn Engine>,
    pub kind: EngineKind,
    pub context: Context,
    /// The last commit that this process has seen, and that cannot be taken back.
    pub known_sequence: AtomicU64,
    pub read_only: bool,
    pub keys: KeyGenerator,
    pub pins: Pins,
    pub queue: Arc<Queue<Self>>,
    pub rest: Arc<Rest<Self>>,
    pub retries: RetryQueues,
    pub watchers: Arc<Watchers>,
    pub meters: Meters,
    latest: Arc<Latest>,
    /// The catalog that was parsed last, and the commit that made it.
    catalog: Mutex<(u64, Arc<Catalog>)>,
    compacting: AtomicBool,
    /// Each [`WritePause`] has a clone.
    pauses: Arc<()>,
}

/// While it is held, a read of the latest state does not wait for long.
pub struct Ready {
    _latest: Option<Held>,
}

/// While it is held, the writer starts no commit.
pub struct WritePause {
    _count: Arc<()>,
}

impl DatabaseInner {
    pub fn new(
        engine: Box<dyn Engine>,
        kind: EngineKind,
        read_only: bool,
        cache: RecordCacheOptions,
    ) -> Self {
        let queue = Arc::<Queue<Self>>::default();
        let db = Self {
            context: Context::new(engine.sharing(), cache),
            known_sequence: AtomicU64::new(0),
            id: LAST_ID.fetch_add(1, Relaxed) + 1,
            engine,
            kind,
            read_only,
            keys: KeyGenerator::new(),
            pins: Pins::default(),
            rest: Arc::new(Rest::new(queue.clone())),
            queue,
            retries: RetryQueues::default(),
            watchers: Arc::default(),
            meters: Meters::default(),
            latest: Arc::default(),
            catalog: Mutex::default(),
            compacting: AtomicBool::new(false),
            pauses: Arc::default(),
        };
        if db.context.sharing == Sharing::Processes {
            db.engine.observe(Arc::new(OtherProcesses {
                cache: db.context.cache.clone(),
                latest: db.latest.clone(),
                watchers: db.watchers.clone(),
                queue: db.queue.clone(),
                rest: db.rest.clone(),
            }));
        }
        db
    }

    /// Lends `work` a state that holds every commit that has been acknowledged.
    #[inline]
    pub fn with_latest<T>(&self, work: impl FnOnce(&Arc<State>) -> Result<T>) -> Result<T> {
        let revision = self.engine.revision();
        let held = self.latest.hold();
        if let Some(state) = held.at(revision) {
            return work(state);
        }
        drop(held);
        work(&self.refresh(revision)?)
    }

    /// `revision` was read before the snapshot is taken, so a race only makes the state newer than
    /// its label, and the next read replaces it.
    #[cold]
    fn refresh(&self, revision: u64) -> Result<Arc<State>> {
        // The new snapshot may wait for a process that waits for the old one to be dropped.
        if self.context.sharing == Sharing::Processes {
            self.latest.release();
        }
        let state = self.load(self.engine.snapshot()?)?;
        self.remember(state.meta, &state.catalog);
        self.latest.set(revision, state.clone());
        // The writer lets go of it again.
        self.rest.rouse();
        Ok(state)
    }

    pub fn latest(&self) -> Result<Arc<State>> {
        self.with_latest(|state| Ok(state.clone()))
    }

    /// Lets go of the shared state, so that it holds no space while nobody reads.
    pub fn release_latest(&self) {
        self.latest.release();
    }

    /// Keeps no commit number, since the snapshot of a write may hold commits that are then taken back.
    pub fn load(&self, snapshot: Arc<dyn Snapshot>) -> Result<Arc<State>> {
        let meta = Meta::load(&*snapshot)?;
        let (changed, mut catalog) = self.catalog.lock().clone();
        if changed != meta.catalog_changed {
            catalog = Arc::new(snapshot::load_catalog(&*snapshot, &self.context.dictionaries)?);
        }
        self.keys.advance_to(meta.key_tick);
        Ok(Arc::new(State::new(snapshot, meta, catalog)))
    }

    /// Notes a commit that is stored for good, and keeps its catalog to spare later snapshots the parsing.
    pub fn remember(&self, meta: Meta, catalog: &Arc<Catalog>) {
        self.known_sequence.fetch_max(meta.sequence, Relaxed);
        let mut known = self.catalog.lock();
        if known.0 < meta.catalog_changed {
            *known = (meta.catalog_changed, catalog.clone());
        }
    }

    /// The last commit that is known to have changed the catalog.
    pub fn catalog_changed(&self) -> u64 {
        self.catalog.lock().0
    }

    /// `None` if taking a snapshot now could mean a long wait.
    #[inline]
    pub fn ready(&self) -> Option<Ready> {
        match self.context.sharing {
            Sharing::Remote => None,
            _ if self.compacting.load(Relaxed) => None,
            Sharing::Exclusive => Some(Ready { _latest: None }),
            Sharing::Processes => {
                // Held from before the check, so that no other process can begin to compact after it.
                let held = self.latest.hold();
                (!self.engine.would_block()).then_some(Ready { _latest: Some(held) })
            }
        }
    }

    /// The latest state, or [`Error::OCCUPIED`] where the writer would have to wait for another process,
    /// and so miss its deadlines.
    pub fn latest_for_writer(&self) -> Result<Arc<State>> {
        match self.ready() {
            None if !self.is_remote() => Err(Error::OCCUPIED),
            _ready => self.latest(),
        }
    }

    pub fn pause_writes(&self) -> WritePause {
        WritePause { _count: self.pauses.clone() }
    }

    pub fn are_writes_paused(&self) -> bool {
        Arc::strong_count(&self.pauses) > 1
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
        // The engine would wait for a stopped writer by its own timeout, and hold up every commit meanwhile.
        if self.context.sharing == Sharing::Processes {
            drop(self.engine.begin_write_by(Instant::now() + patience)?);
        }
        self.compacting.store(true, Relaxed);
        self.release_latest();
        let result = crate::catch_panic(|| Ok(self.engine.compact(patience)?));
        self.compacting.store(false, Relaxed);
        result
    }
}
