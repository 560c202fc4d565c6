//! Passes on what the engine hears from other processes: to the record cache, the cached state and the watchers.

use std::sync::Arc;

use cairnkv_engine::{Mutation, Observer, Snapshot};

use crate::runtime::queue::Queue;
use crate::runtime::rest::Rest;
use crate::runtime::watchers::Watchers;
use crate::state::cache::RecordCache;
use crate::state::latest::Latest;
use crate::state::snapshot::Meta;

/// The engine owns it, so it has only the parts of the database that do not own the engine.
pub struct OtherProcesses<C> {
    pub cache: Arc<RecordCache>,
    pub latest: Arc<Latest>,
    pub watchers: Arc<Watchers>,
    pub queue: Arc<Queue<C>>,
    pub rest: Arc<Rest<C>>,
}

/// Without a meta row, as during a restore, nothing tells the cache which snapshots are out of date.
impl<C> Observer for OtherProcesses<C> {
    fn before_commit(&self, mutations: &[Mutation<'_>]) {
        match Meta::stored_by(mutations) {
            Some(meta) => self.cache.follow(mutations, meta.sequence),
            None => self.cache.suspend(),
        }
    }

    fn reset(&self, snapshot: &dyn Snapshot) {
        match Meta::load(snapshot) {
            Ok(meta) => self.cache.restart_at(meta.sequence),
            Err(_) => self.cache.suspend(),
        }
    }

    fn changed(&self) {
        self.latest.release();
        // The other process may leave before its records expire.
        self.rest.rouse();
        if !self.watchers.is_empty() {
            self.queue.nudge();
        }
    }
}
