//! A snapshot of the tree with a Bloom filter in front, which answers most gets of absent keys.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::bloom::Bloom;
use super::signal::Signal;
use crate::{Direction, Result, ScanHint, Snapshot, Span, Visitor};

/// After a get finds no key, this many further gets on the thread check the filter first. A check costs
/// about a sixteenth of a tree search, so threads that read only present keys skip it.
const GETS_AFTER_MISS: u8 = 16;

thread_local! {
    /// How many more of this thread's gets ask the filter, unless one meets an absent key first.
    static GETS_TO_FILTER: Cell<u8> = const { Cell::new(0) };
}

/// Counts the tree searches that a better filter would have saved, and wakes the background thread to
/// build one.
pub(super) struct RebuildTrigger {
    /// Searches of the tree that found nothing.
    pub misses: AtomicUsize,
    /// The number of misses at which a rebuild pays off; `usize::MAX` while a rebuild would not help.
    pub threshold: AtomicUsize,
    pub work: Arc<Signal>,
}

pub(super) struct FilteredSnapshot<S> {
    pub tree: S,
    pub bloom: Option<Arc<Bloom>>,
    pub trigger: Arc<RebuildTrigger>,
}

impl<S: Snapshot> Snapshot for FilteredSnapshot<S> {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let gets_to_filter = GETS_TO_FILTER.get();
        if gets_to_filter > 0 {
            if self.bloom.as_ref().is_some_and(|bloom| !bloom.may_hold(Bloom::hash(key))) {
                GETS_TO_FILTER.set(GETS_AFTER_MISS);
                return Ok(());
            }
            GETS_TO_FILTER.set(gets_to_filter - 1);
        }
        let mut is_absent = true;
        self.tree.get(key, &mut |value| {
            is_absent = false;
            found(value);
        })?;
        if is_absent {
            GETS_TO_FILTER.set(GETS_AFTER_MISS);
            let RebuildTrigger { misses, threshold, work } = &*self.trigger;
            // A miss counts only if the filter let it through, or if there is no filter.
            let is_counted = gets_to_filter > 0 || self.bloom.is_none();
            if is_counted && misses.fetch_add(1, Relaxed).saturating_add(1) >= threshold.load(Relaxed) {
                work.raise();
            }
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        self.tree.scan(span, direction, visit)
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> Result<()> {
        if let Some(bloom) = self.bloom.as_ref().filter(|_| GETS_TO_FILTER.get() > 0) {
            keys.iter().for_each(|key| bloom.prefetch(Bloom::hash(key)));
            return Ok(());
        }
        self.tree.prefetch(keys, scans)
    }
}
