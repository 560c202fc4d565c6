//! The parts of an open database that reads and edits use beside a snapshot.

use std::sync::Arc;

use cairnkv_engine::Sharing;

use crate::options::RecordCacheOptions;
use crate::state::cache::RecordCache;
use crate::state::compressor::Compressor;
use crate::state::dictionaries::Dictionaries;
use crate::state::trainer::Trainer;

pub struct Context {
    pub sharing: Sharing,
    pub cache: Arc<RecordCache>,
    pub dictionaries: Dictionaries,
    pub compressor: Compressor,
    pub trainer: Trainer,
}

impl Context {
    pub(crate) fn new(sharing: Sharing, cache: RecordCacheOptions) -> Self {
        // The record cache cannot follow what other machines commit. For other processes, the engine starts it.
        let cache =
            Arc::new(RecordCache::new(if sharing == Sharing::Remote { Default::default() } else { cache }));
        if sharing == Sharing::Exclusive {
            cache.restart_at(0);
        }
        Self {
            sharing,
            cache,
            dictionaries: Dictionaries::default(),
            compressor: Compressor::default(),
            trainer: Trainer::default(),
        }
    }

    /// Whether other processes commit too.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.sharing != Sharing::Exclusive
    }

    /// Whether reads wait for the network.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.sharing == Sharing::Remote
    }
}
